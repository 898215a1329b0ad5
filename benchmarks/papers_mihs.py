"""The claims of the M-IHS papers and thesis."""

import itertools
import warnings

import baselines
import dask
import matplotlib.pyplot as plt
import numpy as np
from harness import DOCS, measured, publish, relative

import mihs_dask as mihs
from mihs_dask import problems


def dense(*shape, **options):
    problem = problems.correlated(*shape, **options)
    return *dask.compute(problem.A, problem.b), problem.x


def by_svd(A, b):
    """The ridge solution and the statistical dimension as functions of lam, and exact GCV's lam."""
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    c, grid = U.T @ b, np.logspace(-14, 1, 1501)[:, None]
    kept = grid / (s**2 + grid)
    rss = kept**2 @ c**2 + np.linalg.norm(b - U @ c) ** 2
    best = grid[np.argmin(rss / (len(b) - len(s) + kept.sum(axis=1)) ** 2), 0]
    return lambda lam: Vt.T @ (s * c / (s**2 + lam)), lambda lam: np.sum(s**2 / (s**2 + lam)), best


def after(iterations, A, b, lam, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mihs.ConvergenceWarning)
        return mihs.solve(A, b, lam, method=method, max_iter=iterations, tol=1e-16).x


def rate(A, b, lam, method, exact, span=(3, 11)):
    """The contraction of the true error between two iterations."""
    first, last = (relative(after(i, A, b, lam, method), exact) for i in span)
    return (last / first) ** (1 / (span[1] - span[0]))


def passes_until(iterates, good, first, limit):
    found = (i for i, x in enumerate(itertools.islice(iterates, limit), first + 1) if good(x))
    return next(found, f"over {limit}")


def rates(axes):
    A, b, _ = dense(16_384, 400, profile="phillips")
    solution, dof, lam = by_svd(A, b)
    sizes, rows = [round(k * dof(lam)) for k in (4, 8, 16)], []
    theory = [(dof(lam) / m) ** 0.5 for m in sizes]
    axes.plot([0.2, 0.55], [0.2, 0.55], "k:", label="theory")
    for sketch, subsolver in [
        *((s, "factor") for s in ("gaussian", "ros", "sparse", "countsketch")),
        ("sparse", "plain-aab"),
    ]:
        methods = [mihs.MIHS(sketch, m, subsolver, momentum="fixed") for m in sizes]
        found = [rate(A, b, lam, method, solution(lam)) for method in methods]
        axes.plot(theory, found, "o", label=f"{sketch}, {subsolver}")
        rows.append([f"{sketch}, {subsolver}", *(f"{value:.2f}" for value in found)])
    axes.set(title="M-IHS with fixed momentum", xlabel="√(sd/m)", ylabel="measured rate")
    axes.legend()
    publish(
        "papers.md", "rates", ["sketch, subsolver", *(f"√(sd/m) = {t:.2f}" for t in theory)], rows
    )


def conditioning(axes):
    rows, m = [], 2000
    for kappa in (1e1, 1e2, 1e4, 1e6, 1e8):
        A, b, _ = dense(16_384, 200, condition=kappa, noise=1e-4)
        exact, rng = np.linalg.lstsq(A, b, rcond=1e-15)[0], np.random.default_rng(0)
        good = lambda x: relative(x, exact) <= 1e-6  # noqa: B023, E731
        ours = (after(i, A, b, 0, mihs.MIHS(sketch_size=m)) for i in itertools.count(1))
        counts = [passes_until(ours, good, 1, 100)]
        for N in (baselines.blendenpik(A, m, rng), baselines.lsrn(A, m, rng), None):
            iterates = baselines.lsqr_iterates(A, b, N)
            counts.append(passes_until(iterates, good, 1 + (N is not None), 1000))
        fixed, damped = mihs.MIHS(sketch_size=m, momentum="fixed"), mihs.DampedIHS(sketch_size=m)
        found = rate(A, b, 0, fixed, exact, (2, 8)), rate(A, b, 0, damped, exact, (4, 16))
        rows.append([f"{kappa:.0e}", *counts, *(f"{value:.2f}" for value in found)])
    names = ["M-IHS", "Blendenpik", "LSRN", "LSQR"]
    for j, name in enumerate(names, 1):
        points = [(float(row[0]), row[j]) for row in rows if isinstance(row[j], int)]
        axes.loglog(*zip(*points, strict=True), "o-", label=name)
    axes.set(title="Passes to an error of 1e-6", xlabel="κ", ylabel="passes")
    axes.legend()
    header = ["κ", *names, "M-IHS rate (theory 0.32)", "damped IHS rate (theory 0.57)"]
    publish("papers.md", "conditioning", header, rows)


