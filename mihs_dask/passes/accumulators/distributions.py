"""What the terms of a formula learn of a column, in a form that merges whatever the blocks are."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from mihs_dask.linalg.protocol import Array

_EXHAUSTED = 1e-13  # of the values' spread: a step this short has run out of distinct values
_MOST_BINS = 2**17
_SIGN = np.uint64(2**63)


def recurrence(x: Array, w: Array, count: int) -> tuple[Array, Array]:
    """Of the orthonormal polynomials: up to ``count`` centres, and the norm that came before each.

    It is Lanczos's process, so no power of ``x`` is formed.
    """
    anchor = x[0] + w @ (x - x[0]) / w.sum()
    x, spread = x - anchor, np.abs(x - anchor).max()
    basis, centres, norms = [np.sqrt(w / w.sum())], [], [w.sum() ** 0.5]
    while True:
        step = x / (spread or 1.0) * basis[-1]
        centres.append(anchor + spread * (basis[-1] @ step))
        if len(centres) == count:
            break
        for earlier in basis[::-1] * 2:
            step -= (earlier @ step) * earlier
        if (norm := np.linalg.norm(step)) <= _EXHAUSTED:
            break
        basis.append(step / norm)
        norms.append(spread * norm)
    return np.array(centres), np.array(norms)


class Moments:
    """Gauss's quadrature: ``count`` weighted points with the first ``2·count`` moments of all."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.points, self.weights = np.zeros((2, 0))

    def add(self, x: Array, w: Array | None = None) -> None:
        if not len(x):
            return
        weights = np.append(self.weights, np.ones(len(x)) if w is None else w)
        centres, norms = recurrence(np.append(self.points, x), weights, self._count)
        values, vectors = scipy.linalg.eigh_tridiagonal(centres - centres[0], norms[1:])
        self.points, self.weights = values + centres[0], (norms[0] * vectors[0]) ** 2

    def merge(self, other: "Moments") -> None:
        self.add(other.points, other.weights)


def _sortable(x: Array) -> Array:
    """Integers in the order of the numbers."""
    bits = (x + 0.0).view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def _numbers(keys: Array) -> Array:
    return np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(float)


class Ranks:
    """Counts of the values, in bins that are as narrow as the memory allows.

    With ``within``, of the values in those bins of a coarser count. The bins are those of the
    leading bits, so that they do not depend on the order of the rows.
    """

    def __init__(self, within: tuple[Array, int] | None = None) -> None:
        self._within = within
        self.bins, self.counts = np.zeros(0, np.uint64), np.zeros(0, np.int64)
        self.shift = 0  # the bits that the bins leave out

    def add(self, x: Array) -> None:
        keys = _sortable(x)
        if self._within is not None:
            bins, shift = self._within
            keys = keys[np.isin(keys >> np.uint64(shift), bins, kind="sort")]
        self._count(*np.unique(keys >> np.uint64(self.shift), return_counts=True))

    def _count(self, bins: Array, counts: Array) -> None:
        bins, counts = np.append(self.bins, bins), np.append(self.counts, counts)
        order = np.argsort(bins, kind="stable")
        self.bins, self.counts = bins[order], counts[order]
        self._coarsen(self.shift)
        while len(self.bins) > _MOST_BINS:
            self._coarsen(self.shift + 2)

    def _coarsen(self, shift: int) -> None:
        bins, self.shift = self.bins >> np.uint64(shift - self.shift), shift
        if len(bins):
            starts = np.flatnonzero(np.append(True, bins[1:] != bins[:-1]))
            self.bins, self.counts = bins[starts], np.add.reduceat(self.counts, starts)

    def merge(self, other: "Ranks") -> None:
        self._coarsen(max(self.shift, other.shift))
        self._count(other.bins >> np.uint64(self.shift - other.shift), other.counts)

    def narrowed(self, ranks: Sequence[int] | Array) -> tuple["Ranks | None", Array]:
        """The count that would show the values of these ranks, and their ranks in it.

        Or else None, and the values.
        """
        ends = np.cumsum(self.counts)
        places = np.searchsorted(ends, ranks, "right")
        if not self.shift:
            return None, _numbers(self.bins[places])
        wanted, own = np.unique(places, return_inverse=True)
        skipped = ends[wanted] - np.cumsum(self.counts[wanted])
        return Ranks((self.bins[wanted], self.shift)), ranks - skipped[own]
