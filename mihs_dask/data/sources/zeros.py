"""A column of zeros with the rows of another input: the target or the features that are absent."""

from dataclasses import replace

import dask.array as da
import numpy as np

from mihs_dask.data.sources import door, frames
from mihs_dask.data.sources.csv.reader import with_rows_counted
from mihs_dask.data.sources.libraries import pd
from mihs_dask.data.sources.readers import FrameReader, Reader, ReadLog
from mihs_dask.data.sources.source import Source
from mihs_dask.linalg.protocol import Array


class _ZeroReader(Reader):
    portable = True
    dtype = np.dtype(float)

    def __init__(self, rows: int, is_store: bool) -> None:
        self.shape, self.is_store = (rows, 1), is_store

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Array:
        return np.zeros(self.shape if axis else (high - low, 1))


def _zero_frame(frame: "pd.DataFrame | pd.Series") -> "pd.DataFrame":
    return pd.DataFrame({"zero": np.zeros(len(frame))}, frame.index)


def _zero_block(block: Array) -> Array:
    return np.zeros((block.shape[0], 1))


def zero_column(name: str, like: Source) -> Source:
    """A lazy one comes from the same graph, so that its rows line up."""
    data = like.data
    if frames.is_dask_frame(data):
        zeros = door.open_array(name, data.map_partitions(_zero_frame, meta={"zero": float}))
    elif isinstance(data, FrameReader) and frames.is_pandas(data.data):
        zeros = door.open_array(name, _zero_frame(data.data))
    elif isinstance(data, da.Array):
        first = door.with_two_axes(like).data.blocks[:, :1]
        chunks, meta = (first.chunks[0], (1,)), np.zeros((0, 0))
        zeros = door.open_array(name, first.map_blocks(_zero_block, chunks=chunks, meta=meta))
    else:
        reader = _ZeroReader(with_rows_counted(like).shape[0], data.is_store)
        zeros = Source(name, reader, reader.shape, reader.dtype)
    return replace(zeros, names=None, row_labels=like.row_labels, is_stand_in=True)
