"""A block as dense tiles, whose rows know their groups."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mihs_dask.data.sources.group_ids import GroupIds
from mihs_dask.data.sources.groups import Groups
from mihs_dask.errors import InputError
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array


def dense_tiles(
    block: Block, drop: bool, entries: int
) -> Iterator[tuple[slice, Array, Block, Array]]:
    """Each tile's place, its ``A``, the tile, and its weights, which are NaN for dropped rows."""
    count = -(-block.rows * (block.a.shape[1] + block.b.shape[1] + 1) // entries)
    step = -(-block.rows // count)
    for low in range(0, block.rows, step):
        rows = slice(low, low + step)
        tile = block.take(rows, block.start + low)
        # Screening zeroes every column of a row that it drops.
        tile = tile.with_columns(kept=np.ones((tile.rows, 1))) if drop else tile
        tile, dropped = tile.screened(drop)
        weights = tile.weights
        if dropped:
            weights = np.where(tile.columns["kept"][:, 0] > 0, weights, np.nan)
        yield rows, tile.a.to_array(), tile, weights


@dataclass(frozen=True, repr=False)
class GroupBatch:
    """Some of the groups that an earlier pass has found."""

    groups: Groups
    places: range
    drop: bool
    tile_entries: int

    def __len__(self) -> int:
        return len(self.places)

    def slots(self, block: Block) -> Array:
        """Each row's place in the batch, or −1."""
        assert block.ids is not None
        places = self.groups.places(GroupIds.of(block.ids))
        if not np.isnan(block.columns["by"][places < 0]).any(axis=1).all():
            raise InputError("by changed between two passes. It must stay the same during a solve.")
        inside = (places >= self.places.start) & (places < self.places.stop)
        return np.where(inside, places - self.places.start, -1)


class ByGroup(Accumulator):
    """Adds up the rows of a batch that carry weight."""

    def __init__(self, batch: GroupBatch) -> None:
        self.batch = batch

    def add(self, block: Block) -> None:
        slots = self.wanted(self.batch.slots(block))
        for rows, a, tile, weights in dense_tiles(block, self.batch.drop, self.batch.tile_entries):
            self.check(tile)
            counted = (slots[rows] >= 0) & (weights > 0)
            index = slice(None) if counted.all() else np.flatnonzero(counted)
            if counted.any():
                columns = {name: values[index] for name, values in tile.columns.items()}
                self.add_rows(slots[rows][index], a[index], columns, weights[index])

    def wanted(self, slots: Array) -> Array:
        """−1 for the rows to leave out."""
        return slots

    def check(self, tile: Block) -> None:
        """Raise for a value that is not allowed."""

    def add_rows(self, slots: Array, a: Array, columns: dict[str, Array], weights: Array) -> None:
        raise NotImplementedError

    def pack(self) -> None:
        del self.batch  # the client has it
