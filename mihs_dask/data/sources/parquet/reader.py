"""Parquet files. Each file's columns are found by name, whatever their types."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from mihs_dask.data.sources import arrow_types
from mihs_dask.data.sources.files import File, for_each, has_protocol
from mihs_dask.data.sources.labels import RowLabels
from mihs_dask.data.sources.libraries import pa, pd, pq
from mihs_dask.data.sources.listing import Listing
from mihs_dask.data.sources.parquet.fetching import ByteRange, FetchedFile, ahead, in_pieces
from mihs_dask.data.sources.readers import REMOTE_SECONDS_PER_BYTE, ReadLog
from mihs_dask.data.sources.row_groups import GroupedFile, GroupedReader, Span
from mihs_dask.errors import InputError, redact, require

_TAIL_BYTES = 8  # the length of the footer, and the mark PAR1
_KEPT_FOOTER_BYTES = 2**25
_DICTIONARY_BYTES = 2**21  # twice the usual limit of writers
_LEAST_BLOCKS = 64  # that many small files are cut into, so that all workers get some


@dataclass(frozen=True, eq=False, kw_only=True)
class _ParquetFile(GroupedFile):
    file: File
    footer_bytes: int


class _Footers(dict[str, bytes]):
    """The client keeps those that it fetched. A worker fetches the few that it needs."""

    def __reduce__(self) -> tuple[object, ...]:
        return _Footers, ()


@contextlib.contextmanager
def _reading(file: File) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        file.check_unchanged()
        raise InputError(redact(f"{file} cannot be read as Parquet: {error}")) from None


def _read_footer(file: File, guess: int) -> bytes:
    """In one request, if it is no longer than the ``guess``."""
    with _reading(file):
        tail = ByteRange(file, max(0, file.size - guess), file.size, 0).fetch(ReadLog())
        length = int.from_bytes(tail[-8:-4], "little") + _TAIL_BYTES
        if tail[-4:] != b"PAR1" or length > file.size:
            raise OSError("it does not end as Parquet does; it may be cut short, or encrypted")
        rest = ByteRange(
            file, file.size - length, max(file.size - length, file.size - len(tail)), 0
        )
        return (rest.fetch(ReadLog()) + tail)[-length:]


def _parsed(file: File, footer: bytes) -> pq.ParquetFile:
    """A ``ParquetFile`` that has the metadata alone."""
    with _reading(file):
        return pq.ParquetFile(pa.BufferReader(footer))


def _with_footers(files: list[File]) -> Iterator[tuple[File, bytes]]:
    first = _read_footer(files[0], _TAIL_BYTES)
    yield files[0], first
    read = partial(_read_footer, guess=len(first) * 9 // 8)
    for start in range(1, len(files), 256):
        some = files[start : start + 256]
        yield from zip(some, for_each(read, some, some[0].fs), strict=True)


class ParquetReader(GroupedReader):
    is_store = True
    _files: list[_ParquetFile]

    def __init__(self, listing: Listing) -> None:
        require("pyarrow.parquet", "frames", "Reading Parquet")
        # Some writers leave an empty file for an empty partition.
        files = [file for file in listing.files if file.size] or listing.files
        self.is_remote = not all(file.is_local for file in files)
        self.portable = not any(has_protocol(file.fs, "memory") for file in files)
        self._files, self._footers = [], _Footers()
        kept = 0  # bytes of footers
        schemas: list[pa.Schema] = []
        distinct_types: dict[
            Hashable, dict[str, pa.DataType]
        ] = {}  # shared, so that tasks stay small
        for file, footer in _with_footers(files):
            opened = _parsed(file, footer)
            schema = opened.schema_arrow
            if not any(schema.equals(other, check_metadata=True) for other in schemas[-8:]):
                schemas.append(schema)
            types, constants = _columns(listing, file, schema)
            types = distinct_types.setdefault(tuple(types.items()), types)
            groups = tuple(
                opened.metadata.row_group(i).num_rows for i in range(opened.num_row_groups)
            )
            if sum(groups):
                self._files.append(
                    _ParquetFile(
                        repr(file), groups, types, constants, file=file, footer_bytes=len(footer)
                    )
                )
            kept += len(footer)
            if self.is_remote and kept < _KEPT_FOOTER_BYTES:
                self._footers[file.path] = footer
        self.names = tuple(dict.fromkeys(n for types in distinct_types.values() for n in types))
        self.shape = sum(sum(file.groups) for file in self._files), len(self.names)
        self.most_rows = self._rows_of_a_block()
        self._read_metadata(listing, schemas)

    def _read_metadata(self, listing: Listing, schemas: list[pa.Schema]) -> None:
        stored = {name for schema in schemas for name in schema.names}
        index = {name for schema in schemas for name in arrow_types.index_columns(schema)}
        optional = index | (listing.outer_keys - stored)
        self.optional = tuple(name for name in self.names if name in optional)
        self._were_categories = set().union(*map(arrow_types.pandas_categories, schemas))
        self._numeric_keys = {name for name, key in listing.keys.items() if key.spells_numbers}
        self._numeric_keys -= stored
        stated = ((schema.pandas_metadata or {}).get("index_columns") for schema in schemas)
        if listing.snapshot is None and any(stated):
            self.row_labels = RowLabels(partial(_read_index, self._files), listing.name)

    def _rows_of_a_block(self) -> int:
        """Whole files or, where each is a request, whole row groups."""
        sizes = [sum(file.groups) for file in self._files]
        if self.is_remote:
            sizes = [rows for file in self._files for rows in file.groups]
        return max(sizes, default=1) * max(1, len(sizes) // _LEAST_BLOCKS)

    def __repr__(self) -> str:
        return "<Parquet files>"  # failed tasks are logged with their arguments

    def seconds_per_byte(self) -> float:
        return REMOTE_SECONDS_PER_BYTE if self.is_remote else 1e-9

    def _batches(self, spans: list[Span], size: int, log: ReadLog) -> Iterator[pa.RecordBatch]:
        if self.is_remote:
            return self._remote_batches(spans, size, log)
        return self._local_batches(spans, size, log)

    def _local_batches(
        self, spans: list[Span], size: int, log: ReadLog
    ) -> Iterator[pa.RecordBatch]:
        for span in spans:
            file = span.file.file
            log.files.add(file)
            with _reading(file), pa.OSFile(file.path) as source:
                metadata = pq.read_metadata(source)
                file.check_unchanged()
                for group, _ in span.groups():
                    yield from self._decoded(span.file, source, metadata, group, size)

    def _remote_batches(
        self, spans: list[Span], size: int, log: ReadLog
    ) -> Iterator[pa.RecordBatch]:
        def fetch(piece: ByteRange) -> bytes:
            with _reading(piece.file):
                return piece.fetch(log)

        fetched = ahead(fetch, self._column_chunks(spans, log), log)
        for (file, metadata, group), pieces in _by_owner(fetched):
            with _reading(file.file):
                source = FetchedFile(file.file, pieces, log)
                yield from self._decoded(file, source, metadata, group, size)

    def _column_chunks(self, spans: list[Span], log: ReadLog) -> Iterator[ByteRange]:
        """The bytes of the used columns. Each row group has a range, if only an empty one."""

        def metadata_of(footer: ByteRange) -> pq.FileMetaData:
            with _reading(footer.file):
                data = self._footers.get(footer.file.path) or footer.fetch(log)
            return _parsed(footer.file, data).metadata

        footers = (_footer_range(span) for span in spans)
        for footer, metadata in ahead(metadata_of, footers, log):
            span = footer.owner
            places = _places(metadata, self.names)
            for group, first_row in span.groups():
                stored = metadata.row_group(group)
                chunks = [_chunk_range(stored.column(j)) for j in places.values()]
                owner = span.file, metadata, group
                for start, stop in in_pieces(chunks) or [(0, 0)]:
                    yield ByteRange(footer.file, start, stop, first_row, owner)

    def _decoded(
        self,
        file: _ParquetFile,
        source: pa.NativeFile | FetchedFile,
        metadata: pq.FileMetaData,
        group: int,
        size: int,
    ) -> Iterator[pa.RecordBatch]:
        """One row group at a time, since Arrow cannot join their dictionaries in one batch."""
        stored = [name for name in self.names if name not in file.constants]
        text = [name for name in stored if "string" in str(file.types[name])]
        coded = [
            name
            for name, j in _places(metadata, text).items()
            if _is_dictionary_coded(metadata.row_group(group).column(j))
        ]
        # A dictionary comes whole with each batch, so it is worth fewer and longer ones.
        size = max(size, 1024) if text else max(1, self.chunk_bytes // (8 * len(self.names)))
        opened = pq.ParquetFile(
            source, metadata=metadata, read_dictionary=coded, buffer_size=2**16, pre_buffer=False
        )
        for batch in opened.iter_batches(size, [group], stored, use_threads=False):
            columns = [
                pa.repeat(file.constants[name], batch.num_rows)
                if name in file.constants
                else batch[name]
                for name in self.names
            ]
            yield pa.record_batch(columns, self.names)


def _columns(
    listing: Listing, file: File, schema: pa.Schema
) -> tuple[dict[str, pa.DataType], dict[str, pa.Scalar]]:
    """The type of each column of a file, and the value of those that it does not store."""
    types = {field.name: field.type for field in schema}
    if len(types) < len(schema):
        raise InputError(redact(f"Some column names of {file} occur twice. Rename them."))
    keys = {name: listing.keys[name].values[text] for name, text in file.keys.items()}
    constants = {name: value for name, value in keys.items() if name not in types}
    if listing.snapshot is not None:
        declared = listing.snapshot.schema
        absent = {f.name: pa.scalar(None, f.type) for f in declared if f.name not in types}
        constants = absent | constants
        types = {field.name: types.get(field.name, field.type) for field in declared}
    return types | {name: value.type for name, value in constants.items()}, constants


def _places(metadata: pq.FileMetaData, names: Iterable[str]) -> dict[str, int]:
    """Where the file stores those of the columns that it has."""
    wanted = set(names)
    paths = (metadata.schema.column(j).path for j in range(metadata.num_columns if wanted else 0))
    return {path: j for j, path in enumerate(paths) if path in wanted}


def _is_dictionary_coded(chunk: pq.ColumnChunkMetaData) -> bool:
    """Writers go on in plain text once a dictionary is full. Coding that takes much memory."""
    if any("DELTA" in encoding for encoding in chunk.encodings):
        return False
    return bool(chunk.total_uncompressed_size <= _DICTIONARY_BYTES + 3 * chunk.num_values)


def _footer_range(span: Span) -> ByteRange:
    file = span.file.file
    return ByteRange(file, file.size - span.file.footer_bytes, file.size, span.first_row, span)


def _chunk_range(chunk: pq.ColumnChunkMetaData) -> tuple[int, int]:
    start = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
        start = chunk.dictionary_page_offset
    return start, start + chunk.total_compressed_size


def _by_owner(
    fetched: Iterator[tuple[ByteRange, bytes]],
) -> Iterator[tuple[Any, Iterator[tuple[ByteRange, bytes]]]]:
    """Owners are compared by identity, since equal metadata takes long to compare."""
    for (_, owner), pieces in itertools.groupby(fetched, lambda f: (id(f[0].owner), f[0].owner)):
        yield owner, pieces


def _read_index(files: list[_ParquetFile]) -> pd.Index:
    def index_of(stored: _ParquetFile) -> pd.Index:
        file = stored.file
        with _reading(file), file.fs.open(file.path, "rb", cache_type="none") as source:
            return pq.ParquetFile(source).read([], use_pandas_metadata=True).to_pandas().index

    first, *rest = for_each(index_of, files, files[0].file.fs)
    return first.append(rest)
