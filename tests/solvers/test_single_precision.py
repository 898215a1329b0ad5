"""From 1000 columns the sketch is summed in float32, which must not show in the answer."""

import functools
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from reference import normal, relative, ridge

import mihs_dask as mihs

pytestmark = pytest.mark.usefixtures("serial_blas")

N, D = 5000, 1000
SAMPLES = Path(__file__).parents[1] / "samples"


@functools.cache
def bases():
    rng = np.random.default_rng(0)
    U, V = normal(rng, (N, D)), normal(rng, (D, D))
    return np.linalg.qr(U - U.mean(axis=0))[0], np.linalg.qr(V)[0]


def system(values, noise=1e-3):
    """A with these singular values and columns of mean zero, b, and the solution for any lam."""
    (U, V), rng = bases(), np.random.default_rng(1)
    b = U @ (values * normal(rng, D)) + noise * normal(rng, N)

    def solution(lam):
        return V @ np.divide(values * (U.T @ b), values**2 + lam, np.zeros(D), where=values > 0)

    return (U * values) @ V.T, b, solution


def in_float32(fit):
    return any("kept in float32" in reason for reason in fit.plan.reasons)


def gave_way(fit):
    return any("than float32 holds" in reason for reason in fit.plan.reasons)


@pytest.mark.parametrize(
    ("kappa", "lam", "noise"),
    [(1e2, 0, 1e-3), (1e2, 0, 0), (1e5, 0, 1e-6), (1e9, 1e-9, 1e-4), (1e30, 1e-2, 1e-3)],
)
@pytest.mark.exhaustive
def test_the_answer_has_all_its_digits(kappa, lam, noise):
    A, b, solution = system(np.geomspace(1, 1 / kappa, D), noise)
    fit = mihs.solve(A, b, lam, method="mihs", tol=1e-10)
    assert in_float32(fit) and fit.converged
    assert relative(fit.x, solution(lam)) < 1e-9


@pytest.mark.parametrize("lam", [1e-3, 1e-14])
@pytest.mark.exhaustive
def test_a_sketch_of_fewer_rows_than_columns(lam):
    """The smaller lam is within the rounding of the sketch, which is then made in float64."""
    A, b, solution = system(np.append(np.geomspace(1, 0.1, 40), np.zeros(D - 40)), noise=0)
    fit = mihs.solve(A, b, lam, method="mihs")
    assert fit.plan.sketch_size < D and fit.converged
    assert (in_float32(fit), gave_way(fit)) == (lam > 1e-6, lam < 1e-6)
    assert relative(fit.x, solution(lam)) < max(1e-7, 1e-16 / lam)


@pytest.mark.exhaustive
def test_a_rule():
    A, b, solution = system(np.geomspace(1, 1e-4, D))
    fit, exact = (mihs.solve(A, b, "gcv", method=method) for method in ("mihs", "direct"))
    assert not in_float32(fit) and fit.lam == pytest.approx(exact.lam, rel=0.1)
    assert relative(fit.x, solution(fit.lam)) < 1e-7


@pytest.mark.parametrize("noise", [1e-8, 1e-10])
@pytest.mark.exhaustive
def test_a_rule_that_goes_below_the_rounding_of_a_gram_matrix(noise):
    values = np.geomspace(1, 1e-9, D)
    A, b, solution = system(values, noise)
    fit, inside = mihs.solve(A, b, "gcv", method="mihs"), bases()[0].T @ b
    outside = np.linalg.norm(b - bases()[0] @ inside) ** 2

    def score(lam):
        left = lam / (values**2 + lam)
        return (outside + np.sum((left * inside) ** 2)) / (N - D + left.sum()) ** 2

    assert fit.lam < 1e-15 and score(fit.lam) < 1.001 * min(map(score, np.geomspace(1e-24, 1, 999)))
    assert fit.converged and relative(fit.x, solution(fit.lam)) < 1e-7


@pytest.mark.exhaustive
def test_large_means_and_several_targets(scheduler):
    A, b, solution = system(np.geomspace(1, 1e-2, D))
    lazy = da.from_array(A, chunks=(1000, D)) + 100.0
    B = np.outer(b, [1, -1e80, 1e-80])
    fit = mihs.solve(lazy, B, 1e-5, intercept=True, method="mihs", scheduler=scheduler)
    assert in_float32(fit)
    assert relative(fit.x / [1, -1e80, 1e-80], solution(1e-5)[:, None] * np.ones(3)) < 1e-7


@pytest.mark.parametrize(("kappa", "tol"), [(3, 1e-8), (3, 1e-16), (1e3, 1e-8), (1e3, 1e-16)])
@pytest.mark.exhaustive
def test_many_targets(kappa, tol):
    rng = np.random.default_rng(2)
    A, b, _ = system(np.geomspace(1, 1 / kappa, D))
    B = (b[:, None] + 0.01 * normal(rng, (N, 16))) * np.geomspace(1e-60, 1e60, 16)
    options = {"weights": rng.random(N) + 0.5, "intercept": True}
    fit = mihs.solve(A + 0.1, B, method="mihs", tol=tol, **options)
    x, intercept = ridge(A + 0.1, B, **options)
    assert max(map(relative, fit.x.T, x.T)) < max(10 * tol, 1e-13 * kappa)
    residuals = np.sqrt(options["weights"] @ (B - (A + 0.1) @ x - intercept) ** 2)
    assert fit.residual_norm == pytest.approx(residuals, rel=1e-9, abs=0)
    assert fit.status is (mihs.Status.CONVERGED if tol > 1e-16 else mihs.Status.ROUNDING_LIMIT)


@pytest.mark.parametrize("weakest", [1e-8, 0.0])
@pytest.mark.exhaustive
def test_a_direction_that_its_rounding_hides(weakest):
    A, b, solution = system(np.append(np.geomspace(1, 0.1, D - 1), weakest), noise=1e-9)
    fit = mihs.solve(A, b, method="mihs")
    assert gave_way(fit) and not in_float32(fit)
    assert fit.rank == D - (weakest == 0) and relative(fit.x, solution(0)) < 1e-7


@pytest.mark.parametrize("unit", [1e-50, 1e50])
@pytest.mark.exhaustive
def test_entries_beyond_its_range(unit):
    A, b, solution = system(np.geomspace(1, 0.1, D))
    fit = mihs.solve(A * unit, b, intercept=True, method="mihs")
    assert gave_way(fit) and relative(fit.x * unit, solution(0)) < 1e-7


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    """Its sketch is in float32."""
    table = pd.read_csv(SAMPLES / "data.csv").to_numpy()
    path = shutil.copytree(SAMPLES / "checkpoint-2", tmp_path / "checkpoint")
    fit = mihs.solve(table[:, :2], table[:, 2], 0.5, method="mihs", intercept=True, checkpoint=path)
    assert in_float32(fit) and fit.passes == fit.n_iter
    assert relative(fit.x, ridge(table[:, :2], table[:, 2], 0.5, intercept=True)[0]) < 1e-7
