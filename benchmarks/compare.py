"""Time, error, passes and memory beside the peers. Rewrites the tables in docs/performance.md.

    python benchmarks/compare.py [--scratch FOLDER] [--shrink 20]

Needs the "bench" extra, Linux, 12 GB of disk and 16 GB of memory, and an otherwise idle machine.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import contenders as c
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import zarr
from harness import DOCS, isolated, own_process, publish, relative

from mihs_dask import problems
from mihs_dask.planning.options import METHODS


@dataclass(frozen=True)
class Case:
    n: int
    d: int
    condition: float
    compressed: bool
    over_lstsq: float | None  # the targets
    over_gram: float | None
    lam: float = 0.0

    @property
    def title(self):
        kind = ("ridge, " if self.lam else "") + ("zstd" if self.compressed else "raw")
        return f"{self.n:,} × {self.d}, κ 1e{np.log10(self.condition):.0f}, {kind}"


ROUNDS = 4
PATIENCE = 3  # a forced method drops out once it takes this many times as long as "auto"
CASES = [
    Case(2_000_000, 100, 1e3, True, 6, 0.95),
    Case(400_000, 500, 1e8, True, 4, None),
    Case(400_000, 500, 1e8, False, 8, 1),
    Case(128_000, 2000, 1e3, True, 10, 1),
    Case(128_000, 2000, 1e3, False, 25, 2),
    Case(65_536, 4000, 1e8, False, None, 4, lam=0.017),  # a statistical dimension near 440
]


def reference(store, case):
    """LAPACK's factor, and refinement with residuals in long double where κ calls for it."""
    A, b, hard = (
        zarr.load(store / "A"),
        zarr.load(store / "b"),
        case.condition > 1e6 and not case.lam,
    )
    gram = None if hard else A.T @ A + case.lam * np.eye(case.d)
    R = np.linalg.qr(A, mode="r") if hard else scipy.linalg.cholesky(gram)
    x, wide = np.zeros(case.d), np.longdouble if hard else float
    for _ in range(4 if hard else 2):
        gradient = -case.lam * x.astype(wide)
        for i in range(0, len(A), 500):
            rows = A[i : i + 500].astype(wide)
            gradient += (b[i : i + 500] - rows @ x) @ rows
        x = x + scipy.linalg.cho_solve((R, False), gradient.astype(float))
    return x


def prepare(folder, case, shrink):
    name = f"{case.n // shrink}x{case.d}"
    store, answer = (
        folder / f"{name}-{'zstd' if case.compressed else 'raw'}.zarr",
        folder / f"{name}.npy",
    )
    if not store.exists():
        problem = problems.correlated(
            case.n // shrink, case.d, condition=case.condition, noise=1e-3
        )
        problem.to_zarr(store, compress=case.compressed)
    group = zarr.open_group(store)
    if "b32" not in group:
        b = group["b"][:][:, None]
        noise = np.random.default_rng(1).standard_normal((len(b), 32)) * b.std() * 1e-3
        group.create_array(
            "b32", data=b + noise, chunks=(group["A"].chunks[0], 32), compressors=None
        )
    if not answer.exists():
        np.save(answer, isolated(reference, store, case))
    return store, np.load(answer)


def measure(store, case, first_of_its_problem):
    """The best run of each. They take turns, so that a slow spell of the machine hits them all."""
    results, processes, methods = {}, {}, list(METHODS)

    def add(name, function, lam=case.lam, **options):
        process = processes.setdefault(name, own_process())
        new = process.submit(c.run, function, str(store), lam, **options).result()
        label = options.get("method", name)
        print(f"{case.title}: {label} {new['seconds']:.2f} s", flush=True)
        if function is c.forced and new["x"] is None:
            methods.remove(label)
            return
        both = [new, results.get(name, new)]
        results[name] = min(both, key=lambda r: r["seconds"])
        results[name]["memory"] = max(r["memory"] for r in both)

    def once(name, function):
        add(name, function)
        processes.pop(name).shutdown()

    for turn in range(ROUNDS):
        add("tuned Gram", c.tuned_gram)
        add("mihs_dask", c.ours)
        add("two workers", c.ours, workers=2)
        if case.compressed:
            add("from_zarr", c.ours, source="dask")
        add("32 targets", c.ours, b="b32")
        add("gcv", c.ours, lam="gcv")
        add("that lam", c.ours, lam=results["gcv"]["lam"])
        for method in methods.copy():
            add("forced", c.forced, method=method, limit=PATIENCE * results["mihs_dask"]["seconds"])
        if turn % 2 == 0:
            add("one bare read", c.bare_read)
    while processes:
        processes.popitem()[1].shutdown()
    if not case.lam:
        once("dask lstsq", c.dask_lstsq)
    if first_of_its_problem and not case.lam:
        once("SciPy LSQR on Dask", c.scipy_lsqr)
        once("Dask-ML", c.dask_ml)
        once("RidgeCV in memory", c.ridge_cv)
        once("NumPy lstsq in memory", c.numpy_lstsq)
    return results


