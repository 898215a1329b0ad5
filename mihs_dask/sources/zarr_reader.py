"""Zarr arrays: ranges of rows or columns, with absent and damaged chunks accounted for."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.protocol import Array
from mihs_dask.sources.chunk_files import chunk_files, codec_names, local_folder
from mihs_dask.sources.packing import packing_of
from mihs_dask.sources.read_only import check_visible, read_only, watched
from mihs_dask.sources.readers import Reader, ReadLog
from mihs_dask.sources.stores import redact

_RETRY_PAUSES = (0.1, 0.5, 2.0)
Box = tuple[slice, ...]


class ZarrReader(Reader):
    is_store = True

    def __init__(self, name: str, array: Any, unpack: bool = True) -> None:
        array, self.portable = read_only(array)
        self.name, self.array = name, array
        self.shape, self.chunks = tuple(array.shape), tuple(array.chunks)
        # xarray takes the fill value of format 2 for the mark of a missing entry.
        marked = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs
        fill = array.metadata.fill_value if marked else None
        self.packing = packing_of(name, dict(array.attrs), array.dtype, fill) if unpack else None
        self.dtype = np.result_type(array.dtype, float) if self.packing else np.dtype(array.dtype)
        self.folder, self.files = local_folder(array), chunk_files(array)
        self.codecs = codec_names(array)
        self.chunk_bytes = math.prod(self.chunks) * self.dtype.itemsize

    def __repr__(self) -> str:
        return f"<Zarr array {self.name}>"  # failed tasks are logged with their arguments

    def stripe(self, axis: int) -> int:
        return int(self.chunks[axis])

    def maps(self, axis: int) -> bool:
        raw = self.files is not None and self.files.codec is None and self.packing is None
        spans = all(self.chunks[i] >= size for i, size in enumerate(self.shape) if i != axis)
        return raw and spans and self.chunk_bytes >= 2**19

    def seconds_per_byte(self) -> float:
        decode = 0.0 if self.codecs == ["bytes"] else 1.0e-9
        transfer = 0.25e-9 if self.files else 0.5e-9 if self.folder else 5e-9
        per_chunk = 4e-5 if self.files else 4e-4
        return decode + transfer + per_chunk / max(1, self.chunk_bytes)

    def _box(self, low: int, high: int, axis: int) -> Box:
        whole = tuple(slice(0, n) for n in self.shape)
        return (*whole[:axis], slice(low, high), *whole[axis + 1 :])

    def forget(self, low: int, high: int, axis: int) -> None:
        for index, part in self._cells(self._box(low, high, axis)):
            end = min(self.shape[axis], (index[axis] + 1) * self.chunks[axis])
            if self.files is not None and part[axis].stop == end:
                self.files.forget(self.array.metadata.encode_chunk_key(index))

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Array:
        box, known = self._box(low, high, axis), len(log.absent)
        for pause in (*_RETRY_PAUSES, None):
            try:
                values = self._from_files(box, log) if self.files else self._through_zarr(box, log)
                break
            except OSError as error:
                if pause is None:
                    tries = len(_RETRY_PAUSES) + 1
                    message = f"{self.name}: reading failed {tries} times: {redact(error)}"
                    raise OSError(message) from None
                time.sleep(pause)
        if len(log.absent) > known:
            check_visible(self.name, self.array)
        return self.packing.decode(values) if self.packing else values

    def _cells(self, box: Box) -> Iterator[tuple[tuple[int, ...], Box]]:
        """The chunks that meet ``box``, each with its part of the box."""
        spans = [
            [
                (i, slice(max(s.start, i * c), min(s.stop, i * c + c)))
                for i in range(s.start // c, -(-s.stop // c))
            ]
            for s, c in zip(box, self.chunks, strict=True)
        ]
        for cell in itertools.product(*spans):
            yield tuple(i for i, _ in cell), tuple(part for _, part in cell)

    def _damaged(self, index: tuple[int, ...], error: Exception) -> InputError:
        shape = self.array.shards or self.chunks
        outer = tuple(i * c // s for i, c, s in zip(index, self.chunks, shape, strict=True))
        key = self.array.metadata.encode_chunk_key(outer)
        return InputError(
            f"{self.name}: chunk {key} is truncated or cannot be decoded ({redact(error)}). "
            f"Write that chunk again."
        )

    def _from_files(self, box: Box, log: ReadLog) -> Array:
        assert self.files is not None
        cells = list(self._cells(box))
        shape = tuple(s.stop - s.start for s in box)
        out = np.empty(shape if len(cells) != 1 else 0, self.files.dtype.newbyteorder("="))
        for index, part in cells:
            key = self.array.metadata.encode_chunk_key(index)
            try:
                chunk = self.files.load(key)
            except ValueError as error:
                raise self._damaged(index, error) from None
            if chunk is None:
                log.absent.add((self.name, key))
                fill = self.array.metadata.fill_value
                chunk = np.broadcast_to(np.array(fill or 0, out.dtype), self.chunks)
            corner = [i * c for i, c in zip(index, self.chunks, strict=True)]
            values = chunk[_relative(part, corner)]
            if len(cells) == 1:
                return values.astype(out.dtype, copy=False)
            out[_relative(part, [s.start for s in box])] = values
        return out

    def _through_zarr(self, box: Box, log: ReadLog) -> Array:
        array = watched(self.array)
        try:
            values = np.asarray(array[box])
        except (ConnectionError, MemoryError):
            raise
        except Exception as whole:  # each codec has error classes of its own
            for index, part in self._cells(box):
                try:
                    array[part]
                except (ConnectionError, MemoryError):
                    raise
                except Exception as error:
                    raise self._damaged(index, error) from None
            raise ConnectionError(str(whole)) from None
        log.absent.update((self.name, key) for key in array.store.absent)
        return values


def _relative(box: Box, origin: list[int]) -> Box:
    return tuple(slice(s.start - o, s.stop - o) for s, o in zip(box, origin, strict=True))
