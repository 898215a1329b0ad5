"""Many targets: their axes flattened into one, and some of them read without the others."""

import math
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from mihs_dask.data.sources import door
from mihs_dask.data.sources.grids import Grid
from mihs_dask.data.sources.readers import (
    DerivedReader,
    FrameReader,
    Reader,
    ReadLog,
    Values,
    as_matrix,
    assemble,
)
from mihs_dask.data.sources.source import Source
from mihs_dask.linalg.protocol import Array

_SPAN = 1024  # scattered columns within this many are read together


class _Flattened(DerivedReader):
    def stripe(self, axis: int) -> int:
        return self.whole.stripe(axis) * (math.prod(self.whole.shape[2:]) if axis else 1)

    def read_columns(self, low: int, high: int, first: int, last: int, log: ReadLog) -> Values:
        stride = math.prod(self.whole.shape[2:])
        slab: Any = self.whole.read_columns(low, high, first // stride, -(-last // stride), log)
        return slab.reshape(high - low, -1)[:, first % stride :][:, : last - first]


class _Chosen(DerivedReader):
    def __init__(self, whole: Reader, positions: Array) -> None:
        super().__init__(whole, len(positions))
        self.positions = positions

    def read_columns(self, low: int, high: int, first: int, last: int, log: ReadLog) -> Values:
        wanted, parts = self.positions[first:last], []
        if wanted[-1] - wanted[0] + 1 == len(wanted):
            return self.whole.read_columns(low, high, int(wanted[0]), int(wanted[-1]) + 1, log)
        spans = wanted // max(_SPAN, self.whole.stripe(1))
        for run in np.split(wanted, np.flatnonzero(np.diff(spans)) + 1):
            span = self.whole.read_columns(low, high, int(run[0]), int(run[-1]) + 1, log)
            parts.append(as_matrix(span).columns(run - run[0]))
        return assemble([parts])


def _flat_block(block: Array) -> Array:
    return block.reshape(len(block), math.prod(block.shape[1:]))


def _flat_blocks(array: da.Array, width: int) -> da.Array:
    if not np.isnan(array.shape[0]):
        return array.reshape(array.shape[0], width)
    others = list(range(1, array.ndim))
    return array.rechunk(dict.fromkeys(others, -1)).map_blocks(
        _flat_block, drop_axis=others[1:], chunks=(array.chunks[0], (width,)), dtype=array.dtype
    )


def flattened(b: Source) -> Source:
    if len(b.shape) <= 2:
        return b
    width, grid = math.prod(b.shape[1:]), b.grid or Grid(b.shape[1:], b.dims and b.dims[1:])
    data = _Flattened(b.reader, width) if b.reader else _flat_blocks(b.data, width)
    return replace(b, data=data, shape=(b.shape[0], width), names=None, grid=grid)


def some_targets(b: Source, positions: Array) -> Source:
    """``positions`` rise."""
    if len(positions) == b.width:
        return b
    if b.decoder is not None:  # a formula's
        some = door.with_decoder(b, b.decoder.some(positions.tolist()), len(positions))
        return replace(some, names=tuple(b.names_or_positions[j] for j in positions))
    if isinstance(b.data, da.Array):
        span = b.data[:, positions[0] : positions[-1] + 1]
        b = replace(b, data=span, shape=(b.shape[0], span.shape[1]))
        positions = positions - positions[0]
        if len(positions) == b.width:
            return replace(b, names=None, grid=None)
    if b.reader is None or isinstance(b.data, FrameReader) or hasattr(b.data, "take"):
        return replace(door.take_columns(b, positions.tolist()), grid=None)
    data = _Chosen(b.reader, positions)
    return replace(b, data=data, shape=data.shape, names=None, grid=None)
