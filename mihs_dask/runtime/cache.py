"""Decoded blocks, kept between passes by the process that decoded them.

A cache lives as long as its ``Lease`` is referenced: by the solve on threads, by a future on a
worker. So it also goes when the client dies. Its scratch file has no name, and the operating
system reclaims it however the process ends. Any entry may be missing; the caller reads it again.
"""

import math
import mmap
import os
import pickle
import shutil
import tempfile
import threading
import time
import weakref
from dataclasses import dataclass
from typing import IO, Any

from mihs_dask.matrices.base import Matrix
from mihs_dask.runtime import limits

_FREE_DISK = 2**30  # left to everything else
# Shares of a worker's limit. At 70 % Dask spills other people's data, and at 80 % it pauses.
_FILL_UP_TO, _GIVE_BACK_FROM = 0.6, 0.68
_WATCH_SECONDS = 0.02
_caches: "weakref.WeakValueDictionary[str, BlockCache]" = weakref.WeakValueDictionary()
_registry_lock = threading.Lock()


@dataclass(frozen=True)
class CachePolicy:
    memory: float = 0.0  # bytes per process
    disk: bool = False  # what does not fit in memory goes to scratch
    keep_a: bool = False  # b and the weights are kept whenever they fit
    streams: bool = False  # the files exceed the memory, so they leave the page cache once read


@dataclass(frozen=True)
class _OnDisk:
    """Matrices whose arrays are in the scratch file."""

    pickled: bytes
    buffers: list[tuple[int, int]]  # offset and size


class BlockCache:
    def __init__(self) -> None:
        self._folder, self._limit = limits.scratch_folder(), limits.worker_limit()
        self._entries: dict[Any, Any] = {}
        self._in_memory: dict[Any, tuple[int, bool]] = {}  # the size, and whether it is mapped
        self._lock = threading.Lock()
        self.used = self.mapped = self._written = 0
        self._file: IO[bytes] | None = None
        self._disk_full = self._folder is None or not hasattr(os, "pwrite")
        self._closed = False
        if math.isfinite(self._limit):
            watch = threading.Thread(target=_watch, args=(weakref.ref(self),), daemon=True)
            watch.start()

    def get(self, key: Any) -> list[Matrix] | None:
        entry = self._entries.get(key)
        if not isinstance(entry, _OnDisk):
            return entry
        try:
            return list(pickle.loads(entry.pickled, buffers=[self._map(*b) for b in entry.buffers]))
        except (OSError, ValueError):
            self._entries.pop(key, None)
            return None

    def put(
        self, key: Any, values: list[Matrix], policy: CachePolicy, mapped: bool = False
    ) -> bool:
        """Keep all of the ``values`` or none.

        ``mapped`` ones are views of a file. Keeping them saves the page faults of each pass.
        """
        if mapped and sum(cache.mapped for cache in _live()) >= limits.most_mappings():
            return False
        size = sum(value.nbytes for value in values)
        with self._lock:
            if key in self._entries or self._closed:
                return not self._closed
            if not size or (self.used + size <= policy.memory and self._excess(_FILL_UP_TO) < 0):
                self.used, self.mapped = self.used + size, self.mapped + mapped
                self._entries[key], self._in_memory[key] = values, (size, mapped)
                return True
        if mapped or not policy.disk or self._disk_full:
            return False
        buffers: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(values, 5, buffer_callback=buffers.append)
        try:
            self._entries[key] = _OnDisk(pickled, [self._write(part.raw()) for part in buffers])
        except OSError:
            self._disk_full = True
        return key in self._entries

    def _excess(self, share: float) -> float:
        """How much the whole process holds above that share of its worker's limit."""
        return -1 if math.isinf(self._limit) else limits.resident_memory() - share * self._limit

    def give_back(self) -> None:
        """Drop blocks if the worker is near its limit, whoever brought it there."""
        excess = self._excess(_FILL_UP_TO) if self._excess(_GIVE_BACK_FROM) > 0 else 0
        with self._lock:
            while excess > 0 and self._in_memory:
                key, (size, mapped) = self._in_memory.popitem()
                self._entries.pop(key, None)
                self.used, self.mapped, excess = (
                    self.used - size,
                    self.mapped - mapped,
                    excess - size,
                )

    def _write(self, data: memoryview) -> tuple[int, int]:
        if shutil.disk_usage(self._folder or "").free < _FREE_DISK + len(data):
            raise OSError("the scratch disk is nearly full")
        with self._lock:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="mihs-", dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            file, offset = self._file, self._written
            self._written += (
                -(-len(data) // mmap.ALLOCATIONGRANULARITY) * mmap.ALLOCATIONGRANULARITY
            )
        done = 0
        while done < len(data):
            done += os.pwrite(file.fileno(), data[done:], offset + done)
        return offset, len(data)

    def _map(self, offset: int, size: int) -> Any:
        if not size or self._file is None:
            return b""
        return mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_READ, offset=offset)

    def clear(self) -> None:
        """Let go now, even if a traceback still refers to the cache."""
        self._disk_full = self._closed = True
        self._entries.clear()
        if self._file is not None:
            self._file.close()


def _watch(reference: "weakref.ref[BlockCache]") -> None:
    """It runs between passes too, and ends with its cache."""
    while (cache := reference()) is not None:
        cache.give_back()
        del cache
        time.sleep(_WATCH_SECONDS)


def _live() -> list[BlockCache]:
    with _registry_lock:
        return list(_caches.values())


def held_by_others() -> float:
    """The memory of this process that no cache would give back."""
    return limits.resident_memory() - sum(cache.used for cache in _live())


class Lease:
    def __init__(self, token: str | None = None) -> None:
        with _registry_lock:
            self.cache = None if token is None else _caches.setdefault(token, BlockCache())

    def __reduce__(self) -> tuple[Any, ...]:
        return Lease, ()  # a worker short of memory spills the lease, which frees the cache


def find_cache(token: str) -> BlockCache | None:
    with _registry_lock:
        return _caches.get(token)


def release(token: str) -> None:
    with _registry_lock:
        cache = _caches.pop(token, None)
    if cache is not None:
        cache.clear()
