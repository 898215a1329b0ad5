"""The middle of a sandwich covariance: outer products of the scores of rows or of clusters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mihs_dask.errors import MemoryBudgetError
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.kernels.compiled import frozen, strict
from mihs_dask.linalg.kernels.keys import HASH_MULTIPLIER, KeyTable
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.first_pass import Centre

_FEW_COLUMNS = 32  # up to which the products of all pairs of columns fit the cache


@dataclass(frozen=True, repr=False)
class Basis:
    """For some targets, ``(H + lam·I)⁻¹ = vectors·diag(gains)·vectorsᴴ``.

    The scores are added up in such a basis, since another would square the condition number. The
    intercept has a coordinate of its own, which comes last.
    """

    targets: Array  # their columns of x and b
    vectors: Array
    gains: Array  # with a column for each target, or one of ones for all
    bread: Array  # from the coordinates to the coefficients that get errors
    level_leverages: tuple[Array, float] | None = None  # of an eliminated factor


@dataclass(frozen=True, repr=False)
class FitResiduals:
    """What the scores are made of."""

    centre: Centre
    constant: float  # the intercept's coordinate
    bases: list[Basis]
    x: Array | None  # None takes every residual as 1
    leverage_power: float = 0.0  # each residual is divided by (1 − leverage) to this power

    def of(self, block: Block, width: int = 0) -> Iterator[tuple[Block, int, Array, Array]]:
        """Each tile in each basis: its number, the conjugated rows, and the residuals.

        Both are times the root of the weight. The caller needs ``width`` more numbers a row.
        """
        centre, first = self.centre, self.bases[0].vectors
        for tile in block.tiles(512, products=3 * first.shape[1] + width):
            a, b, root = tile.standardised(first.dtype, centre.shift_a, centre.shift_b)
            for number, basis in enumerate(self.bases):
                z = a.times(basis.vectors) - np.outer(root, centre.offset_a @ basis.vectors)
                z = np.column_stack([z, root * self.constant]).conj()
                if self.x is None:
                    yield tile, number, z, np.ones((len(z), 1))
                    continue
                x = self.x[:, basis.targets]
                fitted = centre.offset_a @ x - centre.offset_b[basis.targets]
                yield tile, number, z, b[:, basis.targets] - a.times(x) + np.outer(root, fitted)


def _variances(basis: Basis, z: Array, squares: Array) -> Array:
    """Of each coefficient and target, if the rows have these squared residuals."""
    if basis.gains.shape[1] == 1:
        return (np.abs(z @ basis.bread.T) ** 2).T @ squares
    variances = np.zeros((len(basis.bread), squares.shape[1]))
    for j in np.flatnonzero(squares.any(axis=0)):
        variances[:, j] = squares[:, j] @ np.abs(z * basis.gains[:, j] @ basis.bread.T) ** 2
    return variances


def _add_meats(meats: Array, z: Array, residuals: Array) -> None:
    if z.shape[1] <= min(_FEW_COLUMNS, len(meats)):
        pairs = (z[:, :, None] * z.conj()[:, None]).reshape(len(z), -1)
        meats += (np.abs(residuals.T) ** 2 @ pairs).reshape(meats.shape)
        return
    for meat, residual in zip(meats, residuals.T, strict=True):
        scores = z * residual[:, None]
        meat += scores.T @ scores.conj()


class RowScores(Accumulator):
    """For each basis, ``sums`` has the meat of each target, or unless ``whole`` its variances.

    ``blind`` has the variances that the rows of leverage 1 would give with residuals of 1.
    """

    def __init__(self, residuals: FitResiduals, whole: bool) -> None:
        self._residuals, self._whole = residuals, whole
        self.sums: list[Array] = []
        self.blind: list[Array] = []
        for basis in residuals.bases:
            k, (p, q) = len(basis.targets), basis.bread.shape
            self.sums.append(np.zeros((k, q, q), basis.bread.dtype) if whole else np.zeros((p, k)))
            self.blind.append(np.zeros((p, k)))

    def add(self, block: Block) -> None:
        power, first = self._residuals.leverage_power, self._residuals.bases[0]
        pairs = min(len(first.gains), len(first.targets), _FEW_COLUMNS) ** 2
        for tile, number, z, residuals in self._residuals.of(block, pairs):
            basis = self._residuals.bases[number]
            if power:
                free = np.broadcast_to(1 - _leverages(tile, basis, z), residuals.shape)
                # A row that is alone at its level has no residual, and says nothing of the noise.
                alone = free <= 1e-9
                rows = alone.any(axis=1)
                if rows.any():
                    self.blind[number] += _variances(basis, z[rows], alone[rows])
                residuals *= np.where(alone, np.inf, free) ** -power
            if self._whole:
                _add_meats(self.sums[number], z, residuals)
            else:
                self.sums[number] += _variances(basis, z, np.abs(residuals) ** 2)

    def pack(self) -> None:
        del self._residuals

    def merge(self, other: "RowScores") -> None:
        for ours, theirs in zip(self.sums + self.blind, other.sums + other.blind, strict=True):
            ours += theirs


def _leverages(tile: Block, basis: Basis, z: Array) -> Array:
    leverages = np.abs(z) ** 2 @ basis.gains
    if basis.level_leverages is not None:
        own, common = basis.level_leverages
        leverages += tile.weights[:, None] * (tile.a.times(own).real + common)
    return leverages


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


class Clusters:
    """A slot for each key that has come, and in it the sums of (target, coordinate)."""

    def __init__(self, sums: Array) -> None:
        self.keys, self.sums = KeyTable(), sums

    def resize(self, targets: int) -> None:
        """To hold all slots, with some to spare, for the first ``targets``."""
        count, (held, before, order) = len(self.keys), self.sums.shape
        if count > held or targets < before:
            sums = np.zeros((count + count // 3, targets, order), self.sums.dtype)
            sums[: min(held, count)] = self.sums[:count, :targets]
            self.sums = sums


@strict
def _add_scores(slots: Array, z: Array, residuals: Array, first: int, sums: Array) -> None:
    """The residuals are of the targets from ``first`` on. A negative slot is no row."""
    for i in range(len(slots)):
        if slots[i] >= 0:
            for j in range(min(residuals.shape[1], sums.shape[1] - first)):
                for c in range(z.shape[1]):
                    sums[slots[i], first + j, c] += residuals[i, j] * z[i, c]


class ClusterScores(Accumulator):
    """The sums for each way of clustering, and for their intersection if there are two.

    They are of the first ``targets`` of the bases in turn: as many as fit ``sum_bytes``.
    """

    def __init__(
        self, residuals: FitResiduals, ways: int, sum_bytes: float, most_bytes: float
    ) -> None:
        self._residuals, self._ways = residuals, ways
        self._sum_bytes, self._most_bytes = sum_bytes, most_bytes
        self.targets = sum(len(basis.targets) for basis in residuals.bases)
        order = max(len(basis.gains) for basis in residuals.bases)
        empty = np.zeros((0, self.targets, order), residuals.bases[0].vectors.dtype)
        self._cluster_bytes = order * empty.itemsize
        self.groups = [Clusters(empty) for _ in range(2**ways - 1)]

    def _admit(self, keys: list[Array]) -> list[Array]:
        slots = [group.keys.admit(found) for group, found in zip(self.groups, keys, strict=True)]
        counts = [len(group.keys) for group in self.groups]
        if max(counts) * self._cluster_bytes > self._most_bytes:
            raise MemoryBudgetError(
                f"The scores of {max(counts)} clusters (or pairs of clusters) exceed the memory "
                f"budget. Raise memory, or use cov='HC1' if each cluster is a single row."
            )
        fitting = int(self._sum_bytes / max(1, sum(counts) * self._cluster_bytes))
        self.targets = max(1, min(self.targets, fitting))
        for group in self.groups:
            group.resize(self.targets)
        return slots

    def add(self, block: Block) -> None:
        counted = block.weights > 0
        slots = np.full((len(self.groups), block.rows), -1, np.int32)
        rows = slice(None) if counted.all() else counted
        slots[:, rows] = self._admit(cluster_keys(block.columns["clusters"][rows], self._ways))
        firsts = np.cumsum([0, *(len(basis.targets) for basis in self._residuals.bases)])
        for tile, number, z, residuals in self._residuals.of(block):
            low, z, residuals = tile.start - block.start, frozen(z), frozen(residuals)
            for found, group in zip(slots[:, low : low + tile.rows], self.groups, strict=True):
                _add_scores(frozen(found), z, residuals, firsts[number], group.sums)

    def pack(self) -> None:
        del self._residuals

    def merge(self, other: "ClusterScores") -> None:
        slots = self._admit([group.keys.keys for group in other.groups])
        for found, ours, theirs in zip(slots, self.groups, other.groups, strict=True):
            ours.sums[found] += theirs.sums[: len(found), : self.targets]
