"""Decoded blocks, kept between passes by the process that decoded them.

A cache lives as long as its ``Lease`` is referenced: by the solve on threads, by a future on a
worker. So it also goes when the client dies. Its scratch file has no name, and the operating
system reclaims it however the process ends. Any entry may be missing; the caller reads it again.
"""

import mmap
import os
import pickle
import shutil
import tempfile
import threading
import weakref
from dataclasses import dataclass
from typing import IO, Any

from distributed.system import MEMORY_LIMIT

from mihs_dask.matrices.base import Matrix

_FREE_DISK = 2**30  # left to everything else
_caches: "weakref.WeakValueDictionary[str, BlockCache]" = weakref.WeakValueDictionary()
_registry_lock = threading.Lock()


@dataclass(frozen=True)
class CachePolicy:
    memory: float = 0.0  # bytes per process
    disk: bool = False  # what does not fit in memory goes to scratch
    keep_a: bool = False  # b and the weights are kept whenever they fit
    mapped_bytes: float = 0.0  # of files that one machine reads in a pass

    @property
    def streams(self) -> bool:
        """Whether those would only push one another, and all else, out of this machine's memory."""
        return self.mapped_bytes > MEMORY_LIMIT


@dataclass(frozen=True)
class _OnDisk:
    """Matrices whose arrays are in the scratch file."""

    pickled: bytes
    buffers: list[tuple[int, int]]  # offset and size


def _most_mappings() -> int:
    """Each holds a file descriptor, so take a quarter of those at most."""
    limit = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else 512
    return min(limit // 4, 8192)


class BlockCache:
    def __init__(self, folder: str | None) -> None:
        self._folder = folder or tempfile.gettempdir()
        self._entries: dict[Any, Any] = {}
        self._lock = threading.Lock()
        self._used = self._written = self._mapped = 0
        self._file: IO[bytes] | None = None
        self._disk_full = not hasattr(os, "pwrite")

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
        if mapped and self._mapped >= _most_mappings():
            return False
        size = sum(value.nbytes for value in values)
        with self._lock:
            if key in self._entries:
                return True
            if self._used + size <= policy.memory or not size:
                self._used += size
                self._mapped += mapped
                self._entries[key] = values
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

    def _write(self, data: memoryview) -> tuple[int, int]:
        if shutil.disk_usage(self._folder).free < _FREE_DISK + len(data):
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
        self._disk_full, self._used = True, 2**62
        self._entries.clear()
        if self._file is not None:
            self._file.close()


class Lease:
    def __init__(self, token: str | None = None, folder: str | None = None) -> None:
        self.cache = None
        if token is not None:
            with _registry_lock:
                self.cache = _caches.setdefault(token, BlockCache(folder))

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
