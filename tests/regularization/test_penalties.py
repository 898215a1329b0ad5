"""Penalties against QR of the stacked system, and bounds against SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from reference import conditioned, exact_solution, lapack_qr, normal, relative
from tables import FACTORS, FEATURES, expanded, sales

import mihs_dask as mihs

D = 30
SECOND = np.diff(np.eye(D), 2, axis=0)
WEIGHTS = np.r_[0, 0, np.geomspace(1e-2, 1e2, D - 2)]
PENALTIES = {
    "weights": (WEIGHTS, np.diag(WEIGHTS**0.5)),
    "dense": (SECOND, SECOND),
    "sparse": (sp.csr_array(SECOND), SECOND),
    "tall": (np.vstack([SECOND, SECOND, 0 * SECOND]), 2**0.5 * SECOND),
}


def stacked(A, b, lam, L, solve=lapack_qr):
    return solve(np.vstack([A, lam**0.5 * L]), np.r_[b, np.zeros(len(L))])


def dof(A, lam, L):
    return (np.abs(np.linalg.qr(np.vstack([A, lam**0.5 * L]))[0][: len(A)]) ** 2).sum()


@pytest.mark.parametrize("method", ["auto", mihs.Direct("gram"), mihs.Direct("qr"), "mihs"])
@pytest.mark.parametrize("kappa, lam", [(10, 0.1), (1e4, 1e4), (1e8, 1e-4), (1e8, 1e-14)])
@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.quick_cases(2)
def test_as_accurate_as_the_stacked_qr(kind, kappa, lam, method):
    (A, b, _), (given, L) = conditioned(2000, D, kappa), PENALTIES[kind]
    fit, exact = (
        mihs.solve(A, b, lam, penalty=given, method=method),
        stacked(A, b, lam, L, exact_solution),
    )
    error = relative(fit.x, exact)
    assert fit.converged and error < max(2e-8, 10 * relative(stacked(A, b, lam, L), exact))
    assert error < 10 * max(fit.error_estimate, 1e-13)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(A @ exact - b), rel=1e-6)
    assert fit.dof == pytest.approx(dof(A, lam, L), rel=0.1 if method == "mihs" else 1e-4)


@pytest.mark.parametrize("method", ["direct", "mihs"])
@pytest.mark.parametrize("kind", ["weights", "dense"])
@pytest.mark.parametrize("rule", ["gcv", mihs.UPRE(0.01), mihs.Discrepancy(0.01)])
@pytest.mark.exhaustive
def test_rules(rule, kind, method):
    A, (given, L) = conditioned(3000, D, 1e5)[0], PENALTIES[kind]
    b = A @ np.sin(np.arange(D) / 4) + 0.01 * np.random.default_rng(1).standard_normal(3000)

    def score(lam):
        rss, used = np.linalg.norm(A @ stacked(A, b, lam, L) - b) ** 2, dof(A, lam, L)
        if rule == "gcv":
            return rss / (3000 - used) ** 2
        return rss + 2e-4 * used if isinstance(rule, mihs.UPRE) else 1 + abs(rss / 0.3 - 1)

    fit = mihs.solve(A, b, rule, penalty=given, method=method)
    assert score(fit.lam) < 1.0005 * min(map(score, np.logspace(-10, 6, 97)))
    assert relative(fit.x, stacked(A, b, fit.lam, L)) < 1e-7


@pytest.mark.parametrize("shape", [(12, D), (400, D)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_with_weights_an_intercept_and_a_lam_for_each_target(shape, dtype, scheduler):
    rng = np.random.default_rng(0)
    A, B, w = (
        normal(rng, shape, dtype) + 5,
        normal(rng, (shape[0], 2), dtype),
        rng.uniform(1, 2, shape[0]),
    )
    options = {"weights": w, "intercept": True, "stats": True, "scheduler": scheduler}
    fit = mihs.solve(A, B, [0.5, 20], penalty=SECOND, **options)
    Z, L = np.c_[A, np.ones(len(A))] * w[:, None] ** 0.5, np.c_[SECOND, np.zeros(D - 2)]
    for j, lam in enumerate(fit.lam):
        response = np.linalg.solve(Z.conj().T @ Z + lam * L.T @ L, Z.conj().T)
        assert relative(np.r_[fit.x[:, j], fit.intercept[j]], response @ (B[:, j] * w**0.5)) < 1e-8
        noise = fit.residual_norm[j] / (len(A) - dof(Z, lam, L)) ** 0.5
        errors = np.r_[fit.stderr[:, j], fit.intercept_stderr[j]]
        assert relative(errors, noise * np.linalg.norm(response, axis=1)) < 1e-8


def test_a_null_space_of_both_gives_the_shortest_solution():
    A, b, _ = conditioned(200, 5, 10)
    A, p = np.c_[A, A[:, 0]], np.array([0, 1, 1, 1, 1, 0])
    expected = stacked(A, b, 0.1, np.diag(p), lambda *system: np.linalg.lstsq(*system)[0])
    assert relative(mihs.solve(A, b, 0.1, penalty=p).x, expected) < 1e-9


@pytest.mark.parametrize("shops", [7, 1100])
@pytest.mark.exhaustive
def test_by_name_and_standardized(shops):
    table = sales(4000, shops)
    A = expanded(table, False)
    options = {"columns": FEATURES, "categorical": FACTORS, "intercept": True}
    named = np.where(A.columns.str.startswith("shop"), 5, A.columns != "size")
    for given, p in (({"size": 0, "shop": 5}, named), ("standardized", A.var(ddof=0).values)):
        expected = stacked((A - A.mean()).values, table.y - table.y.mean(), 3.0, np.diag(p**0.5))
        assert relative(mihs.solve(table, "y", 3.0, penalty=given, **options).x, expected) < 1e-8


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kappa", [10, 1e4, 1e8])
@pytest.mark.parametrize(
    "bounds", [(0, None), (-0.3, 0.5), (np.r_[[-np.inf] * 10, [0.1] * 20], np.inf)]
)
@pytest.mark.quick_cases(10)
def test_bounds_match_scipy(bounds, kappa, seed):
    A, b, _ = conditioned(500, D, kappa, noise=1e-9 if seed % 2 else 1e-3, seed=seed)
    fit, limits = mihs.solve(A, b, bounds=bounds), (bounds[0], bounds[1] or np.inf)
    if bounds[1] is None:
        peer = scipy.optimize.nnls(A, b, maxiter=3000)[0]
    else:
        peer = scipy.optimize.lsq_linear(A, b, limits, "bvls", tol=1e-30, max_iter=3000).x
    assert fit.converged and ((fit.x >= limits[0]) & (fit.x <= limits[1])).all()
    assert relative(fit.x, peer) < max(1e-7, 30 * fit.error_estimate) < 1e-3
    assert fit.residual_norm == pytest.approx(np.linalg.norm(A @ peer - b), rel=1e-6)


def test_bounds_with_everything_else(scheduler):
    rng = np.random.default_rng(0)
    A, B, w = rng.normal(2, 1, (300, D)), rng.normal(5, 1, (300, 2)), rng.uniform(1, 2, 300)
    options = {"weights": w, "intercept": True, "penalty": SECOND, "scheduler": scheduler}
    fit = mihs.solve(sp.csr_array(A), B, [2, 50], bounds=(0, None), **options)
    Z, Y = (w[:, None] ** 0.5 * (v - np.average(v, 0, w)) for v in (A, B))
    for j, lam in enumerate(fit.lam):
        peer = stacked(Z, Y[:, j], lam, SECOND, lambda *system: scipy.optimize.nnls(*system)[0])
        assert relative(fit.x[:, j], peer) < 1e-8
    assert relative(fit.intercept, np.average(B - A @ fit.x, 0, w)) < 1e-10
    wide = mihs.solve(A[:10] - 2, B[:10, 0], bounds=(0, 0.2))
    best = scipy.optimize.lsq_linear(A[:10] - 2, B[:10, 0], (0, 0.2), "bvls").cost
    assert wide.residual_norm**2 == pytest.approx(2 * best, rel=1e-9)
    assert mihs.solve(A, B, bounds=({"3": 0.25}, {"3": 0.25})).x[3].tolist() == [0.25, 0.25]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"penalty": -WEIGHTS}, "at least 0"),
        ({"penalty": [1, 2]}, "each of the 30"),
        ({"penalty": np.eye(3)}, "30 columns"),
        ({"penalty": "smooth"}, "standardized"),
        ({"penalty": {"price": 1}}, "no column 'price'"),
        ({"penalty": SECOND, "method": "dual"}, "a matrix as penalty does not go with method"),
        ({"penalty": SECOND, "precise": True}, "precise does not go with penalty"),
        ({"bounds": (1, 0)}, "No number lies"),
        ({"bounds": (np.nan, 1)}, "No number lies"),
        ({"bounds": 0}, "lower, upper"),
        ({"bounds": (0, 1), "stats": True}, "bounds does not go with stats"),
        ({"folds": np.arange(50) % 2}, "lam=CV"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mihs.InputError, match=message):
        mihs.solve(*conditioned(50, D, 10)[:2], 1.0, **options)
