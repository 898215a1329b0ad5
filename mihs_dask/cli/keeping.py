"""Columns of a table that `mihs predict --keep` carries to its output, as they are."""

from __future__ import annotations

from collections.abc import Sequence

from mihs_dask.data.sources import door
from mihs_dask.data.sources.categories import Decoder, as_arrow
from mihs_dask.data.sources.deferred import Deferred
from mihs_dask.data.sources.frames import Column
from mihs_dask.data.sources.labels import find_columns
from mihs_dask.data.sources.libraries import pa, pd
from mihs_dask.data.sources.readers import ReadLog
from mihs_dask.data.sources.source import Source
from mihs_dask.linalg.matrices.base import Matrix


class _Untouched(Matrix):
    def __init__(self, columns: list[pa.Array]) -> None:
        self.arrays = columns


class _Keeping(Decoder):
    def __call__(self, columns: Sequence[Column]) -> Matrix:
        return _Untouched([as_arrow(*pair) for pair in zip(self.names, columns, strict=True)])


class KeptColumns:
    """It reads on from where it left off."""

    def __init__(self, table: Deferred | Source, names: Sequence[str], own: Sequence[str]) -> None:
        """``own`` are all the table's names."""
        places = find_columns(list(dict.fromkeys(names)), own)
        self.names = tuple(own[j] for j in places)
        self._is_csv = isinstance(table, Deferred) and table.is_csv
        if isinstance(table, Deferred):
            frame = table.reading(levels={}, blank_rows=True, verbatim=True).frame
            source = door.open_source("A", frame(self.names, self.names))
        else:
            source = door.as_table(door.take_columns(table, places))
        decoder = _Keeping(self.names, tuple(range(len(places))))
        self._reader = door.with_decoder(source, decoder, len(places)).data
        self._done, self._log = 0, ReadLog(stop=source.shape[0])

    def next(self, rows: int) -> pd.DataFrame:
        found = self._reader.read(self._done, self._done + rows, 0, self._log).arrays
        self._done += rows
        plain = (a.dictionary_decode() if pa.types.is_dictionary(a.type) else a for a in found)
        columns = [a.cast(pa.string()) if self._is_csv else a for a in plain]
        return pa.table(columns, list(self.names)).to_pandas(types_mapper=pd.ArrowDtype)
