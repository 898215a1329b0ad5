"""The claims of the papers on A-optimal IHS and on accelerated inversion."""

import itertools
import warnings

import numpy as np
import scipy.linalg
from harness import publish
from scipy.special import expit

import mihs_dask as mihs

N, M, GAIN_RUNS, SOLVE_RUNS = 2**17, 1000, 30, 4
# The paper's table 1 (Δ without and with the ridge term) and table 2 (iterations).
PUBLISHED = {
    (50, "normal"): (-4.56, 0.87, 10.27),
    (50, "log-normal"): (0.39, 0.76, 14.97),
    (50, "t₂"): (0.76, 0.89, 12.65),
    (50, "mixture"): (0.42, 0.79, 17.39),
    (100, "normal"): (-7.62, 0.83, 19.44),
    (100, "log-normal"): (-0.41, 0.73, 19.07),
    (100, "t₂"): (0.63, 0.90, 22.78),
    (100, "mixture"): (-0.01, 0.82, 20.45),
}


def covariates(kind, n, d, rng):
    if kind == "mixture":
        kinds = ("shifted", "t₂", "t₃", "uniform", "log-normal")
        return np.vstack([covariates(k, n // 5 + 1, d, rng) for k in kinds])[:n]
    if kind == "uniform":
        return rng.uniform(0, 2, (n, d))
    z = (rng.standard_normal((n, d)) + rng.standard_normal((n, 1))) / 2**0.5
    if kind in ("t₂", "t₃"):
        freedom = 2 if kind == "t₂" else 3
        return z / np.sqrt(rng.chisquare(freedom, (n, 1)) / freedom)
    return np.exp(z) if kind == "log-normal" else z + (kind == "shifted")


def iterations_to(X, y, method, exact, precision):
    """The least number of steps after which the true error is within `precision`."""
    history = mihs.solve(X, y, method=method, tol=precision / np.linalg.norm(exact)).history

    def reached(steps):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mihs.ConvergenceWarning)
            # The first iteration only evaluates the start.
            x = mihs.solve(X, y, method=method, tol=1e-30, max_iter=steps + 1).x
        return np.linalg.norm(x - exact) <= precision

    steps = len(history) - 1
    while not reached(steps) and steps < 200:
        steps += 1
    while reached(steps - 1):
        steps -= 1
    return steps


def estimated_condition(matrix):
    """LINPACK's 1-norm estimate for the R factor: solve Rᵀy = ±1 for a large y, then Rz = y."""
    R = np.linalg.qr(matrix, mode="r")
    y, sums = np.zeros((2, len(R)))
    for k, row in enumerate(R):
        sides = np.array([1.0, -1.0]) - sums[k]
        ahead = sums[k + 1 :] + np.outer(sides / row[k], row[k + 1 :])
        y[k] = sides[np.argmax(np.abs(sides) + np.abs(ahead).sum(axis=1))] / row[k]
        sums += y[k] * row
    return (
        np.linalg.norm(R, 1) * np.abs(scipy.linalg.solve_triangular(R, y)).sum() / np.abs(y).sum()
    )


def gains(X, share):
    """Δ by the estimate, without and with the ridge term; and with it, by the eigenvalues."""
    H, top = X.T @ X, X[np.argsort(np.einsum("ij,ij->i", X, X))[-M:]]
    plain = N / M * top.T @ top
    ridged = plain + share * H.trace() * np.eye(len(H))
    left = [estimated_condition(np.linalg.solve(P, H)) for P in (plain, ridged)]
    values = scipy.linalg.eigvalsh(H, ridged)
    exact = values[-1] / values[0] / np.linalg.cond(H)
    return 1 - np.append(left / estimated_condition(H), exact)


def a_optimal():
    rows = []
    for (d, kind), theirs in PUBLISHED.items():
        share, found, counts = 0.1 if kind == "normal" else 0.4, [], []
        for seed in range(GAIN_RUNS):
            rng = np.random.default_rng(seed)
            X = covariates(kind, N, d, rng)
            X -= X.mean(axis=0)
            found.append(gains(X, share))
            if seed < SOLVE_RUNS:
                H, y = X.T @ X, X @ rng.standard_normal(d) + 3 * rng.standard_normal(N)
                exact = np.linalg.solve(H, X.T @ y)
                exact += np.linalg.solve(H, X.T @ (y - X @ exact))
                counts.append(iterations_to(X, y, mihs.AOptimalIHS(M, share), exact, 1e-10))
        plain, ridged, true = np.mean(found, axis=0)
        cells = [f"{ridged:.2f} ({theirs[1]:.2f})", f"{plain:.2f} ({theirs[0]:.2f})", f"{true:.2f}"]
        rows.append([d, kind, *cells, f"{np.mean(counts):.1f} ({theirs[2]:.1f})"])
    header = ["d", "distribution", "Δ, ridged", "Δ, no ridge", "exact Δ, ridged", "iterations"]
    publish("papers.md", "aopt", header, rows)


def inversion():
    Q, rows = np.linalg.qr(np.random.default_rng(0).standard_normal((100, 100)))[0], []
    cases = {
        "1, 1000, …, 1000": ([1] + [1e3] * 99, "coordinate"),
        "1, 2, …, 100": (range(1, 101), "gaussian"),
    }
    for (title, (values, sketch)), symmetric in itertools.product(cases.items(), (True, False)):
        H, cells = (Q * np.array(values)) @ Q.T, []
        for options in ({"accelerated": False}, {}, {"mu": "heuristic"}):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mihs.ConvergenceWarning)
                found = mihs.invert_spd(
                    H, sketch=sketch, symmetric=symmetric, tol=1e-4, max_iter=50_000, **options
                )
            cells.append(
                found.n_iter if found.converged else f"{found.residual:.0e} after {found.n_iter}"
            )
        rows.append([title, sketch + (", symmetric" if symmetric else ""), *cells])
    header = [
        "eigenvalues",
        "sketch",
        "plain",
        "accelerated, equation 16",
        "accelerated, heuristic",
    ]
    publish("papers.md", "inversion", header, rows)


def bfgs():
    rows, settings = [], [(1, 1), (0.1, 2), (0.01, 10), (0.001, 100), (1e-4, 100)]
    for d, spread in ((30, 1e1), (100, 1e1), (100, 1e2)):
        rng = np.random.default_rng(0)
        X = rng.standard_normal((5000, d)) * np.geomspace(1, 1 / spread, d)
        X *= np.where(rng.random(5000) < expit(X.sum(axis=1)), 1, -1)[:, None]

        def loss(w, X=X):
            margins = X @ w
            return (np.logaddexp(0, -margins).sum() + w @ w / 2) / len(X), (
                w - expit(-margins) @ X
            ) / len(X)

        runs = [mihs.minimize_bfgs(loss, np.zeros(d), mu=mu, nu=nu) for mu, nu in settings]
        rows.append([f"d = {d}, scales over {spread:.0f}", *(run.n_evaluations for run in runs)])
    header = ["logistic problem", "classic", *(f"mu {mu:g}, nu {nu:g}" for mu, nu in settings[1:])]
    publish("papers.md", "bfgs", header, rows)


def main():
    a_optimal()
    inversion()
    bfgs()
