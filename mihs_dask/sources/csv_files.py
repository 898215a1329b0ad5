"""CSV files, folders and globs as a Dask frame of just the columns that are used."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mihs_dask.errors import InputError, require
from mihs_dask.sources import csv_layout
from mihs_dask.sources.categories import as_integers
from mihs_dask.sources.csv_labels import as_labels, odd_levels
from mihs_dask.sources.csv_rows import Part, is_empty
from mihs_dask.sources.labels import find_columns
from mihs_dask.sources.listing import Listing

_PART_BYTES = 2**24


@dataclass(frozen=True)
class CsvOptions:
    """What is None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    header: int | None = None
    decimal: str | None = None

    @classmethod
    def of(cls, given: Any) -> "CsvOptions":
        return cls(**given or {})


class CsvFiles:
    def __init__(self, listing: Listing, options: CsvOptions) -> None:
        fs, files = listing.files[0].fs, {file.path: file.keys for file in listing.files}
        given = options.encoding, options.delimiter, options.header
        layouts = []
        for name in files:  # a pipeline writes an empty partition as no line, or as a header alone
            with contextlib.suppress(*[csv_layout.EmptyFile] * (len(files) > 1)):
                layouts.append(csv_layout.sniff(csv_layout.File(fs, name), *given))
        filled = [layout for layout in layouts if not is_empty(layout)]
        if not filled:
            raise InputError(f"{listing.name} has no rows of data.")
        # A header alone does not show its separator.
        self._layouts = [x for x in layouts if x.names == filled[0].names or not is_empty(x)]
        self._keys = [files[layout.path.path] for layout in self._layouts]
        self._decimal, first = options.decimal, filled[0]
        # A separator at the end of each line makes a column without a name or values.
        used = [n for j, n in enumerate(first.names) if n or any(row[j] for row in first.sample)]
        self.names = (*used, *(key for key in self._keys[0] if key not in used))
        self.has_header = first.skip > 0

    def parts(self, names: Sequence[str], labelled: Sequence[str]) -> list[tuple[Part, Any]]:
        """Each file's part, and the values of the columns that its path gives."""
        if "" in names:
            raise InputError(
                f"Column {self._layouts[0].names.index('') + 1} has values but no name; it may be "
                f"a row index. Name it, or list the columns to use with --columns."
            )
        found = []
        for layout, keys in zip(self._layouts, self._keys, strict=True):
            constants = {
                name: keys[name] for name in names if name in keys.keys() - {*layout.names}
            }
            stored = [name for name in names if name not in constants]
            places = find_columns(stored, layout.names, f" in {layout.path}")
            text = [place for place, name in zip(places, stored, strict=True) if name in labelled]
            found.append((Part.of(layout, places, text, self._decimal), constants))
        return found

    def frame(
        self,
        names: Sequence[str],
        labelled: Sequence[str],
        blank_rows: bool = False,
        levels: dict[str, Any] | None = None,
    ) -> Any:
        """With ``blank_rows``, a row of empty cells is one of missing values, and not skipped.

        ``levels`` are those of a fit, whose spelling the labels take.
        """
        known = {name: odd_levels(name, found) for name, found in (levels or {}).items()}
        pd = require("pandas", "frames", "Reading CSV")
        import dask.dataframe as dd

        pieces = []
        for part, constants in self.parts(names, labelled):
            file = part.layout.path
            size = file.fs.size(file.path) if part.layout.splits else 0
            spans: Any = [(i, i + _PART_BYTES) for i in range(0, size or 0, _PART_BYTES)]
            for span in spans if len(spans) > 1 else [None]:
                own = replace(part, span=span, blank_rows=blank_rows)
                pieces.append(_Piece(own, constants, names, labelled, known))
        meta = pd.DataFrame(np.zeros((0, len(names))), columns=list(names))
        return dd.from_map(_Piece.read, pieces, meta=meta, enforce_metadata=False)


@dataclass(frozen=True, repr=False)
class _Piece:
    part: Part
    constants: dict[str, str | None]
    names: Sequence[str]
    labelled: Sequence[str]
    known: dict[str, list[str]]

    def __dask_tokenize__(self) -> Any:
        file = self.part.layout.path
        described = file.fs.ukey(file.path), self.part.span, self.part.decimal, self.part.blank_rows
        return (
            file.path,
            *described,
            self.part.layout.encoding,
            self.names,
            self.labelled,
            self.known,
        )

    def read(self) -> Any:
        import pandas as pd
        import pyarrow as pa

        stored = [name for name in self.names if name not in self.constants]
        batches = list(self.part.batches())
        columns: dict[str, Any] = {}
        if not batches:
            return pd.DataFrame(np.zeros((0, len(self.names))), columns=list(self.names))
        for name, chunks in zip(stored, zip(*batches, strict=True), strict=True):
            columns[name] = pa.concat_arrays(chunks) if name in self.labelled else np.hstack(chunks)
        rows = len(columns[stored[0]])
        for name, value in self.constants.items():
            columns[name] = pa.repeat(pa.scalar(value, pa.string()), rows)
            if name not in self.labelled:
                columns[name] = self._as_numbers(name, columns[name])
        for name in self.labelled:
            columns[name] = as_labels(columns[name], self.known.get(name, []), name in stored)
            plain, _ = as_integers(columns[name])
            whole = plain.sum() == rows - columns[name].null_count
            columns[name] = pd.arrays.ArrowExtensionArray(
                columns[name].cast("int64" if whole else "string")
            )
        return pd.DataFrame({name: columns[name] for name in self.names})

    def _as_numbers(self, name: str, column: Any) -> Any:
        try:
            return column.cast("float64").to_numpy(zero_copy_only=False)
        except ValueError:
            raise InputError(
                f"The partition key {name!r} is {self.constants[name]!r}, which is no number. "
                f"Name it in categorical= (--categorical), or leave it out."
            ) from None
