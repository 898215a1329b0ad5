"""The R factor of many rows, faster than by reflections alone and as accurate.

The rows seen so far have the factor ``R``. New rows like them are ``Q·R`` for a small ``Q``, and
the factor of all is ``chol(I + QᴴQ)·R``. That Gram matrix is well-conditioned whatever ``R`` is,
so nothing is lost in it. Rows for which ``Q`` is not small are absorbed by reflections.
"""

import numpy as np

from mihs_dask.linalg.kernels.lapack import absorb_rows, call, in_precision
from mihs_dask.linalg.protocol import Array

TILE_ROWS = 1024
_LEAST_ORDER = 64  # below it, reflections are about as fast
_MOST_WEIGHT = 4.0  # of ‖Q‖²/d, which bounds the condition number and the backward error
_MOST_ROUGH_WEIGHT = 32.0  # up to which that Gram matrix stays positive in float32
_NO_PIVOT = 1e-300  # leaves a zero column zero, and makes anything else in it too large


class GrowingFactor:
    """Works in the place of ``triangle``, which is in Fortran order.

    A ``rough`` one sums ``QᴴQ`` in float32. That changes every direction by a small share of its
    own size, however small that is, which does a sketch no harm.
    """

    def __init__(self, triangle: Array, rough: bool = False) -> None:
        self._R = triangle
        self._gram_type = in_precision(triangle, float32=rough)
        self._most_weight = _MOST_ROUGH_WEIGHT if rough else _MOST_WEIGHT
        self._gram: Array | None = None  # QᴴQ of the rows that are not in R yet
        self._weight = 0.0
        self._wait = 1.5 * len(triangle)  # rows to absorb by reflections before the next try
        self._setback = 0.0
        self._room = np.empty(0, triangle.dtype)

    def add(self, *columns: Array) -> None:
        """Takes about ``TILE_ROWS`` rows at a time, as matrices that stand side by side."""
        n = len(columns[0])
        if self._wait <= 0 and len(self._R) >= _LEAST_ORDER:
            if self._add_by_gram(self._joined(columns)):
                self._setback /= 2
                return
            self._wait = self._setback = 2 * self._setback + n
        self._wait -= n
        absorb_rows(self.settled(), self._joined(columns))

    def _joined(self, columns: tuple[Array, ...]) -> Array:
        """A copy in Fortran order, in the same memory each time."""
        n, d = len(columns[0]), len(self._R)
        if len(self._room) < n * d:
            self._room = np.empty(n * d, self._R.dtype)
        return np.concatenate(columns, axis=1, out=self._room[: n * d].reshape(d, n).T)

    def _add_by_gram(self, Q: Array) -> bool:
        R, (n, d), one = self._R, Q.shape, np.ones(1, Q.dtype)
        empty = np.flatnonzero(np.diagonal(R) == 0)
        R[empty, empty] = _NO_PIVOT
        call("blas", "trsm", R, b"R", b"U", b"N", b"N", n, d, one, R, d, Q, n)
        R[empty, empty] = 0
        weight = np.vdot(Q.T, Q.T).real / d
        if not self._weight + weight <= self._most_weight:
            return False
        if self._gram is None:
            self._gram = np.zeros_like(R, self._gram_type)
        Q, one = Q.astype(self._gram_type, copy=False), one.astype(self._gram_type)
        name = "herk" if R.dtype.kind == "c" else "syrk"
        call("blas", name, Q, b"U", b"C", d, n, one, Q, n, one, self._gram, d)
        self._weight += weight
        if self._weight > self._most_weight / 2:
            self.settled()
        return True

    def free_room(self) -> None:
        """Until the next rows come."""
        self._room = np.empty(0, self._R.dtype)

    def settled(self) -> Array:
        """The factor of all rows so far. The caller may change it in place before adding more."""
        R, gram, d = self._R, self._gram, len(self._R)
        if gram is not None:
            self._gram, gram = None, gram.astype(R.dtype, copy=False)
            gram[np.diag_indices(d)] += 1
            call("lapack", "potrf", R, b"U", d, gram, d, 0)
            one = np.ones(1, R.dtype)
            call("blas", "trmm", R, b"L", b"U", b"N", b"N", d, d, one, gram, d, R, d)
            self._weight = 0.0
        return R
