"""The arrays of a saved result. No size that a file claims is believed before it is checked."""

import math
import zipfile
from collections.abc import Mapping, Sequence
from typing import IO

import numpy as np
import zarr
from dask.utils import format_bytes

from mihs_dask.data.runtime.limits import total_memory
from mihs_dask.data.sources.readers import ReadLog
from mihs_dask.data.sources.zarr.reader import ZarrReader
from mihs_dask.errors import quoted
from mihs_dask.linalg.protocol import Array

_MOST_CHUNK_BYTES = 2**28  # four times the largest that Zarr chooses


def write_arrays(group: zarr.Group, arrays: Mapping[str, Array]) -> None:
    """Each gets one axis or two, so the caller stores the true shapes."""
    for name, array in arrays.items():
        flat = np.atleast_1d(array)
        if array.ndim > 2:
            flat = array.reshape(len(array), math.prod(array.shape[1:]))
        # Every chunk is written, so that a lost file cannot pass for zeros.
        group.create_array(name, data=flat, config={"write_empty_chunks": True})


def read_arrays(group: zarr.Group, shapes: Mapping[str, Sequence[int]]) -> dict[str, Array]:
    """A ValueError says what is wrong with them."""
    stored, claimed, limit = {}, 0, int(total_memory())
    for name, shape in shapes.items():
        array = group[name]
        if not isinstance(array, zarr.Array) or array.dtype.kind not in "biufc":
            raise ValueError(f"{quoted(name)} is no array of numbers")
        claimed += max(_bytes(shape, array), _bytes(array.shape, array))
        if claimed > limit:
            raise ValueError(
                f"{quoted(name)} claims {max(math.prod(shape), math.prod(array.shape)):,} entries, "
                f"and the limit for all arrays is this machine's memory, {format_bytes(limit)}"
            )
        if _bytes(array.chunks, array) > _MOST_CHUNK_BYTES:
            most = format_bytes(_MOST_CHUNK_BYTES)
            raise ValueError(f"{quoted(name)} claims chunks above the limit of {most}")
        if array.ndim not in (1, 2) or math.prod(shape) != math.prod(array.shape):
            raise ValueError(f"{quoted(name)} has shape {array.shape}, not {quoted(shape)}")
        stored[name] = array
    return {name: _values(name, array).reshape(shapes[name]) for name, array in stored.items()}


def _bytes(shape: Sequence[int], array: zarr.Array) -> int:
    """An empty axis does not excuse a huge one beside it."""
    return int(math.prod(max(1, int(size)) for size in shape) * array.dtype.itemsize)


def _values(name: str, array: zarr.Array) -> Array:
    """Chunk by chunk, so that an array which is only claimed ends at its first absent one."""
    values = np.empty(array.shape, array.dtype)
    if not values.size:
        return values
    reader, log = ZarrReader(name, array, unpack=False), ReadLog()
    rows, columns = array.chunks[0], array.chunks[-1]
    for low in range(0, len(values), rows):
        high = min(low + rows, len(values))
        for first in range(0, values[0].size, columns):
            if values.ndim == 1:
                values[low:high] = reader.read(low, high, 0, log)
            else:
                last = min(first + columns, values.shape[1])
                values[low:high, first:last] = reader.read_columns(low, high, first, last, log)
            if log.absent:
                raise ValueError(f"a chunk of {quoted(name)} is missing")
    return values


def read_archive(file: IO[bytes], only: str | None = None) -> dict[str, Array]:
    """The members of a NumPy archive, which is not compressed and holds no pickles."""
    left, arrays = file.seek(0, 2), {}
    with zipfile.ZipFile(file) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            if only not in (None, name):
                continue
            with archive.open(member) as stream:
                if np.lib.format.read_magic(stream) != (1, 0):
                    raise ValueError(f"{quoted(name)} is no array of numbers")
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                if dtype.kind not in "biufc":
                    raise ValueError(f"{quoted(name)} is no array of numbers")
                left -= math.prod(shape) * dtype.itemsize
                if left < 0:
                    raise ValueError(
                        f"{quoted(name)} claims {math.prod(shape):,} entries, and the limit is "
                        f"the size of the file"
                    )
                stream.seek(0)
                arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
    return arrays
