"""The passes that stand for the factors' Hessian: its cells, or else its counts and products."""

from dataclasses import dataclass

import numpy as np

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.effects.cells import OMITTED, Cells, merged
from mihs_dask.linalg.kernels import effects as kernels
from mihs_dask.linalg.kernels.compiled import frozen
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.passes.accumulators.likelihood import checked
from mihs_dask.passes.effects.rows import (
    LevelValues,
    codes_of,
    dense_tiles,
    weights_of,
    with_weight,
)
from mihs_dask.passes.families import Family

_FIRST_MERGE_BYTES = 2**21
_COPIES_TO_MERGE = 8


@dataclass(frozen=True)
class CrossingRequest:
    levels: int
    columns: int  # of [a, b], whose sums are wanted; or 0
    most_bytes: float  # of the cells
    most_task_bytes: float
    may_overflow: bool = False
    family: Family | None = None  # to check the rows by; None if that has been done
    drop: bool = False


def cells_of(block: Block, family: Family | None) -> Cells:
    escapes = OMITTED if family is None or family.is_gaussian else family.escape(block.b[:, 0])
    return Cells(codes_of(block), weights_of(block), OMITTED, escapes)


class Crossing(Accumulator):
    """The cells, unless they overflow; and for each level its weight and the sums of ``[a, b]``."""

    def __init__(self, request: CrossingRequest) -> None:
        self._request = request
        self.parts: list[Cells] = []
        self.overflowed = False
        self._bytes, self._merge_at = 0, float(_FIRST_MERGE_BYTES)
        self.weights = np.zeros((request.levels, 1))
        self.sums = np.zeros((request.levels, request.columns))
        self.squares = np.zeros(request.columns)
        self.counts = np.zeros(3, np.int64)  # rows without a gap, with one, and of positive weight

    def add(self, block: Block) -> None:
        request, dropped = self._request, 0
        if request.family is not None:
            block, dropped = checked(request.family, request.drop, block)
        complete, block = block.rows - dropped, with_weight(block)
        self.counts += [complete, dropped, block.rows]
        cells = cells_of(block, request.family)
        ones = np.broadcast_to(1.0, (block.rows, 1))
        kernels.add_level_sums(cells.codes, cells.weights, ones, self.weights)
        for tile, values in dense_tiles(block) if request.columns else ():
            kernels.add_level_sums(codes_of(tile), weights_of(tile), values, self.sums)
            with np.errstate(over="ignore"):  # the client reports it
                self.squares += tile.weights @ np.square(values, out=values)
        if block.rows:
            self._keep([cells], request.most_task_bytes)

    def _keep(self, parts: list[Cells], most_bytes: float) -> None:
        self.parts += parts
        self._bytes += sum(part.nbytes for part in parts)
        spare = most_bytes / _COPIES_TO_MERGE
        if self._merge_at <= self._bytes <= 2 * spare and not self.overflowed:
            self._merge_cells(spare)
        self.overflowed |= self._bytes > most_bytes
        if self.overflowed:
            self.parts = []

    def _merge_cells(self, spare: float) -> None:
        """Where that saves little, it may be tried once more, as late as the memory allows."""
        cells = merged(self.parts)
        if cells.nbytes < self._bytes / 2:
            self.parts, self._bytes = [cells], cells.nbytes
            self._merge_at = min(2 * cells.nbytes + _FIRST_MERGE_BYTES, 2 * spare)
        else:
            self._merge_at = spare if self._bytes < spare and self._request.may_overflow else np.inf

    def merge(self, other: "Crossing") -> None:
        self.overflowed |= other.overflowed
        self._keep(other.parts, self._request.most_bytes)
        for name in ("weights", "sums", "squares", "counts"):
            getattr(self, name)[...] += getattr(other, name)


class Tally(Accumulator):
    """As `Cells.add_tally`, from the rows."""

    def __init__(self, levels: int, family: Family) -> None:
        self._family, self.total = family, np.zeros((levels, 2))

    def add(self, block: Block) -> None:
        cells_of(block, self._family).add_tally(np.zeros(0, bool), self.total)

    def merge(self, other: "Tally") -> None:
        self.total += other.total


class LevelProduct(Accumulator):
    """``ZᵀWZ·v``."""

    def __init__(self, v: LevelValues) -> None:
        self._v, self.total = v, np.zeros(v.values.shape)

    def add(self, block: Block) -> None:
        for tile in block.tiles(products=self._v.values.shape[1]):
            fitted = frozen(self._v.of_rows(tile))
            kernels.add_level_sums(codes_of(tile), weights_of(tile), fitted, self.total)

    def pack(self) -> None:
        del self._v

    def merge(self, other: "LevelProduct") -> None:
        self.total += other.total
