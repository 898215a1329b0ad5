"""A few rows of 999999999 leave a rounding error that is the same in every pass."""

import numpy as np
import pytest
import scipy.linalg

import mihs_dask as mihs

LAM = 5 * 10**10


def exact_ridge(A, B):
    """With an intercept, refined in integer arithmetic."""

    def whole(values):
        return np.array([int(v * 2.0**80) for v in values.ravel()], object).reshape(values.shape)

    n, d = A.shape
    a, b = (n * values - values.sum(axis=0) for values in (whole(A), whole(B)))
    square, unit = (n * 2**80) ** 2, 2**160
    R = np.linalg.qr(np.r_[A - A.mean(axis=0), LAM**0.5 * np.eye(d)], mode="r")
    x = np.zeros((d, B.shape[1]), int).astype(object)
    for _ in range(3):
        gradient = (a.T @ (b * unit - a @ x) - LAM * square * x) / (square * unit)
        x = x + whole(scipy.linalg.cho_solve((R, False), gradient.astype(float)) * 2.0**80)
    return (x / unit).astype(float)


@pytest.mark.parametrize(
    "seed", [12, *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in (3, 6, 10, 11))]
)
@pytest.mark.exhaustive
def test_the_estimate_counts_it(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(10_000, 30))
    B = A @ rng.normal(size=(30, 3)) + rng.normal(size=(10_000, 3))
    A[rng.choice(10_000, 5, replace=False)] = 999999999
    x = exact_ridge(A, B)
    for method in ("auto", "mihs"):
        fit = mihs.solve(A, B, LAM, intercept=True, method=method)
        error = (np.linalg.norm(fit.x - x, axis=0) / np.linalg.norm(x, axis=0)).max()
        assert error <= 10 * fit.error_estimate and fit.error_estimate <= 1e-8
