"""For the dual form, whose blocks are rows of ``Aᵀ``: whole columns of ``A``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array, Request
from mihs_dask.passes.accumulators.first_pass import FirstPass, Spec


@dataclass(frozen=True)
class ColumnView:
    """A transform: a block of ``Aᵀ`` becomes one of ``Aᴴ``, with what was shifted as "anchor"."""

    dtype: DTypeLike
    keep: Array | None  # the rows of A that are not dropped
    anchor: int | None  # subtract this kept row of A from the others, for an intercept
    skipped: Array | None = None  # columns of A that read as zero
    scales: Array | None = None  # that multiply the columns of A

    def __call__(self, block: Block) -> Block:
        a, anchor = block.a, np.zeros((block.rows, 1))
        a = a if self.keep is None else a.columns(self.keep)
        a = a.conjugated() if a.dtype.kind == "c" else a
        if self.anchor is not None:
            a, anchor = a.less_column(self.anchor, self.dtype)
        if self.scales is not None:
            scales = self.scales[block.start : block.start + block.rows]
            a = a.standardised(self.dtype, np.zeros(a.shape[1]), scales)
            anchor = anchor * scales[:, None]
        if self.skipped is not None and (skipped := _within(block, self.skipped)).any():
            a = a.without_rows(skipped)
        return Block(a, {"anchor": anchor}, block.start)


def _within(block: Block, indices: Array) -> Array:
    return np.isin(block.start + np.arange(block.rows), indices)


def joined(pieces: dict[int, Array]) -> Array:
    return np.concatenate([pieces[start] for start in sorted(pieces)])


class ColumnFirstPass(FirstPass):
    """It also takes the norm of each column of ``A``."""

    def __init__(self, form: Spec, request: Request) -> None:
        super().__init__(form, request)
        self._norms: dict[int, Array] = {}

    @property
    def column_sizes(self) -> Array | None:
        return joined(self._norms) if self._norms else None

    @column_sizes.setter
    def column_sizes(self, sizes: Array) -> None:
        self._norms = {0: sizes}

    def add(self, block: Block) -> None:
        super().add(block)
        with np.errstate(over="ignore", invalid="ignore"):  # `finish` reports these
            self._norms[block.start] = block.a.row_norms()

    def merge(self, other: Any) -> None:
        super().merge(other)
        self._norms.update(other._norms)


class Picked(Accumulator):
    """The rows of the blocks with these keys."""

    def __init__(self, indices: Array) -> None:
        self.indices = indices
        self.pieces: dict[int, Array] = {}

    def add(self, block: Block) -> None:
        places = np.flatnonzero(_within(block, self.indices))
        self.pieces[block.start] = block.a.rows(places).to_array()

    def merge(self, other: "Picked") -> None:
        self.pieces.update(other.pieces)


class BadRows(Accumulator):
    """Which rows of ``A`` hold a NaN, and which an infinity."""

    def __init__(self, rows: int) -> None:
        self.found = np.zeros((2, rows), dtype=bool)

    def add(self, block: Block) -> None:
        if not block.a.is_finite():
            a = block.a.transposed()
            self.found |= [a.rows_where(np.isnan), a.rows_where(np.isinf)]

    def merge(self, other: "BadRows") -> None:
        self.found |= other.found


class Coefficients(Accumulator):
    """``x = Aᴴ·dual`` piece by piece, with the fitted values ``Ax``."""

    def __init__(self, dual: Array) -> None:
        self.dual = dual
        self.pieces: dict[int, Array] = {}
        self.fitted = np.zeros_like(dual)
        self.anchored = np.zeros(dual.shape[1], dual.dtype)  # what the shift took from `fitted`

    def add(self, block: Block) -> None:
        for tile in block.tiles():
            x = self.pieces[tile.start] = tile.a.times(self.dual)
            self.fitted += tile.a.adjoint_times(x)
            self.anchored += tile.columns["anchor"][:, 0].conj() @ x

    def merge(self, other: "Coefficients") -> None:
        self.pieces.update(other.pieces)
        self.fitted += other.fitted
        self.anchored += other.anchored
