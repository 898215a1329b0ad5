"""Parquet files and folders. Each file's columns are found by name, whatever their types."""

import contextlib
import copy
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.utils import natural_sort_key
from fsspec import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from mihs_dask.errors import ClusterError, InputError, require
from mihs_dask.protocol import Array
from mihs_dask.sources import frames
from mihs_dask.sources.labels import listed
from mihs_dask.sources.readers import Reader, ReadLog
from mihs_dask.sources.stores import is_url, redact

_BATCH_BYTES = 2**22
_SUFFIXES = (".parquet", ".parq", ".pq")


def is_parquet(location: str) -> bool:
    """Whether it is named like a Parquet file, or is a folder with one."""
    files = (name for *_, names in os.walk(location) for name in names)
    return any(name.lower().endswith(_SUFFIXES) for name in itertools.chain([location], files))


@dataclass(frozen=True)
class _File:
    path: str
    groups: tuple[int, ...]  # the rows of each row group
    types: dict[str, Any]
    constants: dict[str, Any]  # the Hive partition keys in its path


@contextlib.contextmanager
def _reading(location: str) -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(redact(f"{location} cannot be read as Parquet: {error}")) from None


def _listing(fs: Any, path: str) -> tuple[list[str], str]:
    """The files in Dask's order (part.2 before part.10), and the folder above any Hive keys."""
    folder, paths = os.path.dirname(path.split("*")[0]), [path]
    if fs.isdir(path):
        inside = (p for p in fs.find(path) if not re.search(r"/[._]", p.removeprefix(path)))
        folder, paths = path, list(inside)
        paths = [p for p in paths if p.lower().endswith(_SUFFIXES)] or paths
    elif not fs.exists(path):
        paths = fs.glob(path) or paths
    return sorted(paths, key=natural_sort_key), folder


class ParquetReader(Reader):
    dtype = np.dtype(float)
    is_store = True
    chunk_bytes = _BATCH_BYTES

    def __init__(self, location: str, storage_options: dict[str, Any] | None) -> None:
        datasets = require("pyarrow.dataset", "frames", "Reading Parquet")
        self._fs, path = None, os.path.abspath(os.path.expanduser(location))
        if is_url(location):
            self._fs, path = url_to_fs(location, **storage_options or {})
        self.portable, self._files = not location.startswith("memory:"), []
        self.has_index = False
        names: dict[str, None] = {}
        with _reading(location):
            paths, folder = _listing(self._fs or LocalFileSystem(), path)
            found = datasets.dataset(paths, None, "parquet", self._fs, "hive", folder)
            for part in found.get_fragments():
                constants = datasets.get_partition_keys(part.partition_expression)
                types = {field.name: field.type for field in part.physical_schema}
                for key in constants:
                    types.setdefault(key, found.schema.field(key).type)
                index = (part.physical_schema.pandas_metadata or {}).get("index_columns", [])
                self.has_index |= bool(index)
                names |= {name: None for name in types if name not in index}
                groups = tuple(group.num_rows for group in part.row_groups)
                self._files += [_File(part.path, groups, types, constants)] * bool(sum(groups))
        self.names = tuple(names)
        self.shape = sum(sum(file.groups) for file in self._files), len(self.names)

    def __repr__(self) -> str:
        return "<Parquet files>"  # failed tasks are logged with their arguments

    def take(self, positions: Sequence[int]) -> "ParquetReader":
        part = copy.copy(self)
        part.names = tuple(self.names[j] for j in positions)
        part.shape = self.shape[0], len(positions)
        return part

    def refusal(self) -> str | None:
        from pyarrow import types

        tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
        for file in self._files:
            if absent := [name for name in self.names if name not in file.types]:
                return f"lacks the column(s) {listed(absent)} in the file {file.path}."
            kinds = [(name, file.types[name]) for name in self.names]
            text = [(n, k) for n, k in kinds if not any(is_(k) for is_ in (*tests, types.is_null))]
            if text:
                return f"(file {file.path}) {frames.text_refusal(text)}"
        return None

    def read_index(self) -> Any:
        import pyarrow.parquet as pq

        def index_of(file: _File) -> Any:
            with pq.ParquetFile(file.path, filesystem=self._fs) as opened:
                return opened.read(columns=[], use_pandas_metadata=True).to_pandas().index

        first, *rest = map(index_of, self._files)
        return first.append(rest)

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Array:
        if axis == 1:
            return self.take(range(low, high)).read(0, self.shape[0], 0, ReadLog())
        # Consecutive reads share one stream, so a large row group is decoded once, in parts.
        position, pending, batches = log.last.pop(id(self), (None, None, None))
        if position != low:
            pending, batches = np.zeros((0, len(self.names))), self._batches(low)
        parts, count = [pending], len(pending)
        while count < high - low:
            parts.append(next(batches))
            count += len(parts[-1])
        rows = np.concatenate(parts)
        log.last[id(self)] = high, rows[high - low :].copy(), batches
        return rows[: high - low]

    def _batches(self, skip: int) -> Iterator[Array]:
        for file in self._files:
            ends = np.cumsum(file.groups)
            first = int(np.searchsorted(ends, skip, "right"))
            skip -= int(ends[first - 1]) if first else 0
            for values in self._file_batches(file, first) if first < len(ends) else ():
                yield values[skip:]
                skip = max(0, skip - len(values))

    def _file_batches(self, file: _File, first_group: int) -> Iterator[Array]:
        import pyarrow.parquet as pq

        if not (os.path if self._fs is None else self._fs).exists(file.path):
            raise ClusterError(f"The file {file.path} is gone, or a worker cannot see it.")
        stored = [name for name in self.names if name not in file.constants]
        size = max(1, _BATCH_BYTES // (8 * len(self.names)))
        options = {"filesystem": self._fs, "buffer_size": 2**16, "pre_buffer": False}
        with _reading(file.path), pq.ParquetFile(file.path, **options) as opened:
            groups = range(first_group, len(file.groups))
            for batch in opened.iter_batches(size, groups, stored, use_threads=False):
                values = np.empty((len(self.names), batch.num_rows))
                for row, name in zip(values, self.names, strict=True):
                    if name in file.constants:
                        row[:] = np.array(file.constants[name], dtype=float)
                    else:
                        row[:] = frames.values_of(frames.as_frame(name, batch[name]))
                yield values.T
