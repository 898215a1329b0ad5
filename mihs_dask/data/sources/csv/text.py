"""The text of a file as UTF-8, from any offset, however it is compressed or encoded."""

import codecs
import contextlib
import functools
import gzip
import lzma
import struct
import threading
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import IO

from mihs_dask.data.sources.files import File, is_web
from mihs_dask.errors import ClusterError, InputError, printable

PACKINGS = (".gz", ".zip")
_CHUNK_BYTES, _PACKED_CHUNK_BYTES, _REQUEST_BYTES = 2**18, 2**16, 2**22
_BOOKMARK_SPACING, _MOST_BOOKMARKS = 2**22, 256  # each holds about 40 kB
_GZIP_WINDOW, _GZIP_HEADER = 31, gzip.compress(b"", mtime=0)[:10]
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


@dataclass(frozen=True)
class _Bookmark:
    """All that is needed to go on from the middle of a compressed or encoded file."""

    offset: int = 0  # in the text
    stored_offset: int = 0
    inflater: "zlib._Decompress | None" = None  # of zlib; None between the members of a gzip file
    decoder_state: tuple[bytes, int] | None = None


class _Bookmarks:
    """Those that one process has left in a file, so that it decompresses the file's start once."""

    def __init__(self) -> None:
        self._marks, self._spacing = [_Bookmark()], _BOOKMARK_SPACING
        self._lock = threading.Lock()

    def before(self, offset: int) -> _Bookmark:
        return next(mark for mark in reversed(self._marks) if mark.offset <= offset)

    def offer(self, mark: _Bookmark) -> None:
        with self._lock:
            if mark.offset >= self._marks[-1].offset + self._spacing:
                self._marks = [*self._marks, mark]
            if len(self._marks) > _MOST_BOOKMARKS:
                self._marks, self._spacing = self._marks[::2], 2 * self._spacing


@functools.lru_cache(maxsize=4)
def _bookmarks(token: str) -> _Bookmarks:
    return _Bookmarks()


