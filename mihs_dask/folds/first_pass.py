"""The first pass: check the rows, take their moments, and compress them."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from mihs_dask.errors import InputError
from mihs_dask.folds.bodies import Move, QRBody, new_body
from mihs_dask.kernels.block import Block, dense
from mihs_dask.kernels.dense import column_moments
from mihs_dask.kernels.sparse import sparse_column_moments
from mihs_dask.protocol import Array, Point, Request, Summary, norms

_RANGE = 1e140  # squares and their sums stay clear of overflow and underflow
_MOMENTS = ("shift", "sums", "squares", "sizes", "counts")


@dataclass(frozen=True)
class Form:
    """What every fold needs to know about the problem."""

    columns: int
    targets: int
    dtype: Any
    intercept: bool = False
    drop: bool = False


@dataclass(frozen=True)
class Centre:
    """The column means, as a shift to subtract from the blocks plus a small offset."""

    shift_a: Array
    shift_b: Array
    offset_a: Array
    offset_b: Array

    def intercept(self, x: Array) -> Array:
        return (self.shift_b - self.shift_a @ x) + (self.offset_b - self.offset_a @ x)


@dataclass(frozen=True)
class Census:
    rows: int  # without the dropped ones
    dropped: int
    weighted: int  # rows of positive weight
    fractional: int  # rows whose weight is no whole number
    weight: float
    centre: Centre

    def observations(self, repeats: bool) -> float:
        """With ``repeats``, weights that are all whole numbers count as repeated rows."""
        return self.weight if repeats and not self.fractional else self.weighted


class FirstPass:
    """Accumulates a summary of ``[A, b − A·guess]``, shifted to near its mean for an intercept.

    A ``guess`` that nearly fits keeps the residual norm out of a cancellation.
    """

    def __init__(self, form: Form, request: Request, guess: Array | None = None) -> None:
        self.form, self.request, self.guess = form, request, guess
        d, k = form.columns, form.targets
        self.body = new_body(request, d, k, form.dtype, form.intercept)
        # One entry for each column of A, then one for each of b.
        self.shift, self.sums = np.zeros((2, d + k), form.dtype)
        self.squares, self.sizes = np.zeros((2, d + k))
        self.counts = np.zeros(5)  # the first five fields of Census

    @property
    def weight(self) -> float:
        return float(self.counts[4])

    def add(self, block: Block) -> None:
        for tile in block.tiles(self.body.least_rows):
            dropped = 0
            with np.errstate(over="ignore", invalid="ignore"):  # `finish` reports these
                # Where a bad row is unlikely, the moments are left to show it, which saves a sweep.
                hopeful = not (self.counts[1] or self._outweighed(tile))
                if not (hopeful and self._add_tile(tile, screened=False)):
                    tile, dropped = tile.screened(self.form.drop)
                    if self._outweighed(tile):
                        near = [self._near(values, tile.weights) for values in (tile.a, tile.b)]
                        self._move_to(np.concatenate(near))
                    self._add_tile(tile, screened=True)
            self.count(tile, dropped)

    def _outweighed(self, tile: Block) -> bool:
        return self.form.intercept and tile.weights.sum() > 4 * self.weight

    def _add_tile(self, tile: Block, screened: bool) -> bool:
        """Return False, having added nothing, if the tile must be screened first."""
        d = self.form.columns
        a, b, root = tile.standard(self.form.dtype, self.shift[:d], self.shift[d:])
        if self.guess is not None:
            b -= a @ self.guess
        of_a, of_b = _moments(a, root), _moments(b, root)
        if not (screened or all(np.isfinite(v).all() for v in (of_a[1], of_b[1], root))):
            return False
        self._tally(slice(0, d), *of_a)
        self._tally(slice(d, None), *of_b)
        self.body.add(a, b, root, tile.start)
        return True

    def count(self, tile: Block, dropped: int) -> None:
        w = tile.weights
        fractional = 0 if tile.w is None else np.count_nonzero(w != np.rint(w))
        kept = tile.rows - dropped
        self.counts += np.array([kept, dropped, np.count_nonzero(w), fractional, w.sum()])

    def tally(self, where: slice, values: Any, root: Array) -> None:
        self._tally(where, *_moments(values, root))

    def _tally(self, where: slice, sums: Array, squares: Array, sizes: Array) -> None:
        self.sums[where] += sums
        self.squares[where] += squares
        self.sizes[where] += sizes

    def _near(self, values: Any, w: Array) -> Array:
        """The weighted mean, exact for a constant column; zero for a column that is sparse."""
        share = w / w.sum()
        if not sp.issparse(values):
            anchor = values[w.argmax()].astype(self.form.dtype)
            return anchor + share @ (values - anchor)
        mean = np.zeros(values.shape[1], self.form.dtype)
        full = np.bincount(values.indices, minlength=len(mean)) > 0.8 * np.count_nonzero(w)
        mean[full] = self._near(dense(values[:, full]), w)
        return mean

    def _move_to(self, shift: Array) -> None:
        delta = self.shift - shift
        if self.guess is not None:
            delta[self.form.columns :] -= delta[: self.form.columns] @ self.guess
        self.shift = shift
        self._move(delta)

    def _move(self, delta: Array) -> None:
        if not self.weight or not delta.any():
            return
        d = self.form.columns
        self.body.move(Move(delta[:d], delta[d:], self.sums[:d], self.sums[d:], self.weight))
        self.squares = self.squares + (delta.conj() * (2 * self.sums + self.weight * delta)).real
        self.sums = self.sums + self.weight * delta

    def pack(self) -> None:
        """Finish what the body has put off, so that its matrix is all that travels."""
        if isinstance(self.body, QRBody):
            self.body.pack()

    def merge(self, other: "FirstPass") -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            if other.weight and not np.array_equal(self.shift, other.shift):
                if 4 * other.weight > self.weight:
                    self._move_to(other.shift.copy())
                else:  # the shift of a much lighter part may be far from the mean
                    other = copy.deepcopy(other)
                    other._move_to(self.shift)
            self.body.merge(other.body)
            for name in _MOMENTS[1:]:
                setattr(self, name, getattr(self, name) + getattr(other, name))

    def finish(self, sparse: bool = False) -> tuple[Summary, Census]:
        """Centre and return the summary. The accumulator is spent afterwards."""
        d, weight = self.form.columns, self.weight
        self._check()
        scale = np.sqrt(np.maximum(self.squares, 0.0))
        shift, offset = self.shift.copy(), np.zeros_like(self.shift)
        if self.form.intercept:
            offset = self.sums / weight
            self._move(-offset)
            if self.guess is not None:
                offset[d:] += offset[:d] @ self.guess
            if sparse:  # later passes shift only the columns that need it
                mild = np.abs(shift + offset) ** 2 * weight <= 4 * self.squares
                offset[mild] += shift[mild]
                shift[mild] = 0
        rows, dropped, weighted, fractional = (int(count) for count in self.counts[:4])
        centre = Centre(shift[:d], shift[d:], offset[:d], offset[d:])
        matrix, side = self.body.result()
        summary = Summary(self.request, matrix, side, scale[:d], scale[d:], weighted)
        if self.request.kind == "gram":
            x = np.zeros_like(side) if self.guess is None else self.guess
            summary.targets = None
            summary.start = Point(x, side, np.maximum(self.squares[d:], 0.0))
            summary.target_scale = scale[d:] + norms(scale[:d, None] * x)
        return summary, Census(rows, dropped, weighted, fractional, weight, centre)

    def _check(self) -> None:
        if not self.weight:
            cause = "every weight is zero" if self.counts[0] else "there are no rows"
            if self.counts[1] and not self.counts[0]:
                cause = "every row has a missing value"
            raise InputError(f"Nothing is left to fit: {cause}.")
        check_range("A", self.sizes[: self.form.columns])
        check_range("b", self.sizes[self.form.columns :])


def _moments(values: Any, root: Array) -> tuple[Array, Array, Array]:
    return (sparse_column_moments if sp.issparse(values) else column_moments)(values, root)


def check_range(name: str, sizes: Array) -> None:
    wild = ~(sizes < _RANGE) | ((sizes > 0) & (sizes < 1 / _RANGE))
    if wild.any():
        raise InputError(
            f"{name} (times the root of the weights) has entries of size {sizes[wild][0]:.0e}, "
            f"whose squares leave float64. Rescale it to within 1e-140 and 1e140."
        )
