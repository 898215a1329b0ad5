"""An exact Hessian of unit columns, and its factor on the columns that are free to move."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from mihs_dask.linalg.hessian.cholesky import gram_rounding
from mihs_dask.linalg.hessian.factor import RANK_CUTOFF
from mihs_dask.linalg.kernels.active_set import restore_triangle
from mihs_dask.linalg.protocol import EPS, Array, HessianSummary, norms

# A column with less than this outside the span of others counts as dependent in a Gram matrix.
# If it is not, a true gradient shows that, and QR takes over.
_GRAM_CUTOFF = 1e-5
_MOST_ROTATED = 1 / 16  # of the columns; more are quicker to take out by factoring again


class UnitHessian:
    """Its scales are powers of two, so that zeros and bounds stay exact."""

    def __init__(self, summary: HessianSummary) -> None:
        self.scale = np.ldexp(1.0, np.frexp(summary.scale)[1])
        self.is_empty = summary.scale == 0
        self.rows = None if summary.request.kind == "gram" else summary.matrix / self.scale
        self.rounding = EPS * gram_rounding(summary.length)
        if self.rows is None:
            self.gram = np.divide(summary.matrix, self.scale, order="C")
            self.gram /= self.scale[:, None]
        else:
            self.gram = np.ascontiguousarray(self.rows.T @ self.rows)

    def times(self, v: Array) -> Array:
        if self.rows is not None:
            return np.asarray(self.rows @ v @ self.rows)
        used = np.flatnonzero(v)
        return np.asarray(v[used] @ self.gram[used] if 4 * len(used) < len(v) else v @ self.gram)


def _divided(triangle: Array, v: Array, transposed: bool = False) -> Array:
    if not v.size:
        return v
    return np.asarray(lapack.dtrtrs(triangle.T, v, lower=1, trans=int(not transposed))[0])


class Face:
    """Independent ``columns``, and the ``triangle`` of the Hessian plus the ridge on them."""

    def __init__(self, hessian: UnitHessian, ridge: Array) -> None:
        self._hessian, self.ridge = hessian, ridge
        self._sizes = np.sqrt(1 + ridge)
        self._cutoff = _GRAM_CUTOFF if hessian.rows is None else RANK_CUTOFF
        self.columns, self.triangle = np.zeros(0, int), np.zeros((0, 0))

    def half_solve(self, v: Array) -> Array:
        return _divided(self.triangle, v)

    def solve(self, v: Array) -> Array:
        return self.half_solve(_divided(self.triangle, v, transposed=True))

    def keep(self, kept: Array) -> None:
        """``kept`` is a mask over `columns`."""
        places, columns = np.flatnonzero(kept), self.columns[kept]
        if len(places) == len(kept):
            return
        rotations = (places - np.arange(len(places))) @ np.arange(len(places), 0, -1)
        if rotations > 1e6 + _MOST_ROTATED * len(places) ** 3 / 2:
            before, self.columns, self.triangle = self.triangle, places[:0], np.zeros((0, 0))
            self.add(columns)
            if len(self.columns) == len(columns):
                return
            self.triangle = before  # in another order, one of them fell below the cutoff
        rows = self.triangle.take(places, axis=1)
        restore_triangle(rows, places)
        self.columns, self.triangle = columns, rows[: len(places)]

    def _stacked(self, columns: Array) -> Array:
        assert self._hessian.rows is not None
        rows, ridge = self._hessian.rows[:, columns], self.ridge[columns]
        if ridge.any() or len(rows) < len(columns):
            rows = np.vstack([rows, np.diag(np.sqrt(ridge))])
        return np.asarray(scipy.linalg.qr(rows, mode="r", check_finite=False)[0][: len(columns)])

    def add(self, new: Array) -> None:
        """Those of ``new`` that are independent, of the others and of each other."""
        if not len(new):
            return
        count, sizes, gram = len(self.columns), self._sizes[new], self._hessian.gram
        if self._hessian.rows is None:
            first = self.triangle
            beside = _divided(first, gram[np.ix_(self.columns, new)], transposed=True)
            rest = gram[np.ix_(new, new)] - beside.T @ beside
            rest[np.diag_indices(len(new))] += self.ridge[new]
            rest /= np.outer(sizes, sizes)
            is_void = (
                rest.diagonal().max() <= self._cutoff**2
            )  # LAPACK skips the first pivot's test
            corner, order, rank, _ = lapack.dpstrf(rest.T, tol=self._cutoff**2, overwrite_a=1)
            order, rank = order - 1, 0 if is_void else rank
        else:
            whole = self._stacked(np.concatenate([self.columns, new]))
            first, beside = whole[:count, :count], whole[:count, count:]
            corner, order = scipy.linalg.qr(whole[count:, count:] / sizes, mode="r", pivoting=True)
            rank = np.count_nonzero(np.abs(corner.diagonal()) > self._cutoff)
        if not rank:
            return
        taken, triangle = order[:rank], np.zeros((count + rank, count + rank))
        triangle[:count, :count], triangle[:count, count:] = first, beside[:, taken]
        triangle[count:, count:] = np.triu(corner[:rank, :rank]) * sizes[taken]
        self.columns, self.triangle = np.concatenate([self.columns, new[taken]]), triangle

    def spanning(self, others: Array) -> tuple[Array, Array]:
        """The mixture of `columns` nearest to each of ``others``, and the norm of what it leaves.

        That is zero for a column that counts as dependent.
        """
        count, gram = len(self.columns), self._hessian.gram
        if self._hessian.rows is None:
            beside = _divided(self.triangle, gram[np.ix_(self.columns, others)], transposed=True)
            squares = gram[others, others] + self.ridge[others] - (beside**2).sum(axis=0)
            mixtures, left = self.half_solve(beside), np.sqrt(np.maximum(squares, 0.0))
        else:
            whole = self._stacked(np.concatenate([self.columns, others]))
            mixtures = _divided(np.ascontiguousarray(whole[:count, :count]), whole[:count, count:])
            left = norms(whole[count:, count:])
        return mixtures, np.where(left > self._cutoff * self._sizes[others], left, 0.0)
