"""Arrays of several axes as rows: cut into tiles, which are flattened one after another."""

import itertools
import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

from mihs_dask.linalg.protocol import Array

Chunks = tuple[tuple[int, ...], ...]

_BAND_TILES = 4  # how many tiles may be held at once in order to keep the rows in C order


def _regrouped(sizes: Sequence[int], most: int) -> tuple[int, ...]:
    """Chunks of at most ``most``: larger ones are split evenly, and smaller ones joined."""
    groups: list[int] = []
    for size in sizes:
        if size > most:
            count = math.ceil(size / most)
            groups += [(size + i) // count for i in range(count)]
        elif groups and groups[-1] + size <= most:
            groups[-1] += size
        else:
            groups.append(size)
    return tuple(groups)


def _band(chunks: Chunks) -> int:
    """How many points are held at once to read these chunks in C order; 0 if one chunk does."""
    for axis, sizes in enumerate(chunks):
        if max(sizes) > 1:
            later = chunks[axis + 1 :]
            is_cut = any(len(others) > 1 for others in later)
            return max(sizes) * math.prod(map(sum, later)) if is_cut else 0
    return 0


def _flat_tile(block: Array, shape: tuple[int, ...], *_awaited: object) -> Array:
    if np.ma.is_masked(block):
        block = np.ma.filled(block * 1.0, np.nan)
    further = block.shape[len(shape) :]
    return np.broadcast_to(block, shape + further).reshape(math.prod(shape), *further)


def _from_tasks(name: str, tasks: dict[Key, object], chunks: Chunks, *sources: Any) -> da.Array:
    graph = HighLevelGraph.from_collections(name, tasks, sources)
    return da.Array(graph, name, chunks, meta=np.zeros((0,) * len(chunks), sources[0].dtype))


@dataclass(frozen=True)
class Tiling:
    chunks: Chunks
    in_c_order: bool  # the rows are those of NumPy's `ravel`
    stored: Chunks  # of the data

    @classmethod
    def of(cls, stored: Chunks, most_rows: int, in_c_order: bool) -> "Tiling":
        """Tiles for data that is ``stored`` in these chunks.

        Unless ``in_c_order`` demands it, that order is given up where it would hold many chunks at
        once, as it does for a field that is chunked by place and whole in time.
        """
        in_c_order = in_c_order or _band(stored) <= _BAND_TILES * most_rows
        chunks: list[tuple[int, ...]] = []
        room = most_rows
        for axis in reversed(range(len(stored))):
            most = room
            if not in_c_order:  # chunks are joined only while the earlier axes need no split
                earlier = math.prod(map(max, stored[:axis]))
                most = min(room, max(*stored[axis], room // earlier, 1))
            sizes = _regrouped(stored[axis], most)
            room = 1 if in_c_order and len(sizes) > 1 else room // max(*sizes, 1)
            chunks.insert(0, sizes)
        return cls(tuple(chunks), in_c_order, stored)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(sum, self.chunks))

    @cached_property
    def _tiles(self) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """The place and the shape of each, in the order of the rows."""
        places = np.ndindex(*map(len, self.chunks))
        tiles = list(zip(places, itertools.product(*self.chunks), strict=True))
        if self.in_c_order:
            return tiles
        # The tiles of one stored chunk come together, so that it is soon released.
        chunk_of = [
            np.searchsorted(np.cumsum(stored), np.cumsum(sizes))
            for stored, sizes in zip(self.stored, self.chunks, strict=True)
        ]
        return sorted(tiles, key=lambda tile: [chunk_of[axis][i] for axis, i in enumerate(tile[0])])

    @property
    def row_chunks(self) -> tuple[int, ...]:
        return tuple(math.prod(shape) for _, shape in self._tiles)

    def flattened(self, array: da.Array, after: da.Array | None = None) -> da.Array:
        """The tiled axes, which come first, as one. Those of length 1 are broadcast.

        Each tile waits for the same rows of ``after``, a flattened array. Dask would otherwise make
        all the tiles of a broadcast array at once, since they need nothing to be read.
        """
        awaited = [] if after is None else [after]
        axes = len(self.chunks)
        whole = {axis: sizes for axis, sizes in enumerate(self.chunks) if array.shape[axis] != 1}
        array = array.rechunk(whole, method="tasks")
        name = f"mihs-rows-{uuid.uuid4().hex}"
        tasks: dict[Key, object] = {}
        for row, (place, shape) in enumerate(self._tiles):
            block = [i if axis in whole else 0 for axis, i in enumerate(place)]
            for further in np.ndindex(*array.numblocks[axes:]):
                tile, keys = (array.name, *block, *further), [(a.name, row) for a in awaited]
                tasks[name, row, *further] = _flat_tile, tile, shape, *keys
        return _from_tasks(name, tasks, (self.row_chunks, *array.chunks[axes:]), array, *awaited)

    def unflattened(self, rows: da.Array) -> da.Array:
        """The inverse of `flattened`."""
        further = rows.shape[1:]
        rows = rows.rechunk((self.row_chunks, *further), method="tasks")
        name, zeros = f"mihs-tiles-{uuid.uuid4().hex}", (0,) * len(further)
        tasks: dict[Key, object] = {
            (name, *place, *zeros): (np.reshape, (rows.name, row, *zeros), shape + further)
            for row, (place, shape) in enumerate(self._tiles)
        }
        return _from_tasks(name, tasks, (*self.chunks, *rows.chunks[1:]), rows)

    def reordered(self, rows: Array) -> Array:
        """Rows that are in C order, in the order of the tiles."""
        if self.in_c_order:
            return rows
        edges = [np.cumsum([0, *sizes]) for sizes in self.chunks]
        boxes = [
            tuple(slice(edges[axis][i], edges[axis][i + 1]) for axis, i in enumerate(place))
            for place, _ in self._tiles
        ]
        positions = np.arange(len(rows)).reshape(self.shape)
        return rows[np.concatenate([positions[box].ravel() for box in boxes])]
