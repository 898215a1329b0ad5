"""Tables that are read as Arrow batches, from groups of rows: files, data sets and tables."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mihs_dask.data.sources import arrow_types, frames
from mihs_dask.data.sources.categories import Decoder, alike, canonical
from mihs_dask.data.sources.labels import RowLabels, find_columns, listed
from mihs_dask.data.sources.libraries import pa
from mihs_dask.data.sources.readers import Reader, ReadLog, Values


@dataclass(frozen=True, eq=False)
class GroupedFile:
    path: str  # for messages
    groups: tuple[int, ...]  # the rows of each row group
    types: Mapping[str, pa.DataType]
    constants: Mapping[str, pa.Scalar] = field(default_factory=dict)  # such as its partition keys


@dataclass(frozen=True)
class Span:
    """The row groups of one file, from one of them on."""

    file: Any  # a GroupedFile, of the reader's own subclass
    first_group: int
    first_row: int  # in the table

    def groups(self) -> Iterator[tuple[int, int]]:
        """Each group that has rows, with its first row in the table."""
        row = self.first_row
        for group in range(self.first_group, len(self.file.groups)):
            if self.file.groups[group]:
                yield group, row
            row += self.file.groups[group]


class GroupedReader(Reader):
    dtype = np.dtype(float)
    chunk_bytes = 2**22
    decoder: Decoder | None = None
    names: tuple[str, ...]
    optional: tuple[str, ...] = ()  # of the names, those that are used only if asked for
    row_labels: RowLabels | None = None
    _files: Sequence[GroupedFile]
    _numeric_keys: Set[str] = frozenset()  # Hive keys that are text, and may be used as numbers
    _were_categories: Set[str] = frozenset()  # by pandas' metadata

    def take(self, positions: Sequence[int]) -> Self:
        part = copy.copy(self)
        part.names = tuple(self.names[j] for j in positions)
        part.shape, part.decoder = (self.shape[0], len(positions)), None
        return part

    def select(self, used: Sequence[str], labelled: Sequence[str]) -> GroupedReader:
        """As `Deferred.frame`."""
        return self.take(find_columns(used, self.names))

    def _types_of(self, name: str) -> list[pa.DataType]:
        distinct = {id(file.types): file.types for file in self._files}.values()
        return [types[name] for types in distinct if name in types]

    def categories(self) -> dict[str, bool]:
        """As `frames.category_columns`."""
        found = {}
        for name in self.names:
            kinds = self._types_of(name)
            if any(map(arrow_types.is_category, kinds)):
                found[name] = True
            elif name in self._were_categories and not all(map(arrow_types.is_number, kinds)):
                found[name] = False
        return found

    def lost_categories(self) -> list[str]:
        """The columns of numbers that pandas' metadata calls categories."""
        kept = self.categories()
        return [name for name in self.names if name in self._were_categories and name not in kept]

    def refusal(self, labelled: Sequence[int] = ()) -> str | None:
        numbers = [name for j, name in enumerate(self.names) if j not in labelled]
        numbers = [name for name in numbers if name not in self._numeric_keys]
        for file in {id(file.types): file for file in reversed(self._files)}.values():
            if absent := [name for name in self.names if name not in file.types]:
                return f"lacks the column(s) {listed(absent)} in the file {file.path}."
            kinds = [(name, file.types[name]) for name in numbers]
            if text := [(name, kind) for name, kind in kinds if not arrow_types.is_number(kind)]:
                where = f"(file {file.path}) " if file.path else ""
                return f"{where}{frames.text_refusal(text)}"
        return None

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        if axis == 1:
            return self.take(range(low, high)).read(0, self.shape[0], 0, log)
        columns = self.read_arrow(low, high, log)
        return self.decoder(columns) if self.decoder else frames.stacked(columns, high - low)

    def read_arrow(self, low: int, high: int, log: ReadLog) -> list[pa.ChunkedArray]:
        """Consecutive reads share one stream, so a large row group is decoded once, in parts."""
        log.stop = max(log.stop, high)
        _, position, pending, batches = log.last.pop(id(self), (None, None, None, None))
        if position != low:
            pending, batches = None, self._batches_from(low, high - low, log)
        parts, wanted = [], high - low
        while wanted:
            pending = pending if pending is not None and pending.num_rows else next(batches)
            parts.append(pending.slice(0, wanted))
            pending, wanted = pending.slice(parts[-1].num_rows), wanted - parts[-1].num_rows
        if high < self.shape[0]:
            log.last[id(self)] = self, high, pending, batches  # holding it keeps its id taken
        return [_joined([part.column(j) for part in parts]) for j in range(len(self.names))]

    def _batches_from(self, low: int, size: int, log: ReadLog) -> Iterator[pa.RecordBatch]:
        spans, start = [], 0
        for file in self._files:
            edges = start + np.cumsum([0, *file.groups])
            if edges[-1] > low:
                first = max(0, int(np.searchsorted(edges, low, "right")) - 1)
                spans.append(Span(file, first, int(edges[first])))
            start = int(edges[-1])
        skip = low - spans[0].first_row
        for batch in self._batches(spans, size, log):
            if skip < batch.num_rows:
                yield batch.slice(skip)
            skip = max(0, skip - batch.num_rows)

    def _batches(self, spans: list[Span], size: int, log: ReadLog) -> Iterable[pa.RecordBatch]:
        """The columns ``names`` of the spans, in order. ``size`` is the rows that a read takes."""
        raise NotImplementedError


def _joined(chunks: list[pa.Array]) -> pa.ChunkedArray:
    """Files may store one column with different types."""
    if len({chunk.type for chunk in chunks}) > 1:
        chunks = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in chunks]
        kinds = [chunk.type for chunk in chunks if not pa.types.is_null(chunk.type)]
        if any(map(pa.types.is_temporal, kinds)):
            return pa.chunked_array(alike(*(canonical("", chunk) for chunk in chunks)))
        chunks = [chunk.cast(_common_type(kinds), safe=False) for chunk in chunks]
    return pa.chunked_array(chunks)


def _common_type(kinds: list[pa.DataType]) -> pa.DataType:
    """One that keeps large ids apart, where there is one."""
    if len(set(kinds)) == 1:
        return kinds[0]
    if any(map(arrow_types.is_text, kinds)):
        return pa.large_string()
    if all(pa.types.is_integer(kind) or getattr(kind, "scale", None) == 0 for kind in kinds):
        fits = all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in kinds)
        return pa.int64() if fits else pa.decimal128(38, 0)
    return pa.float64()
