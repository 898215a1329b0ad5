"""Columns of CSV files as a reader, whose rows are known once the files have been scanned."""

from __future__ import annotations

import copy
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import dask
import numpy as np

from mihs_dask.data.sources.csv import scan as csv_scan
from mihs_dask.data.sources.csv.labels import joined_labels
from mihs_dask.data.sources.csv.rows import Parser
from mihs_dask.data.sources.csv.scan import Compute, CsvPart
from mihs_dask.data.sources.csv.text import Cursor
from mihs_dask.data.sources.files import has_protocol
from mihs_dask.data.sources.libraries import pa
from mihs_dask.data.sources.readers import Reader, ReadLog, Values
from mihs_dask.data.sources.row_groups import GroupedReader
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.protocol import Array

Names = tuple[str, ...]
# What parsing a part holds. The planner counts it twice, and Arrow takes about 7 kB a column.
_PARSED_BYTES_A_BYTE, _PARSED_BYTES_A_COLUMN = 4, 2**12
_BLOCK_TEXT = 2**23  # bytes; a few columns of a large file must still make many blocks
_SECONDS_PER_BYTE = 1e-8  # of the numbers that come out


@dataclass(repr=False)
class CsvTable:
    """What the readers of one table's columns share."""

    parsers: list[Parser]
    labelled: frozenset[str]  # the columns that are read as text
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    parts: Array = field(default_factory=lambda: np.zeros((0, 0), int))  # as `scan` gives them
    ends: Array = field(default_factory=lambda: np.zeros(0, int))  # the row after each part


@dataclass
class _ParsedPart:
    """The parsed rows ``low`` to ``high``."""

    low: int
    high: int
    values: Array  # a row for each column of numbers
    labels: list[pa.Array]


class _ColumnStream:
    """What one task has read of some columns. Each part is parsed once for all their readers."""

    def __init__(self, table: CsvTable, groups: tuple[Names, ...]) -> None:
        self._table = table
        names = list(dict.fromkeys(name for group in groups for name in group))
        self._labelled = [name for name in names if name in table.labelled]
        self._numeric = [name for name in names if name not in table.labelled]
        places = {name: j for j, name in enumerate(self._numeric)}
        self._places = {g: [places[name] for name in g if name in places] for g in groups}
        self._piece = _ParsedPart(0, 0, np.zeros(0), [])
        self._cursors: dict[int, Cursor] = {}  # of the one file that is open
        self._span = 0, 0
        self._values: dict[Names, Array] = {}
        self._labels: dict[str, pa.Array] = {}

    def read(self, group: Names, low: int, high: int) -> tuple[Array, Mapping[str, pa.Array]]:
        """A row for each of the group's columns of numbers, and the labels by name."""
        if self._span != (low, high):
            self._values, self._labels = {}, {}  # to free them first
            self._values, self._labels = self._read_all(low, high)
            self._span = low, high
        return self._values[group], self._labels

    def _read_all(self, low: int, high: int) -> tuple[dict[Names, Array], dict[str, pa.Array]]:
        values = {g: np.empty((len(places), high - low)) for g, places in self._places.items()}
        labels: dict[str, list[pa.Array]] = {name: [] for name in self._labelled}
        for piece in self._pieces(low, high):
            start, stop = max(low, piece.low), min(high, piece.high)
            rows = slice(start - piece.low, stop - piece.low)
            for group, places in self._places.items():
                values[group][:, start - low : stop - low] = piece.values[places, rows]
            for found, column in zip(labels.values(), piece.labels, strict=True):
                found.append(column[rows])
        return values, {name: joined_labels(found) for name, found in labels.items()}

    def _pieces(self, low: int, high: int) -> Iterator[_ParsedPart]:
        table = self._table
        first, last = np.searchsorted(table.ends, [low, high - 1], "right")
        for file in np.unique(table.parts[first : last + 1, 0]):
            with table.parsers[file].layout.text.unchanged():
                for index in first + np.flatnonzero(table.parts[first : last + 1, 0] == file):
                    if self._piece.high != table.ends[index]:
                        self._piece = self._parsed(index)
                    yield self._piece

    def _parsed(self, index: int) -> _ParsedPart:
        part, high = CsvPart(*self._table.parts[index].tolist()), int(self._table.ends[index])
        parser, cursor = self._table.parsers[part.file], self._cursors.get(part.file)
        if cursor is None or cursor.offset != part.offset:
            cursor = Cursor(parser.layout.text, part.offset)
            self._cursors = {part.file: cursor}
        data = cursor.peek(part.size)
        cursor.advance(part.size)
        values, labels = parser.parse(data, part, self._numeric, self._labelled)
        return _ParsedPart(high - part.rows, high, values, labels)


