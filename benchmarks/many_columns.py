"""Sparse text, operators and thousands of dense columns, beside short scripts.

    python benchmarks/many_columns.py [text] [deblurring] [smooth] [gcv] [subproblems]

Needs Linux and 12 GB of memory. Rewrites tables in docs/performance.md.
"""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from harness import isolated, publish, relative, resident, run_chosen, take_turns, warm_up
from scipy.sparse.linalg import LinearOperator, cg, lsqr

import mihs_dask as mihs
from mihs_dask import problems
from mihs_dask.linalg.hessian.build import aab_model
from mihs_dask.linalg.hessian.cholesky import normal_solve
from mihs_dask.linalg.hessian.model import Model
from mihs_dask.linalg.protocol import HessianSummary, Point, Request
from mihs_dask.solvers.base import Design, Job
from mihs_dask.solvers.driver import Driver
from mihs_dask.solvers.mihs import mihs as iterates
from mihs_dask.solvers.momentum import Guarded


def hashed_text(d, n=500_000, words=30):
    """Counts of words whose frequencies follow Zipf's law, in columns of random order."""
    rng = np.random.default_rng(0)
    columns = rng.permutation(d).astype(np.int32)[(d ** rng.random(n * words)).astype(int) - 1]
    A = sp.csr_array(
        (np.ones(n * words), columns, np.arange(n + 1, dtype=np.int32) * words), (n, d)
    )
    A.sum_duplicates()
    return A, A @ rng.standard_normal(d) + rng.standard_normal(n)


def jacobi_cg(A, b, lam, steps, callback=None):
    d = A.shape[1]
    diagonal = np.bincount(A.indices, A.data**2, d) + lam
    H = LinearOperator((d, d), lambda v: A.T @ (A @ v) + lam * v, dtype=float)
    M = LinearOperator((d, d), lambda v: v / diagonal, dtype=float)
    return cg(H, A.T @ b, rtol=1e-15, maxiter=steps, M=M, callback=callback)[0]


def text_peak(d):
    mihs.solve(*hashed_text(d), 10.0)
    return resident("VmHWM")


def text():
    rows = []
    for d in (20_000, 1_000_000):
        A, b = hashed_text(d)
        exact, fit, errors = jacobi_cg(A, b, 10.0, 100), mihs.solve(A, b, 10.0), []
        note = partial(lambda found, best, x: found.append(relative(x, best)), errors, exact)
        jacobi_cg(A, b, 10.0, 60, note)
        steps = 1 + int(np.argmax(np.array(errors) <= relative(fit.x, exact)))
        solvers = {
            "ours": partial(mihs.solve, A, b, 10.0),
            "cg": partial(jacobi_cg, A, b, 10.0, steps),
        }
        seconds, found = take_turns(solvers)
        rows.append([f"{d:,}", fit.plan.method, fit.passes, f"{seconds['ours']:.2f} s"])
        rows[-1] += [f"{relative(fit.x, exact):.0e}", f"{isolated(text_peak, d) / 1e9:.1f} GB"]
        rows[-1] += [
            f"{seconds['cg'] / seconds['ours']:.2f}×",
            f"{relative(found['cg'], exact):.0e}",
        ]
    header = [
        "columns",
        "method",
        "passes",
        "time",
        "error",
        "peak",
        "Jacobi CG takes",
        "its error",
    ]
    publish("performance.md", "text", header, rows)


def spectral_ridge(problem, size):
    """The blur is a Kronecker product, so its eigenvectors give any lam, and GCV's, exactly."""
    first = (problem.A @ np.eye(size * size, size)).reshape(size, size, size)[0]
    values, Q = np.linalg.eigh(first / first[0, 0] ** 0.5)
    s, c = np.outer(values, values), Q.T @ problem.b.reshape(size, size) @ Q

    def gcv(lam):
        kept = lam / (s**2 + lam)
        return np.sum((kept * c) ** 2) / kept.sum() ** 2

    best = min(np.geomspace(1e-6, 1, 400), key=gcv)
    return (lambda lam: (Q @ (s * c / (s**2 + lam)) @ Q.T).ravel()), best


