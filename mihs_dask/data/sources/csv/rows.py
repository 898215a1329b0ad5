"""The numbers and labels in one part of a CSV file, through Arrow's parser."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mihs_dask.data.sources.csv import layout as csv_layout
from mihs_dask.data.sources.csv import records as csv_records
from mihs_dask.data.sources.csv.labels import NO_LABEL, as_labels
from mihs_dask.data.sources.csv.layout import Layout
from mihs_dask.data.sources.csv.options import CsvOptions, option
from mihs_dask.data.sources.csv.scan import CsvPart, dialect_of
from mihs_dask.data.sources.libraries import pa, pc
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.protocol import Array

_PLAIN = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)$"


def gap_words(options: CsvOptions) -> tuple[str, ...]:
    """The cells that mean no value in any column."""
    return NO_LABEL if options.na_values is None else ("", *options.na_values)


@dataclass(frozen=True, repr=False)
class Parser:
    """Of one file."""

    layout: Layout
    options: CsvOptions
    places: Mapping[str, int]  # of the columns in use, but for those that the path gives
    decimal: str | None  # None if the first rows show no mark
    blank_rows: bool
    known: Mapping[str, dict[str, str]]  # the `odd_levels` of a fit
    verbatim: bool = False  # labels stay as they are written

    def parse(
        self, data: bytes, part: CsvPart, numeric: Sequence[str], labelled: Sequence[str]
    ) -> tuple[Array, list[pa.Array]]:
        """A row of values for each ``numeric`` column, and the labels of each other one."""
        stored = [name for name in numeric if name in self.places]
        text = [name for name in labelled if name in self.places]
        values = np.empty((0, part.rows))
        cells: list[pa.Array] = []
        if stored or text:
            values, cells = self._stored(data, part, stored, text)
        if len(stored) < len(numeric):
            rows = dict(zip(stored, values, strict=True))
            values = np.array([rows[n] if n in rows else self._key_row(n, part) for n in numeric])
        columns, labels = dict(zip(text, cells, strict=True)), []
        for name in labelled:
            known = self.known.get(name, {})
            if name in columns:
                self._check_encoding(name, columns[name])
                spared = self._bare_gaps() - {""}
                if self.verbatim:
                    labels.append(columns[name].dictionary_encode())
                else:
                    labels.append(as_labels(columns[name], known, gap_words(self.options), spared))
            else:
                key = pa.scalar(self.layout.text.file.keys.get(name), pa.string())
                labels.append(as_labels(pa.repeat(key, part.rows), known, (), set()))
        return values, labels

    def _bare_gaps(self) -> set[str]:
        """The words that mean no value where they have no quotes.

        One that is a level of the fit stays that, unless the user or the file's quotes say no.
        """
        words = set() if self.verbatim else set(gap_words(self.options))
        if self.layout.quotes_words:
            return words
        levels = {word for known in self.known.values() for word in known}
        return words - (levels - set(self.options.na_values or ()))

    def _stored(
        self, data: bytes, part: CsvPart, numeric: list[str], labelled: list[str]
    ) -> tuple[Array, list[pa.Array]]:
        rows = data
        if part.skipped:
            rows = csv_records.without_blanks(data, dialect_of(self.layout, self.blank_rows))
        if not rows.isascii():
            rows = rows.decode(errors="replace").encode()
        count, batch = len(numeric), None
        # Beside semicolons, a point that the first rows did not show may separate thousands.
        if self.decimal or self.layout.delimiter != ";" or b"." not in rows:
            with contextlib.suppress(pa.ArrowInvalid):  # a cell that takes more than Arrow knows
                batch = self._batch(rows, part, numeric, labelled)
        if batch is None:
            try:
                batch = self._batch(rows, part, [], [*numeric, *labelled])
            except pa.ArrowInvalid as error:
                raise self._unreadable(part, quoted(str(error), 200)) from None
            values = self._converted(data, part, numeric, batch.columns[:count])
        elif numeric:
            tensor = batch.select(range(count)).to_tensor(null_to_nan=True, row_major=False)
            values = tensor.to_numpy().T
        else:
            values = np.empty((0, part.rows))
        if self.options.na_values:  # -999 also stands for -999.0
            words = pa.array(self.options.na_values, pa.string())
            marks = _spelled_numbers(words, self.decimal or ".", False, (), truths=False)[0]
            values = np.where(np.isin(values, marks), np.nan, values)
        return values, [batch.column(count + j) for j in range(len(labelled))]

    def _batch(
        self, rows: bytes, part: CsvPart, numeric: list[str], text: list[str]
    ) -> pa.RecordBatch:
        import pyarrow.csv

        types = {f"f{self.places[name]}": pa.float64() for name in numeric}
        types |= {f"f{self.places[name]}": pa.string() for name in text}
        table = pyarrow.csv.read_csv(
            pa.BufferReader(rows),
            pyarrow.csv.ReadOptions(
                column_names=[f"f{j}" for j in range(len(self.layout.names))],
                block_size=len(rows) + 1,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.layout.delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                include_columns=list(types),
                null_values=sorted(self._bare_gaps()),
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
                decimal_point=self.decimal or ".",
            ),
            # Arrow's own pool keeps tens of megabytes for each thread.
            memory_pool=pa.system_memory_pool(),
        )
        if table.num_rows != part.rows:
            raise self._unreadable(part, f"{part.rows} rows were counted, {table.num_rows} read")
        return table.combine_chunks().to_batches()[0]

    def _unreadable(self, part: CsvPart, cause: str) -> InputError:
        return InputError(f"{self.layout.text.file} is not CSV after line {part.line}: {cause}.")

    def _converted(
        self, data: bytes, part: CsvPart, names: list[str], columns: list[pa.Array]
    ) -> Array:
        """The numbers in columns of text."""
        if not names:
            return np.empty((0, part.rows))
        cells = pc.utf8_trim_whitespace(pa.concat_arrays(columns))
        mark = self.decimal
        if mark is None:
            marked = cells.filter(pc.match_substring_regex(cells, "[.,]")).unique()
            mark = csv_layout.decimal_mark(marked.to_pylist(), self.layout.delimiter) or "."
        values, grouped = np.empty((len(names), part.rows)), self.options.decimal is not None
        for j, name in enumerate(names):
            column = cells.slice(j * part.rows, part.rows)
            if mark == ".":
                with contextlib.suppress(pa.ArrowInvalid):
                    values[j] = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
                    continue
            values[j], good = _spelled_numbers(column, mark, grouped, gap_words(self.options))
            if not good.all():
                raise self._not_a_number(data, part, name, column[int(good.argmin())].as_py())
        return values

    def _not_a_number(self, data: bytes, part: CsvPart, name: str, value: str) -> InputError:
        rows = csv_layout.numbered_rows(data.decode(errors="replace"), self.layout.delimiter)
        place = slice(self.places[name], self.places[name] + 1)
        line = next((part.line + line for line, row in rows if row[place] == [value]), "?")
        return InputError(
            f"{self.layout.text.file}: Line {line}, column {quoted(name)}: {quoted(value, 40)} is "
            f"not a number. Correct it, leave the column out with columns= (--columns), or name it "
            f"in categorical= (--categorical). If it means a missing value, list it in "
            f"{option('na_values')}. For decimal commas or thousands separators, give the decimal "
            f"mark with {option('decimal')}."
        )

    def _check_encoding(self, name: str, cells: pa.Array) -> None:
        if pc.any(pc.match_substring(cells, "\ufffd")).as_py():
            text = self.layout.text
            raise InputError(
                f"Column {quoted(name)} of {text.file} is not {text.encoding} text. Name the "
                f"file's code page with {option('encoding')}, or save it as UTF-8."
            )

    def _key_row(self, name: str, part: CsvPart) -> Array:
        key = self.layout.text.file.keys.get(name)
        value, good = _spelled_numbers(pa.array([key], pa.string()), ".", False, ())
        if not good.all():
            raise InputError(
                f"The partition key {quoted(name)} is {quoted(key)}, which is no number. "
                f"Name it in categorical= (--categorical), or leave it out."
            )
        return np.repeat(value, part.rows)


def _spelled_numbers(
    cells: pa.Array, decimal: str, grouped: bool, gaps: Sequence[str], truths: bool = True
) -> tuple[Array, Array]:
    """The values, and which cells are numbers or gaps. ``grouped`` digits may be in threes."""
    text = pc.if_else(pc.is_in(cells, pa.array(gaps, pa.string())), "", cells).fill_null("")
    text = pc.replace_substring(pc.utf8_lower(text), "−", "-")
    if grouped:
        gap = "[" + ("." if decimal == "," else ",") + " '\u00a0\u202f]"
        regular = pc.match_substring_regex(
            text, rf"^[-+]?[1-9]\d{{0,2}}({gap}\d{{3}})+([{decimal}]\d*)?$"
        )
        text = pc.if_else(regular, pc.replace_substring_regex(text, gap, ""), text)
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    text = pc.if_else(pc.is_in(text, pa.array(csv_layout.MISSING)), "nan", text)
    if truths:
        text = pc.if_else(pc.equal(text, "true"), "1", text)
        text = pc.if_else(pc.equal(text, "false"), "0", text)
    good = pc.match_substring_regex(text, _PLAIN)
    values = pc.if_else(good, text, "nan").cast(pa.float64())
    return values.to_numpy(), good.to_numpy(zero_copy_only=False)
