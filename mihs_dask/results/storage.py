"""The Zarr stores that we write: they appear whole or not at all, and carry a version."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mihs_dask.errors import InputError
from mihs_dask.sources.stores import is_url, redact

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def check_target(path: str | os.PathLike[str], overwrite: bool, how: str) -> Path:
    """``how`` is the way the user asks to overwrite."""
    if is_url(os.fspath(path)):
        raise InputError(f"{redact(path)} is a URL; write to a local path and copy it afterwards.")
    target = Path(path).expanduser().resolve()
    if target.exists() and not (target.is_dir() and not os.listdir(target)):
        if not overwrite:
            raise InputError(f"{path} exists. Give another path, or {how} to replace it.")
        if not any((target / mark).is_file() for mark in _ZARR_MARKS):
            raise InputError(
                f"{path} is not a Zarr store, so it is not replaced. Give another path."
            )
    return target


def check_version(group: Any, path: str, kind: str, version: int) -> None:
    if group.attrs.get("version") not in range(1, version + 1):
        raise InputError(
            f"{redact(path)} is a {kind} of format version {group.attrs.get('version')}, and "
            f"this release reads up to version {version}. Upgrade mihs_dask."
        )


@contextlib.contextmanager
def new_store(path: str | os.PathLike[str], overwrite: bool, how: str) -> Iterator[Path]:
    """Yield a hidden path beside ``path``, and rename it to ``path`` if all goes well."""
    target = check_target(path, overwrite, how)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    old = draft.with_suffix(".old")
    try:
        yield draft
        check_target(path, overwrite, how)
        if target.exists():
            target.rename(old)
        draft.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)
