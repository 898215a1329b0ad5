"""Columns of very different size: timestamps, powers, and scales over 18 decades."""

import functools
import itertools
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from graded import NOISE, Exact, graded
from reference import exact_solution, lapack_qr, normal, relative
from scipy.sparse.linalg import aslinearoperator

import mihs_dask as mihs
from mihs_dask.estimators import LinearRegression, Ridge
from mihs_dask.passes.forms.dual import ColumnProblem

pytestmark = pytest.mark.usefixtures("serial_blas")
TOL = 1e-8
RULES = (mihs.GCV(), mihs.UPRE(NOISE), mihs.Discrepancy(NOISE))
PATTERNS = ("one", "few", "most", "spread", "local", "twins")


def with_timestamps(dtype=float, targets=()):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (100, 500), dtype), normal(rng, (100, *targets), dtype)
    A[:, 7] = 1.7e15 + rng.integers(0, 3e13, 100)
    return A, b


def stacked_qr(A, b, lam, intercept=False, weights=None):
    """x, the intercept and the residual norm, by QR of A on top of the penalty."""
    (n, d), root = A.shape, np.sqrt(np.ones(len(A)) if weights is None else weights)
    full = np.column_stack([A, np.ones(n)]) if intercept else A
    penalty = lam**0.5 * np.eye(d, full.shape[1])
    z = lapack_qr(np.vstack([root[:, None] * full, penalty]), np.append(root * b, np.zeros(d)))
    return z[:d], z[d] if intercept else 0.0, np.linalg.norm(root * (b - full @ z))


def assert_like_qr(fit, A, b, lam, intercept=False, weights=None):
    x, constant, residual = stacked_qr(A, b, lam, intercept, weights)
    assert fit.status is mihs.Status.CONVERGED
    assert relative(fit.x, x) <= min(TOL, max(10 * fit.error_estimate, 1e-12))
    assert fit.residual_norm == pytest.approx(residual, rel=1e-5)
    assert relative(A @ fit.x + fit.intercept, A @ x + constant) < 1e-7


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("method", ["auto", mihs.Direct("qr"), "dual", "mihs"])
@pytest.mark.quick_cases(1)
def test_wide_with_a_column_of_epoch_microseconds(method, intercept):
    A, b = with_timestamps()
    fit = mihs.solve(A, b, 1.0, intercept=intercept, method=method)
    assert_like_qr(fit, A, b, 1.0, intercept)
    assert fit.rank in (None, 100 - intercept)


@pytest.mark.parametrize("method", ["auto", "dual"])
@pytest.mark.parametrize("kind", [sp.csr_array, aslinearoperator, lambda A: da.from_array(A, 60)])
def test_timestamps_in_other_containers(kind, method):
    A, b = with_timestamps()
    assert_like_qr(mihs.solve(kind(A), b, 1.0, intercept=True, method=method), A, b, 1.0, True)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("lam", [1.0, mihs.Discrepancy(0.3)])
@pytest.mark.quick_cases(1)
def test_timestamps_with_weights_and_a_dropped_row(lam, dtype, scheduler):
    (A, b), weights = with_timestamps(dtype), np.arange(100.0) % 4
    A[:, 300] *= 1e9
    A[1, 400] = np.nan
    options = {"intercept": True, "weights": weights, "missing": "drop", "scheduler": scheduler}
    fit = mihs.solve(da.from_array(A, (100, 120)), b, lam, **options)
    A, b, weights = (np.delete(values, 1, axis=0) for values in (A, b, weights))
    assert_like_qr(fit, A, b, fit.lam, True, weights)
    if lam != 1.0:
        assert fit.residual_norm**2 == pytest.approx(0.09 * (np.count_nonzero(weights) - 1), 0.01)


def test_timestamps_with_a_lam_for_each_target():
    (A, b), lams = with_timestamps(targets=(3,)), [1e-3, 10.0, 1e31]
    fit = mihs.solve(A, b, lams)
    for j, lam in enumerate(lams):
        assert relative(fit.x[:, j], stacked_qr(A, b[:, j], lam)[0]) < TOL


