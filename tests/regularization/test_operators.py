"""Penalties and bounds on an operator give what they give on its matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from reference import relative
from scipy.sparse.linalg import aslinearoperator

import mihs_dask as mihs


@pytest.mark.parametrize("columns", [5, 100])
@pytest.mark.parametrize("constant", [1.0, 3.3])
@pytest.mark.parametrize("lam", [30.0, "gcv"])
def test_standardized_with_a_constant_column(columns, constant, lam):
    rng = np.random.default_rng(5)
    A = rng.normal(size=(600, columns)) * rng.uniform(0.5, 2, columns)
    A[:, 0] = constant
    b, w = A.sum(axis=1) + rng.normal(size=600), rng.uniform(0.5, 2, 600)
    options = {"intercept": True, "weights": w, "penalty": "standardized"}
    fit = mihs.solve(aslinearoperator(A), b, lam, **options)
    rest = (A - w @ A / w.sum())[:, 1:]
    gram = rest.T @ (w[:, None] * rest)
    x = np.linalg.solve(gram + fit.lam * np.diag(np.diag(gram)) / w.sum(), rest.T @ (w * b))
    assert fit.converged and relative(fit.x, np.append(0, x)) < 1e-8


def test_bounds_with_a_constant_column():
    rng = np.random.default_rng(1)
    A, w = rng.normal(size=(60, 5)), rng.uniform(0.5, 2, 60)
    A[:, 0] = 3.3
    b = A @ [0, 1, -1, 1, 1] + rng.normal(size=60)
    operator, matrix = (
        mihs.solve(given, b, intercept=True, weights=w, bounds=(0, None))
        for given in (aslinearoperator(A), A)
    )
    assert operator.converged and relative(operator.x, matrix.x) < 1e-8


def test_an_operator_is_no_penalty():
    with pytest.raises(mihs.InputError, match=r"penalty is .* or a matrix"):
        mihs.solve(np.eye(3), np.ones(3), 1.0, penalty=aslinearoperator(np.eye(3)))


def test_the_variances_are_refused_where_they_do_not_fit():
    wide = aslinearoperator(sp.eye_array(50, 200_000))
    with pytest.raises(mihs.MemoryBudgetError):
        mihs.solve(wide, np.ones(50), 1.0, penalty="standardized")
