"""The middle of a sandwich covariance: outer products of the scores of rows or of clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mihs_dask.accumulators import Accumulator
from mihs_dask.accumulators.first_pass import Centre
from mihs_dask.errors import MemoryBudgetError
from mihs_dask.matrices.block import Block
from mihs_dask.matrices.kernels.coded import scatter
from mihs_dask.matrices.kernels.compiled import frozen
from mihs_dask.protocol import Array

HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, repr=False)
class Whitened:
    """The rows in a basis in which the Hessian is the identity. Another would square its κ."""

    centre: Centre
    whitening: Array
    constant: float  # the intercept's coordinate, which comes last
    x: Array | None  # None takes every residual as 1
    leverage_power: float = 0.0  # each residual is divided by (1 − leverage) to this power
    level_leverages: tuple[Array, float] | None = None  # of an eliminated factor


def cluster_keys(ids: Array, ways: int) -> list[Array]:
    """64 bits for each row: for each way, and for their intersection if there are two."""
    if ids.shape[1] == ways:
        keys = list((ids.astype(float) + 0.0).T.copy().view(np.uint64))
    else:
        halves = ids.astype(np.uint64).T
        keys = list(halves[::2] << np.uint64(32) | halves[1::2])
    if ways == 2:
        mixed = keys[0] * HASH_MULTIPLIER
        keys.append((mixed ^ mixed >> np.uint64(32)) * HASH_MULTIPLIER + keys[1])
    return keys


class GroupSums:
    """A row of sums for each key that has come."""

    def __init__(self, width: int, dtype: Any, most_bytes: float) -> None:
        self._keys, self._slots = np.zeros(0, np.uint64), np.zeros(0, np.int32)
        self.room: Array = np.zeros((0, width), dtype)
        self._most_bytes = most_bytes

    @property
    def sums(self) -> Array:
        return self.room[: len(self._keys)]

    def slots(self, keys: Array) -> Array:
        distinct, places = np.unique(keys, return_inverse=True)
        new = distinct[~np.isin(distinct, self._keys, assume_unique=True)]
        at, count = np.searchsorted(self._keys, new), len(self._keys) + len(new)
        self._slots = np.insert(self._slots, at, np.arange(len(self._keys), count))
        self._keys = np.insert(self._keys, at, new)
        if count * self.room.shape[1] * self.room.itemsize > self._most_bytes:
            raise MemoryBudgetError(
                f"The scores of {count} clusters (or pairs of clusters) exceed the memory budget. "
                f"Raise memory, or use cov='HC1' if each cluster is a single row."
            )
        if count > len(self.room):
            self.room = np.pad(self.room, ((0, count + count // 3 - len(self.room)), (0, 0)))
        return self._slots[np.searchsorted(self._keys, distinct)][places]

    def merge(self, other: "GroupSums") -> None:
        slots = self.slots(other._keys)
        self.room[slots] += other.room[other._slots]


class Scores(Accumulator):
    """``meat`` has a matrix for each target; with clusters, ``groups`` has their sums instead."""

    def __init__(self, rows: Whitened, ways: int, most_bytes: float) -> None:
        self._rows, self._ways, dtype = rows, ways, rows.whitening.dtype
        k, q = 1 if rows.x is None else rows.x.shape[1], rows.whitening.shape[1] + 1
        self.meat = np.zeros((k * (not ways), q, q), dtype)
        # The Gram matrix of the rows of leverage 1, which only HC2 and HC3 need.
        self.blind = np.zeros((q, q) if rows.leverage_power else 0, dtype)
        self.groups = [GroupSums(k * q, dtype, most_bytes) for _ in range(2**ways - 1)]

    def add(self, block: Block) -> None:
        counts, slots = block.weights > 0, np.full((len(self.groups), block.rows), -1, np.int32)
        keys = cluster_keys(block.columns["clusters"][counts], self._ways) if self._ways else []
        for row, group, found in zip(slots, self.groups, keys, strict=True):
            row[counts] = group.slots(found)
        rows = self._rows
        mean = rows.centre.offset_a @ rows.whitening
        fitted = 0 if rows.x is None else rows.centre.offset_a @ rows.x - rows.centre.offset_b
        for tile in block.tiles(512, products=3 * rows.whitening.shape[1]):
            z, residuals = self._whitened(tile, mean, fitted)
            for meat, r in zip(self.meat, residuals.T, strict=False):
                scores = z * r[:, None]
                meat += scores.T @ scores.conj()
            if self._ways:
                scores = frozen((residuals[:, :, None] * z[:, None]).reshape(len(z), -1))
                within = slots[:, tile.start - block.start :][:, : tile.rows]
                for found, group in zip(within, self.groups, strict=True):
                    scatter(frozen(found), scores, group.room)

    def _whitened(self, tile: Block, mean: Array, fitted: Array | int) -> tuple[Array, Array]:
        """The conjugated rows and the residuals, each times the root of the weight."""
        rows, centre = self._rows, self._rows.centre
        a, b, root = tile.standardised(mean.dtype, centre.shift_a, centre.shift_b)
        z = np.column_stack([a.times(rows.whitening) - np.outer(root, mean), root * rows.constant])
        if rows.x is None:
            return z.conj(), np.ones((len(z), 1))
        residuals = b - a.times(rows.x) + root[:, None] * fitted
        if rows.leverage_power:
            free = 1 - np.einsum("ij,ij->i", z.conj(), z).real
            if rows.level_leverages is not None:
                own, common = rows.level_leverages
                free -= root * (a.times(own)[:, 0].real + root * common)
            # A row that is alone at its level has no residual, and says nothing of the noise.
            alone = free <= 1e-9
            self.blind += z[alone].conj().T @ z[alone]
            residuals *= np.where(alone, np.inf, free)[:, None] ** -rows.leverage_power
        return z.conj(), residuals

    def pack(self) -> None:
        del self._rows

    def merge(self, other: "Scores") -> None:
        self.meat += other.meat
        self.blind += other.blind
        for ours, theirs in zip(self.groups, other.groups, strict=True):
            ours.merge(theirs)