def lsqr_to(A, b, lam, exact, error):
    """LSQR with the fewest steps, to a tenth, that reach this error."""
    solve = partial(lsqr, A, b, lam**0.5, 0, 0, 0)
    steps = 100
    while (found := relative(solve(steps)[0], exact)) > error:
        steps = int(steps * np.clip(np.log(error) / np.log(found), 1.03, 3))
    return partial(solve, steps)


def deblurring():
    rows = []
    for size in (100, 256, 512):
        problem = problems.deblurring(size)
        ridge, best = spectral_ridge(problem, size)
        fit = mihs.solve(problem.A, problem.b, "gcv")
        error = relative(fit.x, ridge(fit.lam))
        solvers = {
            "ours": partial(mihs.solve, problem.A, problem.b, "gcv"),
            "lsqr": lsqr_to(problem.A, problem.b, fit.lam, ridge(fit.lam), error),
        }
        seconds, _ = take_turns(solvers)
        rows.append([f"{size} × {size}", fit.plan.method, fit.passes, f"{seconds['ours']:.1f} s"])
        rows[-1] += [f"{error:.0e}", f"{seconds['ours'] / seconds['lsqr']:.1f}"]
        rows[-1] += [f"{relative(x, problem.x):.2%}" for x in (fit.x, ridge(best))]
    header = ["image", "method", "passes", "time", "error", "in LSQR solves"]
    publish("performance.md", "deblurring", [*header, "from the true image", "exact GCV's"], rows)


def image_gradient(size):
    D, same = (
        sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)),
        sp.eye_array(size),
    )
    return sp.vstack([sp.kron(same, D), sp.kron(D, same)], format="csr")


def stacked(problem, L):
    """The operator [A; L] and its right-hand side."""
    A, n, transposed = problem.A, len(problem.b), L.T.tocsr()
    operator = LinearOperator(
        (n + L.shape[0], L.shape[1]),
        lambda v: np.concatenate([A.matvec(v), L @ v]),
        lambda u: A.rmatvec(u[:n]) + transposed @ u[n:],
        dtype=float,
    )
    return operator, np.append(problem.b, np.zeros(L.shape[0]))


def smooth():
    """Deblurring with the gradient as the penalty. LSQR is given GCV's lam and our error."""
    rows = []
    for size in (128, 256):
        problem, L = problems.deblurring(size), image_gradient(size)
        solve = partial(mihs.solve, problem.A, problem.b, penalty=L)
        gcv_seconds, chosen = take_turns({"gcv": partial(solve, "gcv")}, rounds=1)
        fit = solve(chosen["gcv"].lam)
        A, b = stacked(problem, fit.lam**0.5 * L)
        exact = lsqr(A, b, 0, 0, 0, 0, 2 * fit.n_iter)[0]
        error = relative(fit.x, exact)
        solvers = {"ours": partial(solve, fit.lam), "lsqr": lsqr_to(A, b, 0.0, exact, error)}
        seconds, found = take_turns(solvers)
        rows.append([f"{size} × {size}", fit.passes, f"{seconds['ours']:.1f} s", f"{error:.0e}"])
        rows[-1] += [found["lsqr"][2], f"{seconds['ours'] / seconds['lsqr']:.1f}"]
        rows[-1] += [f"{gcv_seconds['gcv']:.1f} s", f"{relative(fit.x, problem.x):.2%}"]
    header = ["image", "passes", "time", "error", "LSQR's steps", "in LSQR solves", "with GCV"]
    publish("performance.md", "smooth", [*header, "from the true image"], rows)


def gram_and_eigh(A, b):
    values, V = scipy.linalg.eigh(A.T @ A, driver="evd")
    values, c = np.maximum(values, 0), V.T @ (b @ A)
    grid = values[-1] * np.logspace(-15, 0, 300)[:, None]
    rss = b @ b - (c**2 * (values + 2 * grid) / (values + grid) ** 2).sum(axis=1)
    lam = grid[np.argmin(rss / (len(b) - (values / (values + grid)).sum(axis=1)) ** 2), 0]
    return V @ (c / (values + lam)), lam


