"""The numbers in a CSV file, through Arrow's streaming reader."""

import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from mihs_dask.convert import csv_layout
from mihs_dask.convert.csv_layout import Layout
from mihs_dask.convert.store import Stream
from mihs_dask.errors import InputError, require
from mihs_dask.protocol import Array
from mihs_dask.sources.labels import select_columns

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


def csv_stream(
    path: Path, targets: Sequence[str], columns: Sequence[str], decimal: str | None, **given: Any
) -> Stream:
    require("pyarrow", "frames", "Reading CSV")
    layout = csv_layout.sniff(path, **given)
    # A separator at the end of each line makes a column without a name or values.
    used = [
        name for j, name in enumerate(layout.names) if name or any(row[j] for row in layout.sample)
    ]
    if "" in used and not columns:
        raise InputError(
            f"Column {layout.names.index('') + 1} has values but no name; it may be a row index. "
            f"Name it, or list the columns to use with --columns."
        )
    features, targets = select_columns(used, targets, columns)
    places = [layout.names.index(name) for name in (*features, *targets)]
    cells = [row[j] for row in layout.sample for j in places]
    mark = decimal or csv_layout.decimal_mark(cells, layout.delimiter)
    batches = _batches(layout, places, mark, grouped=decimal is not None)
    return Stream(batches, features, targets, named=layout.skip > 0)


def _batches(layout: Layout, places: list[int], decimal: str, grouped: bool) -> Iterator[Array]:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv

    def skip_blank(row: Any) -> str:
        return "error" if row.text.strip(f' \t"{layout.delimiter}') else "skip"

    keys, done, last = [str(j) for j in range(len(layout.names))], 0, ""
    if not layout.sample:
        raise InputError(_ragged(layout) or f"{layout.path} has no rows of data.")
    with csv_layout.open_file(layout.path, layout.encoding) as text:
        for _ in range(layout.skip):
            text.readline()
        try:
            for batch in pyarrow.csv.open_csv(
                _Utf8(text),
                pyarrow.csv.ReadOptions(column_names=keys, block_size=2**24, use_threads=False),
                pyarrow.csv.ParseOptions(
                    delimiter=layout.delimiter,
                    newlines_in_values=True,
                    invalid_row_handler=skip_blank,
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
            ):
                cells = [pc.utf8_trim_whitespace(column) for column in batch.columns]
                filled = np.any([pc.binary_length(c).to_numpy() > 0 for c in cells], axis=0)
                values = []
                for j in places:
                    column = cells[j].filter(filled)
                    numbers, bad = _numbers(column, decimal, grouped)
                    if bad is not None:
                        raise _not_a_number(layout, done + bad, j, column[bad].as_py())
                    values.append(numbers)
                if filled.any():
                    done, last = done + int(filled.sum()), cells[0].filter(filled)[-1].as_py()
                    yield np.column_stack(values)
        except pa.ArrowInvalid as error:
            raise InputError(_ragged(layout) or f"{layout.path} is not CSV: {error}") from None
    if _TOTAL.fullmatch(last) and not any(row[0] == last for row in layout.sample[: done - 1]):
        raise InputError(f"The last row begins with {last!r}, so it is no data. Remove it.")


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


def _ragged(layout: Layout) -> str | None:
    for line, row in _data_rows(layout):
        if len(row) != len(layout.names):
            return (
                f"Line {line} has {len(row)} cell(s) where the header has {len(layout.names)}: "
                f"{layout.delimiter.join(row)[:60]!r}. Correct or remove it."
            )
    return None


def _not_a_number(layout: Layout, row: int, column: int, value: str) -> InputError:
    line = next(itertools.islice(_data_rows(layout), row, None), ("?",))[0]
    return InputError(
        f"Line {line}, column {layout.names[column]!r}: {value[:40]!r} is not a number. Correct "
        f"it, or leave the column out with --columns. For decimal commas or thousands separators, "
        f"give the decimal mark with --decimal."
    )