def test_timestamps_resume_from_a_checkpoint(tmp_path):
    def interrupt(record):
        if record.iteration == 4:
            raise KeyboardInterrupt

    A, b = with_timestamps()
    solve = functools.partial(mihs.solve, A, b, 1.0, method="dual", checkpoint=tmp_path / "saved")
    with pytest.raises(KeyboardInterrupt):
        solve(callback=interrupt)
    fit = solve()
    assert_like_qr(fit, A, b, 1.0)
    assert fit.n_iter < mihs.solve(A, b, 1.0, method="dual").n_iter


def test_only_dominant_columns_cost_passes():
    A, b = with_timestamps()
    assert mihs.solve(A, b, 1.0).passes == 4
    A[:, 7] *= 1e-30
    assert mihs.solve(A, b, 1.0).passes == mihs.solve(A, b).passes == 2


def test_nearly_equal_timestamps_show_in_the_estimate():
    A, b = graded(0, 12, 40, "one")
    A = A / np.linalg.norm(A, axis=0)
    A[:, 0] = 1.7e15 + np.arange(12) * 1e12
    A[:, 1] = A[:, 0] + 1000 * np.cos(np.arange(12))
    fit = mihs.solve(A, b, 1.0)
    assert fit.converged
    assert relative(fit.x, Exact(A, b, False).x(1.0)) <= 10 * fit.error_estimate


@pytest.mark.parametrize("n", [12, 200])
@pytest.mark.parametrize("degree", [6, 12, 18])
@pytest.mark.quick_cases(1)
def test_powers_beside_ordinary_columns(degree, n):
    rng = np.random.default_rng(0)
    t, small = rng.uniform(5, 10, n), rng.standard_normal((n, 14))
    A = np.column_stack([t[:, None] ** np.arange(1, degree + 1), small])
    b = small.sum(axis=1) + np.sin(t / 10) + NOISE * rng.standard_normal(n)
    fit = mihs.solve(A, b, 1.0, intercept=True)
    exact = Exact(A, b, intercept=True)
    error = relative(fit.x, exact.x(1.0))
    assert fit.converged
    assert error <= max(TOL, 30 * relative(exact.by_qr(1.0), exact.x(1.0)))
    assert error <= 10 * fit.error_estimate


def score(rule, exact, lam):
    rss, spare = exact.rss_and_spare(lam)
    if isinstance(rule, mihs.GCV):
        return rss / spare**2
    if isinstance(rule, mihs.UPRE):
        return rss + 2 * NOISE**2 * (exact.n - spare)
    return exact.n * NOISE**2 + abs(rss - exact.n * NOISE**2)  # 1 % of the residual it aims at


def assert_least_score(rule, exact, lam):
    assert score(rule, exact, lam) <= 1.01 * score(rule, exact, np.logspace(-30, 46, 3000)).min()


def assert_right(fit, exact, b):
    x = exact.x(fit.lam)
    error = relative(fit.x, x)
    assert fit.converged
    assert error <= TOL or error <= 30 * relative(exact.by_qr(fit.lam), x)
    assert error <= max(10 * fit.error_estimate, 1e-14)
    # It is both the residual of fit.x and that of the exact solution.
    for residual in (exact.residual_of(fit.x), exact.rss_and_spare(fit.lam)[0] ** 0.5):
        assert fit.residual_norm == pytest.approx(residual, rel=1e-5, abs=1e-6 * np.linalg.norm(b))


@pytest.mark.exhaustive
def test_gcv_beside_powers_of_a_large_number():
    rng = np.random.default_rng(0)
    t, small = rng.uniform(0, 1e6, 2000), rng.standard_normal((2000, 30))
    A = np.column_stack([small, t, t**2, t**3])
    b = small @ rng.standard_normal(30) + 1e-6 * t + NOISE * rng.standard_normal(2000)
    exact = Exact(A, b, intercept=True)
    for method in ("auto", mihs.Direct("gram"), mihs.Direct("qr"), "mihs"):
        fit = mihs.solve(A, b, "gcv", intercept=True, method=method)
        assert_right(fit, exact, b)
        assert_least_score(mihs.GCV(), exact, fit.lam)
        assert 1e-3 < fit.lam < 0.1
        assert fit.residual_norm == pytest.approx(4.5, rel=0.05)


