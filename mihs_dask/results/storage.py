"""The Zarr stores that we write: they appear whole or not at all, and carry a version."""

import contextlib
import ctypes
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import zarr
from zarr.abc.store import Store
from zarr.storage import LocalStore

from mihs_dask.data.sources.stores import open_node
from mihs_dask.errors import InputError, printable, quoted, redact
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.locations import Location, hidden_beside, local_path
from mihs_dask.results.overlap import check_outside
from mihs_dask.results.stored_arrays import read_arrays
from mihs_dask.results.uploads import CLAIM, uploading

__all__ = [
    "ZARR_MARKS",
    "check_outside",
    "check_target",
    "check_version",
    "new_store",
    "open_store",
    "read_result",
]

ZARR_MARKS = frozenset({"zarr.json", ".zgroup", ".zarray"})
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, OverflowError, MemoryError)
Result = TypeVar("Result")
_HERE, _EXCHANGE = -100, 2  # Linux's AT_FDCWD and RENAME_EXCHANGE


def open_store(location: Location) -> zarr.Array | zarr.Group | None:
    """The Zarr array or group that is there, or None."""
    with location.reporting("read"):
        return open_node("path", str(location.local or location.given), location.storage_options)


def check_target(target: Location, overwrite: bool, how: str, format: str | None = None) -> None:
    """``how`` is the way the user asks to overwrite. With a ``format``, only that is replaced."""
    names = target.names()
    is_store = bool(names & ZARR_MARKS)
    unfinished = CLAIM in names and not is_store
    if unfinished or (not names and target.kind() != "file"):
        return
    if not overwrite:
        raise InputError(f"{target} exists. Give another path, or {how} to replace it.")
    if not is_store:
        raise InputError(f"{target} is not a Zarr store, so it is not replaced. Give another path.")
    if format is not None and getattr(open_store(target), "attrs", {}).get("format") != format:
        kind = format.removeprefix("mihs-dask ")
        raise InputError(f"{target} is a Zarr store but no saved {kind}, so it is not replaced.")


def check_version(group: zarr.Group, path: str, kind: str, version: int) -> None:
    found = group.attrs.get("version")
    if found not in range(1, version + 1):
        raise InputError(
            f"{redact(path)} is a {kind} of format version {quoted(found)}, and "
            f"this release reads up to version {version}. Upgrade mihs_dask."
        )


def read_result(
    group: zarr.Group,
    location: Location,
    kind: str,
    version: int,
    build: Callable[[dict[str, Any], dict[str, Array]], Result],
) -> Result:
    """``build`` takes the attributes and the arrays, and may fail in any way on damaged ones."""
    attributes: dict[str, Any] = dict(group.attrs)
    check_version(group, location.given, kind, version)
    with location.reporting("read"):
        try:
            return build(attributes, read_arrays(group, attributes["shapes"]))
        except _DAMAGE as error:
            cause = printable(error, 400).rstrip(".") or type(error).__name__
            raise InputError(f"The {kind} at {location} is damaged: {cause}.") from None


def _exchanged(one: Path, other: Path) -> bool:
    """Swap two names in one step, where Linux and the file system can. No kill can split that."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return swap is not None and swap(_HERE, bytes(one), _HERE, bytes(other), _EXCHANGE) == 0


@contextlib.contextmanager
def new_store(
    target: Location | str | os.PathLike[str], overwrite: bool, how: str, format: str | None = None
) -> Iterator[Store]:
    """Yield an empty store for Zarr format 3, which replaces ``target`` if all goes well.

    The store for a URL must be written by this process alone, and not by tasks. A caller that does
    so passes a `Location`; a plain path must be local.
    """
    if not isinstance(target, Location):
        if local_path(target) is None:
            raise InputError(f"{redact(target)} is a URL; write to a local path and copy it.")
        target = Location(target)
    check_target(target, overwrite, how, format)
    if target.local is None:
        with uploading(target) as store:
            yield store
        return
    path = target.local
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = hidden_beside(path)
    old = draft.with_suffix(".old")
    try:
        yield LocalStore(draft)
        check_target(target, overwrite, how, format)
        if not (path.exists() and _exchanged(draft, path)):
            if path.exists():
                path.rename(old)
            draft.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)
