"""Keeping an output apart from the inputs, however each is spelled."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath, PurePosixPath

import fsspec
import zarr
from fsspec.utils import glob_translate
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from mihs_dask.data.sources.files import has_protocol
from mihs_dask.data.sources.stores import StorageOptions, is_url
from mihs_dask.errors import InputError, printable, redact
from mihs_dask.results.locations import Location, local_path

_HOLDS = "is or holds the input {}, which would be lost, so it is not replaced"
_INSIDE = "lies inside the input {}, which would be changed"
_MATCHES = "would become a part of the input {}"


def check_outside(
    output: str | os.PathLike[str], inputs: Iterable[object], storage_options: StorageOptions = None
) -> None:
    """Refuse an output that is one of the ``inputs``, holds one, or lies inside one.

    Of the inputs, only locations, lists of them and Zarr arrays or groups count. Text that names
    nothing on the disk is taken for a column's name.
    """
    target = Location(output, storage_options)
    for given in (location for value in inputs for location in _locations(value)):
        # Each link of a chain such as zip://t.csv::s3://bucket/t.zip is a location.
        for link in given.split("::") if is_url(given) else [given]:
            fault = _remote_fault(target, link) if target.local is None else _fault(target, link)
            if fault is not None:
                shown = printable(redact(given), 300)
                raise InputError(f"{target} {fault.format(shown)}. Give another path.")


def _locations(value: object) -> list[str]:
    if isinstance(value, os.PathLike):
        return [os.fspath(value)]
    if isinstance(value, str):
        return [value] if is_url(value) or _names_files(value) else []
    if isinstance(value, zarr.Array | zarr.Group):
        return _store_locations(value.store, value.path)
    if isinstance(value, list | tuple) and value and _locations(value[0]):  # else it holds data
        return [location for entry in value for location in _locations(entry)]
    return []


def _names_files(text: str) -> bool:
    if not text or "\0" in text:
        return False
    path = Path(os.path.expanduser(text))
    in_archive = any(map(os.path.isfile, path.parents))
    return os.path.exists(path) or in_archive or any(glob.iglob(str(path), recursive=True))


def _store_locations(store: Store, path: str) -> list[str]:
    if isinstance(store, LocalStore):
        return [str(store.root / path)]
    if isinstance(store, ZipStore):
        return [str(store.path)]
    if isinstance(store, FsspecStore):
        return [store.fs.unstrip_protocol(f"{store.path}/{path}")]
    return []


def _matches(pattern: PurePath, target: PurePath) -> bool:
    """Whether the glob would find ``target``, or a folder that it lies in."""
    expression = re.compile(glob_translate(pattern.as_posix()))
    return any(expression.match(path.as_posix()) for path in (target, *target.parents))


def _remote_fault(target: Location, location: str) -> str | None:
    protocol, _ = fsspec.core.split_protocol(location)
    ours, _ = fsspec.core.split_protocol(target.given.split("::")[-1])
    if protocol != ours and not has_protocol(target.fs, protocol):
        return None
    place, path = PurePosixPath(target.path), fsspec.core.strip_protocol(location)
    found = [path]
    if glob.has_magic(path):
        with target.reporting("compared with the inputs"):
            target.fs.invalidate_cache()
            found += target.fs.glob(path)
    if any(PurePosixPath(one).is_relative_to(place) for one in found):
        return _HOLDS
    if any(place.is_relative_to(one) for one in found):
        return _INSIDE
    return _MATCHES if glob.has_magic(path) and _matches(PurePosixPath(path), place) else None


def _fault(target: Location, location: str) -> str | None:
    path, place = local_path(location), target.local
    if path is None or place is None:
        return None
    is_glob = glob.has_magic(location) and not os.path.exists(path)
    found = [path, *map(Path, glob.glob(str(path), recursive=True) if is_glob else ())]
    for one in _with_link_targets(found):
        if _within(one, place):
            return _HOLDS
        if _within(place, one):
            return _INSIDE
    # The output may have been named through a link that the glob passes.
    spellings = (place, Path(os.path.abspath(local_path(target.given) or place)))
    patterns = (Path(os.path.realpath(path)), Path(os.path.abspath(path)))
    matched = is_glob and any(_matches(p, spelling) for p in patterns for spelling in spellings)
    return _MATCHES if matched else None


def _with_link_targets(paths: list[Path]) -> Iterator[Path]:
    """The real paths, and those that the links within these folders lead to."""
    waiting, seen = list(paths), set()
    while waiting:
        real = Path(os.path.realpath(waiting.pop()))
        if real not in seen:
            seen.add(real)
            yield real
            waiting += _links(real)


def _links(folder: str | Path) -> Iterator[Path]:
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.is_symlink():
                    yield Path(entry.path)
                elif entry.is_dir():
                    yield from _links(entry.path)
    except OSError:  # a file, or a folder that the solve cannot read either
        return


def _within(inner: Path, outer: Path) -> bool:
    """By identity too, since a disk may ignore case or be mounted twice."""
    if inner.is_relative_to(outer):
        return True
    existing = filter(os.path.exists, (inner, *inner.parents))
    return os.path.exists(outer) and any(os.path.samefile(path, outer) for path in existing)
