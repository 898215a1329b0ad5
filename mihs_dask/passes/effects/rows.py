"""Transforms of blocks whose column "absorb" holds the codes of their levels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mihs_dask.data.sources.factors import Factors
from mihs_dask.data.sources.group_ids import GroupIds
from mihs_dask.linalg.effects.cells import OMITTED
from mihs_dask.linalg.kernels import effects as kernels
from mihs_dask.linalg.kernels.compiled import frozen
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array

TILE_ENTRIES, LEAST_TILE_ROWS = 2**17, 256


def with_codes(factors: Factors, block: Block) -> Block:
    """For ids in an array of numbers. A table's decoder has coded them already."""
    return block.with_columns(absorb=factors.as_column(GroupIds.of(Dense(block.columns["absorb"]))))


def codes_of(block: Block) -> Array:
    return frozen(block.columns["absorb"].astype(np.int32, copy=False))


def weights_of(block: Block) -> Array:
    """As the kernels take them."""
    return frozen(block.weights) if "weights" in block.columns else OMITTED


def with_weight(block: Block) -> Block:
    """Without the rows that have none."""
    if "weights" not in block.columns or block.weights.all():
        return block
    return block.take(np.flatnonzero(block.weights), block.start)


@dataclass(frozen=True, repr=False)
class KeptRows:
    """Only the rows that count. The first pass has checked them, so their keys may change."""

    has_gaps: bool
    gone: Array  # whether each level is dropped; empty if none is

    def __call__(self, block: Block) -> Block:
        block = with_weight(block.screened(drop=True)[0] if self.has_gaps else block)
        if not len(self.gone):
            return block
        is_gone = np.logical_or.reduce([self.gone[codes] for codes in codes_of(block).T])
        return block.take(np.flatnonzero(~is_gone), block.start) if is_gone.any() else block


def dense_tiles(block: Block) -> Iterator[tuple[Block, Array]]:
    """Each with its ``[a, b]`` as a new array."""
    d, k = block.a.shape[1], block.b.shape[1]
    step = max(LEAST_TILE_ROWS, TILE_ENTRIES // (d + k))
    for low in range(0, block.rows, step):
        tile = block.take(slice(low, low + step), block.start + low)
        values = np.empty((tile.rows, d + k))
        values[:, :d], values[:, d:] = tile.a.to_array(), tile.b
        yield tile, values


@dataclass(frozen=True, repr=False)
class LevelValues:
    """Some numbers for each level."""

    values: Array  # (level, column)
    order: Array  # of the factors, with the one that carries the mean first

    def subtract_from(self, block: Block, columns: Array) -> Array:
        kernels.subtract_effects(codes_of(block), self.order, frozen(self.values), columns)
        return columns

    def of_rows(self, block: Block) -> Array:
        """The sum over each row's levels."""
        return -self.subtract_from(block, np.zeros((block.rows, self.values.shape[1])))

    def as_offset(self, block: Block) -> Block:
        return block.with_columns(offset=self.of_rows(block) + block.columns.get("offset", 0.0))


def as_block(tile: Block, values: Array) -> Block:
    """The tile with these ``[a, b]``."""
    d = tile.a.shape[1]
    return Block(Dense(values[:, :d]), tile.columns | {"b": values[:, d:]}, tile.start)
