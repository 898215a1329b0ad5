"""A scratch file without a name, which the operating system reclaims however the process ends."""

import math
import mmap
import os
import pickle
import shutil
import tempfile
import threading
import weakref
from dataclasses import dataclass
from typing import Any

_FREE_DISK = 2**30  # left to everything else


class ScratchFile:
    """It closes with its last reference, so never under a thread that is writing to it."""

    def __init__(self, folder: str) -> None:
        self._folder, self._size = folder, 0
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile(prefix="mihs-", dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def store(self, value: object) -> "Stored":
        """Write the arrays of ``value``; the rest of it stays in memory."""
        buffers: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(value, 5, buffer_callback=buffers.append)
        return Stored(self, pickled, [self._write(part.raw()) for part in buffers])

    def _write(self, data: memoryview) -> tuple[int, int]:
        if shutil.disk_usage(self._folder).free < _FREE_DISK + len(data):
            raise OSError("the scratch disk is nearly full")
        with self._lock:
            offset = self._size
            pages = math.ceil(len(data) / mmap.ALLOCATIONGRANULARITY)
            self._size += pages * mmap.ALLOCATIONGRANULARITY
        done = 0
        while done < len(data):
            done += os.pwrite(self._file.fileno(), data[done:], offset + done)
        return offset, len(data)

    def map(self, offset: int, size: int) -> bytes | mmap.mmap:
        if not size:
            return b""
        return mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_READ, offset=offset)


@dataclass(frozen=True)
class Stored:
    file: ScratchFile
    pickled: bytes
    buffers: list[tuple[int, int]]  # offset and size

    def load(self) -> Any:
        return pickle.loads(self.pickled, buffers=[self.file.map(*part) for part in self.buffers])
