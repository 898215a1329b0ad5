"""A penalty for each column, on any model of a sketch that knows only ``lam·I``.

The penalised columns are divided by the roots of their weights. The free ones are eliminated: a
rotation of the sketch confines them to its first rows, and the inner model gets the other rows.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from mihs_dask.linalg.hessian.cholesky import triangular_solve
from mihs_dask.linalg.hessian.factor import Product, from_rows
from mihs_dask.linalg.hessian.model import Model, PathModel, Unresolved
from mihs_dask.linalg.hessian.penalties import Penalty
from mihs_dask.linalg.protocol import Array, HessianSummary, Point, adjoint_times, dot

Solve = Callable[[Array, Array], Array]


class StandardForm(PathModel):
    """Its ``null`` space is that of the free columns."""

    def __init__(
        self,
        summary: HessianSummary,
        product: Product,
        penalty: Penalty,
        build: Callable[[Array], Model],
    ) -> None:
        """``build`` makes the inner model from its rows."""
        self.order, self.penalty = penalty.order, penalty
        self._free = penalty.diagonal == 0
        self._root = np.sqrt(penalty.diagonal[~self._free])[:, None]
        rows = summary.matrix.compress(~self._free, axis=1)
        rows /= self._root.T
        self._whitening = np.zeros((0, 0))  # of the free columns
        if self._free.any():
            self._whitening = self._whiten_free(summary, product)
        rank = self._whitening.shape[1]
        if rank:
            triangle = _rotate(rows, summary.matrix[:, self._free] @ self._whitening)
            self._whitening = self._whitening @ triangular_solve(triangle, np.eye(rank))
        self._coupling, self._inner = rows[:rank].copy(), build(rows[rank:])

    def _whiten_free(self, summary: HessianSummary, product: Product) -> Array:
        def padded(v: Array) -> Array:
            whole = np.zeros((self.order, v.shape[1]), v.dtype)
            whole[self._free] = v
            return whole

        columns = summary.matrix[:, self._free]
        if len(columns) <= columns.shape[1]:
            raise Unresolved("the sketch has no more rows than there are columns without a penalty")
        factor = from_rows(columns, summary.scale[self._free], 0.0, lambda v: product(padded(v)))
        if factor.null is not None:
            self.null = padded(factor.null)
        return factor.whitening(0.0)

    @property
    def inexact(self) -> bool:
        return self._inner.inexact

    @inexact.setter
    def inexact(self, value: bool) -> None:
        self._inner.inexact = value

    def _reduced(self, g: Array) -> tuple[Array, Array]:
        """The inner model's gradient, and the whitened one of the free columns."""
        free = adjoint_times(self._whitening, g[self._free])
        return g[~self._free] / self._root - adjoint_times(self._coupling, free), free

    def _step(self, solve: Solve, g: Array, lam: Array) -> Array:
        reduced, free = self._reduced(g)
        inner, step = solve(reduced, lam), np.empty_like(g)
        step[~self._free] = inner / self._root
        step[self._free] = self._whitening @ (free - self._coupling @ inner)
        return step

    def solve(self, g: Array, lam: Array) -> Array:
        return self._step(self._inner.solve, g, lam)

    def rough_solve(self, g: Array, lam: Array) -> Array:
        return self._step(self._inner.rough_solve, g, lam)

    def dof(self, lam: Array) -> Array:
        return self._inner.dof(lam) + len(self._coupling)

    @property
    def standard(self) -> PathModel:
        assert isinstance(self._inner, PathModel)
        self._inner.unpenalised = len(self._coupling)
        return self._inner

    def in_standard_form(self, point: Point) -> Point:
        """After the step that settles the free columns."""
        reduced, free = self._reduced(point.gradient)
        rss = np.maximum(point.rss - dot(free, free), 0.0)
        return Point(point.x[~self._free] * self._root, reduced, rss)

    def standard_scale(self, scale: Array) -> Array:
        return scale[~self._free] / self._root[:, 0]


def _rotate(rows: Array, columns: Array) -> Array:
    """With ``columns = Q·R``, put ``Qᴴ·rows`` in the place of ``rows`` and return ``R``."""
    (reflectors, scalars), R = scipy.linalg.qr(columns, mode="raw")
    name = "unmqr" if rows.dtype.kind == "c" else "ormqr"
    multiply = scipy.linalg.get_lapack_funcs(name, (rows,))
    # LAPACK sees the transpose, and (Qᴴ·rows)ᵀ = rowsᵀ·conj(Q).
    work = 64 * (rows.shape[1] + 65)
    rows.T[:] = multiply("R", "N", reflectors.conj(), scalars.conj(), rows.T, work, True)[0]
    return np.asfortranarray(R)
