"""Symbolic links to folders, which fsspec takes for files and does not enter."""

import os
import posixpath
from pathlib import Path

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from mihs_dask.data.sources.files import Details
from mihs_dask.data.sources.labels import listed
from mihs_dask.errors import warn


class _FollowingLinks(LocalFileSystem):
    def ls(self, path: str, detail: bool = False, **options: object) -> list[Details | str]:
        entries = []
        for about in super().ls(path, detail=True, **options):
            if not (about["islink"] and os.path.isdir(about["name"])):
                entries.append(about)
            elif not _leads_back(Path(about["name"])):
                entries.append(about | {"type": "directory"})
        return entries if detail else [about["name"] for about in entries]


def _leads_back(link: Path) -> bool:
    return any(folder.resolve().is_relative_to(link.resolve()) for folder in link.parents)


def following_links(fs: AbstractFileSystem) -> AbstractFileSystem:
    return _FollowingLinks() if isinstance(fs, LocalFileSystem) else fs


def each_folder_once(fs: AbstractFileSystem, paths: list[str], base: str) -> list[str]:
    """A link such as ``latest`` beside its target would count those rows twice."""
    if not isinstance(fs, LocalFileSystem):
        return paths

    def is_linked(folder: str) -> bool:
        return Path(folder).resolve() != Path(base).resolve() / os.path.relpath(folder, base)

    folders = sorted(sorted({posixpath.dirname(path) for path in paths}), key=is_linked)
    kept = {os.path.realpath(folder): folder for folder in reversed(folders)}
    if repeated := set(folders) - set(kept.values()):
        names = listed(sorted(folder.removeprefix(f"{base}/") for folder in repeated))
        warn(f"The linked folder(s) {names} repeat others of the table, and are left out.")
    return [path for path in paths if posixpath.dirname(path) not in repeated]
