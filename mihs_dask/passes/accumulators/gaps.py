"""Targets with missing entries: where the gaps are, and the sums over the rows that are left."""

from dataclasses import dataclass, replace

import numpy as np

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import BadRow, Block
from mihs_dask.linalg.matrices.sketches import row_integers
from mihs_dask.linalg.protocol import Array, dot
from mihs_dask.passes.accumulators.first_pass import Centre

_HASHES, _HASH_LIMIT = 3, 2**20  # sums of such integers are exact in float64


class IncompleteRows(Accumulator):
    """The keys of the rows where any target is missing."""

    def __init__(self) -> None:
        self.keys = np.zeros(0, np.int64)

    def add(self, block: Block) -> None:
        self.keys = np.append(
            self.keys, block.start + np.flatnonzero(np.isnan(block.b).any(axis=1))
        )

    def merge(self, other: "IncompleteRows") -> None:
        self.keys = np.append(self.keys, other.keys)


def without_rows(keys: Array, block: Block) -> Block:
    """A transform that marks the rows with these sorted keys as missing."""
    low, high = np.searchsorted(keys, [block.start, block.start + block.rows])
    weights = block.weights.copy()
    weights[keys[low:high] - block.start] = np.nan
    return block.with_columns(weights=weights[:, None]) if high > low else block


def _present(tile: Block) -> tuple[Block, Array, Array]:
    """The screened rows without their targets; those, with 0 for a gap; and where they count."""
    b = tile.b.astype(np.result_type(tile.b, float), copy=False)
    if (infinite := np.isinf(b)).any():
        row = int(infinite.any(axis=1).argmax())
        raise BadRow(tile.start + row, "b", "an infinity", int(infinite[row].argmax()))
    rows = tile.with_columns(b=None).screened(drop=True)[0]
    present = b == b
    if (absent := rows.weights == 0).any():
        present[absent] = False
        rows = replace(rows, a=rows.a.without_rows(absent))  # their products could overflow
    return rows, np.where(present, b, 0), present


class LevelCounts(Accumulator):
    """For each target, the number of its rows in each column of a factor, and last in all."""

    def __init__(self, columns: int, targets: int) -> None:
        self.counts = np.zeros((columns + 1, targets))

    def add(self, block: Block) -> None:
        rows, _, present = _present(block)
        self.counts[:-1] += rows.a.adjoint_times(present.astype(float)).real
        self.counts[-1] += present.sum(axis=0)

    def merge(self, other: "LevelCounts") -> None:
        self.counts += other.counts


class Patterns(Accumulator):
    """For each target: the number of its rows, their weight, and hashes of their keys; its sum.

    Those ``marks`` leave out the rows of weight zero, which only ``rows`` counts.
    """

    def __init__(self, targets: int, dtype: np.dtype) -> None:
        self.marks = np.zeros((2 + _HASHES, targets))
        self.sums = np.zeros(targets, dtype)
        self.rows = np.zeros(targets)

    def add(self, block: Block) -> None:
        for tile in block.tiles(16):
            # Screening zeroes every column of a row that it drops.
            rows, b, present = _present(tile.with_columns(kept=np.ones((tile.rows, 1))))
            unweighted = (rows.columns["kept"][:, 0] > 0) & (rows.weights == 0)
            hashes = (
                row_integers(seed, tile.start, tile.rows, _HASH_LIMIT) for seed in range(_HASHES)
            )
            marks = np.array([np.ones(tile.rows), rows.weights, *hashes])
            added = marks @ present.astype(float)
            self.marks += added
            self.rows += added[0] + np.count_nonzero(~np.isnan(tile.b[unweighted]), axis=0)
            self.sums += rows.weights @ b

    def merge(self, other: "Patterns") -> None:
        self.marks += other.marks
        self.rows += other.rows
        self.sums += other.sums


@dataclass(frozen=True, repr=False)
class Whitening:
    """Rows become ``z = [(a − mean)·basis, constant]``, and targets ``b − level − z·guess``."""

    centre: Centre
    basis: Array
    constant: float
    level: Array
    guess: Array | None = None


class GapSums(Accumulator):
    """``zᴴb`` and ``bᴴb`` for each target, and ``zᴴz`` over the rows of each ``chosen`` one."""

    def __init__(self, rows: Whitening, chosen: Array) -> None:
        self._rows = rows
        self._chosen = chosen
        q, k, dtype = rows.basis.shape[1] + 1, len(rows.level), rows.level.dtype
        self.grams = np.zeros((len(chosen), q * q), dtype)
        self.cross = np.zeros((q, k), dtype)
        self.squares = np.zeros(k)

    def add(self, block: Block) -> None:
        rows, centre, dtype = self._rows, self._rows.centre, self.cross.dtype
        for tile in block.tiles(32, products=self.grams.shape[1]):
            tile, b, present = _present(tile)
            z = tile.a.standardised(dtype, centre.shift_a, None).times(rows.basis)
            z = np.column_stack([z - centre.offset_a @ rows.basis, np.full(len(z), rows.constant)])
            b = b - rows.level if rows.guess is None else b - rows.level - z @ rows.guess
            b *= present
            w = tile.weights[:, None]
            self.cross += (w * z).conj().T @ b
            self.squares += dot(b, w * b if "weights" in tile.columns else b)
            if len(self._chosen):
                pairs = ((w * z).conj()[:, :, None] * z[:, None]).reshape(len(z), -1)
                self.grams += present[:, self._chosen].T.astype(float) @ pairs

    def pack(self) -> None:
        del self._rows

    def merge(self, other: "GapSums") -> None:
        self.grams += other.grams
        self.cross += other.cross
        self.squares += other.squares
