"""Parquet files and folders. Each file's columns are found by name, whatever their types."""

import contextlib
import os
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from fsspec import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from mihs_dask.errors import ClusterError, InputError, require
from mihs_dask.sources.folders import table_files
from mihs_dask.sources.row_groups import GroupedFile, GroupedReader
from mihs_dask.sources.stores import is_url, redact

_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?")
SUFFIXES = (".parquet", ".parq", ".pq")


@contextlib.contextmanager
def _reading(location: str) -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(redact(f"{location} cannot be read as Parquet: {error}")) from None


def is_parquet_file(fs: Any, path: str) -> bool:
    """Hive and Trino write files without a suffix."""
    bare = "." not in os.path.basename(path)
    return path.lower().endswith(SUFFIXES) or (bare and fs.cat_file(path, 0, 4) == b"PAR1")


def _key_texts(files: dict[str, dict[str, str | None]]) -> dict[str, set[str | None]]:
    """The values that each Hive key takes in the paths."""
    texts: dict[str, set[str | None]] = {}
    for keys in files.values():
        for key, text in keys.items():
            texts.setdefault(key, set()).add(text)
    return texts


def _are_numbers(texts: set[str | None]) -> bool:
    return all(text is None or _NUMBER.fullmatch(text) for text in texts)


def _typed_keys(texts: set[str | None]) -> tuple[Any, dict[str | None, Any]]:
    """A Hive key's type, and each text as a value. ``01`` stays text, since ``1`` may occur."""
    import pyarrow as pa

    given = [text for text in texts if text is not None]
    kind, values = pa.string(), list[Any](given)
    if all(re.fullmatch(r"(0|-?[1-9]\d{0,17})(\.0)?", text) for text in given):
        kind, values = pa.int64(), [int(text.removesuffix(".0")) for text in given]
    elif {text.lower() for text in given} <= {"true", "false"}:
        kind, values = pa.bool_(), [text.lower() == "true" for text in given]
    pairs = (None, None), *zip(given, values, strict=True)
    return kind, {text: pa.scalar(value, kind) for text, value in pairs}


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
            fs = self._fs or LocalFileSystem()
            files = table_files(fs, path, partial(is_parquet_file, fs))
            texts = _key_texts(files)
            typed = {key: _typed_keys(found) for key, found in texts.items()}
            self._numeric_keys = {key for key, found in texts.items() if _are_numbers(found)}
            found = datasets.dataset(list(files), None, "parquet", self._fs)
            for part, keys in zip(found.get_fragments(), files.values(), strict=True):
                types = {field.name: field.type for field in part.physical_schema}
                constants = {k: typed[k][1][text] for k, text in keys.items() if k not in types}
                types |= {key: typed[key][0] for key in constants}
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
