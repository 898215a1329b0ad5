"""The problem in its dual form: folds over the column blocks of ``A``.

The rows are few here, so ``b`` and the weights live on the client, and the client applies the
weights and the intercept as a linear map on vectors of one entry a row.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.folds.columns import BadRows, Coefficients, ColumnView, Picked, Viewed, joined
from mihs_dask.folds.first_pass import Census, Centre, FirstPass, Form, check_range
from mihs_dask.folds.gradient import Gradient
from mihs_dask.folds.operator import OperatorPass
from mihs_dask.kernels.block import BadRow, Block
from mihs_dask.kernels.lapack import add_outer
from mihs_dask.passes.dominant import Dominant, dominant_columns
from mihs_dask.passes.first import Journal, first_pass, summary_bytes
from mihs_dask.passes.runner import BadRowError, Runner
from mihs_dask.protocol import (
    EPS,
    STEEP,
    Array,
    Point,
    Request,
    Summary,
    adjoint_times,
    dot,
    grading,
    norms,
    probes,
    ratio,
)
from mihs_dask.sources.operands import Operand


class _RowMap:
    """``C``: keep the rows with weight, scale them by ``√w``, and take the intercept out.

    A reflection turns ``√w`` into one coordinate, which is then left out. Centring would do the
    same but leave the Hessian singular. Last comes the basis of the dominant columns, if any.
    """

    def __init__(self, w: Array, intercept: bool) -> None:
        self._length, self._rows = len(w), np.flatnonzero(w)
        self._root = np.sqrt(w[self._rows])[:, None]
        self._mirror: Array | None = None
        self._kept = np.arange(len(self._rows))
        self.dominant: Dominant | None = None
        self.trivial = not intercept and bool((w == 1).all())
        if intercept and len(self._rows) == 1:
            self._root = 0 * self._root
        elif intercept:
            pivot = int(self._root.argmax())
            mirror = self._root[:, 0] / norms(self._root)
            mirror[pivot] += 1
            self._mirror, self._kept = mirror / mirror[pivot] ** 0.5, np.delete(self._kept, pivot)

    def _reflect(self, v: Array) -> Array:
        if self._mirror is not None:
            add_outer(v, -self._mirror, self._mirror @ v)
        return v

    def apply(self, v: Array) -> Array:
        if self.trivial:
            return v
        v = v[self._rows]
        v *= self._root
        v = self._reflect(v)[self._kept]
        return v if self.dominant is None else self.dominant.rotate(v)

    def transpose(self, v: Array) -> Array:
        spread = np.zeros((len(self._rows), v.shape[1]), v.dtype)
        spread[self._kept] = v if self.dominant is None else self.dominant.rotate_back(v)
        out = np.zeros((self._length, v.shape[1]), v.dtype)
        out[self._rows] = self._reflect(spread) * self._root
        return out

    def bound(self, sizes: Array) -> Array:
        """The size of the terms that ``apply`` adds up, given that of each row."""
        sizes = sizes[self._rows] * self._root[:, 0]
        if self._mirror is not None:
            sizes = np.hypot(sizes, self._mirror * (self._mirror @ sizes))
        sizes = sizes[self._kept]
        return sizes if self.dominant is None else self.dominant.bound(sizes)


class ColumnProblem:
    dual = True

    def __init__(self, runner: Runner, A: Operand, form: Form, given: Block, repeats: bool) -> None:
        """``given`` holds all of ``b`` and of the weights."""
        self.runner, self.form, self._A = runner, form, A
        self.journal: Journal | None = None
        keep = self._complete_rows() if form.drop and not A.is_operator else None
        try:
            rows, dropped = given.screened(form.drop)
        except BadRow as fault:
            raise BadRowError.at(*fault.args) from None
        b, w = rows.b.astype(form.dtype), rows.weights
        if keep is not None:
            dropped = rows.rows - len(keep) + int(_missing(given)[keep].sum())
            b, w = b[keep], w[keep]
        if not w.any():
            raise InputError("Nothing is left to fit: every row is missing or has zero weight.")
        self.b, self.w, self._map = b, w, _RowMap(w, form.intercept)
        anchor = int(w.argmax()) if form.intercept else None
        self._view = ColumnView(form.dtype, keep, anchor)
        self._folded = Form(len(w), 0, form.dtype)
        self._target = self._map.apply(b - (0 if anchor is None else b[anchor]))
        check_range("b", norms(self._target))
        zero, none = np.zeros(len(w), form.dtype), np.zeros(0, form.dtype)
        weighted, fractional = np.count_nonzero(w), np.count_nonzero(w != np.rint(w))
        counts = (rows.rows - dropped, dropped, int(weighted), int(fractional), float(w.sum()))
        self.census = Census(*counts, Centre(zero, none, zero, none))
        self.observations = self.census.observations(repeats) - form.intercept
        self.column_sizes = np.zeros(0)  # rough norms, from the first pass
        self._row_sizes = np.zeros(0)  # without the dominant columns
        self._columns = np.zeros((len(w), 0))  # the dominant ones, less their anchor row
        self._anchor_row = np.zeros(0)
        self._misfit = np.zeros(form.targets)  # the relative gradient that `conclude` found

    @property
    def passes(self) -> int:
        return self.runner.passes

    def _complete_rows(self) -> Array | None:
        """The rows of ``A`` without a NaN (None for all), unless a bad row is an error."""
        nan, infinite = self.runner.sweep(
            "missing values", partial(BadRows, self._A.shape[0])
        ).found
        bad = infinite if self.form.drop else nan | infinite
        if bad.any():
            row = int(bad.argmax())
            finding = "an infinity" if infinite[row] else "a NaN or masked value"
            raise BadRowError.at("A", row, finding) from None
        return np.flatnonzero(~nan) if nan.any() else None

    def summarise(self, request: Request) -> Summary:
        kind = OperatorPass if self._A.is_operator else FirstPass
        measure = not len(self.column_sizes)
        make = partial(Viewed, self._view, partial(kind, self._folded, request), measure)
        dominant = self._map.dominant
        journal = self.journal if dominant is None else None  # it holds the summary of all columns
        size = summary_bytes(request, self._folded)
        try:
            folded = first_pass(self.runner, make, request, size, journal)
        except BadRowError:  # it names a column; find the row
            self._complete_rows()
            raise
        summary, _ = folded.inner.finish()
        if sum(map(len, folded.pieces.values())) == self.form.columns:
            self.column_sizes = joined(folded.pieces) * self.w.mean() ** 0.5
        if not self._map.trivial:
            summary.matrix = self._map.apply(summary.matrix.T.conj()).T.conj()
            if request.kind == "gram":
                summary.matrix = self._map.apply(summary.matrix)
        scale = self._row_sizes = self._map.bound(summary.scale)
        if dominant is not None:
            scale = np.hypot(scale, norms(dominant.adjoint))
            if request.kind == "gram":
                summary.matrix += adjoint_times(dominant.adjoint, dominant.adjoint)
            else:
                summary.matrix = np.vstack([dominant.adjoint, summary.matrix])
        return replace(
            summary,
            targets=None,
            scale=scale,
            target_scale=norms(self._target),
            start=self._origin(),
        )

    def split(self, lam: float, most_bytes: float, thorough: bool = False) -> bool:
        """Take dominant columns to the client. If there are new ones, any summary is void."""
        most = max(1, int(most_bytes / (2 * len(self.w) * self._target.itemsize)))
        indices = dominant_columns(self.column_sizes, len(self._target), lam, thorough)[:most]
        if len(indices) <= self._columns.shape[1]:
            return False
        indices, anchor = np.sort(indices), self._view.anchor
        stored = replace(self._view, anchor=None, skipped=None)
        make = partial(Viewed, stored, partial(Picked, indices))
        picked = joined(self.runner.sweep("dominant columns", make).inner.pieces)
        columns = picked.conj().T.astype(self.form.dtype)
        self._anchor_row = np.zeros(len(indices)) if anchor is None else columns[anchor].copy()
        self._columns, self._view = columns - self._anchor_row, replace(self._view, skipped=indices)
        self._map = _RowMap(self.w, self.form.intercept)
        self._map.dominant, self._map.trivial = Dominant(self._map.apply(self._columns)), False
        self._target = self._map.apply(self.b - (0 if anchor is None else self.b[anchor]))
        return True

    def hidden_error(
        self, y: Array, x: Array, inverse: Callable[[Array], Array], null: Array | None
    ) -> Array:
        """The error of ``x = Aᴴy`` that no gradient shows; infinite if ``null`` is not null."""
        error = np.minimum(ratio(EPS * norms(self._row_sizes[:, None] * y), norms(x)), 1.0)
        sizes = self.column_sizes.copy()
        if self._map.dominant is not None:
            error = np.maximum(error, self._map.dominant.error(inverse))
            sizes[self._view.skipped] = 0
        if grading(sizes) <= STEEP:
            return error
        if null is not None:
            # Large columns can hide a direction that only the small ones have.
            mixtures = self._map.transpose(null @ probes(2, null.shape[1]).T)
            make = partial(Coefficients, self._view, mixtures)
            if (norms(joined(self.runner.sweep("rank", make).pieces).T) > 1e-4 * sizes).any():
                return np.full(len(error), np.inf)
        # Times a large column, an error that is small against x can still ruin the fitted values.
        return np.where(self._misfit > 0.1, np.inf, np.maximum(error, self._misfit / 100))

    def _origin(self) -> Point:
        return Point(np.zeros_like(self._target), self._target, np.zeros(self.form.targets))

    def product(self, v: Array) -> Point:
        fold = partial(
            Gradient, self._folded, self.census.centre, self._map.transpose(v), False, True
        )
        total = self.runner.sweep("gradient", partial(Viewed, self._view, fold)).inner
        point = Point(v, self._map.apply(total.gradient), total.rss)
        if self._map.dominant is not None:
            x = self._map.dominant.adjoint @ v
            point.gradient -= adjoint_times(self._map.dominant.adjoint, x)
            point.rss += dot(x, x)
        return point

    def gradient(self, x: Array) -> Point:
        point = self.product(x)
        return Point(x, self._target + point.gradient, point.rss)

    def exclude(self, null: Array) -> Array:
        part = null.conj().T @ self._target
        self._target -= null @ part  # in place: the summary's start point shares it
        return dot(part, part)

    def conclude(self, x: Array, rss: Array, lam: Array) -> tuple[Array, Array, Array]:
        """The coefficients, the intercept and the squared residual norm."""
        make = partial(Coefficients, self._view, self._map.transpose(x))
        total = self.runner.sweep("coefficients", make)
        coefficients = joined(total.pieces)
        residual, mean = self.b - total.fitted, np.zeros_like(total.anchored)
        gradient = self._target - self._map.apply(total.fitted) - lam * x
        if (dominant := self._map.dominant) is not None:
            large = dominant.coefficients(x, gradient, lam, self._row_sizes)
            coefficients[self._view.skipped] = large
            residual = residual - self._columns @ large
            total.anchored += self._anchor_row @ large
            gradient -= adjoint_times(dominant.adjoint, large)
        self._misfit = ratio(norms(gradient), norms(self._target))
        if self.form.intercept:
            mean = self.w @ residual / self.w.sum()
        return coefficients, mean - total.anchored, self.w @ np.abs(residual - mean) ** 2


def _missing(rows: Block) -> Array:
    return np.isnan(rows.b).any(axis=1) | np.isnan(rows.weights)
