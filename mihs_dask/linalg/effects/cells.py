"""The cross-tabulation of the factors, as a list of the combinations of levels that occur."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mihs_dask.linalg.kernels import effects as kernels
from mihs_dask.linalg.kernels.compiled import frozen
from mihs_dask.linalg.kernels.keys import KeyTable
from mihs_dask.linalg.kernels.threads import side_by_side
from mihs_dask.linalg.protocol import Array

OMITTED = frozen(np.zeros(0))
_LEAST_CELLS_A_THREAD = 2**16


class Cells(NamedTuple):
    """A combination may come more than once. What is omitted takes no memory."""

    codes: Array  # (cell, factor)
    weights: Array = OMITTED  # ones
    rows: Array = OMITTED  # ones
    escapes: Array = OMITTED  # zeros; the sum over its rows of `Family.escape`

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    def add_tally(self, gone: Array, out: Array) -> None:
        kernels.add_tally(*map(frozen, (self.codes, self.rows, self.escapes, gone)), out)


def merged(parts: Sequence[Cells]) -> Cells:
    """With each combination once."""
    codes = np.concatenate([part.codes for part in parts])
    numbers = codes[:, 0]
    for column in [*codes.T[1:]] or [np.zeros(len(codes), np.int32)]:
        numbers = KeyTable().admit(numbers.astype(np.int64) << 32 | column)
    distinct = np.empty((numbers.max() + 1, codes.shape[1]), np.int32)
    distinct[numbers] = codes

    def total(name: str, omitted: float) -> Array:
        given = ((getattr(part, name), len(part.codes)) for part in parts)
        values = [own if len(own) else np.full(count, omitted) for own, count in given]
        return np.bincount(numbers, np.concatenate(values))

    return Cells(distinct, total("weights", 1.0), total("rows", 1.0), total("escapes", 0.0))


def _as_indices(starts: Array) -> Array:
    """SciPy would widen the columns' indices to match."""
    return starts.astype(np.int32) if starts[-1] < 2**31 else starts


class SortedCells:
    """By the level of one factor. The others' levels are numbered without it."""

    def __init__(self, parts: list[Cells], factor: int, span: range, threads: int) -> None:
        """It empties ``parts``, so that their memory is freed as it goes."""
        self.starts = np.zeros(len(span) + 1, np.uint64)
        for part in parts:
            kernels.count_levels(frozen(part.codes), factor, span.start, self.starts[1:])
        count = int(np.cumsum(self.starts, out=self.starts)[-1])
        self.count, others = count, np.empty((parts[0].codes.shape[1] - 1, count), np.uint32)
        self.weights = np.empty(count if any(len(part.weights) for part in parts) else 0)
        ends, edges = self.starts[:-1].copy(), np.array([span.start, span.stop])
        while parts:
            codes, weights = map(frozen, parts.pop(0)[:2])
            kernels.place_rows(codes, weights, factor, edges, ends, others, self.weights)
        self._others = tuple(others)
        threads = max(1, min(threads, count // _LEAST_CELLS_A_THREAD))
        cuts = self.levels_at(np.arange(1, threads) * count // threads)
        self._shares = [*map(slice, [0, *cuts], [*cuts, len(span)])] if self._others else []

    def levels_at(self, cells: Array) -> list[int]:
        return list(np.searchsorted(self.starts, cells.astype(np.uint64)).tolist())

    def _of(self, share: slice) -> tuple[Array, kernels.Others, Array]:
        return self.starts[share.start : share.stop + 1], self._others, self.weights

    def _summed(self, shape: tuple[int, ...], add: Callable[[slice, Array], None]) -> Array:
        def of_share(share: slice) -> Array:
            out = np.zeros(shape)
            add(share, out)
            return out

        return np.asarray(sum(side_by_side(of_share, self._shares), np.zeros(shape)))

    def complement_times(self, inverse: Array, v: Array) -> Array:
        """``inverse`` is that of the eliminated diagonal."""
        vectors = frozen(v.T)

        def add(share: slice, out: Array) -> None:
            for vector, image in zip(vectors, out, strict=True):
                kernels.add_complement(*self._of(share), inverse[share], vector, image)

        return self._summed(vectors.shape, add).T

    def complement_diagonal(self, inverse: Array, order: int) -> Array:
        def add(share: slice, out: Array) -> None:
            kernels.add_diagonal(*self._of(share), inverse[share], out)

        return self._summed((order,), add)

    def transposed_times(self, v: Array, order: int) -> Array:
        """From the eliminated levels to the others."""

        def add(share: slice, out: Array) -> None:
            for vector, image in zip(v.T, out, strict=True):
                kernels.add_transposed(*self._of(share), frozen(vector[share]), image)

        return self._summed((v.shape[1], order), add).T

    def times(self, v: Array) -> Array:
        out, vectors = np.zeros((v.shape[1], len(self.starts) - 1)), frozen(v.T)

        def add(share: slice) -> None:
            for vector, image in zip(vectors, out, strict=True):
                kernels.add_cross(*self._of(share), vector, image[share])

        side_by_side(add, self._shares)
        return out.T

    def connected_sets(self, order: int) -> Array:
        """For each of the other levels, the least one of its set."""
        parents = np.arange(order)
        if self._others:
            kernels.connect(self.starts, self._others, parents)
        return parents

    def table(self, other: int, span: range, levels: slice) -> sp.csr_array:
        """These eliminated levels against those of another factor."""
        starts = self.starts[levels.start : levels.stop + 1].astype(np.int64)
        rows = slice(starts[0], starts[-1])
        columns = self._others[other][rows].view(np.int32) - span.start
        weights = self.weights[rows].copy() if len(self.weights) else np.ones(len(columns))
        table = sp.csr_array(
            (weights, columns, _as_indices(starts - starts[0])), (len(starts) - 1, len(span))
        )
        table.sum_duplicates()
        return table

    def pair_table(self, pair: tuple[int, int], spans: Sequence[range]) -> sp.csr_array:
        """Two of the other factors against each other."""
        places = tuple(self._others[j].view(np.int32) - spans[j].start for j in pair)
        weights = self.weights if len(self.weights) else np.ones(self.count)
        return sp.csr_array((weights, places), tuple(len(spans[j]) for j in pair))