@dataclass(frozen=True)
class FileText:
    """A byte that does not decode is harmless in a column left out, and refused in others."""

    file: File
    encoding: str = "utf-8"
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def is_plain(self) -> bool:
        """Whether an offset in the text is one in the file."""
        return self.encoding == "utf-8" and not self.file.path.lower().endswith(PACKINGS)

    @contextlib.contextmanager
    def unchanged(self) -> Iterator[None]:
        """For whatever reads the text. If the file has changed, that explains any other error."""
        try:
            yield
        except FileNotFoundError:
            raise ClusterError(
                f"The file {self.file} is gone, or a worker cannot see it."
            ) from None
        except (InputError, OSError):
            self.file.check_unchanged()
            raise
        self.file.check_unchanged()

    def chunks(self, offset: int = 0) -> Iterator[bytes]:
        """From that offset to the end."""
        with self._open() as stored:
            if self.is_plain:
                if offset:  # a server may not allow it
                    stored.seek(offset)
                yield from iter(lambda: stored.read(_CHUNK_BYTES), b"")
                return
            try:
                for start, chunk in self._decoded(stored, _bookmarks(self.token).before(offset)):
                    if chunk := chunk[max(0, offset - start) :]:
                        yield chunk
            except _DAMAGE as error:
                raise InputError(f"{self.file} cannot be read: {printable(error)}.") from None

    def _open(self) -> IO[bytes]:
        fs, path = self.file.fs, self.file.path
        fs.invalidate_cache(path)  # a worker may remember an earlier size
        if is_web(path) and self.file.size > 1:
            try:
                with fs.open(path, "rb", cache_type="none") as probe:
                    probe.seek(1)
                    probe.read(1)
            except ValueError:  # the server sends only whole files
                return fs.open(path, "rb", cache_type="all")
        return fs.open(path, "rb", block_size=_REQUEST_BYTES)

    def _decoded(self, stored: IO[bytes], mark: _Bookmark) -> Iterator[tuple[int, bytes]]:
        """Chunks of the text from that bookmark on, each with its offset."""
        read, is_gzip = self._content(stored, mark.stored_offset)
        offset, stored_offset = mark.offset, mark.stored_offset
        inflater = mark.inflater and mark.inflater.copy()
        decoder = codecs.getincrementaldecoder(self.encoding)("replace")
        if mark.decoder_state:
            decoder.setstate(mark.decoder_state)
        while data := read():
            stored_offset += len(data)
            while data:
                chunk, data, inflater = _inflate(data, inflater) if is_gzip else (data, b"", None)
                if self.encoding != "utf-8":
                    chunk = decoder.decode(chunk).encode(errors="replace")
                yield offset, chunk
                offset += len(chunk)
            mark = _Bookmark(
                offset, stored_offset, inflater and inflater.copy(), decoder.getstate()
            )
            _bookmarks(self.token).offer(mark)
        if inflater is not None:
            raise EOFError("it ends in the middle of its compressed data")
        yield offset, decoder.decode(b"", final=True).encode()

    def _content(self, stored: IO[bytes], offset: int) -> tuple[Callable[[], bytes], bool]:
        """What reads on from that offset, and whether it gives gzip data."""
        name = self.file.path.lower()
        if name.endswith(".zip"):
            archive = zipfile.ZipFile(stored)
            member = self._only_member(archive)
            opened = archive.open(member)  # it checks the header, and leaves `stored` behind it
            if member.compress_type == zipfile.ZIP_DEFLATED:
                return functools.partial(next, _as_gzip(stored, member, offset), b""), True
            stored = opened
        if offset:
            stored.seek(offset)
        return functools.partial(stored.read, _PACKED_CHUNK_BYTES), name.endswith(".gz")

    def _only_member(self, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
        members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
        if len(members) != 1:
            raise InputError(
                f"{self.file} holds {len(members)} files. Unpack it, and give the one to read."
            )
        if members[0].flag_bits & 1:
            raise InputError(f"{self.file} is encrypted. Unpack it, and give the file to read.")
        return members[0]


def _inflate(
    data: bytes, inflater: "zlib._Decompress | None"
) -> tuple[bytes, bytes, "zlib._Decompress | None"]:
    """A chunk of text, the data that is left, and the inflater to go on with."""
    if inflater is None:
        data = data.lstrip(b"\0")  # a member may be padded
        if not data:
            return b"", b"", None
        inflater = zlib.decompressobj(_GZIP_WINDOW)
    chunk = inflater.decompress(data, _CHUNK_BYTES)
    if inflater.eof:
        return chunk, inflater.unused_data, None
    return chunk, inflater.unconsumed_tail, inflater


def _as_gzip(stored: IO[bytes], member: zipfile.ZipInfo, offset: int) -> Iterator[bytes]:
    """A zip member in gzip's frame, from an offset in that. `zipfile` cannot resume a read."""
    done = max(0, offset - len(_GZIP_HEADER))
    if not offset:
        yield _GZIP_HEADER
    stored.seek(stored.tell() + done)
    for start in range(done, member.compress_size, _PACKED_CHUNK_BYTES):
        yield stored.read(min(_PACKED_CHUNK_BYTES, member.compress_size - start))
    if done <= member.compress_size:
        yield struct.pack("<II", member.CRC, member.file_size % 2**32)


class Cursor:
    """Reads a text forwards."""

    def __init__(self, text: FileText, offset: int = 0) -> None:
        self.offset = offset
        self._chunks, self._held = text.chunks(offset), b""

    def peek(self, count: int) -> bytes:
        """The next bytes; fewer than ``count`` only at the end."""
        chunks, size = [self._held], len(self._held)
        while size < count and (chunk := next(self._chunks, b"")):
            chunks.append(chunk)
            size += len(chunk)
        self._held = b"".join(chunks)
        return self._held[:count]

    def advance(self, count: int) -> None:
        """Past bytes that were peeked at."""
        self.offset, self._held = self.offset + count, self._held[count:]
