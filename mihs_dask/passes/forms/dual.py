"""The problem in its dual form: folds over the column blocks of ``A``.

The rows are few here, so ``b`` and the weights live on the client, and the client applies the
weights and the intercept as a linear map on vectors of one entry a row. A penalty for each column
becomes ``‖x‖²`` when the passes divide the columns by the roots of its weights.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.errors import InputError
from mihs_dask.linalg import protocol
from mihs_dask.linalg.kernels.lapack import add_outer
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.matrices.block import BadRow, Block
from mihs_dask.linalg.protocol import (
    Array,
    HessianSummary,
    Penalty,
    Point,
    Request,
    adjoint_times,
    dot,
    norms,
    ratio,
)
from mihs_dask.passes.accumulators import columns
from mihs_dask.passes.accumulators.first_pass import Centre, RowCounts, Spec, check_range
from mihs_dask.passes.accumulators.gradient import Gradient
from mihs_dask.passes.accumulators.rows import hash_values
from mihs_dask.passes.forms.dominant import Dominant, dominant_columns
from mihs_dask.passes.forms.free import FreeColumns
from mihs_dask.passes.forms.summarise import SummaryFile, data_digest, first_pass


class _RowMap:
    """``C``: keep the rows with weight, scale them by ``√w``, and take the intercept out.

    A reflection turns ``√w`` into one coordinate, which is then left out. Centring would do the
    same but leave the Hessian singular. Then the free columns are taken out, and last comes the
    basis of the dominant ones.
    """

    def __init__(self, w: Array, intercept: bool) -> None:
        self._length, self._rows = len(w), np.flatnonzero(w)
        self._root = np.sqrt(w[self._rows])[:, None]
        self._mirror: Array | None = None
        self._kept = np.arange(len(self._rows))
        self.free: FreeColumns | None = None
        self.dominant: Dominant | None = None
        self._plain = not intercept and bool((w == 1).all())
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

    @property
    def trivial(self) -> bool:
        return self._plain and self.free is None and self.dominant is None

    def centred(self, v: Array) -> Array:
        """With the weights and the intercept alone."""
        v = v[self._rows]
        v *= self._root
        return self._reflect(v)[self._kept]

    def apply(self, v: Array) -> Array:
        if self.trivial:
            return v
        v = self.centred(v) if self.free is None else self.free.remove(self.centred(v))
        return v if self.dominant is None else self.dominant.rotate(v)

    def transpose(self, v: Array) -> Array:
        spread = np.zeros((len(self._rows), v.shape[1]), v.dtype)
        v = v if self.dominant is None else self.dominant.rotate_back(v)
        spread[self._kept] = v if self.free is None else self.free.restore(v)
        out = np.zeros((self._length, v.shape[1]), v.dtype)
        out[self._rows] = self._reflect(spread) * self._root
        return out

    def bound(self, sizes: Array) -> Array:
        """The size of the terms that ``apply`` adds up, given that of each row."""
        sizes = sizes[self._rows] * self._root[:, 0]
        if self._mirror is not None:
            sizes = np.hypot(sizes, self._mirror * (self._mirror @ sizes))
        sizes = sizes[self._kept] if self.free is None else self.free.bound(sizes[self._kept])
        return sizes if self.dominant is None else self.dominant.bound(sizes)


def _checked(view: columns.ColumnView, block: Block) -> Block:
    """A NaN is an error also in a row that the view leaves out."""
    return view(block.screened(drop=False)[0])


class ColumnProblem:
    dual = True
    penalty: Penalty | None = None  # the scales of the columns stand for it
    unpenalised = 0  # the rank of the free columns

    def __init__(
        self,
        dataset: Dataset,
        form: Spec,
        least_lam: float,
        room: float,
        penalty: Penalty | None = None,
    ) -> None:
        """``room`` is the bytes that dominant columns may take. ``penalty`` must be diagonal."""
        self.dataset, self.form, self._least_lam, self._room = dataset, form, least_lam, room
        self.thorough = False  # in taking dominant columns to the client
        sides, A = dataset.gather(), dataset.sources["A"]
        rows, dropped = Block(Dense(np.zeros((A.shape[0], 0))), sides).screened(form.drop)
        counts = rows.weights > 0
        self._incomplete = np.zeros(rows.rows, bool)
        if form.drop and A.profile.has_rows:
            self._incomplete = self._incomplete_rows()
            missing = np.isnan(np.hstack(list(sides.values()))).any(axis=1)
            dropped, counts = int((missing | self._incomplete).sum()), counts & ~self._incomplete
        if not counts.any():
            raise InputError("Nothing is left to fit: every row is missing or has zero weight.")
        # The passes skip the other rows, whose entries would set the scale of the columns.
        keep = np.flatnonzero(counts) if A.profile.has_rows and not counts.all() else None
        self._kept = slice(None) if keep is None else keep
        b, w = rows.b.astype(form.dtype)[self._kept], rows.weights[self._kept]
        self._sides_hash = hash_values(rows.b[~self._incomplete], rows.weights[~self._incomplete])
        self.b, self.w, self._map = b, w, _RowMap(w, form.intercept)
        anchor = int(w.argmax()) if form.intercept else None
        self._view = columns.ColumnView(form.dtype, keep, anchor)
        self._folded = Spec(len(w), 0, form.dtype)
        self._scales = np.ones(form.columns)
        if penalty is not None:
            self._adopt_weights(penalty.diagonal)
        self._target = self._map.apply(b - (0 if anchor is None else b[anchor]))
        check_range("b", norms(self._target))
        zero, none = np.zeros(len(w), form.dtype), np.zeros(0, form.dtype)
        weighted, fractional = np.count_nonzero(w), np.count_nonzero(w != np.rint(w))
        totals = (rows.rows - dropped, dropped, int(weighted), int(fractional), float(w.sum()))
        self.row_counts = RowCounts(*totals, Centre(zero, none, zero, none))
        self.observations = self.row_counts.observations(form)
        self._scaled_sizes = np.zeros(0)  # rough norms of the columns, from the first pass
        self._row_sizes = np.zeros(0)  # without the dominant columns
        self._columns = np.zeros((len(w), 0))  # the dominant ones, less their anchor row
        self._anchor_row = np.zeros(0)
        self._last_gradient = self._target  # that `conclude` found
        self._last_norm = np.zeros(form.targets)  # of its coefficients, before they are scaled back

    def _adopt_weights(self, weights: Array) -> None:
        self._free = np.flatnonzero(weights == 0)
        self._scales = np.where(weights > 0, ratio(1.0, np.sqrt(weights)), 0.0)
        self._view = replace(self._view, scales=self._scales)
        if len(self._free):
            self._free_columns, self._free_anchor = self._picked(self._free, "free columns")
            self._map.free = FreeColumns(self._map.centred(self._free_columns))
            self.unpenalised = self._map.free.rank

    def _picked(self, indices: Array, label: str) -> tuple[Array, Array]:
        """These columns as they are stored, less their anchor row; and that row."""
        stored = columns.ColumnView(self.form.dtype, self._view.keep, None)
        found = self.dataset.fold(partial(columns.Picked, indices), stored, label=label)
        picked = columns.joined(found.pieces).conj().T.astype(self.form.dtype)
        if not np.isfinite(picked).all():
            self._incomplete_rows()
        anchor = self._view.anchor
        row = np.zeros(len(indices)) if anchor is None else picked[anchor].copy()
        return picked - row, row

    @property
    def is_scaled(self) -> bool:
        return self._view.scales is not None

    @property
    def column_sizes(self) -> Array:
        if not (self.is_scaled and len(self._scaled_sizes)):
            return self._scaled_sizes
        sizes = ratio(self._scaled_sizes, self._scales)
        if self._map.free is not None:
            sizes[self._free] = self._map.free.sizes
        return sizes

    def digest(self) -> str:
        return data_digest(self.dataset, self._sides_hash)

    def _incomplete_rows(self) -> Array:
        """Which rows of ``A`` have a NaN, unless a bad row is an error."""
        make = partial(columns.BadRows, self.dataset.sources["A"].shape[0])
        nan, infinite = self.dataset.fold(make, label="missing values").found
        bad = infinite if self.form.drop else nan | infinite
        if bad.any():
            row = int(bad.argmax())
            finding = "an infinity" if infinite[row] else "a NaN or masked value"
            raise BadRow(row, "A", finding) from None
        return np.asarray(nan)

    def summarise(self, request: Request, file: SummaryFile | None = None) -> HessianSummary:
        make, dominant = partial(columns.ColumnFirstPass, self._folded, request), self._map.dominant
        file = file if dominant is None else None  # it holds the summary of all columns
        try:
            unchecked = self._view.keep is not None and not self.form.drop
            view = partial(_checked, self._view) if unchecked else self._view
            folded = first_pass(self.dataset, make, view, request, self._folded, file)
        except BadRow:  # it names a column; find the row
            self._incomplete_rows()
            raise
        summary, sizes = folded.finish()[0], folded.column_sizes
        if dominant is None and np.size(sizes) == self.form.columns and sizes is not None:
            self._scaled_sizes = sizes * self.w.mean() ** 0.5
            if self.split():
                del folded, summary
                return self.summarise(request)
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
        start = Point(np.zeros_like(self._target), self._target, np.zeros(self.form.targets))
        summary.scale, summary.target_scale = scale, norms(self._target)
        return replace(summary, targets=None, start=start)

    def as_rows(self, factor: Array) -> Array:
        """Rows whose inner products are those of ``A``'s, given the Hessian's factor.

        They are centred if there is an intercept, and NaN where those of ``A`` are incomplete.
        """
        rows = np.zeros((len(self._incomplete), max(1, len(factor))), factor.dtype)
        rows[self._kept] = self._map.transpose(factor.conj().T) if len(factor) else 0
        rows[self._incomplete] = np.nan
        return rows

    def split(self) -> bool:
        """Take dominant columns to the client. New ones make any summary invalid."""
        most = max(1, int(self._room / (2 * len(self.w) * self._target.itemsize)))
        sizes, rows = self._scaled_sizes, len(self._target)
        indices = dominant_columns(sizes, rows, self._least_lam, self.thorough)[:most]
        if len(indices) <= self._columns.shape[1]:
            return False
        indices, anchor = np.sort(indices), self._view.anchor
        picked, row = self._picked(indices, "dominant columns")
        self._columns = picked * self._scales[indices]
        self._anchor_row = row * self._scales[indices]
        self._view = replace(self._view, skipped=indices)
        self._map.dominant = None  # the new basis replaces the old one
        self._map.dominant = Dominant(self._map.apply(self._columns))
        self._target = self._map.apply(self.b - (0 if anchor is None else self.b[anchor]))
        return True

    def scaled_back_error(self, x: Array, solve: Callable[[Array], Array]) -> Array:
        """The iteration measures the error of the scaled coefficients; this pass, that of ``x``."""
        step = solve(self._last_gradient)
        change, fitted, _ = self._coefficients(step, "error")
        if self._map.dominant is not None:
            change[self._view.skipped] = large = self._map.dominant.adjoint @ step
            fitted += self._columns @ large
        return ratio(2 * norms(self._scaled_back(change, -fitted)), norms(x))

    def hidden_error(
        self, y: Array, inverse: Callable[[Array], Array], null: Array | None
    ) -> Array:
        """The error of ``x = Aᴴy`` that no gradient shows; infinite if ``null`` is not null."""
        noise = protocol.EPS * norms(self._row_sizes[:, None] * y)
        error = np.minimum(ratio(noise, self._last_norm), 1.0)
        sizes = self._scaled_sizes.copy()
        if self._map.dominant is not None:
            error = np.maximum(error, self._map.dominant.error(inverse))
            sizes[self._view.skipped] = 0
        if protocol.grading(sizes) <= protocol.GRADED_RATIO:
            return error
        if null is not None:
            # Large columns can hide a direction that only the small ones have.
            mixtures = self._map.transpose(null @ protocol.probes(2, null.shape[1]).T)
            make = partial(columns.Coefficients, mixtures)
            total = self.dataset.fold(make, self._view, label="rank")
            if (norms(columns.joined(total.pieces).T) > 1e-4 * sizes).any():
                return np.full(len(error), np.inf)
        # Times a large column, an error that is small against x can still ruin the fitted values.
        misfit = ratio(norms(self._last_gradient), norms(self._target))
        return np.where(misfit > 0.1, np.inf, np.maximum(error, misfit / 100))

    def product(self, v: Array) -> Point:
        make = partial(Gradient, self.row_counts.centre, self._map.transpose(v), False)
        total = self.dataset.fold(make, self._view, label="gradient")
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

    def _coefficients(self, y: Array, label: str) -> tuple[Array, Array, Array]:
        """Those of the scaled columns, their fitted values, and what the anchor took from these."""
        make = partial(columns.Coefficients, self._map.transpose(y))
        total = self.dataset.fold(make, self._view, label=label)
        return columns.joined(total.pieces), total.fitted, total.anchored

    def _scaled_back(self, coefficients: Array, residual: Array) -> Array:
        """In place, and with the free columns fitted to the ``residual`` of the others."""
        coefficients *= self._scales[:, None]
        if self._map.free is not None:
            coefficients[self._free] = self._map.free.coefficients(self._map.centred(residual))
        return coefficients

    def conclude(self, x: Array, rss: Array, lam: Array) -> tuple[Array, Array, Array]:
        """The coefficients, the intercept and the squared residual norm."""
        coefficients, fitted, anchored = self._coefficients(x, "coefficients")
        residual, mean = self.b - fitted, np.zeros_like(anchored)
        gradient = self._target - self._map.apply(fitted) - lam * x
        if (dominant := self._map.dominant) is not None:
            large = dominant.coefficients(x, gradient, lam, self._row_sizes)
            coefficients[self._view.skipped] = large
            residual = residual - self._columns @ large
            anchored += self._anchor_row @ large
            gradient -= adjoint_times(dominant.adjoint, large)
        self._last_gradient, self._last_norm = gradient, norms(coefficients)
        anchor = self._view.anchor
        shifted = residual if anchor is None else residual - self.b[anchor]
        coefficients = self._scaled_back(coefficients, shifted)
        if self._map.free is not None:
            residual = residual - self._free_columns @ coefficients[self._free]
            anchored += self._free_anchor @ coefficients[self._free]
        if self.form.intercept:
            mean = self.w @ residual / self.w.sum()
        return coefficients, mean - anchored, self.w @ np.abs(residual - mean) ** 2
