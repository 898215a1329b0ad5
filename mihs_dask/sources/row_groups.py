"""Tables that are stored as groups of rows, and read as Arrow batches."""

import copy
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mihs_dask.sources import frames
from mihs_dask.sources.categories import alike, canonical
from mihs_dask.sources.labels import listed
from mihs_dask.sources.readers import Reader, ReadLog


@dataclass(frozen=True)
class GroupedFile:
    path: str
    groups: tuple[int, ...]  # the rows of each row group
    types: dict[str, Any]
    constants: dict[str, Any]  # the Hive partition keys in its path


class GroupedReader(Reader):
    dtype = np.dtype(float)
    chunk_bytes = 2**22
    decoder: Any = None
    names: tuple[str, ...]
    _files: list[GroupedFile]
    _numeric_keys: Set[str] = frozenset()  # Hive keys that are text, and may be used as numbers

    def take(self, positions: Sequence[int]) -> Self:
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
            text = [(name, kind) for name, kind in text if name not in self._numeric_keys]
            if text:
                return f"(file {file.path}) " * bool(file.path) + str(frames.text_refusal(text))
        return None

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

    def _file_batches(self, file: GroupedFile, first_group: int, size: int) -> Iterator[Any]:
        """The columns ``names``, from that group on. ``size`` is the rows that a read takes."""
        raise NotImplementedError


def _joined(chunks: list[Any]) -> Any:
    """Files may store one column with different types."""
    import pyarrow as pa

    if len({chunk.type for chunk in chunks}) > 1:
        chunks = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in chunks]
        kinds = [chunk.type for chunk in chunks if not pa.types.is_null(chunk.type)]
        if any(map(pa.types.is_temporal, kinds)):
            return pa.chunked_array(alike(*(canonical("", chunk) for chunk in chunks)))
        whole = all(map(pa.types.is_integer, kinds))
        kind = "large_string" if "string" in str(kinds) else "int64" if whole else "float64"
        if pa.uint64() in kinds:
            kind = "float64"
        chunks = [chunk.cast(kind, safe=False) for chunk in chunks]
    return pa.chunked_array(chunks)