class CsvReader(GroupedReader):
    """The first entry of ``shape`` is None until it is `counted`."""

    is_store = reads_whole_rows = True

    def __init__(self, table: CsvTable, names: Sequence[str]) -> None:
        self.table, self.names = table, tuple(names)
        self.shape: tuple[Any, ...] = None, len(names)
        self.companions: tuple[Names, ...] = ()  # the columns of the readers that read with it
        self.portable = not has_protocol(table.parsers[0].layout.text.file.fs, "memory")

    def __repr__(self) -> str:
        return "<CSV files>"  # failed tasks are logged with their arguments

    def counted(self, compute: Compute | None = None) -> Self:
        """The files are scanned once for all readers, by default on Dask's current scheduler."""
        table = self.table
        if not len(table.ends):
            if compute is None or not self.portable:
                compute = partial(_computed, scheduler=None if self.portable else "threads")
            layouts = [parser.layout for parser in table.parsers]
            table.parts = csv_scan.scan(layouts, table.parsers[0].blank_rows, compute)
            table.ends = np.cumsum(table.parts[:, CsvPart._fields.index("rows")])
        reader = copy.copy(self)
        rows, sizes = int(table.ends[-1]), table.parts[:, CsvPart._fields.index("size")]
        reader.shape = rows, len(self.names)
        reader.most_rows = 1 + rows * _BLOCK_TEXT // int(sizes.sum())
        reader.chunk_bytes = _PARSED_BYTES_A_BYTE * int(sizes.max())
        reader.chunk_bytes += _PARSED_BYTES_A_COLUMN * len(table.parsers[0].places)
        return reader

    def take(self, positions: Sequence[int]) -> Self:
        part = super().take(positions)
        part.companions = ()
        return part

    def categories(self) -> dict[str, bool]:
        return {}

    def lost_categories(self) -> list[str]:
        return []

    def refusal(self, labelled: Sequence[int] = ()) -> str | None:
        return None  # only a cell can tell that its column holds no numbers

    def seconds_per_byte(self) -> float:
        return _SECONDS_PER_BYTE

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        if axis == 1:
            return self.take(range(low, high)).read(0, self.shape[0], 0, ReadLog())
        groups = self.companions or (self.names,)
        key = self.table.token, groups
        if key not in log.last:
            log.last[key] = _ColumnStream(self.table, groups)
        values, labels = log.last[key].read(self.names, low, high)
        if self.decoder is None and len(values) == len(self.names):
            return values.T
        rows, columns = iter(values), []
        for j, name in enumerate(self.names):
            if name not in labels:
                columns.append(next(rows))
            elif self.decoder is not None and j in self.decoder.labelled:
                columns.append(labels[name])
            else:
                columns.append(_as_numbers(name, labels[name]))
        if self.decoder is None:
            return np.array(columns).T
        return self.decoder([pa.chunked_array([column]) for column in columns])


def _as_numbers(name: str, labels: pa.Array) -> Array:
    """For a column that also serves as labels."""
    try:
        return np.asarray(labels.dictionary_decode().cast("float64", safe=False))
    except ValueError:
        raise InputError(f"Column {quoted(name)} holds text, so it is no number.") from None


def _computed(values: Sequence[object], scheduler: str | None = None) -> list[Any]:
    return list(dask.compute(*values, scheduler=scheduler))


def with_rows_counted(source: Source, compute: Compute | None = None) -> Source:
    """The same source, with its number of rows if it is CSV."""
    if not isinstance(source.data, CsvReader) or source.shape[0] is not None:
        return source
    reader = source.data.counted(compute)
    return replace(source, data=reader, shape=(reader.shape[0], *source.shape[1:]))


def read_together(readers: dict[str, Reader]) -> dict[str, Reader]:
    """For readers that take the same rows in turn: those of one CSV table share their parsing."""
    of_csv = {name: copy.copy(r) for name, r in readers.items() if isinstance(r, CsvReader)}
    for reader in of_csv.values():
        reader.companions = tuple(r.names for r in of_csv.values() if r.table is reader.table)
    return readers | of_csv
