"""Bytes of remote files, kept in a scratch file so that no pass fetches them again."""

import bisect
import contextlib
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from mihs_dask.data.runtime import limits
from mihs_dask.data.runtime.scratch import ScratchFile, Stored

_SHARE_OF_DISK = 0.25


@dataclass
class _Stretch:
    start: int
    stop: int
    arrived: threading.Event = field(default_factory=threading.Event)
    stored: Stored | None = None  # None if it failed to arrive, or found no room


class Downloads:
    """Threads that want the same bytes wait for one request."""

    def __init__(self, folder: str | None) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._room = _SHARE_OF_DISK * limits.free_scratch() if folder else 0.0
        self._file: ScratchFile | None = None
        self._stretches: dict[Hashable, list[_Stretch]] = defaultdict(list)  # disjoint, in order

    def read(
        self, key: Hashable, start: int, stop: int, download: Callable[[int, int], bytes]
    ) -> bytes:
        parts = []
        while start < stop:
            stretch, is_new = self._claim(key, start, stop)
            if is_new:
                parts.append(self._fill(stretch, download))
            else:
                parts.append(_kept(stretch, start, min(stop, stretch.stop), download))
            start += len(parts[-1])
        return b"".join(parts)

    def _claim(self, key: Hashable, start: int, stop: int) -> tuple[_Stretch, bool]:
        """The stretch that holds ``start``, or a new one that this thread must fill."""
        with self._lock:
            known = self._stretches[key]
            place = bisect.bisect_right(known, start, key=lambda stretch: stretch.stop)
            if place < len(known) and known[place].start <= start:
                return known[place], False
            new = _Stretch(start, min(stop, known[place].start) if place < len(known) else stop)
            if self._room > 0:
                self._room -= new.stop - new.start
                known.insert(place, new)
            return new, True

    def _fill(self, stretch: _Stretch, download: Callable[[int, int], bytes]) -> bytes:
        try:
            data = download(stretch.start, stretch.stop)
            if self._folder is not None and self._room > 0:
                with contextlib.suppress(OSError):
                    with self._lock:
                        file = self._file = self._file or ScratchFile(self._folder)
                    stretch.stored = file.store(np.frombuffer(data, np.uint8))
            return data
        finally:
            stretch.arrived.set()


def _kept(stretch: _Stretch, start: int, stop: int, download: Callable[[int, int], bytes]) -> bytes:
    stretch.arrived.wait()
    if stretch.stored is None:
        return download(start, stop)
    return bytes(stretch.stored.load()[start - stretch.start : stop - stretch.start])
