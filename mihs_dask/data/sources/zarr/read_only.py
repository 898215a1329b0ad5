"""Zarr arrays that can only be read, here and on workers, and that notice what chunks they get."""

import asyncio
import contextlib
import copy
import io
import operator
import pickle
import posixpath
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import dask.array as da
import numpy as np
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from mihs_dask.data.sources.files import changed, has_protocol
from mihs_dask.data.sources.readers import warn_absent
from mihs_dask.data.sources.s3_store import S3Store, is_on_s3
from mihs_dask.data.sources.zarr.chunk_files import check_blosc, codec_names, file_stamp
from mihs_dask.data.sources.zarr.shards import ShardRequests
from mihs_dask.data.sources.zarr.stamps import Stamps, get_stamped, listed_stamps
from mihs_dask.data.unstable import (
    ReadsThroughGet,
    ReopenedForReading,
    in_this_process,
    originals,
    run_in_zarr,
    with_originals,
)
from mihs_dask.errors import ClusterError, InputError, redact
from mihs_dask.linalg.protocol import Array

_METADATA_KEYS = {2: (".zarray", ".zattrs"), 3: ("zarr.json",)}

T = TypeVar("T")


def _swapped(value: T, kinds: Any, change: Callable[[Any], object]) -> tuple[T, list[Any] | None]:
    """``value`` with ``change`` applied to the objects of these kinds inside any wrappers.

    It is a copy if any did change. With it come the changed objects, or None if it cannot be
    pickled, which is how they are found.
    """
    parts: list[object] = []

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            if not isinstance(part, kinds | np.ndarray):  # arrays are shared, not copied
                return None
            parts.append(part)
            return len(parts) - 1

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, position: int) -> object:
            return swapped[position]

    try:
        Packer(buffer := io.BytesIO()).dump(value)
    except Exception:  # an object may refuse with any error
        return value, None
    swapped = [change(part) if isinstance(part, kinds) else part for part in parts]
    if any(map(operator.is_not, parts, swapped)):
        value = Unpacker(io.BytesIO(buffer.getvalue())).load()
    return value, [part for part in swapped if not isinstance(part, np.ndarray)]


class _Archive(ReopenedForReading):
    def __init__(self, path: Path, opened: ZipStore | None = None) -> None:
        super().__init__(path, opened)
        self._stamp = None if self.is_being_written else file_stamp(path)

    def __str__(self) -> str:
        return str(self.path)

    def __reduce__(self) -> tuple[object, ...]:
        return _Archive, (self.path,), {"_stamp": self._stamp}

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            return await super().get(key, prototype, byte_range)
        except zipfile.BadZipFile:
            if zipfile.is_zipfile(self.path):  # one member is damaged
                raise
            raise FileNotFoundError(self.path) from None
        finally:
            if self._stamp is not None and file_stamp(self.path) not in (self._stamp, None):
                raise changed(f"The file {self.path}") from None


def _safe(store: Store) -> Store:
    if isinstance(store, ZipStore) and store.path is not None:
        return _Archive(store.path.absolute(), store)
    if isinstance(store, LocalStore) and not store.root.is_absolute():
        store = copy.copy(store)
        store.root = store.root.absolute()  # workers have other working directories
    if type(store) is FsspecStore:
        kind = S3Store if is_on_s3(store) else FsspecStore
        fs = in_this_process(store.fs)
        if kind is S3Store or fs is not store.fs:
            return kind(fs, True, store.path, store.allowed_exceptions)
    return store


def _is_private(store: Store) -> bool:
    """Whether other processes cannot see it. A zip file is whole only once it is closed."""
    if isinstance(store, _Archive):
        return store.is_being_written
    if isinstance(store, FsspecStore):
        return has_protocol(store.fs, "memory")
    return isinstance(store, MemoryStore | ZipStore)


def asynchronous(array: zarr.Array, store: Store) -> zarr.AsyncArray:
    config = getattr(array, "config", None)  # from Zarr 3.1.6
    return zarr.AsyncArray(array.metadata, StorePath(store, array.path), config)


def on_store(array: zarr.Array, store: Store) -> zarr.Array:
    return zarr.Array(asynchronous(array, store))


def read_only(array: zarr.Array) -> tuple[zarr.Array, bool]:
    """``array`` in a form that is safe to send, and whether workers can then read it."""
    store, found = _swapped(array.store, ZipStore | LocalStore | FsspecStore | MemoryStore, _safe)
    return on_store(array, store), found is not None and not any(map(_is_private, found))