@functools.cache
def problem(wide, pattern, intercept):
    seed = 2 * PATTERNS.index(pattern) + intercept
    shape = (12, (15, 40, 90)[seed % 3]) if wide else ((40, 150)[seed % 2], 10)
    sparse = seed % 4 == 3
    A, b = graded(seed, *shape, pattern, 0.4 if sparse else 1.0)
    return sp.csr_array(A) if sparse else A, b, Exact(A, b, intercept)


every_problem = pytest.mark.parametrize(
    ("wide", "pattern", "intercept"),
    list(itertools.product((False, True), PATTERNS, (False, True))),
)


@every_problem
@pytest.mark.parametrize("method", ["auto", mihs.Direct("gram"), "mihs", "dual"])
@pytest.mark.quick_cases(1)
def test_scales_over_18_decades(wide, pattern, intercept, method):
    A, b, exact = problem(wide, pattern, intercept)
    for lam in (0.0, 1.0, 1e24, *RULES):
        fit = mihs.solve(A, b, lam, intercept=intercept, method=method)
        assert_right(fit, exact, b)
        # With 12 rows, a sketch misjudges the degrees of freedom left, whatever the scales.
        if lam in RULES and not (wide and method in ("mihs", "dual") and lam == mihs.GCV()):
            assert_least_score(lam, exact, fit.lam)


@every_problem
@pytest.mark.quick_cases(1)
def test_other_methods_are_right_or_name_the_column(wide, pattern, intercept):
    A, b, exact = problem(wide, pattern, intercept)
    for method, lam in [
        ("primal-dual", 1.0),
        ("primal-dual", mihs.UPRE(NOISE)),
        (mihs.MIHS(subsolver="aab"), 1.0),
        (mihs.DualMIHS(subsolver="aab"), mihs.UPRE(NOISE)),
        ("acc-ihs", 0.0),
    ]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = mihs.solve(A, b, lam, intercept=intercept, method=method)
        if fit.converged:
            assert_right(fit, exact, b)
        else:
            assert " Column " in str(caught[0].message)


def test_a_refusal_names_the_column():
    A, b = with_timestamps()
    A = A[:, :20]
    frame = pd.DataFrame(A).rename(columns={7: "time"})
    for data, name in ((frame, "'time'"), (A, "7")):
        with pytest.warns(mihs.ConvergenceWarning, match=f"Column {name} .*times as large"):
            assert not mihs.solve(data, b, "gcv", method="primal-dual").converged


def test_more_dominant_columns_than_fit_in_memory(monkeypatch):
    init = ColumnProblem.__init__
    monkeypatch.setattr(ColumnProblem, "__init__", lambda *given: init(*given[:4], room=1))
    A, b = graded(0, 12, 90, "local")
    A[:, np.abs(A).max(axis=0) > 1e3 * np.abs(A[-1]).max()] *= 1e6
    with pytest.warns(mihs.ConvergenceWarning, match="Column"):
        assert not mihs.solve(A, b, 1.0, intercept=True).converged


@pytest.mark.parametrize("batches", [0, 1, 4])
def test_estimators_count_the_rounding_of_their_triangle(batches):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((1000, 5)), rng.standard_normal(1000)
    A[:, 1] = A[:, 0] + 1e-10 * rng.standard_normal(1000)
    model = LinearRegression(fit_intercept=False)
    for rows in np.split(np.arange(1000), batches) if batches else ():
        model.partial_fit(A[rows], b[rows])
    fit = (model if batches else model.fit(A, b)).fit_
    solved = mihs.solve(A, b, tol=model.tol)
    assert fit.status is solved.status is mihs.Status.ROUNDING_LIMIT
    assert relative(fit.x, exact_solution(A, b)) <= 10 * fit.error_estimate < 0.1


@every_problem
@pytest.mark.quick_cases(4)
def test_partial_fit_with_scales_over_18_decades(wide, pattern, intercept):
    A, b, exact = problem(wide, pattern, intercept)
    model = Ridge(fit_intercept=intercept)
    for rows in np.array_split(np.arange(len(b)), 2):
        model.partial_fit(A[rows], b[rows])
    assert_right(model.fit_, exact, b)
