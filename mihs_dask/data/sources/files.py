"""One file of a table, as it was when the table was opened."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from mihs_dask.errors import ClusterError, InputError

REQUESTS_AT_ONCE = 16
_STAMPS = (
    "ETag",
    "etag",
    "generation",
    "mtime",
    "LastModified",
    "last_modified",
    "Last-Modified",
    "created",
)
Details = dict[str, Any]  # what fsspec tells of a file
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True, repr=False, eq=False)
class File:
    fs: AbstractFileSystem  # of fsspec, whose paths have "/" on every system
    path: str
    size: int
    stamp: str  # its ETag or time; empty where the file system tells neither
    keys: Mapping[str, str | None] = field(default_factory=dict)  # of its Hive partition

    def __repr__(self) -> str:
        return self.path.split("?")[0]  # the query of a URL may hold a secret

    @classmethod
    def at(cls, fs: AbstractFileSystem, path: str, details: Details | None = None) -> "File":
        """``details`` are those of a listing, which save a request."""
        if isinstance(fs, LocalFileSystem):
            status = os.stat(path)
            return cls(fs, path, status.st_size, str(status.st_mtime_ns))
        if details is None or details.get("size") is None:
            fs.invalidate_cache(path)
            details = fs.info(path)
        stamp = next((details[name] for name in _STAMPS if details.get(name)), "")
        return cls(fs, path, details.get("size") or 0, str(stamp))

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def check_unchanged(self) -> None:
        try:
            now = File.at(self.fs, self.path)
        except FileNotFoundError:
            raise ClusterError(f"The file {self} is gone, or a worker cannot see it.") from None
        if (now.size, now.stamp) != (self.size, self.stamp):
            raise changed(f"The file {self}")


def has_protocol(fs: AbstractFileSystem, name: str) -> bool:
    return name in np.atleast_1d(fs.protocol)


def is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def without_query(path: str) -> str:
    """The signature of a URL may hold slashes and equals signs, which name no folders."""
    return path.split("?")[0] if is_web(path) else path


def changed(what: str) -> InputError:
    return InputError(
        f"{what} has changed since it was opened, so two versions of the data would be mixed. "
        f"Run again once nothing writes to it."
    )


def for_each(
    action: Callable[[Item], Result], items: Sequence[Item], fs: AbstractFileSystem
) -> list[Result]:
    """The results in order. A remote file system is asked several things at a time."""
    if len(items) < 2 or isinstance(fs, LocalFileSystem):
        return [action(item) for item in items]
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        return list(pool.map(action, items))