SHOWN = ["mihs_dask", "one bare read", "tuned Gram", "dask lstsq", "Dask-ML", "SciPy LSQR on Dask"]
SHOWN += ["NumPy lstsq in memory", "RidgeCV in memory"]


def against(results, top, bottom, target, least):
    if top not in results:
        return "–"
    return judged(results[top]["seconds"] / results[bottom]["seconds"], target, least)


def judged(value, target, least):
    if target is None:
        return f"{value:.2f}×"
    met = value >= target if least else value <= target
    goal = f" (target {target:g}×)" if least else ""
    return f"{value:.2f}×{goal}" if met else f"**{value:.2f}×{goal}, missed**"


def write_tables(runs):
    speed, overheads, details = [], [], []
    for case, results, exact in runs:
        fit, best_forced = results["mihs_dask"], results["forced"]["plan"].method
        errors = {
            n: "–" if results[n]["x"] is None else f"{relative(results[n]['x'], exact):.0e}"
            for n in SHOWN
            if n in results
        }
        speed.append(
            [
                case.title,
                f"{fit['plan'].method}, {fit['seconds']:.1f} s",
                errors["mihs_dask"],
                against(results, "dask lstsq", "mihs_dask", case.over_lstsq, True),
                against(results, "tuned Gram", "mihs_dask", case.over_gram, True),
                errors["tuned Gram"],
            ]
        )
        overheads.append(
            [
                case.title,
                f"{against(results, 'mihs_dask', 'forced', 1.15, False)} ({best_forced})",
                against(results, "from_zarr", "mihs_dask", 1.3, False),
                against(results, "two workers", "mihs_dask", 1.3, False),
                against(results, "gcv", "that lam", 1.5, False),
                against(results, "32 targets", "mihs_dask", 3, False),
                f"{fit['memory'] / 1e9:.2f} of {fit['plan'].memory / 1e9:.2f} GB",
            ]
        )
        for name, error in errors.items():
            r = results[name]
            cells = [f"{r['seconds']:.1f}", error, r["passes"] or "–", f"{r['memory'] / 1e9:.1f}"]
            details.append([case.title if name == SHOWN[0] else "", name, *cells])
    header = ["problem", "our time", "our error", "over dask lstsq", "over tuned Gram", "its error"]
    publish("performance.md", "speed", header, speed)
    header = ["problem", "auto over the best forced method (≤ 1.15×)", "`da.from_zarr` (≤ 1.3×)"]
    header += [
        "two workers (≤ 1.3×)",
        "GCV (≤ 1.5×)",
        "32 targets (≤ 3×)",
        "peak memory, of predicted",
    ]
    publish("performance.md", "overheads", header, overheads)
    publish(
        "performance.md",
        "peers",
        ["problem", "solver", "seconds", "error", "passes", "GB added"],
        details,
    )
    plot(details)


def plot(details):
    figure, panels = plt.subplots(2, 3, figsize=(12, 7), sharey=True, layout="constrained")
    handles, panels = {}, iter(panels.ravel())
    for title, name, seconds, error, *_ in details:
        if title:
            axes = next(panels)
            axes.set(title=title, xlabel="seconds", ylabel="relative error", xlim=(0.5, 400))
        if error == "–":
            handles[name] = axes.axvline(float(seconds), color="grey", linestyle=":")
        else:
            i = SHOWN.index(name)
            style = {"color": f"C{i}", "markersize": 8 if i else 15}
            (handles[name],) = axes.loglog(float(seconds), float(error), "*.sD^vPX"[i], **style)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4)
    figure.savefig(DOCS / "performance.png", dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scratch", type=Path, help="keep the stores here, and reuse them")
    parser.add_argument(
        "--shrink", type=int, default=1, help="divide the rows by this, for a trial"
    )
    args, runs, seen = parser.parse_args(), [], set()
    with tempfile.TemporaryDirectory() as temporary:
        for case in CASES:
            store, exact = prepare(args.scratch or Path(temporary), case, args.shrink)
            runs.append((case, measure(store, case, case.d not in seen), exact))
            seen.add(case.d)
    write_tables(runs)


if __name__ == "__main__":
    main()
