"""Zarr arrays: ranges of rows or columns, with absent and damaged chunks accounted for."""

import math
import time
from typing import Any

import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.protocol import Array
from mihs_dask.sources.chunk_files import MAPPED_FROM_BYTES, chunk_files, codec_names, local_folder
from mihs_dask.sources.chunk_grid import Box, ChunkGrid
from mihs_dask.sources.packing import packing_of
from mihs_dask.sources.read_only import check_visible, read_only, watched
from mihs_dask.sources.readers import Reader, ReadLog, warn_of_chunks
from mihs_dask.sources.stores import redact

_RETRY_PAUSES = (0.1, 0.5, 2.0)
_MANY_CHUNKS, _SAMPLES = 10_000, 8


class ZarrReader(Reader):
    is_store = True

    def __init__(self, name: str, array: Any, unpack: bool = True) -> None:
        array, self.portable = read_only(array)
        self.name, self.array, self._grid = name, array, ChunkGrid(array)
        self.shape, self.chunks = tuple(array.shape), self._grid.largest
        self._fills = getattr(getattr(array, "config", None), "read_missing_chunks", True)
        # xarray takes the fill value of format 2 for the mark of a missing entry.
        marked = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs
        fill = array.metadata.fill_value if marked else None
        self.packing = packing_of(name, dict(array.attrs), array.dtype, fill) if unpack else None
        self.dtype = np.result_type(array.dtype, float) if self.packing else np.dtype(array.dtype)
        self.folder = local_folder(array)
        self.files = chunk_files(array) if self._grid.is_regular else None
        self.codecs = codec_names(array)
        self.chunk_bytes = math.prod(self.chunks) * self.dtype.itemsize

    def __repr__(self) -> str:
        return f"<Zarr array {self.name}>"  # failed tasks are logged with their arguments

    def stripe(self, axis: int) -> int:
        return int(self.chunks[axis])

    def maps(self, axis: int) -> bool:
        raw = self.files is not None and self.files.codec is None and self.packing is None
        spans = all(self.chunks[i] >= size for i, size in enumerate(self.shape) if i != axis)
        return raw and spans and self.chunk_bytes >= MAPPED_FROM_BYTES

    def seconds_per_byte(self) -> float:
        decode = 0.0 if self.codecs == ["bytes"] else 1.0e-9
        transfer = 0.25e-9 if self.files else 0.5e-9 if self.folder else 5e-9
        per_chunk = 4e-5 if self.files else 4e-4
        return decode + transfer + per_chunk / max(1, self.chunk_bytes)

    def _box(self, low: int, high: int, axis: int) -> Box:
        whole = tuple(slice(0, n) for n in self.shape)
        return (*whole[:axis], slice(low, high), *whole[axis + 1 :])

    def forget(self, low: int, high: int, axis: int) -> None:
        for index, part in self._grid.cells(self._box(low, high, axis)):
            end = min(self.shape[axis], (index[axis] + 1) * self.chunks[axis])
            if self.files is not None and part[axis].stop == end:
                self.files.forget(self.array.metadata.encode_chunk_key(index))

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Array:
        return self._decoded(self._box(low, high, axis), log)

    def read_columns(self, low: int, high: int, first: int, last: int, log: ReadLog) -> Array:
        return self._decoded((slice(low, high), *self._box(first, last, 1)[1:]), log)

    def _decoded(self, box: Box, log: ReadLog) -> Array:
        absent: set[str] = set()
        values = self._retried(box, absent)
        log.note_absent(self.name, absent)
        return self.packing.decode(values) if self.packing else values

    def _retried(self, box: Box, absent: set[str]) -> Array:
        """The stored values. The keys of absent chunks are added to ``absent``."""
        read = self._from_files if self.files else self._through_zarr
        for pause in (*_RETRY_PAUSES, None):
            try:
                values = read(box, absent)
                break
            except OSError as error:
                if pause is None:
                    tries = len(_RETRY_PAUSES) + 1
                    message = f"{self.name}: reading failed {tries} times: {redact(error)}"
                    raise OSError(message) from None
                time.sleep(pause)
        if absent:
            check_visible(self.name, self.array)
        return values

    def look_ahead(self) -> None:
        if math.prod(self.shape) < _MANY_CHUNKS * math.prod(self.chunks):
            return
        absent: set[str] = set()
        for i in range(_SAMPLES):
            corner = [(size - 1) * i // (_SAMPLES - 1) for size in self.shape]
            self._retried(tuple(slice(at, at + 1) for at in corner), absent)
        if absent:
            warn_of_chunks(self.name, f"of {_SAMPLES} sampled chunks, {len(absent)}")

    def _key(self, part: Box) -> str:
        return str(self.array.metadata.encode_chunk_key(self._grid.file_of(part)))

    def _unreadable(self, part: Box, error: Exception | None = None) -> InputError:
        if error is None or type(error).__name__ == "ChunkNotFoundError":
            return InputError(
                f"{self.name}: chunk {self._key(part)} is absent, and Zarr's "
                f"read_missing_chunks is False. Write that chunk, or allow the fill value."
            )
        return InputError(
            f"{self.name}: chunk {self._key(part)} is truncated or cannot be decoded "
            f"({redact(error)}). Write that chunk again."
        )

    def _from_files(self, box: Box, absent: set[str]) -> Array:
        assert self.files is not None
        cells = list(self._grid.cells(box))
        shape = tuple(s.stop - s.start for s in box)
        out = np.empty(shape if len(cells) != 1 else 0, self.files.dtype.newbyteorder("="))
        for index, part in cells:
            key = self.array.metadata.encode_chunk_key(index)
            try:
                chunk = self.files.load(key)
            except ValueError as error:
                raise self._unreadable(part, error) from None
            if chunk is None:
                if not self._fills:
                    raise self._unreadable(part)
                absent.add(key)
                fill = self.array.metadata.fill_value
                chunk = np.broadcast_to(np.array(fill or 0, out.dtype), self.chunks)
            corner = [i * c for i, c in zip(index, self.chunks, strict=True)]
            values = chunk[_relative(part, corner)]
            if len(cells) == 1:
                return values.astype(out.dtype, copy=False)
            out[_relative(part, [s.start for s in box])] = values
        return out

    def _through_zarr(self, box: Box, absent: set[str]) -> Array:
        array = watched(self.array)
        try:
            values = np.asarray(array[box])
        except Exception as whole:  # each codec has error classes of its own
            _raise_unless_decoding(whole)
            for _, part in self._grid.cells(box):
                try:
                    array[part]
                except Exception as error:
                    _raise_unless_decoding(error)
                    raise self._unreadable(part, error) from None
            raise ConnectionError(str(whole)) from None
        absent |= array.store.absent
        return values


def _raise_unless_decoding(error: BaseException) -> None:
    """The parts of a shard are fetched together, and their errors come as a group."""
    for member in getattr(error, "exceptions", ()):
        _raise_unless_decoding(member)
    if isinstance(error, ConnectionError | MemoryError):
        raise error


def _relative(box: Box, origin: list[int]) -> Box:
    return tuple(slice(s.start - o, s.stop - o) for s, o in zip(box, origin, strict=True))
