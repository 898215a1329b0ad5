"""The first pass: check the rows, take their moments, and compress them."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array, EliminatedLevels, HessianSummary, Point, Request, norms
from mihs_dask.passes.accumulators.compressions import (
    GrowingTriangle,
    SlabTriangle,
    new_compression,
)

_RANGE = 1e140  # squares and their sums stay clear of overflow and underflow


@dataclass(frozen=True)
class Spec:
    """What every accumulator needs to know about the problem."""

    columns: int
    targets: int
    dtype: Any
    intercept: bool = False
    drop: bool = False
    repeats: bool = False  # weights that are all whole numbers count as repeated rows
    eliminated: range = range(0)  # the columns that a Gram matrix leaves out


@dataclass(frozen=True)
class Centre:
    """The column means, as a shift to subtract from the blocks plus a small offset."""

    shift_a: Array
    shift_b: Array
    offset_a: Array
    offset_b: Array

    @property
    def mean_a(self) -> Array:
        return self.shift_a + self.offset_a

    def intercept(self, x: Array) -> Array:
        return (self.shift_b - self.shift_a @ x) + (self.offset_b - self.offset_a @ x)


@dataclass(frozen=True)
class RowCounts:
    rows: int  # without the dropped ones
    dropped: int
    weighted: int  # rows of positive weight
    fractional: int  # rows whose weight is no whole number
    weight: float
    centre: Centre

    def observations(self, form: Spec) -> float:
        rows = self.weight if form.repeats and not self.fractional else self.weighted
        return rows - form.intercept


class FirstPass(Accumulator):
    """Accumulates a summary of ``[A, b − A·guess]``, shifted to near its mean for an intercept.

    A ``guess`` that nearly fits keeps the residual norm out of a cancellation.
    """

    def __init__(self, form: Spec, request: Request, guess: Array | None = None) -> None:
        self.form, self.request, self.guess = form, request, guess
        d, k = form.columns, form.targets
        self.compression = new_compression(
            request, d, k, form.dtype, form.intercept, form.eliminated
        )
        # One entry for each column of A, then one for each of b.
        self.shift, self.sums = np.zeros((2, d + k), form.dtype)
        self.squares, self.sizes = np.zeros((2, d + k))
        self.counts = np.zeros(5)  # the first five fields of RowCounts

    @property
    def weight(self) -> float:
        return float(self.counts[4])

    def add(self, block: Block) -> None:
        for tile in block.tiles(self.compression.least_rows):
            tile, dropped = tile.screened(self.form.drop)
            w = tile.weights
            if w.any():
                with np.errstate(over="ignore", invalid="ignore"):  # `finish` reports these
                    self._add_tile(tile)
            fractional = np.count_nonzero(w != np.rint(w))
            kept = tile.rows - dropped
            self.counts += np.array([kept, dropped, np.count_nonzero(w), fractional, w.sum()])

    def _add_tile(self, tile: Block) -> None:
        d, dtype, w = self.form.columns, self.form.dtype, tile.weights
        if self.form.intercept and w.sum() > 4 * self.weight:  # the mean so far may be far off
            self._move_to(
                np.concatenate([part.centre(w, dtype) for part in (tile.a, Dense(tile.b))])
            )
        a, b, root = tile.standardised(dtype, self.shift[:d], self.shift[d:])
        if self.guess is not None:
            b -= a.times(self.guess)
        self.compression.add(a, b, root, tile.start)
        totals = self.sums, self.squares, self.sizes
        for total, of_a, of_b in zip(totals, a.moments(root), Dense(b).moments(root), strict=True):
            total += np.concatenate([of_a, of_b])

    def _move_to(self, shift: Array) -> None:
        delta = self.shift - shift
        if self.guess is not None:
            delta[self.form.columns :] -= delta[: self.form.columns] @ self.guess
        self.shift = shift
        self._move(delta)

    def _move(self, delta: Array) -> None:
        if not self.weight or not delta.any():
            return
        self.compression.move(delta, self.sums, self.weight)
        self.squares = self.squares + (delta.conj() * (2 * self.sums + self.weight * delta)).real
        self.sums = self.sums + self.weight * delta

    def pack(self) -> None:
        """Finish what the compression has deferred, so that its matrix is all that is sent."""
        if isinstance(self.compression, GrowingTriangle):
            self.compression.pack()

    def merge(self, other: "FirstPass") -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            if other.weight and not np.array_equal(self.shift, other.shift):
                if 4 * other.weight > self.weight:
                    self._move_to(other.shift.copy())
                else:  # the shift of a much lighter part may be far from the mean
                    other = copy.deepcopy(other)
                    other._move_to(self.shift)
            self.compression.merge(other.compression)
            for name in ("sums", "squares", "sizes", "counts"):
                setattr(self, name, getattr(self, name) + getattr(other, name))

    def finish(self) -> tuple[HessianSummary, RowCounts]:
        """Centre and return the summary. The accumulator cannot be used afterwards."""
        d, weight = self.form.columns, self.weight
        self._check()
        scale = np.sqrt(np.maximum(self.squares, 0.0))
        shift, offset = self.shift.copy(), np.zeros_like(self.shift)
        levels = self._levels() if self.form.eliminated and self.request.kind == "gram" else None
        if self.form.intercept:
            offset = self.sums / weight
            self._move(-offset)
            if self.guess is not None:
                offset[d:] += offset[:d] @ self.guess
            # Later passes shift only the columns whose mean is large against their spread.
            small_mean = np.abs(shift + offset) ** 2 * weight <= 4 * self.squares
            offset[small_mean] += shift[small_mean]
            shift[small_mean] = 0
        rows, dropped, weighted, fractional = (int(count) for count in self.counts[:4])
        centre = Centre(shift[:d], shift[d:], offset[:d], offset[d:])
        matrix, side = self.compression.result()
        summary = HessianSummary(
            self.request, matrix, side, scale[:d], scale[d:], weighted, levels=levels
        )
        if isinstance(self.compression, SlabTriangle):
            summary.folded_rows = self.compression.rows
        if self.request.kind in ("gram", "cross"):
            x = np.zeros_like(side) if self.guess is None else self.guess
            summary.targets = None
            summary.start = Point(x, side, np.maximum(self.squares[d:], 0.0))
            summary.target_scale = scale[d:] + norms(scale[:d, None] * x)
        return summary, RowCounts(rows, dropped, weighted, fractional, weight, centre)

    def _levels(self) -> EliminatedLevels:
        columns = self.form.eliminated
        weights = self.sums[columns.start : columns.stop].real.copy()
        outside = self.weight - weights.sum()
        outside *= outside > 1e-13 * self.weight
        return EliminatedLevels(columns, weights, outside if self.form.intercept else None)

    def _check(self) -> None:
        if not self.weight:
            cause = "every weight is zero" if self.counts[0] else "there are no rows"
            if self.counts[1] and not self.counts[0]:
                cause = "every row has a missing value"
                cause += "; without missing='drop', the error names the columns"
                if self.form.targets > 1:
                    cause += ", and missing='per-target' fits each target on its own rows"
            raise InputError(f"Nothing is left to fit: {cause}.")
        check_range("A", self.sizes[: self.form.columns])
        check_range("b", self.sizes[self.form.columns :])


def check_range(name: str, sizes: Array) -> None:
    outside = ~(sizes < _RANGE) | ((sizes > 0) & (sizes < 1 / _RANGE))
    if outside.any():
        raise InputError(
            f"{name} (times the root of the weights) has entries of size {sizes[outside][0]:.0e}, "
            f"whose squares leave float64. Rescale it to within 1e-140 and 1e140."
        )
