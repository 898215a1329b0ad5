"""Time, error, passes and memory beside the peers. Rewrites the tables in docs/performance.md.

    python benchmarks/run.py [--budgeted] [--slow-peers | --against CHECKOUT]
                             [--scratch FOLDER] [--shrink 20]

Needs the "bench" extra, Linux, 18 GB of disk and 16 GB of memory, and an otherwise idle machine.
"""

import argparse
import contextlib
import tempfile
from pathlib import Path

import contenders
from harness import own_process, publish, relative, show
from stores import CASES, prepare

ROUNDS = 3
OURS, GRAM = "mihs_dask", "normal equations"
SPEED_HEADER = ["problem", "method", "passes", "time", "error", f"{GRAM} take", "their error"]
PEAK_HEADER = "peak memory, of predicted"
VARIATIONS = {"two workers": {"workers": 2}, "GCV": {"lam": "gcv"}, "32 targets": {"b": "b32"}}
SLOW_PEERS = {
    "dask lstsq": contenders.dask_lstsq,
    "SciPy LSQR on Dask": contenders.scipy_lsqr,
    "Dask-ML": contenders.dask_ml,
    "NumPy lstsq in memory": contenders.numpy_lstsq,
    "RidgeCV in memory": contenders.ridge_cv,
}


def alternate(store, case, entrants, rounds=ROUNDS):
    """The median run of each entrant. They take turns, so that a slow spell hits them all."""
    runs = {name: [] for name in entrants}
    with contextlib.ExitStack() as stack:
        processes = {
            name: stack.enter_context(own_process(options.pop("checkout", None)))
            for name, (_, options) in entrants.items()
        }
        for _ in range(rounds):
            for name, (function, options) in entrants.items():
                options = {"lam": case.lam} | options
                run = processes[name].submit(contenders.run, function, str(store), **options)
                runs[name].append(run.result())
                print(f"{case.title}: {name} {runs[name][-1]['seconds']:.2f} s", flush=True)
    return {
        name: sorted(found, key=lambda run: run["seconds"])[rounds // 2]
        | {"memory": max(run["memory"] for run in found)}
        for name, found in runs.items()
    }


def ours(case, **options):
    return contenders.ours, {"memory": case.memory} | options


def ratio(runs, top, bottom=OURS):
    return f"{runs[top]['seconds'] / runs[bottom]['seconds']:.2f}×" if top in runs else "–"


def error(run, exact):
    return f"{relative(run['x'], exact):.0e}"


def speed_row(case, runs, exact):
    fit = runs[OURS]
    found = [fit["plan"].method, fit["passes"], f"{fit['seconds']:.1f} s", error(fit, exact)]
    return [case.title, *found, ratio(runs, GRAM), error(runs[GRAM], exact)]


def peak(run):
    return f"{run['memory'] / 1e9:.2f} of {run['plan'].memory / 1e9:.2f} GB"


def compare(problems):
    speed, varied = [], []
    for case, store, exact in problems:
        variations = {name: ours(case, **options) for name, options in VARIATIONS.items()}
        entrants = {OURS: ours(case), GRAM: (contenders.tuned_gram, {})} | variations
        runs = alternate(store, case, entrants)
        speed.append(speed_row(case, runs, exact))
        varied.append([case.title, *(ratio(runs, name) for name in VARIATIONS), peak(runs[OURS])])
        print(f"= {case.title}: planned {runs[OURS]['plan'].seconds:.1f} s", flush=True)
    publish("performance.md", "speed", SPEED_HEADER, speed)
    publish("performance.md", "variations", ["problem", *VARIATIONS, PEAK_HEADER], varied)


def compare_budgeted(problems):
    rows = []
    for case, store, exact in problems:
        runs = alternate(store, case, {OURS: ours(case), GRAM: (contenders.tuned_gram, {})})
        planned = f"{runs[OURS]['plan'].seconds:.1f} s"
        rows.append([*speed_row(case, runs, exact), peak(runs[OURS]), planned])
    publish("performance.md", "budgeted", [*SPEED_HEADER, PEAK_HEADER, "planned time"], rows)


def compare_slow_peers(problems):
    """Once for each matrix without a penalty, since they take up to a hundred times as long."""
    rows = []
    for case, store, exact in problems:
        if case.compressed:
            entrants = {name: (function, {}) for name, function in SLOW_PEERS.items()}
            runs = alternate(store, case, {OURS: ours(case)})
            for name, entrant in entrants.items():
                runs |= alternate(store, case, {name: entrant}, rounds=1)
            cells = [f"{ratio(runs, name)}, error {error(runs[name], exact)}" for name in entrants]
            rows.append([case.title, *cells])
    show(["problem", *SLOW_PEERS], rows)


def compare_checkouts(problems, checkout):
    for case, store, exact in problems:
        runs = alternate(store, case, {OURS: ours(case), "other": ours(case, checkout=checkout)})
        errors = " and ".join(error(run, exact) for run in runs.values())
        print(f"= {case.title}: {ratio(runs, OURS, 'other')} as long; errors {errors}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budgeted", action="store_true", help="solve stores beyond the budget")
    parser.add_argument("--slow-peers", action="store_true", help="time those in place of the rest")
    parser.add_argument("--against", type=Path, help="time another checkout in place of the peers")
    parser.add_argument("--scratch", type=Path, help="keep the stores here, and reuse them")
    parser.add_argument("--shrink", type=int, default=1, help="divide the rows by this, to try it")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = args.scratch or Path(temporary)
        cases = [case for case in CASES if bool(case.memory) == args.budgeted]
        problems = ((case, *prepare(folder, case, args.shrink)) for case in cases)
        if args.against:
            compare_checkouts(problems, args.against)
        elif args.budgeted:
            compare_budgeted(problems)
        else:
            (compare_slow_peers if args.slow_peers else compare)(problems)


if __name__ == "__main__":
    main()
