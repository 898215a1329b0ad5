"""Arrow's own containers: tables in memory, and data sets of fragments."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fsspec.implementations.arrow import ArrowFSWrapper
from fsspec.implementations.local import LocalFileSystem

from mihs_dask.data.sources import arrow_types
from mihs_dask.data.sources.files import File
from mihs_dask.data.sources.labels import RowLabels
from mihs_dask.data.sources.libraries import ds, pa, pd
from mihs_dask.data.sources.readers import ReadLog
from mihs_dask.data.sources.row_groups import GroupedFile, GroupedReader, Span
from mihs_dask.errors import InputError, redact


class _OneSchema(GroupedReader):
    def _describe(self, schema: pa.Schema, rows: int) -> dict[str, pa.DataType]:
        """Return the type of each column."""
        if max(Counter(schema.names).values(), default=1) > 1:
            raise InputError("Some column names of the Arrow table occur twice. Rename them.")
        self.names, self.shape = tuple(schema.names), (rows, len(schema))
        self.optional = tuple(arrow_types.index_columns(schema))
        self._were_categories = arrow_types.pandas_categories(schema)
        return {field.name: field.type for field in schema}

    def _index(self) -> pd.Index:
        columns = self.select(self.optional, ()).read_arrow(0, self.shape[0], ReadLog())
        index = pa.table(columns, self.optional).to_pandas().set_index([*self.optional]).index
        unnamed = arrow_types.UNNAMED_INDEX.fullmatch
        return index.set_names([None if unnamed(name) else name for name in self.optional])


class TableReader(_OneSchema):
    chunk_bytes = 0

    def __init__(self, table: pa.Table) -> None:
        self._table = table
        self._files = [GroupedFile("", (len(table),), self._describe(table.schema, len(table)))]
        if self.optional:
            self.row_labels = RowLabels(self._index)

    def read_arrow(self, low: int, high: int, log: ReadLog) -> list[pa.ChunkedArray]:
        return [self._table[name].slice(low, high - low) for name in self.names]


@dataclass(frozen=True, eq=False)
class _Fragment(GroupedFile):
    parts: tuple[ds.Fragment, ...] = ()  # a fragment for each row group
    file: File | None = None


class FragmentReader(_OneSchema):
    is_store = portable = True

    def __init__(self, dataset: ds.Dataset, fragments: list[ds.Fragment]) -> None:
        self._schema = dataset.schema
        types = self._describe(dataset.schema, 0)
        with _reading():
            self._files = [_described(fragment, types) for fragment in fragments]
        self.shape = sum(sum(file.groups) for file in self._files), len(self.names)
        self.most_rows = self.shape[0] // min(len(fragments), 64) + 1
        if self.optional:
            self.row_labels = RowLabels(self._index)

    def _batches(self, spans: list[Span], size: int, log: ReadLog) -> Iterator[pa.RecordBatch]:
        options = {"batch_size": size, "batch_readahead": 0, "use_threads": False}
        for span in spans:
            log.files.update([span.file.file] if span.file.file else [])
            for group, _ in span.groups():
                with _reading(log):
                    part = span.file.parts[group]
                    yield from part.to_batches(self._schema, list(self.names), **options)


def _described(fragment: ds.Fragment, types: dict[str, pa.DataType]) -> _Fragment:
    import pyarrow.fs

    file, fs = None, fragment.filesystem
    if isinstance(fs, pyarrow.fs.LocalFileSystem):
        file = File.at(LocalFileSystem(), fragment.path)
    elif isinstance(getattr(fs, "handler", None), pyarrow.fs.FSSpecHandler):
        file = File.at(fs.handler.fs, fragment.path)
    elif fs is not None and not isinstance(fs, pyarrow.fs.PyFileSystem):
        file = File.at(ArrowFSWrapper(fs), fragment.path)
    if hasattr(fragment, "split_by_row_group"):
        parts = tuple(fragment.split_by_row_group())
        groups = tuple(part.row_groups[0].num_rows for part in parts)
    else:
        parts, groups = (fragment,), (fragment.count_rows(),)
    return _Fragment(fragment.path, groups, types, parts=parts, file=file)


@contextlib.contextmanager
def _reading(log: ReadLog | None = None) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if log is not None:
            log.check_files()
        raise InputError(redact(f"The Arrow data set cannot be read: {error}")) from None


def dataset_reader(dataset: ds.Dataset) -> GroupedReader:
    """A filtered data set hides its fragments, so it is read into memory."""
    fragments = []
    if hasattr(dataset, "files"):
        with contextlib.suppress(ValueError):
            fragments = list(dataset.get_fragments())
    if fragments:
        return FragmentReader(dataset, fragments)
    return _Scanned(dataset)


class _Scanned(_OneSchema):
    """It becomes a table once it is known which columns are used."""

    def __init__(self, dataset: ds.Dataset) -> None:
        self._dataset = dataset
        self._describe(dataset.schema, 0)

    def select(self, used: Sequence[str], labelled: Sequence[str]) -> GroupedReader:
        with _reading():
            table = self._dataset.to_table(list(dict.fromkeys([*used, *self.optional])))
        table = table.replace_schema_metadata(self._dataset.schema.metadata)
        return TableReader(table).select(used, labelled)