class WatchedStore(ReadsThroughGet):
    """Notes absent and rewritten keys, and tells a failed transfer from a failed decoding."""

    read_only = True

    def __init__(self, store: Store, blosc: bool = False) -> None:
        super().__init__(store)
        self.blosc = blosc
        self.absent: set[str] = set()
        self.stamps: Stamps = {}  # the first that was seen of each key
        self.rewritten: str | None = None  # a key that has since shown another
        self.shards = ShardRequests()

    async def fetch(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None
    ) -> Buffer | None:
        try:
            data, stamps = await get_stamped(self.inner, key, prototype, byte_range)
        except InputError:
            raise
        except Exception as error:  # each backend has error classes of its own
            raise ConnectionError(f"{key}: {type(error).__name__}: {error}") from None
        for part, stamp in stamps:
            if self.stamps.setdefault(part, stamp) != stamp:
                self.rewritten = key
        return data

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        data = await self.shards.get(key, byte_range, partial(self.fetch, key, prototype))
        if data is None:
            self.absent.add(key)
        elif not len(data):
            raise ValueError("it is empty")  # zarr would take an empty shard for an absent one
        elif self.blosc:
            check_blosc(data.as_numpy_array().data)
        return data


def watched(array: zarr.Array) -> zarr.Array:
    return on_store(array, WatchedStore(array.store, blosc=codec_names(array)[-1] == "blosc"))


def watcher(array: zarr.Array) -> WatchedStore:
    """The store of an array that `watched` has made."""
    assert isinstance(array.store, WatchedStore)
    return array.store


def _unwatched(array: zarr.Array) -> Store:
    return array.store.inner if isinstance(array.store, WatchedStore) else array.store


def check_visible(name: str, array: zarr.Array) -> None:
    """Refuse a store that cannot be reached, all of whose chunks would read as the fill value."""
    inner = _unwatched(array)
    store, version = WatchedStore(inner), array.metadata.zarr_format
    with contextlib.suppress(FileNotFoundError, zarr.errors.NodeNotFoundError, zipfile.BadZipFile):
        zarr.open_array(StorePath(store, array.path), mode="r", zarr_format=version)
        return
    # Raised outside the handler, since Zarr's error would not survive the way back from a worker.
    raise ClusterError(
        f"{name}: the store {redact(inner)} is gone, or a worker cannot see it. "
        f"Put it on a file system that all workers share, or in an object store."
    )


def metadata_stamps(array: zarr.Array) -> Stamps:
    """Checksums of the documents that describe ``array``, as the store has them now."""
    store, keys = WatchedStore(_unwatched(array)), _METADATA_KEYS[array.metadata.zarr_format]

    async def checksum(key: str) -> str | None:
        data = await store.fetch(posixpath.join(array.path, key), default_buffer_prototype(), None)
        return None if data is None else str(zlib.crc32(data.to_bytes()))

    async def checksums() -> Stamps:
        return dict(zip(keys, await asyncio.gather(*map(checksum, keys)), strict=True))

    return run_in_zarr(checksums())


def check_metadata(name: str, array: zarr.Array, opened: Stamps) -> None:
    for key, stamp in metadata_stamps(array).items():
        if stamp != opened[key]:
            if stamp is None:
                check_visible(name, array)
            raise changed(f"{name}: the metadata ({key})")


def check_chunks(name: str, array: zarr.Array) -> None:
    """Refuse what was read of a watched array, if one of its keys has shown two versions."""
    if (key := watcher(array).rewritten) is not None:
        check_visible(name, array)
        raise changed(f"{name}: chunk {key.removeprefix(f'{array.path}/')}")


def _watched_from_now(array: zarr.Array) -> zarr.Array:
    """The tasks of a graph report no stamps, so they take along those to compare with."""
    array = read_only(array)[0]
    found = watched(array)
    watcher(found).stamps = listed_stamps(array)
    return found


class WatchedSlices:
    """Stands in for the object that a lazy array slices, such as xarray's view of a store."""

    def __init__(self, name: str, inner: Any) -> None:
        self.name, self.shape, self.dtype, self.ndim = name, inner.shape, inner.dtype, inner.ndim
        self.inner, found = _swapped(inner, zarr.Array, _watched_from_now)
        self.arrays = found or []
        self._metadata = [metadata_stamps(array) for array in self.arrays]

    def _reaches_the_end(self, key: object) -> bool:
        spans = zip(key if isinstance(key, tuple) else (key,), self.shape, strict=False)
        return all(span.indices(n)[1] == n for span, n in spans if isinstance(span, slice))

    def __getitem__(self, key: object) -> Array:
        try:
            values = np.asarray(self.inner[key])
        finally:  # a rewritten store may also be why the read failed
            for array, opened in zip(self.arrays, self._metadata, strict=True):
                if self._reaches_the_end(key):  # once a pass
                    check_metadata(self.name, array, opened)
                check_chunks(self.name, array)
        for array in self.arrays:
            absent, array.store.absent = array.store.absent, set()
            if absent:
                check_visible(self.name, array)
                warn_absent({(self.name, key) for key in absent})
        return values


def watched_graph(name: str, array: da.Array) -> da.Array:
    """The same array, with the Zarr stores in its graph read-only and watched."""
    given = {k: v for k, v in originals(array).items() if not isinstance(v, WatchedSlices)}
    slices = {key: WatchedSlices(name, value) for key, value in given.items()}
    watching = {key: value for key, value in slices.items() if value.arrays}
    return with_originals(array, watching) if watching else array
