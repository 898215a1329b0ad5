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
from mihs_dask.sources import frames
from mihs_dask.sources.labels import listed
from mihs_dask.sources.readers import Reader, ReadLog
from mihs_dask.sources.stores import is_url, redact

_BATCH_BYTES = 2**22
SUFFIXES = (".parquet", ".parq", ".pq")


def is_parquet(location: str) -> bool:
    """Whether it is named like a Parquet file, or is a local folder with one."""
    files = (name for *_, names in os.walk(location) for name in names)
    return any(name.lower().endswith(SUFFIXES) for name in itertools.chain([location], files))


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


def listing(fs: Any, path: str, suffixes: tuple[str, ...] = SUFFIXES) -> tuple[list[str], str]:
    """The files in Dask's order (part.2 before part.10), and the folder above any Hive keys."""
    folder, paths = os.path.dirname(path.split("*")[0]), [path]
    if fs.isdir(path):
        inside = (p for p in fs.find(path) if not re.search(r"/[._]", p.removeprefix(path)))
        folder, paths = path, list(inside)
        paths = [p for p in paths if p.lower().endswith(suffixes)] or paths
    elif not fs.exists(path):
        paths = fs.glob(path) or paths
    return sorted(paths, key=natural_sort_key), folder


class ParquetReader(Reader):
    dtype = np.dtype(float)
    is_store = True
    chunk_bytes = _BATCH_BYTES
    decoder: Any = None

    def __init__(self, location: str, storage_options: dict[str, Any] | None) -> None:
        datasets = require("pyarrow.dataset", "frames", "Reading Parquet")
        self._fs, path = None, os.path.abspath(os.path.expanduser(location))
        if is_url(location):
            self._fs, path = url_to_fs(location, **storage_options or {})
        self.portable, self._files = not location.startswith("memory:"), []
        self.has_index = False
        names: dict[str, None] = {}
        with _reading(location):
            paths, folder = listing(self._fs or LocalFileSystem(), path)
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
        part.shape, part.decoder = (self.shape[0], len(positions)), None
        return part

    def categories(self) -> dict[str, bool]:
        kinds = [(name, file.types.get(name)) for file in self._files for name in self.names]
        return {name: True for name, kind in kinds if str(kind).startswith("dictionary")}

    def refusal(self, labelled: Sequence[int] = ()) -> str | None:
        from pyarrow import types

        tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
        for file in self._files:
            if absent := [name for name in self.names if name not in file.types]:
                return f"lacks the column(s) {listed(absent)} in the file {file.path}."
            kinds = [
                (name, file.types[name]) for j, name in enumerate(self.names) if j not in labelled
            ]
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

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        if axis == 1:
            return self.take(range(low, high)).read(0, self.shape[0], 0, ReadLog())
        # Consecutive reads share one stream, so a large row group is decoded once, in parts.
        position, pending, batches = log.last.pop(id(self), (None, None, None))
        if position != low:
            pending, batches = None, self._batches(low, high - low)
        parts, wanted = [], high - low
        while wanted:
            pending = pending if pending is not None and pending.num_rows else next(batches)
            parts.append(pending.slice(0, wanted))
            pending, wanted = pending.slice(parts[-1].num_rows), wanted - parts[-1].num_rows
        log.last[id(self)] = high, pending, batches
        columns = [_joined([part.column(j) for part in parts]) for j in range(len(self.names))]
        return self.decoder(columns) if self.decoder else frames.stacked(columns, high - low)

    def _batches(self, skip: int, size: int) -> Iterator[Any]:
        for file in self._files:
            ends = np.cumsum(file.groups)
            first = int(np.searchsorted(ends, skip, "right"))
            skip -= int(ends[first - 1]) if first else 0
            for batch in self._file_batches(file, first, size) if first < len(ends) else ():
                if skip < batch.num_rows:
                    yield batch.slice(skip)
                skip = max(0, skip - batch.num_rows)

    def _file_batches(self, file: _File, first_group: int, size: int) -> Iterator[Any]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        if not (os.path if self._fs is None else self._fs).exists(file.path):
            raise ClusterError(f"The file {file.path} is gone, or a worker cannot see it.")
        stored = [name for name in self.names if name not in file.constants]
        text = [name for name in stored if "string" in str(file.types[name])]
        # A dictionary comes whole with each batch, so it is worth fewer and longer ones.
        size = max(size, 1024) if text else max(1, _BATCH_BYTES // (8 * len(self.names)))
        options = {"filesystem": self._fs, "buffer_size": 2**16, "pre_buffer": False}
        with (
            _reading(file.path),
            pq.ParquetFile(file.path, read_dictionary=text, **options) as opened,
        ):
            # Arrow cannot join the dictionaries of two row groups in one batch.
            for group in range(first_group, len(file.groups)):
                for batch in opened.iter_batches(size, [group], stored, use_threads=False):
                    columns = [
                        pa.repeat(file.constants[name], batch.num_rows)
                        if name in file.constants
                        else batch[name]
                        for name in self.names
                    ]
                    yield pa.record_batch(columns, self.names)


def _joined(chunks: list[Any]) -> Any:
    """Files may store one column with different types."""
    import pyarrow as pa

    if len({chunk.type for chunk in chunks}) > 1:
        chunks = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in chunks]
        kinds = [chunk.type for chunk in chunks if not pa.types.is_null(chunk.type)]
        whole = all(map(pa.types.is_integer, kinds))
        kind = "large_string" if "string" in str(kinds) else "int64" if whole else "float64"
        if pa.uint64() in kinds:
            kind = "float64"
        chunks = [chunk.cast(kind, safe=False) for chunk in chunks]
    return pa.chunked_array(chunks)
