"""A Gram matrix in float32 only steers, and must give way where it would mislead."""

import functools

import dask.array as da
import numpy as np
import pytest
from reference import normal, relative

import mihs_dask as mihs
from mihs_dask.planning import costs

pytestmark = pytest.mark.usefixtures("serial_blas")

N, D, K = 17_000, 1000, 8


@pytest.fixture(autouse=True)
def preferred(monkeypatch):
    """At this size the designs take much the same time, so the planner is told which is fastest."""

    def seconds(design, *_):
        return 2.0 - design.request.single if design.request.kind == "gram" else 3.0

    monkeypatch.setattr(costs, "seconds", seconds)


@functools.cache
def _rows():
    rng = np.random.default_rng(0)
    mixing = np.geomspace(1, 1e-2, D)[:, None] * np.linalg.qr(normal(rng, (D, D)))[0]
    return normal(rng, (N, D)) @ mixing


def targets(A):
    rng = np.random.default_rng(1)
    return A @ (normal(rng, (D, K)) / np.abs(A).max(axis=0)[:, None]) + normal(rng, (N, K))


def solve(A, B, *lam, **options):
    return mihs.solve(A, B, *lam, **({"scheduler": "synchronous"} | options))


def in_float32(plan):
    return any("summed in float32" in reason for reason in plan.reasons)


def gave_way(plan):
    return any("than float32 holds" in reason for reason in plan.reasons)


@pytest.mark.parametrize(("lam", "tol"), [(0.0, 1e-8), (30.0, 1e-11), (0.0, 1e-2)])
def test_the_answer_has_the_digits_that_it_claims(lam, tol):
    A, B = _rows(), targets(_rows())
    fit = solve(A, B, lam, tol=tol)
    x = np.linalg.solve(A.T @ A + lam * np.eye(D), A.T @ B)
    assert in_float32(fit.plan) and fit.status is mihs.Status.CONVERGED
    assert max(map(relative, fit.x.T, x.T)) < max(fit.error_estimate, 1e-11) <= tol
    assert fit.residual_norm == pytest.approx(np.linalg.norm(B - A @ x, axis=0), rel=1e-9)
    values = np.linalg.eigvalsh(A.T @ A)
    assert fit.dof == pytest.approx((values / (values + lam)).sum(), rel=1e-4)


def test_large_means_and_weights(scheduler):
    A, B, w = _rows(), targets(_rows()), np.random.default_rng(2).random(N) + 0.5
    fit = solve(A + 1000.0, B, weights=w, intercept=True, scheduler=scheduler)
    centred = A - w @ A / w.sum()
    x = np.linalg.solve(centred.T * w @ centred, centred.T * w @ B)
    assert in_float32(fit.plan) and relative(fit.x, x) < 1e-8


def test_a_null_space_that_rounding_fills():
    """Small terms after a large one are all rounded up, in columns that the probe finds empty."""
    A = _rows().copy()
    A[:, :3] = 0
    A[5000, 0], A[5001:, 1] = 1, 1.01 * 2.0**-12
    A[:, 2] = A[:, 0] + A[:, 1]
    B = targets(A)
    fit = solve(A, B)
    assert gave_way(fit.plan) and fit.rank == D - 1
    assert relative(fit.x, np.linalg.lstsq(A, B, rcond=1e-12)[0]) < 1e-8


@pytest.mark.parametrize("unit", [1e-30, 1e-22, 1e30])
def test_products_beyond_its_range(unit):
    A, B = _rows(), targets(_rows())
    fit = solve(A * unit, B)
    assert gave_way(fit.plan)
    assert relative(fit.x * unit, np.linalg.solve(A.T @ A, A.T @ B)) < 1e-8


@pytest.mark.parametrize(
    "options",
    [{"method": "direct"}, {"stats": True}, {"precise": True}, {"lam": "gcv"}, {"max_iter": 1}],
)
def test_who_needs_the_gram_matrix_itself_gets_float64(options):
    assert not in_float32(mihs.explain(_rows(), np.ones((N, K)), scheduler="sync", **options))


def test_it_needs_first_rows_that_are_well_conditioned():
    A, B = _rows(), np.ones((N, K))
    dependent, weak = A.copy(), A.copy()
    dependent[:, 0], weak[:, 0] = A[:, 1], A[:, 1] + 1e-3 * A[:, 0]
    unseen = da.from_array(A, chunks=(4000, D)) + 1.0
    plans = [mihs.explain(rows, B, scheduler="sync") for rows in (A, dependent, weak, unseen)]
    assert list(map(in_float32, plans)) == [True, False, False, False]
