"""One suite for every kind of matrix, against NumPy. A toy kind passes it from outside."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from reference import normal, relative, ridge
from scipy.sparse.linalg import aslinearoperator

import mihs_dask as mihs
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.operator import Operator
from mihs_dask.linalg.matrices.sketches import draw
from mihs_dask.linalg.matrices.sparse import Sparse
from mihs_dask.linalg.protocol import Request


@dataclass
class LowRank(Matrix):
    """``left·right``: a kind that the package does not know."""

    left: np.ndarray
    right: np.ndarray

    def __post_init__(self):
        self.shape, self.dtype = (len(self.left), self.right.shape[1]), self.left.dtype

    def rows(self, index):
        return LowRank(self.left[index], self.right)

    def to_array(self):
        return self.left @ self.right

    def times(self, x):
        return self.left @ (self.right @ x)


KINDS = {
    "dense": Dense,
    "sparse": lambda values: Sparse(sp.coo_array(values)),
    "operator": lambda values: Operator(aslinearoperator(values)),
    "toy": lambda values: LowRank(*np.linalg.qr(values)),
}
N, D = 60, 9


@pytest.fixture(params=[float, complex])
def values(request):
    rng = np.random.default_rng(0)
    values = normal(rng, (N, D), request.param) * (rng.random((N, D)) < 0.4)
    values[:, 0] = 5 + normal(rng, N)
    return values


@pytest.fixture(params=KINDS)
def a(request, values):
    return KINDS[request.param](values)


def close(found, expected):
    found = found.to_array() if isinstance(found, Matrix) else found
    return found.shape == expected.shape and relative(found, expected) < 1e-13


def test_its_parts(a, values):
    picked, mask = np.array([7, 3]), np.arange(N) % 3 == 0
    assert a.shape == values.shape and close(a, values)
    assert close(a.rows(slice(5, 20)), values[5:20]) and close(a.rows(picked), values[picked])
    assert close(a.columns(picked), values[:, picked]) and close(a.to_csr().toarray(), values)
    assert close(a.transposed(), values.T) and close(a.conjugated(), values.conj())
    assert close(a.without_rows(mask), values * ~mask[:, None])
    shifted, taken = a.less_column(2, values.dtype)
    assert close(shifted.to_array() + taken, values)
    assert close(pickle.loads(pickle.dumps(a)), values)


def test_its_products(a, values):
    rng = np.random.default_rng(1)
    for k in (1, 3):
        x, r = normal(rng, (D, k), values.dtype.type).astype(values.dtype), normal(rng, (N, k))
        assert close(a.times(x), values @ x) and close(a.adjoint_times(r), values.conj().T @ r)
        w, shift, r = rng.random(N), np.eye(D, dtype=values.dtype)[0] * 5, r.astype(values.dtype)
        residual = r - (values - shift) @ x
        gradient = a.gradient(shift, x, w, r)
        assert close(r, residual)
        assert close(gradient, (values - shift).conj().T @ (w[:, None] * residual))


def test_its_gram_matrix_and_moments(a, values):
    w = np.random.default_rng(2).random(N)
    shift, root = a.centre(w, values.dtype), np.sqrt(w)
    assert shift[0] == pytest.approx(np.average(values[:, 0], weights=w))
    a, expected = a.standardised(values.dtype, shift, root), root[:, None] * (values - shift)
    sums, squares, _ = a.moments(root)
    np.testing.assert_allclose(sums, root @ expected, atol=1e-12)
    assert close(squares, np.linalg.norm(expected, axis=0) ** 2)
    gram = np.eye(D, dtype=values.dtype)
    a.add_gram(gram)
    assert close(np.triu(gram), np.triu(np.eye(D) + expected.conj().T @ expected))


@pytest.mark.parametrize("size", [5, 30])
@pytest.mark.parametrize("kind", ["sparse", "gaussian"])
def test_its_sketch(a, values, kind, size):
    sketch = draw(Request(kind, size, 4))
    S, out = np.zeros((size, N)), np.zeros((size, D), values.dtype)
    sketch.add(S, np.eye(N), 0)
    a.add_sketch(out, sketch, 0)
    assert close(out, S @ values)


def test_its_rows_are_checked(a, values):
    assert a.is_finite() and not a.rows_where(np.isnan).any()
    assert 0.5 < np.median(a.row_norms() / np.linalg.norm(values, axis=1)) < 2


@pytest.mark.parametrize("method", ["auto", "mihs", "dual"])
def test_it_is_solved(a, values, method):
    rng = np.random.default_rng(3)
    options = {"lam": 0.3, "weights": rng.random(N), "intercept": True}
    b = rng.standard_normal(N)
    fit = mihs.solve(a, b, method=method, **options)
    x, intercept = ridge(values, b, **options)
    assert relative(fit.x, x) < 1e-7 and relative(fit.predict(a), values @ x + intercept) < 1e-7
