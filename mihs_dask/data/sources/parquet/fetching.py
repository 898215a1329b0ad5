"""Ranges of remote files, fetched ahead of their use and several at a time."""

import io
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from mihs_dask.data.sources.files import REQUESTS_AT_ONCE, File
from mihs_dask.data.sources.readers import ReadLog

AHEAD_BYTES = 2**24
_LEAST_PIECE, _LARGEST_PIECE = 2**16, 2**21
T = TypeVar("T")


@dataclass(frozen=True)
class ByteRange:
    file: File
    start: int
    stop: int
    first_row: int  # of the table, that needs these bytes
    owner: Any = None  # what the caller wants back with them

    def fetch(self, log: ReadLog) -> bytes:
        def download(start: int, stop: int) -> bytes:
            log.files.add(self.file)
            data: bytes = self.file.fs.cat_file(self.file.path, start=start, end=stop)
            if len(data) == self.file.size:  # some web servers ignore a range
                data = data[start:stop]
            if len(data) != stop - start:
                raise OSError(f"{len(data)} of {stop - start} bytes arrived")
            return data

        if self.start == self.stop:
            return b""
        if log.downloads is None:
            return download(self.start, self.stop)
        key = self.file.path, self.file.stamp
        return log.downloads.read(key, self.start, self.stop, download)


def ahead(
    action: Callable[[ByteRange], T], ranges: Iterable[ByteRange], log: ReadLog
) -> Iterator[tuple[ByteRange, T]]:
    """The results in order. It runs ahead only for rows that the task will read."""
    pool, upcoming = ThreadPoolExecutor(REQUESTS_AT_ONCE), iter(ranges)
    running: deque[tuple[ByteRange, Future[T]]] = deque()

    def has_room_for(piece: ByteRange) -> bool:
        size = sum(other.stop - other.start for other, _ in running)
        wanted = piece.first_row < log.stop
        return wanted and size < AHEAD_BYTES and len(running) < 2 * REQUESTS_AT_ONCE

    try:
        waiting = next(upcoming, None)
        while waiting is not None or running:
            while waiting is not None and (not running or has_room_for(waiting)):
                running.append((waiting, pool.submit(action, waiting)))
                waiting = next(upcoming, None)
            piece, future = running.popleft()
            yield piece, future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_pieces(chunks: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Requests for ranges that are read side by side, in about the order of their use.

    Small neighbours are joined. Large ranges are cut, so that only a piece of each is held.
    """
    size = min(_LARGEST_PIECE, max(_LEAST_PIECE, AHEAD_BYTES // max(1, len(chunks))))
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(chunks):
        if joined and joined[-1][1] == start and stop - joined[-1][0] <= size:
            start = joined.pop()[0]
        joined.append((start, stop))
    pieces = [
        ((at - start) / (stop - start), at, min(stop, at + size))
        for start, stop in joined
        for at in range(start, stop, size)
    ]
    return [(start, stop) for _, start, stop in sorted(pieces)]


class FetchedFile(io.RawIOBase):
    """A file whose bytes arrive as pieces. Each is let go once it has been read."""

    def __init__(self, file: File, pieces: Iterator[tuple[ByteRange, bytes]], log: ReadLog) -> None:
        self._file, self._pieces, self._log = file, pieces, log
        self._position = 0
        self._held: dict[int, bytes] = {}  # by their start
        self._unread: dict[int, int] = {}

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        stop = self._file.size if size < 0 else min(self._file.size, self._position + size)
        parts = []
        while self._position < stop:
            parts.append(self._next_part(stop))
            self._position += len(parts[-1])
        return b"".join(parts)

    def _next_part(self, stop: int) -> bytes:
        start = self._piece_at(self._position)
        if start is None:  # Arrow reads a little past the chunks of some old writers
            return ByteRange(self._file, self._position, stop, 0).fetch(self._log)
        part = self._held[start][self._position - start : stop - start]
        self._unread[start] -= len(part)
        if self._unread[start] <= 0:
            del self._held[start]
        return part

    def _piece_at(self, position: int) -> int | None:
        for start, data in self._held.items():
            if start <= position < start + len(data):
                return start
        for piece, data in self._pieces:
            self._held[piece.start], self._unread[piece.start] = data, len(data)
            if piece.start <= position < piece.stop:
                return piece.start
        return None
