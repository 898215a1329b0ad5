"""The files of a table, from a file, a folder, a glob or a list of those.

All four go through one filter, so a folder, its globs and the list of its files are one table.
"""

import contextlib
import fnmatch
import glob
import itertools
import os
import posixpath
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeGuard
from urllib.parse import unquote

from dask.utils import natural_sort_key
from fsspec import AbstractFileSystem, url_to_fs

from mihs_dask.data.sources import delta, hive
from mihs_dask.data.sources.files import Details, File, for_each, is_web, without_query
from mihs_dask.data.sources.labels import listed
from mihs_dask.data.sources.links import each_folder_once, following_links
from mihs_dask.data.sources.stores import StorageOptions, is_matrix_file
from mihs_dask.errors import InputError, redact, require, warn

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
CSV_SUFFIXES = tuple(
    kind + packing
    for kind in (".csv", ".tsv", ".txt", ".tab", ".dat")
    for packing in ("", ".gz", ".zip")
)
_NOTES = (".md", ".json", ".yaml", ".yml", ".crc", ".log")
_LEFT_BY_WRITERS = ("._COPYING_", "_$folder$", ".tmp", ".inprogress")
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_MAGIC = re.compile(r"[*?\[]")

Locations = str | os.PathLike[str] | list[str] | tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Listing:
    name: str  # for messages
    kind: str  # "parquet" or "csv"
    files: list[File]
    outer_keys: frozenset[str] = frozenset()  # in the path that was given; used only if named
    snapshot: delta.Snapshot | None = None

    @cached_property
    def keys(self) -> dict[str, hive.PartitionKey]:
        """The partition keys, with their types."""
        if self.snapshot is not None:
            return self.snapshot.keys
        names = dict.fromkeys(name for file in self.files for name in file.keys)
        return {name: hive.typed_key(file.keys.get(name) for file in self.files) for name in names}


@dataclass(frozen=True)
class _Found:
    """What one location stands for, before any file is left out."""

    fs: AbstractFileSystem
    base: str  # the folder above all wildcards
    details: dict[str, Details]  # of each file
    pattern: str = ""
    is_file: bool = False


def is_location(value: object) -> TypeGuard[Locations]:
    """Whether this is a path or a URL, or a list of those."""
    if not isinstance(value, list | tuple):
        return isinstance(value, str | os.PathLike)
    if not value or not all(isinstance(part, str | os.PathLike) for part in value):
        return False
    first = os.fspath(value[0])
    return os.path.exists(first) or "/" in first or _kind_by_name(first) is not None


def list_table(location: Locations, storage_options: StorageOptions) -> Listing | None:
    """None if the location holds something else, such as a Zarr array."""
    if isinstance(location, list | tuple):
        return _list_several([os.fspath(part) for part in location], storage_options)
    location = os.fspath(location)
    kind = _kind_by_name(location)
    if kind is None and (is_matrix_file(location) or _is_in_zarr(location)):
        return None
    found = _find(location, storage_options, may_be_other=kind is None)
    if found is None:
        return None
    if found.is_file:
        files = _as_files(found.fs, found.details)
        kind = kind or ("parquet" if _is_parquet(files[0]) else None)
        return None if kind is None else _with_keys(redact(location), kind, files, found.base)
    return _list_folder(redact(location), found, kind)


def _kind_by_name(path: str) -> str | None:
    for name in (path, path.split("?")[0]):
        if name.lower().rstrip("/").endswith(PARQUET_SUFFIXES):
            return "parquet"
        if name.lower().rstrip("/").endswith(CSV_SUFFIXES):
            return "csv"
    return None


def _is_in_zarr(location: str) -> bool:
    return any(part.endswith(".zarr") for part in re.split(r"[/\\]", location)[-2:])


def _find(location: str, storage_options: StorageOptions, may_be_other: bool) -> _Found | None:
    if location.startswith("s3://"):
        require("s3fs", "s3", "Reading from S3")
    try:
        fs, path = url_to_fs(location, **storage_options or {})
        fs.invalidate_cache()  # it may remember a listing from an earlier solve
        if may_be_other and _has_any(fs, path, _ZARR_MARKS):
            return None
        return _expand(fs, path.rstrip("/") or "/")
    except ImportError:
        raise
    except Exception as error:  # a backend may raise anything
        if may_be_other:
            return None  # whoever tries to open it as an array reports the cause
        cause = "there is no such file" if isinstance(error, FileNotFoundError) else repr(error)
        raise InputError(redact(f"{location} cannot be read: {cause}.")) from None


def _has_any(fs: AbstractFileSystem, folder: str, names: Sequence[str]) -> bool:
    def exists(name: str) -> bool:
        with contextlib.suppress(OSError):  # `fs.exists` would follow a miss with a listing
            fs.cat_file(posixpath.join(folder, name), start=0, end=1)
            return True
        return False

    return any(for_each(exists, names, fs))


