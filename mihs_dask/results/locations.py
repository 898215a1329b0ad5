"""Where a result is written: a local path, or a URL whose credentials stay out of messages."""

import contextlib
import os
import posixpath
import re
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import fsspec
from fsspec.implementations.local import LocalFileSystem

from mihs_dask.data.sources.stores import StorageOptions, is_url
from mihs_dask.errors import InputError, printable, redact, require

# What file managers, notebooks and network file systems leave in a folder unasked.
_LITTER = re.compile(
    r"\.DS_Store|\._.*|\.localized|\.AppleDouble|Icon\r|(eh)?thumbs\.db|desktop\.ini|\.directory"
    r"|\.ipynb_checkpoints|\.nfs[0-9a-f]+|\.fuse_hidden[0-9a-f]+|@eaDir|.*_\$folder\$",
    re.IGNORECASE,
)
_SECRET_OPTION = re.compile("key|secret|token|pass|credential|auth|connection", re.IGNORECASE)


def local_path(location: str | os.PathLike[str]) -> Path | None:
    """The absolute path, with its links unresolved; None if it is on another file system."""
    text = os.fspath(location)
    if text.startswith(("file://", "local://")):
        return Path(fsspec.core.strip_protocol(text))
    return None if is_url(text) else Path(text).expanduser().absolute()


def _secrets(options: Mapping[str, object], secret: bool = False) -> Iterator[str]:
    for name, value in options.items():
        hidden = secret or bool(_SECRET_OPTION.search(str(name)))
        if isinstance(value, Mapping):
            yield from _secrets(value, hidden)
        elif hidden and isinstance(value, str) and value.strip():
            yield value.strip()


class Location:
    """A file or a folder. As text, it is fit for a message."""

    def __init__(self, given: str | os.PathLike[str], storage_options: StorageOptions = None):
        if not isinstance(given, str | os.PathLike) or not os.fspath(given):
            raise InputError("The location is no path or URL. Give one, such as 'fit.zarr'.")
        if not isinstance(storage_options, Mapping | None):
            raise InputError("storage_options must be a dict of fsspec's options.")
        self.given, self.storage_options = os.fspath(given), storage_options
        path = local_path(given)
        self.local = None if path is None else Path(os.path.realpath(path))
        if self.local is not None:
            self.fs, self.path = LocalFileSystem(), self.local.as_posix()
            return
        if self.given.startswith("s3://"):
            require("s3fs", "s3", "S3")
        with self.reporting("opened"):
            self.fs, path_there = fsspec.url_to_fs(self.given, **storage_options or {})
        self.path = path_there.rstrip("/")

    def __repr__(self) -> str:
        return printable(redact(self.given), 300)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.given.rstrip('/')}/{name}", self.storage_options)

    def _without_secrets(self, text: object) -> str:
        shown = redact(text)
        for secret in _secrets(self.storage_options or {}):
            shown = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "…", shown)
        return shown

    @contextlib.contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        """Turn the errors of a remote file system into ours, without credentials."""
        try:
            yield
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # a backend may raise anything
            if self.local is not None:
                raise
            if isinstance(error, InputError):
                raise InputError(self._without_secrets(error)) from None
            cause = self._without_secrets(f"{type(error).__name__}: {error}")
            raise InputError(f"{self} cannot be {action} ({cause}).") from None

    def kind(self) -> str | None:
        """What is there now: "file", "directory", or None."""
        with self.reporting("read"):
            self.fs.invalidate_cache()
            try:
                return "directory" if self.fs.info(self.path)["type"] == "directory" else "file"
            except (FileNotFoundError, NotADirectoryError):
                return None

    def names(self) -> set[str]:
        """Of the entries of the folder, without litter."""
        if self.kind() != "directory":
            return set()
        with self.reporting("listed"):
            paths = {path.rstrip("/") for path in self.fs.ls(self.path, detail=False)}
        names = map(posixpath.basename, paths - {self.path})  # a folder's marker lists as itself
        return {name for name in names if not _LITTER.fullmatch(name)}

    def make_folder(self, path: str) -> None:
        # The asynchronous file systems are object stores: they need none, and would make a bucket.
        if not self.fs.async_impl:
            self.fs.makedirs(path, exist_ok=True)

    def check_writable(self, name: str) -> None:
        """Write and delete an empty file of this name in the folder."""
        with self.reporting("written"):
            self.fs.pipe_file(f"{self.path}/{name}", b"")
        with contextlib.suppress(Exception):  # a user may be allowed to write but not to delete
            self.fs.rm_file(f"{self.path}/{name}")

    @contextlib.contextmanager
    def reading(self) -> Iterator[IO[bytes]]:
        """The file. A remote one is fetched once, into a temporary file."""
        if self.local is not None:
            with open(self.local, "rb") as file:
                yield file
            return
        with tempfile.TemporaryDirectory(prefix="mihs-") as folder:
            copy = os.path.join(folder, "copy")
            with self.reporting("read"):
                self.fs.get_file(self.path, copy)
            with open(copy, "rb") as file:
                yield file

    @contextlib.contextmanager
    def new_file(self, draft_name: str | None = None) -> Iterator[Path]:
        """Yield a local path to write. If all goes well, one rename or upload puts it here."""
        if self.local is None:
            with tempfile.TemporaryDirectory(prefix="mihs-") as folder:
                draft = Path(folder, "draft")
                yield draft
                with self.reporting("written"):
                    self.make_folder(posixpath.dirname(self.path))
                    self.fs.put_file(str(draft), self.path)
            return
        self.local.parent.mkdir(parents=True, exist_ok=True)
        draft = self.local.with_name(draft_name) if draft_name else hidden_beside(self.local)
        try:
            yield draft
            draft.replace(self.local)
        finally:
            draft.unlink(missing_ok=True)


def hidden_beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