def inexact(axes):
    rows, sizes, times = [], (500, 1000, 2000, 4000), []
    for d in sizes:
        rng = np.random.default_rng(0)
        A = rng.standard_normal((16_000, d)) * np.geomspace(1, 1e-8, d) / 16_000**0.5
        b = A.sum(axis=1) + 1e-3 * rng.standard_normal(16_000)
        runs = [
            measured(mihs.solve, A, b, 1e-2, method=mihs.MIHS("sparse", d, s))
            for s in ("factor", "plain-aab")
        ]
        times.append([seconds for _, seconds, _ in runs])
        cells = [f"{seconds:.2f} s, {fit.passes} passes" for fit, seconds, _ in runs]
        rows.append([d, *cells, f"{relative(runs[1][0].x, runs[0][0].x):.0e}"])
    axes.loglog(sizes, times, "o-", label=["factor", "AAb_Solver"])
    axes.set(title="Exact and inexact subsolver", xlabel="d", ylabel="seconds")
    axes.legend()
    publish("papers.md", "inexact", ["d", "factor", "AAb_Solver", "difference"], rows)


def hybrids():
    rows = []
    cases = [("mihs", (8000, 400), p) for p in ("phillips", "heat", "baart")]
    cases += [("dual", (400, 8000), "heat"), ("primal-dual", (1000, 1000), "phillips")]
    for (method, shape, profile), noise in itertools.product(cases, (0.01, 0.1)):
        A, b, truth = dense(*shape, profile=profile, noise=noise)
        solution, _, lam = by_svd(A, b)
        best, fit = relative(solution(lam), truth), mihs.solve(A, b, "gcv", method=method)
        settled = next(entry for entry in fit.history if entry.lam == fit.lam)
        good = lambda x: relative(x, truth) <= 1.05 * best  # noqa: B023, E731
        lsqr = passes_until(baselines.hybrid_lsqr_iterates(A, b), good, 0, 150)
        title = f"{method}, {shape[0]} × {shape[1]}, {profile}"
        cells = [f"{relative(fit.x, truth) / best:.3f}", settled.iteration, fit.passes, lsqr]
        rows.append([title, f"{noise:.0%}", *cells])
    header = ["problem", "noise", "error over exact GCV's", "iterations until lam settles"]
    publish("papers.md", "hybrids", [*header, "passes to 1e-8", "hybrid LSQR's passes"], rows)


def guards():
    rng, rows = np.random.default_rng(0), []
    coherent = np.eye(4000, 200) + 1e-5 * rng.standard_normal((4000, 200))
    for title, A, m in (
        ("Gaussian, m = 2d", rng.standard_normal((4000, 52)), 104),
        ("a row for each column, m = 4d", coherent, 800),
    ):
        b = rng.standard_normal(len(A))
        exact = np.linalg.lstsq(A, b)[0]
        fits = [mihs.solve(A, b, method=mihs.MIHS(sketch_size=m), seed=seed) for seed in range(20)]
        good = lambda x: relative(x, exact) <= 1e-8  # noqa: B023, E731
        theirs = [
            passes_until(baselines.interval_momentum_iterates(A, b, m, rng), good, 1, 999)
            for _ in fits
        ]
        counts = [fit.passes for fit in fits], theirs
        rows.append([title, *(f"{np.median(c):.0f} (at most {max(c)})" for c in counts)])
    publish("papers.md", "guards", ["matrix", "measured weights", "widened interval"], rows)


def main():
    figure, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for part, axes in zip((rates, conditioning, inexact), panels, strict=True):
        part(axes)
    figure.savefig(DOCS / "papers.png", dpi=80)
    hybrids()
    guards()