def _expand(fs: AbstractFileSystem, path: str) -> _Found:
    lister = following_links(fs)
    if _MAGIC.search(path) and not fs.exists(path):
        base = _above_wildcards(fs, path)
        pattern = path.removeprefix(base)
        matches, details = lister.glob(glob.escape(base) + pattern, detail=True), {}
        if not matches:
            raise FileNotFoundError(path)
        for match, about in matches.items():
            if about["type"] != "directory":
                details[match] = about
            elif not path.endswith(("**", "**/*")):  # those match the files inside, too
                details |= lister.find(match, detail=True)
        return _Found(fs, base, details, pattern)
    about = fs.info(path)
    # Over HTTP, a folder is a page of links.
    if about["type"] == "directory" or (_kind_by_name(path) is None and fs.isdir(path)):
        return _Found(fs, path, lister.find(path, detail=True))
    return _Found(fs, posixpath.dirname(without_query(path)), {path: about}, is_file=True)


def _above_wildcards(fs: AbstractFileSystem, path: str) -> str:
    """A folder that exists is no pattern: the working directory may have brackets in its name."""
    folder = posixpath.dirname(path)
    while _MAGIC.search(folder) and ("*" in folder or not fs.isdir(folder)):
        folder = posixpath.dirname(folder)
    return folder


def _list_folder(name: str, found: _Found, kind: str | None) -> Listing | None:
    root = _above_keys(found.base)
    paths = each_folder_once(found.fs, _visible(found), found.base)
    if _is_delta(found, root):
        return _list_delta(name, found, root)
    _refuse_other_formats(name, found, root)
    details = {path: found.details[path] for path in sorted(paths, key=natural_sort_key)}
    kind, files = _of_one_kind(_as_files(found.fs, details), found.base, kind)
    if kind is not None and not files:
        raise InputError(f"{name} holds no files of data.")
    return None if kind is None else _with_keys(name, kind, files, found.base)


def _list_several(locations: list[str], storage_options: StorageOptions) -> Listing:
    if twice := [redact(path) for path, count in Counter(locations).items() if count > 1]:
        raise InputError(f"The list of files has {listed(twice)} more than once.")
    fs, _ = url_to_fs(locations[0], **storage_options or {})

    def files_of(location: str) -> list[File]:
        found = _find(location, storage_options, may_be_other=False)
        assert found is not None
        if found.is_file:
            return _as_files(found.fs, found.details)
        inner = _list_folder(redact(location), found, None)
        if inner is not None and inner.snapshot is not None:
            raise InputError(f"{inner.name} is a Delta table. Pass it alone, not in a list.")
        return [] if inner is None else inner.files

    nested = for_each(files_of, locations, fs)
    files = list({f.fs.unstrip_protocol(f.path): f for inner in nested for f in inner}.values())
    base = _above_keys(_common_folder(files))
    shown = [file for file in files if not _is_hidden(without_query(file.path).removeprefix(base))]
    named = {_kind_by_name(file.path) for file in shown} - {None}
    if len(named) > 1:
        raise InputError("The list of files mixes Parquet and CSV. Give files of one kind.")
    kind, chosen = _of_one_kind(shown or files, base, None)
    if kind is None:
        raise InputError("The list names no Parquet or CSV file. Arrays are given one by one.")
    hidden = [f for f in set(files) - set(shown or files) if _kind_by_name(f.path) == kind]
    if hidden:
        names = listed(sorted(repr(file).removeprefix(f"{base}/") for file in hidden))
        warn(f"The hidden or temporary file(s) {names} are left out.")
    return _with_keys(f"the list from {redact(locations[0])}", kind, chosen, base)


def _common_folder(files: list[File]) -> str:
    folders = (posixpath.dirname(without_query(file.path)) for file in files)
    levels = zip(*(folder.split("/") for folder in folders), strict=False)
    shared = itertools.takewhile(lambda names: len(set(names)) == 1, levels)
    return "/".join(names[0] for names in shared)


def _above_keys(folder: str) -> str:
    """The folder of the whole table, if this is that of a partition."""
    while hive.is_key(posixpath.basename(folder)):
        folder = posixpath.dirname(folder)
    return folder


def _is_hidden(path: str, pattern: str = "") -> bool:
    """By Spark's rule. What a pattern asks for by its leading dot or underscore is not hidden."""
    asked = [part for part in pattern.split("/") if part.startswith((".", "_"))]
    for part in path.split("/"):
        hidden = part.startswith(".") or (part.startswith("_") and not hive.is_key(part))
        if hidden and not any(fnmatch.fnmatchcase(part, wanted) for wanted in asked):
            return True
    return path.endswith(_LEFT_BY_WRITERS)


