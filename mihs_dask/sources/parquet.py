"""Parquet files and folders. Each file's columns are found by name, whatever their types."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator
from typing import Any

from dask.utils import natural_sort_key
from fsspec import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from mihs_dask.errors import ClusterError, InputError, require
from mihs_dask.sources.row_groups import GroupedFile, GroupedReader
from mihs_dask.sources.stores import is_url, redact

SUFFIXES = (".parquet", ".parq", ".pq")


def is_parquet(location: str) -> bool:
    """Whether it is named like a Parquet file, or is a local folder with one."""
    files = (name for *_, names in os.walk(location) for name in names)
    return any(name.lower().endswith(SUFFIXES) for name in itertools.chain([location], files))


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


class ParquetReader(GroupedReader):
    is_store = True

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
                self._files += [GroupedFile(part.path, groups, types, constants)] * bool(
                    sum(groups)
                )
        self.names = tuple(names)
        self.shape = sum(sum(file.groups) for file in self._files), len(self.names)

    def __repr__(self) -> str:
        return "<Parquet files>"  # failed tasks are logged with their arguments

    def read_index(self) -> Any:
        import pyarrow.parquet as pq

        def index_of(file: GroupedFile) -> Any:
            with pq.ParquetFile(file.path, filesystem=self._fs) as opened:
                return opened.read(columns=[], use_pandas_metadata=True).to_pandas().index

        first, *rest = map(index_of, self._files)
        return first.append(rest)

    def _file_batches(self, file: GroupedFile, first_group: int, size: int) -> Iterator[Any]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        if not (os.path if self._fs is None else self._fs).exists(file.path):
            raise ClusterError(f"The file {file.path} is gone, or a worker cannot see it.")
        stored = [name for name in self.names if name not in file.constants]
        text = [name for name in stored if "string" in str(file.types[name])]
        # A dictionary comes whole with each batch, so it is worth fewer and longer ones.
        size = max(size, 1024) if text else max(1, self.chunk_bytes // (8 * len(self.names)))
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
