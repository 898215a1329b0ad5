"""Zarr arrays that can only be read, here and on workers, and that notice absent chunks."""

import contextlib
import copy
import io
import operator
import pickle
import zipfile
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from mihs_dask.errors import ClusterError
from mihs_dask.sources.chunk_files import check_blosc, codec_names
from mihs_dask.sources.readers import warn_absent
from mihs_dask.sources.stores import redact
from mihs_dask.unstable import ReadsThroughGet, ReopenedForReading


def _swapped(value: Any, kinds: Any, change: Callable[[Any], Any]) -> tuple[Any, list[Any] | None]:
    """``value`` with ``change`` applied to the objects of these kinds inside any wrappers.

    It is a copy if any did change. With it come the changed objects, or None if it cannot be
    pickled, which is how they are found.
    """
    parts: list[Any] = []

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, kinds | np.ndarray):  # arrays are shared, not copied
                return None
            parts.append(part)
            return len(parts) - 1

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return changed[position]

    try:
        Packer(buffer := io.BytesIO()).dump(value)
    except Exception:  # an object may refuse with any error
        return value, None
    changed = [change(part) if isinstance(part, kinds) else part for part in parts]
    if any(map(operator.is_not, parts, changed)):
        value = Unpacker(io.BytesIO(buffer.getvalue())).load()
    return value, [part for part in changed if not isinstance(part, np.ndarray)]


class _Archive(ReopenedForReading):
    def __str__(self) -> str:
        return str(self.path)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Archive, (self.path,)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            return await super().get(key, prototype, byte_range)
        except zipfile.BadZipFile:
            if zipfile.is_zipfile(self.path):  # one member is damaged
                raise
            raise FileNotFoundError(self.path) from None


def _safe(store: Any) -> Any:
    if isinstance(store, ZipStore) and store.path is not None:
        return _Archive(store.path.absolute(), store)
    if isinstance(store, LocalStore) and not store.root.is_absolute():
        store = copy.copy(store)
        store.root = store.root.absolute()  # workers have other working directories
    return store


def _is_private(store: Any) -> bool:
    """Whether other processes cannot see it. A zip file is whole only once it is closed."""
    if isinstance(store, _Archive):
        return store.is_being_written
    if isinstance(store, FsspecStore):
        return "memory" in np.atleast_1d(store.fs.protocol)
    return isinstance(store, MemoryStore | ZipStore)


def on_store(array: Any, store: Any) -> Any:
    config = getattr(array, "config", None)  # from Zarr 3.1.6
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path), config))


def read_only(array: Any) -> tuple[Any, bool]:
    """``array`` in a form that is safe to send, and whether workers can then read it."""
    store, found = _swapped(array.store, ZipStore | LocalStore | FsspecStore | MemoryStore, _safe)
    return on_store(array, store), found is not None and not any(map(_is_private, found))


class WatchedStore(ReadsThroughGet):
    """Notes absent keys, and tells a failed transfer from a failed decoding."""

    read_only = True

    def __init__(self, store: Any, blosc: bool = False) -> None:
        super().__init__(store)
        self.blosc = blosc
        self.absent: set[str] = set()

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            data = await super().get(key, prototype, byte_range)
        except FileNotFoundError:
            data = None
        except Exception as error:  # each backend has error classes of its own
            raise ConnectionError(f"{key}: {type(error).__name__}: {error}") from None
        if data is None:
            self.absent.add(key)
        elif not len(data):
            raise ValueError("it is empty")  # zarr would take an empty shard for an absent one
        elif self.blosc:
            check_blosc(data.as_numpy_array().data)
        return data


def watched(array: Any) -> Any:
    return on_store(array, WatchedStore(array.store, blosc=codec_names(array)[-1] == "blosc"))


def check_visible(name: str, array: Any) -> None:
    """Refuse a store that cannot be reached, all of whose chunks would read as the fill value."""
    inner = array.store.inner if isinstance(array.store, WatchedStore) else array.store
    store, version = WatchedStore(inner), array.metadata.zarr_format
    with contextlib.suppress(FileNotFoundError, zarr.errors.NodeNotFoundError, zipfile.BadZipFile):
        zarr.open_array(StorePath(store, array.path), mode="r", zarr_format=version)
        return
    # Raised outside the handler, since Zarr's error would not survive the way back from a worker.
    raise ClusterError(
        f"{name}: the store {redact(inner)} is gone, or a worker cannot see it. "
        f"Put it on a file system that all workers share, or in an object store."
    )


class WatchedSlices:
    """Stands in for the object that a lazy array slices, such as xarray's view of a store."""

    def __init__(self, name: str, inner: Any) -> None:
        self.name, self.shape, self.dtype, self.ndim = name, inner.shape, inner.dtype, inner.ndim
        self.inner, found = _swapped(inner, zarr.Array, lambda array: watched(read_only(array)[0]))
        self.arrays = found or []

    def __getitem__(self, key: Any) -> Any:
        values = np.asarray(self.inner[key])
        for array in self.arrays:
            absent, array.store.absent = array.store.absent, set()
            if absent:
                check_visible(self.name, array)
                warn_absent({(self.name, key) for key in absent})
        return values
