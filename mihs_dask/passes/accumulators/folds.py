"""Rows by their fold, for cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.kernels.keys import HASH_MULTIPLIER
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.matrices.sketches import row_integers
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.first_pass import FirstPass
from mihs_dask.passes.accumulators.scores import cluster_keys

MOST_FOLDS = 100


def _keys(ids: Array) -> Array:
    return cluster_keys(np.nan_to_num(ids), 1)[0]


class DistinctIds(Accumulator):
    """Of blocks of ids. It keeps one more than may be folds."""

    def __init__(self) -> None:
        self.keys = np.zeros(0, np.uint64)

    def add(self, block: Block) -> None:
        ids = block.a.to_array()
        self.keys = np.union1d(self.keys, _keys(ids[~np.isnan(ids).any(axis=1)]))[: MOST_FOLDS + 1]

    def merge(self, other: "DistinctIds") -> None:
        self.keys = np.union1d(self.keys, other.keys)[: MOST_FOLDS + 1]


@dataclass(frozen=True)
class Folds:
    count: int
    seed: int
    keys: Array | None = None  # of the ids, if each is a fold

    def of(self, block: Block) -> Array:
        if "folds" not in block.columns:
            # Each run of `count` rows has one in every fold, from a random first.
            runs, places = np.divmod(block.start + np.arange(block.rows), self.count)
            firsts = row_integers(self.seed, runs[0], runs[-1] - runs[0] + 1, self.count)
            return (places + firsts[runs - runs[0]]) % self.count
        keys = _keys(block.columns["folds"])
        if self.keys is not None:
            return np.minimum(np.searchsorted(self.keys, keys), self.count - 1)
        for _ in range(2):
            keys = ((keys ^ keys >> np.uint64(31)) + np.uint64(self.seed)) * HASH_MULTIPLIER
        return (keys >> np.uint64(33)).astype(int) % self.count

    def weighted(self, fold: int, inside: bool, block: Block) -> Block:
        """A transform that leaves weight only to the rows inside the fold, or outside."""
        kept = (self.of(block) == fold) == inside
        return block.with_columns(weights=(block.weights * kept)[:, None])


class ByFold(Accumulator):
    """A first pass for each fold; one for all rows if there are no folds."""

    def __init__(self, make: Callable[[], FirstPass], folds: Folds | None) -> None:
        self._folds, self.parts = folds, [make() for _ in range(folds.count if folds else 1)]

    def add(self, block: Block) -> None:
        first = self.parts[0]
        if self._folds is None:
            return first.add(block)
        for tile in block.tiles(first.compression.least_rows * min(len(self.parts), 16)):
            folds, (tile, dropped) = self._folds.of(tile), tile.screened(first.form.drop)
            first.counts[:2] += -dropped, dropped
            for fold in np.unique(folds):
                self.parts[fold].add(tile.take(np.flatnonzero(folds == fold)))

    def pack(self) -> None:
        for part in self.parts:
            part.pack()

    def merge(self, other: "ByFold") -> None:
        for ours, theirs in zip(self.parts, other.parts, strict=True):
            ours.merge(theirs)
