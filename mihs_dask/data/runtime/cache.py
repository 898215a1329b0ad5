"""Decoded blocks, kept between passes by the process that decoded them.

A cache lives as long as its ``Lease`` is referenced: by the solve on threads, by a future on a
worker. So it also goes when the client dies. Any entry may be missing; the caller reads it again.
"""

import math
import os
import threading
import time
import weakref
from collections.abc import Hashable
from dataclasses import dataclass

from mihs_dask.data.runtime import limits
from mihs_dask.data.runtime.downloads import Downloads
from mihs_dask.data.runtime.scratch import ScratchFile, Stored
from mihs_dask.linalg.matrices.base import Matrix

# Shares of a worker's limit. At 70 % Dask spills other people's data, and at 80 % it pauses.
_FILL_UP_TO, _GIVE_BACK_FROM = 0.6, 0.68
_WATCH_SECONDS = 0.02
_leases: "weakref.WeakValueDictionary[str, Lease]" = weakref.WeakValueDictionary()
_registry_lock = threading.Lock()

# No child may start with the lock held by a thread that it lacks.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_registry_lock.acquire,
        after_in_parent=_registry_lock.release,
        after_in_child=_registry_lock.release,
    )


@dataclass(frozen=True)
class CachePolicy:
    memory: float = 0.0  # bytes per process
    disk: bool = False  # what does not fit in memory goes to scratch
    keep_a: bool = False  # b and the weights are kept whenever they fit
    streams: bool = False  # the files exceed the memory, so they leave the page cache once read


class BlockCache:
    def __init__(self) -> None:
        self._folder, self._limit = limits.scratch_folder(), limits.worker_limit()
        self._entries: dict[Hashable, list[Matrix] | Stored] = {}
        self._in_memory: dict[Hashable, tuple[int, bool]] = {}  # the size, and whether it is mapped
        self._lock = threading.Lock()
        self.used = self.mapped = 0
        self._file: ScratchFile | None = None
        self._disk_full = not hasattr(os, "pwrite")
        self._closed = False
        self.downloads: Downloads | None = Downloads(None if self._disk_full else self._folder)
        if math.isfinite(self._limit):
            threading.Thread(target=self._watch, daemon=True).start()

    def get(self, key: Hashable) -> list[Matrix] | None:
        entry = self._entries.get(key)
        if not isinstance(entry, Stored):
            return entry
        try:
            return list(entry.load())
        except (OSError, ValueError):
            self._entries.pop(key, None)
            return None

    def put(
        self, key: Hashable, values: list[Matrix], policy: CachePolicy, mapped: bool = False
    ) -> bool:
        """Keep all of the ``values`` or none.

        ``mapped`` ones are views of a file. Keeping them saves the page faults of each pass.
        """
        if mapped and sum(cache.mapped for cache in live_caches()) >= limits.most_mappings():
            return False
        size = sum(value.nbytes for value in values)
        with self._lock:
            if key in self._entries or self._closed:
                return not self._closed
            if not size or (self.used + size <= policy.memory and self._excess(_FILL_UP_TO) < 0):
                self.used += size
                self.mapped += mapped
                self._entries[key], self._in_memory[key] = values, (size, mapped)
                return True
        if mapped or not policy.disk or self._folder is None or self._disk_full:
            return False
        try:
            with self._lock:
                file = self._file = self._file or ScratchFile(self._folder)
            self._entries[key] = file.store(values)
        except OSError:
            self._disk_full = True
        if self._closed:  # while this thread was writing
            self.clear()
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
                self.used -= size
                self.mapped -= mapped
                excess -= size

    def _watch(self) -> None:
        """It runs between passes too."""
        while not self._closed:
            self.give_back()
            time.sleep(_WATCH_SECONDS)

    def clear(self) -> None:
        """It takes no lock, since the garbage collector may call it in a thread that holds one."""
        self._closed, self._file, self.downloads = True, None, None
        self._entries.clear()


class Lease:
    """Its end empties the cache, which the traceback of a failed task may still refer to."""

    def __init__(self) -> None:
        self.cache = BlockCache()
        weakref.finalize(self, self.cache.clear)

    def __reduce__(self) -> tuple[object, ...]:
        return tuple, ()  # a worker short of memory spills the lease, which frees the cache


def take_lease(token: str) -> Lease:
    with _registry_lock:
        lease = _leases[token] = _leases.get(token) or Lease()
    return lease


def find_cache(token: str) -> BlockCache | None:
    with _registry_lock:
        lease = _leases.get(token)
    return None if lease is None else lease.cache


def find_downloads(token: str) -> Downloads | None:
    cache = find_cache(token)
    return None if cache is None else cache.downloads


def release(token: str) -> None:
    with _registry_lock:
        lease = _leases.pop(token, None)
    if lease is not None:
        lease.cache.clear()


def live_caches() -> list[BlockCache]:
    with _registry_lock:
        return [lease.cache for lease in _leases.values()]


def held_by_others() -> float:
    """The memory of this process that no cache would give back."""
    return limits.resident_memory() - sum(cache.used for cache in live_caches())