def gcv():
    n, d, rng, rows = 40_000, 4000, np.random.default_rng(0), []
    U = rng.standard_normal((n, d))
    U = scipy.linalg.solve_triangular(np.linalg.cholesky(U.T @ U), U.T, lower=True).T
    s, V = np.geomspace(1, 1e-8, d), np.linalg.qr(rng.standard_normal((d, d)))[0]
    A, clean = U @ (s[:, None] * V.T), U @ (s * rng.standard_normal(d))
    warm_up()
    for noise in (1e-4, 1e-6, 1e-7):
        b = clean + noise * np.linalg.norm(clean) / n**0.5 * rng.standard_normal(n)
        c = b @ U
        outside = np.linalg.norm(b - U @ c) ** 2

        def score(lam, c=c, outside=outside):
            kept = lam / (s**2 + lam)
            return (outside + np.sum((kept * c) ** 2)) / (n - d + kept.sum()) ** 2

        least = min(map(score, np.geomspace(1e-20, 1, 1000)))
        solvers = {"ours": partial(mihs.solve, A, b, "gcv"), "eigh": partial(gram_and_eigh, A, b)}
        seconds, found = take_turns(solvers)
        fit = found["ours"]
        cells = [
            f"{relative(x, V @ (s * c / (s**2 + lam))):.0e}, {score(lam) / least:.4f}"
            for x, lam in ((fit.x, fit.lam), found["eigh"])
        ]
        rows.append([f"{noise:.0e}", f"{fit.lam:.0e}", fit.passes, f"{seconds['ours']:.1f} s"])
        rows[-1] += [cells[0], f"{seconds['eigh'] / seconds['ours']:.2f}×", cells[1]]
    header = ["noise", "`lam`", "passes", "time", "error, score", "Gram and `eigh` take", "theirs"]
    publish("performance.md", "gcv", header, rows)


class Triangle(Model):
    def __init__(self, R, dof):
        self.R, self.order, self._dof = R, len(R), lambda lam: dof

    def solve(self, g, lam):
        return normal_solve(self.R, g)


def subproblems():
    """The true Hessian is taken as diagonal, so that a gradient costs nothing beside them."""
    d, rng = 8000, np.random.default_rng(0)
    s = problems.spectrum("heat", d, 1e8)
    lam = min(np.geomspace(1e-16, 1, 2000), key=lambda v: abs(np.sum(s**2 / (s**2 + v)) - d / 10))
    sketch, c = rng.standard_normal((d, d)) * s / d**0.5, s[:, None] * rng.standard_normal((d, 1))

    class Problem:
        dual, observations, product = False, 50_000, None
        penalty, unpenalised = None, 0

        def gradient(self, x):
            r = c - s[:, None] * x
            return Point(x, s[:, None] * r, (r**2).sum(axis=0))

    def solve(make):
        request, lams = Request("gaussian", d), np.array([lam])
        summary = HessianSummary(request, sketch, None, s, np.linalg.norm(c, axis=0), 50_000)
        job = Job(
            Problem(), Design(mihs.MIHS(), request), summary, lams, 1e-4, 99, 0 * c, lambda *_: 0
        )
        return Driver(job, make(job), Guarded()).run(iterates).x[:, 0]

    def qr(_):
        R = lam**0.5 * np.eye(d, order="F")
        return Triangle(scipy.linalg.lapack.dtpqrt(0, 64, R, sketch, overwrite_a=1)[0], d / 10)

    models = {
        "AAb_Solver": lambda job: aab_model(sketch, job.lam, 0.1, preconditioned=True),
        "Cholesky": lambda job: job.factored_model(),
        "QR": qr,
    }
    seconds, found = take_turns({name: partial(solve, make) for name, make in models.items()})
    exact, ours = s * c[:, 0] / (s**2 + lam), seconds["AAb_Solver"]
    rows = [
        [name, f"{t:.1f} s", f"{t / ours:.1f}×", f"{relative(found[name], exact):.0e}"]
        for name, t in seconds.items()
    ]
    print(f"condition number of the Hessian: {1 / lam:.0e}")
    publish("performance.md", "subproblems", ["subsolver", "time", "ratio", "error"], rows)


if __name__ == "__main__":
    run_chosen(text, deblurring, smooth, gcv, subproblems)
