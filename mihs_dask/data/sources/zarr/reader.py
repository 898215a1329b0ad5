"""Zarr arrays: ranges of rows or columns, with absent, damaged and rewritten chunks noticed."""

import math
import posixpath
import time
import zlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import zarr

from mihs_dask.data.sources.packing import packing_of, spelled_number
from mihs_dask.data.sources.readers import REMOTE_SECONDS_PER_BYTE, Reader, ReadLog, warn_of_chunks
from mihs_dask.data.sources.zarr import read_only, shards
from mihs_dask.data.sources.zarr.chunk_files import (
    MAPPED_FROM_BYTES,
    chunk_files,
    codec_names,
    file_stamp,
    local_folder,
)
from mihs_dask.data.sources.zarr.chunk_grid import Box, ChunkGrid, relative
from mihs_dask.data.sources.zarr.stamps import MOST_STAMPED, Stamps
from mihs_dask.data.unstable import ZARR_MERGES_RANGES, run_in_zarr
from mihs_dask.errors import InputError, redact
from mihs_dask.linalg.protocol import Array

T = TypeVar("T")
_RETRY_PAUSES = (0.1, 0.5, 2.0)
_MANY_CHUNKS, _SAMPLES = 10_000, 8


class ZarrReader(Reader):
    is_store = True

    def __init__(self, name: str, array: zarr.Array, unpack: bool = True) -> None:
        array, self.portable = read_only.read_only(array)
        self.name, self.array, self._grid = name, array, ChunkGrid(array)
        self.shape, self.chunks = tuple(array.shape), self._grid.largest
        self._fills = getattr(getattr(array, "config", None), "read_missing_chunks", True)
        # xarray takes the fill value of format 2 for the mark of a missing entry.
        marked = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs
        fill = array.metadata.fill_value if marked else None
        attrs: dict[str, object] = dict(array.attrs)
        if array.metadata.zarr_format == 2 and "_FillValue" in attrs:
            attrs["_FillValue"] = spelled_number(attrs["_FillValue"])
        self.packing = packing_of(name, attrs, array.dtype, fill) if unpack else None
        self.dtype = np.result_type(array.dtype, float) if self.packing else np.dtype(array.dtype)
        self.folder = local_folder(array)
        self.files = chunk_files(array) if self._grid.is_regular else None
        self.codecs = codec_names(array)
        self.chunk_bytes = math.prod(self.chunks) * self.dtype.itemsize
        self._place = redact(array.store_path)
        self._metadata = self._retried(lambda: read_only.metadata_stamps(array))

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
        transfer = 0.25e-9 if self.files else 0.5e-9 if self.folder else REMOTE_SECONDS_PER_BYTE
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

    def note_mapped(self, low: int, high: int, axis: int, log: ReadLog) -> None:
        assert self.files is not None
        box = self._box(low, high, axis)
        keys = [self.array.metadata.encode_chunk_key(index) for index, _ in self._grid.cells(box)]
        self._note_versions(box, {key: file_stamp(self.files.path(key)) for key in keys}, log)
        if high == self.shape[axis]:
            self._check_metadata()

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Array:
        return self._decoded(self._box(low, high, axis), axis, log)

    def read_columns(self, low: int, high: int, first: int, last: int, log: ReadLog) -> Array:
        return self._decoded((slice(low, high), *self._box(first, last, 1)[1:]), 0, log)

    def _decoded(self, box: Box, axis: int, log: ReadLog) -> Array:
        values, absent, stamps = self._stored(box)
        if box[axis].stop == self.shape[axis]:  # once a pass, since it may cost a request
            self._check_metadata()
        log.note_absent(self.name, absent)
        self._note_versions(box, stamps, log)
        return self.packing.decode(values) if self.packing else values

    def _note_versions(self, box: Box, stamps: Stamps, log: ReadLog) -> None:
        if self._grid.file_count <= MOST_STAMPED:
            for key, stamp in stamps.items():
                log.note_version(f"{self.name}: chunk {key} of {self._place}", str(stamp))
        else:
            spans = ", ".join(f"{span.start}:{span.stop}" for span in box)
            digest = zlib.crc32(str(sorted(stamps.items())).encode())
            log.note_version(f"{self.name}: a chunk in [{spans}] of {self._place}", str(digest))

    def _check_metadata(self) -> None:
        self._retried(lambda: read_only.check_metadata(self.name, self.array, self._metadata))

    def _stored(self, box: Box) -> tuple[Array, set[str], Stamps]:
        """The stored values, the keys of the absent chunks, and the stamps of all."""
        read = self._from_files if self.files else self._through_zarr
        try:
            values, absent, stamps = self._retried(lambda: read(box))
        except InputError:
            self._check_metadata()  # the chunks of an array that was written anew look damaged
            raise
        if absent:
            read_only.check_visible(self.name, self.array)
        return values, absent, stamps

    def _retried(self, read: Callable[[], T]) -> T:
        for pause in _RETRY_PAUSES:
            try:
                return read()
            except OSError:
                time.sleep(pause)
        try:
            return read()
        except OSError as error:
            tries = len(_RETRY_PAUSES) + 1
            raise OSError(f"{self.name}: reading failed {tries} times: {redact(error)}") from None

    def look_ahead(self) -> None:
        if math.prod(self.shape) < _MANY_CHUNKS * math.prod(self.chunks):
            return
        absent: set[str] = set()
        for i in range(_SAMPLES):
            corner = [(size - 1) * i // (_SAMPLES - 1) for size in self.shape]
            absent |= self._stored(tuple(slice(at, at + 1) for at in corner))[1]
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

    def _from_files(self, box: Box) -> tuple[Array, set[str], Stamps]:
        assert self.files is not None
        absent: set[str] = set()
        stamps: Stamps = {}
        cells = list(self._grid.cells(box))
        shape = tuple(s.stop - s.start for s in box)
        out = np.empty(shape if len(cells) != 1 else 0, self.files.dtype.newbyteorder("="))
        for index, part in cells:
            key = self.array.metadata.encode_chunk_key(index)
            try:
                chunk, stamps[key] = self.files.load(key)
            except ValueError as error:
                raise self._unreadable(part, error) from None
            if chunk is None:
                if not self._fills:
                    raise self._unreadable(part)
                absent.add(key)
                fill = self.array.metadata.fill_value
                chunk = np.broadcast_to(np.array(fill or 0, out.dtype), self.chunks)
            corner = [i * c for i, c in zip(index, self.chunks, strict=True)]
            values = chunk[relative(part, corner)]
            if len(cells) == 1:
                return values.astype(out.dtype, copy=False), absent, stamps
            out[relative(part, [s.start for s in box])] = values
        return out, absent, stamps

    def _select(self, array: zarr.Array, box: Box) -> Array:
        if ZARR_MERGES_RANGES or not (self._grid.is_sharded and shards.is_remote(self.array)):
            return np.asarray(array[box])
        parts: list[Box] = []
        for _, part in self._grid.files(box):
            if self._grid.covers_file(part):
                read_only.watcher(array).shards.whole.add(
                    posixpath.join(array.path, self._key(part))
                )
                parts.append(part)
            else:
                parts += [chunk for _, chunk in self._grid.cells(part)]
        awaitable = read_only.asynchronous(array, array.store)
        return np.asarray(run_in_zarr(shards.read_side_by_side(awaitable, box, parts)))

    def _through_zarr(self, box: Box) -> tuple[Array, set[str], Stamps]:
        array = read_only.watched(self.array)
        try:
            values = self._select(array, box)
        except Exception as whole:  # each codec has error classes of its own
            read_only.check_chunks(self.name, array)
            _raise_unless_decoding(whole)
            for _, part in self._grid.cells(box):
                try:
                    array[part]
                except Exception as error:
                    _raise_unless_decoding(error)
                    raise self._unreadable(part, error) from None
            raise ConnectionError(str(whole)) from None
        read_only.check_chunks(self.name, array)
        folder, seen = f"{array.path}/", read_only.watcher(array)
        stamps = {key.removeprefix(folder): stamp for key, stamp in seen.stamps.items()}
        return values, seen.absent, stamps


def _raise_unless_decoding(error: BaseException) -> None:
    """The parts of a shard are fetched together, and their errors come as a group."""
    for member in getattr(error, "exceptions", ()):
        _raise_unless_decoding(member)
    if isinstance(error, ConnectionError | InputError | MemoryError):
        raise error
