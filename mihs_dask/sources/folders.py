"""The files of a table that is a folder or a glob, and the Hive keys in their paths."""

import os
import re
import warnings
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

from dask.utils import natural_sort_key

from mihs_dask.sources.labels import listed

_NO_DATA = (".md", ".json", ".yaml", ".yml", ".crc", ".log")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def all_files(fs: Any, path: str) -> tuple[list[str], str]:
    """In Dask's order (part.2 before part.10), and the folder above any Hive keys."""
    folder, paths = os.path.dirname(path.split("*")[0]), [path]
    if fs.isdir(path):
        inside = (p for p in fs.find(path) if not re.search(r"/[._]", p.removeprefix(path)))
        folder, paths = path, list(inside)
    elif not fs.exists(path):
        paths = fs.glob(path) or paths
    return sorted(paths, key=natural_sort_key), folder


def table_files(
    fs: Any, path: str, belongs: Callable[[str], bool]
) -> dict[str, dict[str, str | None]]:
    """The keys of each file. It warns of the files of a folder that do not belong."""
    paths, folder = all_files(fs, path)
    chosen = (folder == path and list(filter(belongs, paths))) or paths
    others = sorted(p for p in {*paths} - {*chosen} if not p.lower().endswith(_NO_DATA))
    if others:
        names = listed([p.removeprefix(f"{folder}/") for p in others])
        warnings.warn(
            f"The folder's file(s) {names} are of another kind, and are left out. A glob such as "
            f"'*{os.path.splitext(chosen[0])[1]}' chooses files without this warning.",
            stacklevel=2,
        )
    return {p: _hive_keys(os.path.dirname(p).removeprefix(folder)) for p in chosen}


def _hive_keys(folders: str) -> dict[str, str | None]:
    found = re.findall(r"(?:^|/)([^/=]+)=([^/]*)", folders)
    return {unquote(key): None if value == _NULL_KEY else unquote(value) for key, value in found}
