"""The CSV files of a table: their names, and a reader of just the columns that are used."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from mihs_dask.data.sources.csv.labels import NO_LABEL, odd_levels
from mihs_dask.data.sources.csv.layout import Layout, decimal_mark, reads_as_number, sniff
from mihs_dask.data.sources.csv.options import CsvOptions
from mihs_dask.data.sources.csv.reader import CsvReader, CsvTable
from mihs_dask.data.sources.csv.rows import Parser, gap_words
from mihs_dask.data.sources.csv.scan import TOTAL
from mihs_dask.data.sources.files import for_each
from mihs_dask.data.sources.labels import find_columns
from mihs_dask.data.sources.libraries import pa
from mihs_dask.data.sources.listing import Listing
from mihs_dask.errors import InputError, require


class CsvFiles:
    """It reads only the first rows of each file."""

    def __init__(self, listing: Listing, options: CsvOptions) -> None:
        found = for_each(partial(sniff, options=options), listing.files, listing.files[0].fs)
        # A pipeline writes an empty partition as no line, or as a header alone.
        layouts = [layout for layout in found if layout is not None]
        first = next((layout for layout in layouts if not layout.is_empty), None)
        if first is None:
            raise InputError(f"{listing.name} {'has no rows of data' if layouts else 'is empty'}.")
        # A header alone does not show its separator.
        self._layouts = [x for x in layouts if x.names == first.names or not x.is_empty]
        self._options = options
        # A separator at the end of each line makes a column without a name or values.
        used = [n for j, n in enumerate(first.names) if n or any(row[j] for row in first.sample)]
        self.names = (*used, *(key for key in first.text.file.keys if key not in used))
        self.has_header = first.skip > 0

    def holds_text(self, name: str) -> bool:
        """As far as the first rows of the files show."""
        gaps = {*gap_words(self._options), *NO_LABEL}
        for layout in self._layouts:
            if name in layout.names:
                cells = {row[layout.names.index(name)].strip() for row in layout.sample}
            else:
                cells = {str(layout.text.file.keys.get(name) or "")}
            if any(not reads_as_number(cell) for cell in cells - gaps):
                return True
        return False

    def frame(
        self,
        names: Sequence[str],
        labelled: Sequence[str],
        blank_rows: bool = False,
        levels: "dict[str, pa.Array] | None" = None,
        verbatim: bool = False,
    ) -> CsvReader:
        """With ``blank_rows``, a row of empty cells is one of missing values, and not skipped.

        ``levels`` are those of a fit, whose spelling the labels take. With them, the rows are
        counted at once, since predictions are cut into blocks by their number.
        """
        require("pyarrow", "frames", "Reading CSV")
        if "" in names:
            raise InputError(
                f"Column {self._layouts[0].names.index('') + 1} has values but no name; it may be "
                f"a row index. Name it, or list the columns to use with columns= (--columns)."
            )
        gaps, text = gap_words(self._options), frozenset(labelled)
        known = {name: odd_levels(name, found, gaps) for name, found in (levels or {}).items()}
        parsers = [self._parser(each, names, text, blank_rows, known) for each in self._layouts]
        parsers = [replace(parser, verbatim=verbatim) for parser in parsers]
        reader = CsvReader(CsvTable(parsers, text), names)
        return reader if levels is None else reader.counted()

    def _parser(
        self,
        layout: Layout,
        names: Sequence[str],
        labelled: frozenset[str],
        blank_rows: bool,
        known: dict[str, dict[str, str]],
    ) -> Parser:
        file, gaps = layout.text.file, set(gap_words(self._options))
        from_path = file.keys.keys() - set(layout.names)
        stored = [name for name in names if name not in from_path]
        places = dict(zip(stored, find_columns(stored, layout.names, f" in {file}"), strict=True))
        numeric = [place for name, place in places.items() if name not in labelled]
        cells = [row[j] for row in layout.sample for j in numeric if row[j] not in gaps]
        mark = self._options.decimal or decimal_mark(cells, layout.delimiter)
        # The parser travels to every task, so it keeps only what tells a row of totals from data.
        earlier = {row[0] for row in layout.sample[:-1] if TOTAL.fullmatch(row[0])}
        layout = replace(layout, sample=[[word] for word in earlier])
        return Parser(layout, self._options, places, mark, blank_rows, known)
