"""A Polars query, run once: a second run of a join may give the rows in another order."""

import contextlib
import importlib.util
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from typing import IO

import dask
import narwhals as nw

from mihs_dask.data.sources import frames
from mihs_dask.data.sources.libraries import pa, pl
from mihs_dask.data.sources.readers import ReadLog
from mihs_dask.data.sources.row_groups import GroupedFile, GroupedReader, Span
from mihs_dask.errors import ClusterError, InputError

_MOST_BYTES_IN_MEMORY = 2**27


@contextlib.contextmanager
def _running() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, NotImplementedError) as error:
        raise InputError(f"The Polars query failed: {error}") from error
    except OSError as error:
        raise InputError(
            f"The Polars query cannot read its files, or its result does not fit in Dask's "
            f"temporary-directory: {error}"
        ) from error


def query_names(query: "pl.LazyFrame") -> tuple[str, ...]:
    with _running():
        return tuple(query.collect_schema())


def holds_text(query: "pl.LazyFrame", name: str) -> bool:
    with _running():
        kind = query.collect_schema()[name]
    return not (kind.is_numeric() or kind == pl.Boolean)


def run_query(
    query: "pl.LazyFrame", used: Sequence[str], _: Sequence[str]
) -> "pl.DataFrame | ResultReader":
    """A frame if the result is small, and otherwise a reader of a scratch file."""
    with _running():
        names = query_names(query)
        query = query.select(pl.nth(names.index(name)) for name in used)  # a name may be a pattern
        file = _scratch_file()
        if file is None:
            return query.collect()
        schema = query.collect_schema()
        # A file has one dictionary a column, and a Categorical's grows while it is written.
        as_text = [name for name, kind in schema.items() if kind == pl.Categorical]
        result = _Result(file)
        query.cast(dict.fromkeys(as_text, pl.String)).sink_ipc(
            file, compression="uncompressed", compat_level=pl.CompatLevel.oldest()
        )
        if file.seek(0, os.SEEK_END) > _MOST_BYTES_IN_MEMORY:
            empty = nw.from_native(pl.DataFrame(schema=schema))
            return ResultReader(result, frames.category_columns(empty))
        file.seek(0)
        return pl.read_ipc(file.read()).cast(dict.fromkeys(as_text, pl.Categorical))


def _scratch_file() -> IO[bytes] | None:
    """None if nothing is writable, or if Arrow is not there to read it."""
    try:
        folder = dask.config.get("temporary-directory", None)
        return tempfile.TemporaryFile(dir=folder) if importlib.util.find_spec("pyarrow") else None
    except OSError:
        return None


class _Result:
    """An Arrow file without a name, which goes with its last reader."""

    def __init__(self, file: IO[bytes] | None = None) -> None:
        self._file = file
        if file is not None:
            weakref.finalize(self, file.close)

    def __reduce__(self) -> tuple[object, ...]:
        return _Result, ()

    def open(self) -> "pa.RecordBatchFileReader":
        """A mapping of its own, so that the pages of a batch are let go with the batch."""
        if self._file is None:
            raise ClusterError(
                "Only the client has the result of the Polars query. Use solve in place of "
                "delayed_solve, or write the result with sink_parquet and pass the path."
            )
        mapped = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        return pa.ipc.open_file(pa.py_buffer(mapped))


class ResultReader(GroupedReader):
    def __init__(self, result: _Result, categories: dict[str, bool]) -> None:
        self._result, self._categories = result, categories
        opened = result.open()
        groups = tuple(
            result.open().get_batch(i).num_rows for i in range(opened.num_record_batches)
        )
        types = {field.name: field.type for field in opened.schema}
        self._files, self.names = [GroupedFile("", groups, types, {})], tuple(types)
        self.shape = sum(groups), len(types)

    def categories(self) -> dict[str, bool]:
        return {name: self._categories[name] for name in self.names if name in self._categories}

    def _batches(self, spans: list[Span], size: int, log: ReadLog) -> "Iterator[pa.RecordBatch]":
        for group, _ in spans[0].groups():
            yield self._result.open().get_batch(group).select(self.names)