def _visible(found: _Found) -> list[str]:
    """Without hidden files, and without the empty objects that stand for folders."""
    folders = {posixpath.dirname(path) for path in found.details} | {found.base}
    return [
        path
        for path, about in found.details.items()
        if not (path.endswith("/") or path in folders or about["type"] == "directory")
        and not _is_hidden(path.removeprefix(found.base), found.pattern)
    ]


def _as_files(fs: AbstractFileSystem, details: dict[str, Details]) -> list[File]:
    try:
        return [File.at(fs, path, about) for path, about in details.items()]
    except FileNotFoundError as error:
        raise InputError(redact(f"A listed file is gone, or is a broken link: {error}")) from None


def _is_parquet(file: File) -> bool:
    """Hive and Trino write files without a suffix."""
    if "." in posixpath.basename(without_query(file.path)):
        return _kind_by_name(file.path) == "parquet"
    with contextlib.suppress(IsADirectoryError):
        return file.size >= 4 and file.fs.cat_file(file.path, start=0, end=4) == b"PAR1"
    return False


def _of_one_kind(files: list[File], base: str, named: str | None) -> tuple[str | None, list[File]]:
    """Parquet before CSV, unless the folder is ``named`` as CSV. It warns of what it leaves out."""
    is_parquet = for_each(_is_parquet, files, files[0].fs) if files else []
    kinds = {
        "parquet": [file for file, chosen in zip(files, is_parquet, strict=True) if chosen],
        "csv": [file for file in files if _kind_by_name(file.path) == "csv"],
    }
    kind = named or next((kind for kind, found in kinds.items() if found), None)
    if kind is None:
        return None, []
    data = [file for file in files if not file.path.lower().endswith(_NOTES)]
    chosen = kinds[kind] or data
    if others := [file for file in set(data) - set(chosen) if file.size]:
        names = listed(sorted(repr(file).removeprefix(f"{base}/") for file in others))
        warn(
            f"The folder's file(s) {names} are of another kind, and are left out. A glob such as "
            f"'*{posixpath.splitext(chosen[0].path)[1]}' chooses files without this warning."
        )
    return kind, chosen


def _with_keys(name: str, kind: str, files: list[File], base: str) -> Listing:
    root = _above_keys(base)

    def keys_of(path: str) -> dict[str, str | None]:
        folders = without_query(path).removeprefix(root).split("/")[:-1]
        return hive.keys_in(map(unquote, folders) if is_web(path) else folders)  # = may be %3D

    keyed = [replace(file, keys=keys_of(file.path)) for file in files]
    return Listing(name, kind, keyed, frozenset(hive.keys_in(base.removeprefix(root).split("/"))))


def _folders_of_data(found: _Found, root: str) -> set[str]:
    """Where a table may begin. Of a plain folder, the listing itself tells what lies inside."""
    if not found.pattern:
        return {root} - {found.base}
    return {root} | {_above_keys(posixpath.dirname(path)) for path in _visible(found)}


def _is_delta(found: _Found, root: str) -> bool:
    log = posixpath.join(root, delta.LOG)
    if root in _folders_of_data(found, root):
        return bool(found.fs.exists(log))
    return any(path.startswith(f"{log}/") for path in found.details)


def _list_delta(name: str, found: _Found, root: str) -> Listing:
    """A glob, or the folder of a partition, chooses among the live files."""
    snapshot = delta.snapshot(found.fs, root, found.details)
    is_whole = root == found.base and not found.pattern
    files = [file for file in snapshot.files if is_whole or file.path in found.details]
    if not files:
        raise InputError(f"The Delta table {name} has no rows of data.")
    return Listing(name, "parquet", files, snapshot=snapshot)


def _refuse_other_formats(name: str, found: _Found, root: str) -> None:
    """Their folders hold files of earlier versions too."""
    paths = list(found.details)
    folders = _folders_of_data(found, root)
    beside_data = {posixpath.dirname(f) for f in folders | {root} if f.endswith("/data")}
    asked = [f"{folder}/{mark}" for folder in folders for mark in (".hoodie", delta.LOG)]
    asked += [f"{folder}/{mark}" for folder in beside_data for mark in (".hoodie", "metadata")]
    for folder, is_there in zip(asked, for_each(found.fs.exists, asked, found.fs), strict=True):
        paths += [f"{folder}/", *found.fs.ls(folder, detail=False)] if is_there else []
    if any(f"/{delta.LOG}/" in path for path in paths):
        raise InputError(f"{name} holds a Delta table among other things. Pass its own folder.")
    if any("/.hoodie/" in path for path in paths):
        raise InputError(
            f"{name} is a Hudi table, whose folder also holds earlier versions of its rows. Read "
            f"it with the hudi package, and pass the Arrow table."
        )
    if any(re.search(r"/metadata/[^/]*\.metadata\.json(\.gz)?$", path) for path in paths):
        raise InputError(
            f"{name} is an Iceberg table, whose folder also holds earlier versions of its rows. "
            f"Pass polars.scan_iceberg of it, or pyiceberg's table.scan().to_arrow()."
        )
