"""All that least squares needs of the rows of many groups: a small triangle for each."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import DTypeLike

from mihs_dask.linalg.kernels import runs
from mihs_dask.linalg.kernels.lapack import absorb_beside
from mihs_dask.linalg.kernels.qr import TILE_ROWS
from mihs_dask.linalg.protocol import Array

ROWS, DROPPED, WEIGHTED, FRACTIONAL, WEIGHT = range(5)  # the columns of `Triangles.counts`
_LAPACK_ORDER, _LAPACK_OPERATIONS = 32, 2**20  # from which a run is worth a call of its own


def absorb(factor: Array, rest: Array, rows: Array, slots: Array, starts: Array) -> None:
    """Add runs of rows to the triangles in ``slots``. It consumes ``rows``, which is transposed.

    Columns beyond a triangle's order are targets. What it cannot hold of them goes to ``rest``.
    """
    _, order, width = factor.shape
    longest = _LAPACK_OPERATIONS // (order * width) if order >= _LAPACK_ORDER else rows.shape[1]
    runs.absorb_runs(factor, rest, rows, slots, starts, longest)
    for run in np.flatnonzero(np.diff(starts) > longest):
        own = np.asfortranarray(factor[slots[run]])
        for low in range(starts[run], starts[run + 1], TILE_ROWS):
            tile = rows[:, low : min(low + TILE_ROWS, starts[run + 1])].copy().T
            absorb_beside(own[:, :order], own[:, order:], tile[:, :order], tile[:, order:])
            rest[slots[run]] += (np.abs(tile[:, order:]) ** 2).sum(axis=0)
        factor[slots[run]] = own


def absorb_each(factor: Array, rest: Array, rows: Array, slots: Array | None = None) -> None:
    """``rows`` has a matrix for each triangle, or for each of the sorted ``slots``."""
    count, height, width = rows.shape
    slots, starts = np.unique(np.arange(count) if slots is None else slots, return_index=True)
    turned = np.array(rows.reshape(-1, width).T, factor.dtype, order="C")
    absorb(factor, rest, turned, slots, height * np.append(starts, count))


@dataclass(eq=False, repr=False)
class Triangles:
    """Each array has the groups as its first axis."""

    factor: Array  # the first 1 + d rows of the R factor of √w·[1, A − shift, b − shift]
    rest: Array  # for each target, the squared norm of the rows below those
    shift: Array  # near the mean, so that a column such as a timestamp keeps its digits
    counts: Array

    @classmethod
    def empty(cls, count: int, d: int, k: int, dtype: DTypeLike) -> "Triangles":
        factor, shift = np.zeros((count, 1 + d, 1 + d + k), dtype), np.zeros((count, d + k), dtype)
        return cls(factor, np.zeros((count, k)), shift, np.zeros((count, 5)))

    @staticmethod
    def bytes_of_one(d: int, k: int, dtype: DTypeLike) -> int:
        return np.dtype(dtype).itemsize * (2 + d) * (1 + d + k) + 8 * (k + 5)

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def columns(self) -> int:
        return int(self.factor.shape[1]) - 1

    @property
    def targets(self) -> int:
        return int(self.rest.shape[1])

    @property
    def weight(self) -> Array:
        return self.counts[:, WEIGHT]

    def _arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    def take(self, index: Array | slice) -> "Triangles":
        """A slice gives a view."""
        return Triangles(*(array[index] for array in self._arrays()))

    def placed(self, slots: Array | slice, count: int, dtype: DTypeLike = float) -> "Triangles":
        """A copy in distinct ``slots`` of ``count``, the others of which are empty."""
        found = Triangles.empty(
            count, self.columns, self.targets, np.result_type(self.shift, dtype)
        )
        for target, array in zip(found._arrays(), self._arrays(), strict=True):
            target[slots] = array
        return found

    def add_rows(self, slots: Array, a: Array, b: Array, weights: Array) -> Array:
        """A negative slot is left out, and a NaN weight counts as a dropped row.

        Returns the largest entry that each column added.
        """
        slots, weights = np.array(slots, np.int64), np.array(weights, float)
        order, starts = runs.sorted_rows(slots, weights, self.counts)
        rows = np.empty((self.factor.shape[2], len(order)), self.factor.dtype)
        if len(rows) > _LAPACK_ORDER:
            rows[0], rows[1:] = weights[order], np.hstack([a[order], b[order]]).T
        else:
            for row, column in zip(rows, [weights, *a.T, *b.T], strict=True):
                row[:] = column[order]
        used = np.flatnonzero(np.diff(starts))
        starts = np.append(starts[used], len(order))
        runs.shift_runs(rows, used, starts, self.factor, self.shift, self.weight)
        parts = rows[1:].view(float)
        sizes = np.maximum(parts.max(axis=1, initial=0.0), -parts.min(axis=1, initial=0.0))
        absorb(self.factor, self.rest, rows, used, starts)
        return np.asarray(sizes)

    def add(self, slots: Array, other: "Triangles") -> None:
        """Add each of ``other`` to its slot. Several may share one."""
        if not len(slots):
            return
        order = np.lexsort((-other.weight, slots))
        slots, other = slots[order], other.take(order)
        used, starts, run = np.unique(slots, return_index=True, return_inverse=True)
        counts, anchor = np.add.reduceat(other.counts, starts), other.shift[starts]
        excess = np.add.reduceat(other.weight[:, None] * (other.shift - anchor[run]), starts)
        moves = counts[:, WEIGHT] > self.weight[used]
        means, moved = anchor[moves] + excess[moves] / counts[moves, WEIGHT:], used[moves]
        self.factor[moved, 0, 1:] += self.factor[moved, 0, :1] * (self.shift[moved] - means)
        self.shift[moved] = means
        rows = other.factor.astype(self.factor.dtype, copy=False)
        rows[:, 0, 1:] += rows[:, 0, :1] * (other.shift - self.shift[slots])
        absorb_each(self.factor, self.rest, rows, slots)
        self.rest[used] += np.add.reduceat(other.rest, starts)
        self.counts[used] += counts

    def regrouped(self, slots: Array, count: int, dtype: DTypeLike = float) -> "Triangles":
        """Those that share a slot are added up."""
        if np.bincount(slots).max(initial=0) <= 1:
            return self.placed(slots, count, dtype)
        found = self.take(slice(0)).placed(slice(0), count, dtype)
        found.add(slots, self)
        return found

    def rearranged(self, columns: Array, targets: Array | None = None) -> "Triangles":
        """With these columns of ``A``, of which −1 is a new one of zeros, and these targets."""
        d = self.columns
        targets = np.arange(self.targets) if targets is None else targets
        old, is_old = np.r_[columns, d + targets], np.r_[columns, targets] >= 0
        if np.array_equal(old, np.arange(d + self.targets)) and len(columns) == d:
            return self
        found = Triangles.empty(len(self), len(columns), len(targets), self.factor.dtype)
        found.shift[:, is_old] = self.shift[:, old[is_old]]
        found.rest[:], found.counts[:] = self.rest[:, targets], self.counts
        rows = self.factor[:, :, np.r_[0, 1 + old]] * np.r_[True, is_old]
        if np.array_equal(columns[columns >= 0], np.arange(d)):  # it stays triangular
            found.factor[:, np.r_[True, columns >= 0]] = rows
        else:
            absorb_each(found.factor, found.rest, rows)
        return found

    def windows(self, places: Array, length: int) -> "Triangles":
        """The sum of each ``length`` in a row. ``places`` count from 0 along each series.

        A window is the end of one stretch of that length and the start of the next. So all of
        them take two running sums, and nothing is subtracted.
        """
        prefixes, suffixes = (self.placed(slice(None), len(self)) for _ in range(2))
        within, has_next = places % length, np.append(places[1:] > 0, False)
        order = np.argsort(within, kind="stable")
        at = np.split(order, np.searchsorted(within[order], np.arange(1, length)))
        for slots in at[1:]:
            prefixes.add(slots, prefixes.take(slots - 1))
        for slots in at[-2::-1] if length > 1 else ():
            slots = slots[has_next[slots]]
            suffixes.add(slots, suffixes.take(slots + 1))
        ends = np.flatnonzero(places >= length - 1)
        found, split = prefixes.take(ends), np.flatnonzero(within[ends] != length - 1)
        found.add(split, suffixes.take(ends[split] - length + 1))
        return found
