"""The numbers and labels in a CSV file, through Arrow's streaming reader."""

import contextlib
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from mihs_dask.errors import InputError, require
from mihs_dask.sources import csv_layout
from mihs_dask.sources.csv_layout import Layout

_PLAIN = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)$"
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class _Utf8(io.RawIOBase):
    """Decoded text, with plain line ends, as the bytes that Arrow expects."""

    def __init__(self, text: IO[str]) -> None:
        self._text = text

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return self._text.read(max(1, size // 4) if size >= 0 else -1).replace("\x1a", "").encode()


@dataclass(frozen=True)
class Part:
    """Some columns of a CSV file: of all rows, or of the lines that begin in a range of bytes."""

    layout: Layout
    places: list[int]
    labelled: frozenset[int]  # of those places, the ones that are read as text
    decimal: str
    grouped: bool  # digits may be in groups of three
    span: tuple[int, int] | None = None
    blank_rows: bool = False  # rows of empty cells are kept; with one column, so are empty lines

    @classmethod
    def of(cls, layout: Layout, places: list[int], labelled: Any, decimal: str | None) -> "Part":
        require("pyarrow", "frames", "Reading CSV")
        if not layout.sample and (ragged := _ragged(layout)):
            raise InputError(ragged)
        cells = [row[j] for row in layout.sample for j in places if j not in labelled]
        mark = decimal or csv_layout.decimal_mark(cells, layout.delimiter)
        sample = [row[:1] for row in layout.sample]  # enough to recognise a row of totals
        return cls(replace(layout, sample=sample), places, frozenset(labelled), mark, bool(decimal))

    @contextlib.contextmanager
    def _text(self) -> Iterator[tuple[IO[str], bool]]:
        """The lines, and whether they are the file's last."""
        layout = self.layout
        with csv_layout.open_file(layout.path, None if self.span else layout.encoding) as file:
            text, is_last = file, True
            if self.span:
                start, stop = self.span
                file.seek(max(0, start - 1))
                start += len(file.readline()) - 1 if start else 0
                data = file.read(max(0, stop - start))
                data += b"" if data.endswith(b"\n") or not data else file.readline()
                if data.count(b'"') % 2:
                    raise InputError(
                        f"{layout.path} has a quotation mark that its line does not close, so it "
                        f"cannot be read in parts. Use mihs convert, or save it as Parquet."
                    )
                text = io.TextIOWrapper(io.BytesIO(data), layout.encoding, "replace")
                is_last = not file.read(4096).strip()
            for _ in range(0 if self.span and self.span[0] else layout.skip):
                text.readline()
            yield text, is_last

    def batches(self) -> Iterator[list[Any]]:
        """A NumPy array for each column of numbers, and an Arrow array for each of text."""
        import pyarrow as pa
        import pyarrow.compute as pc
        import pyarrow.csv

        def skip_blank(row: Any) -> str:
            return "error" if row.text.strip(f' \t"{layout.delimiter}') else "skip"

        layout, done, last = self.layout, 0, ""
        keys = [str(j) for j in range(len(layout.names))]
        with self._text() as (text, is_last):
            try:
                for batch in pyarrow.csv.open_csv(
                    _Utf8(text),
                    pyarrow.csv.ReadOptions(column_names=keys, block_size=2**24, use_threads=False),
                    pyarrow.csv.ParseOptions(
                        delimiter=layout.delimiter,
                        newlines_in_values=True,
                        ignore_empty_lines=not (self.blank_rows and len(keys) == 1),
                        invalid_row_handler=skip_blank,
                    ),
                    pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
                ):
                    filled = np.full(batch.num_rows, self.blank_rows)
                    for column in itertools.takewhile(lambda _: not filled.all(), batch.columns):  # noqa: B023
                        filled |= pc.binary_length(pc.utf8_trim_whitespace(column)).to_numpy() > 0
                    batch = batch if filled.all() else batch.filter(filled)
                    if batch.num_rows:
                        done, last = done + batch.num_rows, batch[0][-1].as_py().strip()
                        yield [self._values(j, batch.column(j)) for j in self.places]
            except pa.ArrowInvalid as error:
                if "Empty CSV file" not in str(error):
                    raise InputError(
                        _ragged(layout) or f"{layout.path} is not CSV: {error}"
                    ) from None
        earlier = layout.sample[: done - 1]
        if is_last and _TOTAL.fullmatch(last) and not any(row[0] == last for row in earlier):
            raise InputError(f"The last row begins with {last!r}, so it is no data. Remove it.")

    def _values(self, place: int, column: Any) -> Any:
        import pyarrow.compute as pc

        column, layout = pc.utf8_trim_whitespace(column), self.layout
        if place not in self.labelled:
            numbers, bad = _numbers(column, self.decimal, self.grouped)
            if bad is not None:
                raise _not_a_number(layout, place, column[bad].as_py())
            return numbers
        if pc.any(pc.match_substring(column, "\ufffd")).as_py():
            raise InputError(
                f"Column {layout.names[place]!r} of {layout.path} is not {layout.encoding} text. "
                f"Name the file's code page with --encoding, or save it as UTF-8."
            )
        return column


def _numbers(column: Any, decimal: str, grouped: bool) -> tuple[Any, int | None]:
    """The values, or the position of the first cell that is not a number."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if decimal == ".":
        try:
            return column.cast(pa.float64()).to_numpy(), None
        except pa.ArrowInvalid:
            pass
    text = pc.replace_substring(pc.utf8_lower(column), "−", "-")
    if grouped:
        gap = "[" + (",", ".")[decimal == ","] + " '\u00a0\u202f]"
        regular = pc.match_substring_regex(
            text, rf"^[-+]?[1-9]\d{{0,2}}({gap}\d{{3}})+([{decimal}]\d*)?$"
        )
        text = pc.if_else(regular, pc.replace_substring_regex(text, gap, ""), text)
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    for words, value in ((csv_layout.MISSING, "nan"), (("true",), "1"), (("false",), "0")):
        text = pc.if_else(pc.is_in(text, pa.array(words)), value, text)
    good = pc.match_substring_regex(text, _PLAIN).to_numpy(zero_copy_only=False)
    return (text.cast(pa.float64()).to_numpy(), None) if good.all() else (None, int(good.argmin()))


def _data_rows(layout: Layout) -> Iterator[csv_layout.Row]:
    """A slow second reading, with line numbers for a message."""
    with csv_layout.open_file(layout.path, layout.encoding) as text:
        yield from csv_layout.numbered_rows(text, layout.delimiter, layout.skip)


def is_empty(layout: Layout) -> bool:
    return not layout.sample and next(_data_rows(layout), None) is None


def _ragged(layout: Layout) -> str | None:
    for line, row in _data_rows(layout):
        if len(row) != len(layout.names):
            return (
                f"Line {line} has {len(row)} cell(s) where the header has {len(layout.names)}: "
                f"{layout.delimiter.join(row)[:60]!r}. Correct or remove it."
            )
    return None


def _not_a_number(layout: Layout, column: int, value: str) -> InputError:
    line = next((n for n, row in _data_rows(layout) if row[column : column + 1] == [value]), "?")
    return InputError(
        f"Line {line}, column {layout.names[column]!r}: {value[:40]!r} is not a number. Correct "
        f"it, leave the column out with --columns, or name it in --categorical. For decimal commas "
        f"or thousands separators, give the decimal mark with --decimal."
    )
