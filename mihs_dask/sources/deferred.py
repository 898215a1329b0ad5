"""Tables that become a frame only once it is known which columns are used, and as what."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fsspec import url_to_fs

from mihs_dask.sources import csv_files, parquet
from mihs_dask.sources.folders import all_files
from mihs_dask.sources.frames import as_frame, is_instance
from mihs_dask.sources.queries import query_names, run_query
from mihs_dask.sources.variables import of_variables


@dataclass(frozen=True)
class Deferred:
    names: tuple[str, ...]
    frame: Callable[..., Any]  # takes the names of the used columns, and of those that hold text
    coordinates: tuple[str, ...] = ()  # of the names, those that are used only if asked for
    is_csv: bool = False

    @property
    def default_names(self) -> list[str]:
        return [name for name in self.names if name not in self.coordinates]

    def reading(self, **csv_options: Any) -> "Deferred":
        """With these arguments of `CsvFiles.frame`, which other tables do not need."""
        return replace(self, frame=partial(self.frame, **csv_options)) if self.is_csv else self


def holds(location: str, storage_options: Any, suffixes: tuple[str, ...]) -> bool:
    """Whether it is named like such a file, or is a folder or a glob that has one."""
    if location.lower().endswith(suffixes):
        return True
    try:
        fs, path = url_to_fs(location, **storage_options or {})
        marks = (f"{path}/{mark}" for mark in ("zarr.json", ".zgroup", ".zarray"))
        if "*" not in path and (any(map(fs.exists, marks)) or not fs.isdir(path)):
            return False
        files = all_files(fs, path)[0]
        if any(found.lower().endswith(suffixes) for found in files):
            return True
        return suffixes == parquet.SUFFIXES and parquet.is_parquet_file(fs, files[0])
    except Exception:  # a backend may raise anything; whoever opens it reports the cause
        return False


def of_csv(location: str, storage_options: Any, options: csv_files.CsvOptions) -> Deferred | None:
    named = location.lower().endswith(csv_files.SUFFIXES)
    if not (named or holds(location, storage_options, csv_files.SUFFIXES)):
        return None
    if not named and holds(location, storage_options, parquet.SUFFIXES):
        return None
    files = csv_files.CsvFiles(location, storage_options, options)
    return Deferred(files.names, files.frame, is_csv=True)


def as_deferred(value: Any, storage_options: Any, whole_table: bool = False) -> Deferred | None:
    """A lazy frame counts only as a ``whole_table``: two runs of a join may differ in order."""
    if isinstance(value, Deferred):
        return value
    if isinstance(value, str | os.PathLike):
        return of_csv(os.fspath(value), storage_options, csv_files.CsvOptions())
    if is_instance(value, "polars", "LazyFrame") and whole_table:
        return Deferred(query_names(value), partial(run_query, value))
    if is_instance(value, "pyarrow.dataset", "Dataset"):
        index = (value.schema.pandas_metadata or {}).get("index_columns", [])
        names = tuple(name for name in value.schema.names if name not in index)
        return Deferred(names, partial(_of_fragments, value))
    if is_instance(value, "xarray", "Dataset"):
        coordinates = tuple(map(str, value.coords))
        names = (*map(str, value.data_vars), *coordinates)
        return Deferred(names, partial(of_variables, value), coordinates)
    return None


def _read_fragment(fragment: Any, schema: Any, names: list[str]) -> Any:
    return fragment.to_table(schema, names, use_threads=False).to_pandas(ignore_metadata=True)


def _of_fragments(dataset: Any, used: Sequence[str], _: Sequence[str]) -> Any:
    import dask.dataframe as dd

    try:
        fragments = list(dataset.get_fragments()) if hasattr(dataset, "files") else []
    except ValueError:  # a filtered data set hides them
        fragments = []
    if not fragments:
        return as_frame("A", dataset.to_table(list(used)))
    parts = [p for f in fragments for p in getattr(f, "split_by_row_group", lambda f=f: [f])()]
    meta = dataset.schema.empty_table().select(list(used)).to_pandas(ignore_metadata=True)
    read = partial(_read_fragment, schema=dataset.schema, names=list(used))
    return dd.from_map(read, parts, meta=meta, enforce_metadata=False)
