"""The scan that counts the rows of CSV files, checks their shape, and cuts them into parts."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed

from mihs_dask.data.sources.csv import records as csv_records
from mihs_dask.data.sources.csv.layout import ROW_LIMIT, Layout, numbered_rows
from mihs_dask.data.sources.csv.records import Dialect, Walk
from mihs_dask.data.sources.csv.text import Cursor
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.protocol import Array

Compute = Callable[[Sequence[object]], list[Any]]  # like `dask.compute`, of a list
_PART_BYTES, _MOST_PART_BYTES = 2**20, 2**24
_PART_BYTES_A_COLUMN = 2**11  # each column of each part has a fixed cost
_SPAN_BYTES = 2**26  # of a plain file, for one task of the scan
_SHOWN_BYTES = 256
_END_OF_FILE = b"\x1a"  # as DOS wrote it
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class CsvPart(NamedTuple):
    """Whole records of a file, which can be parsed by themselves."""

    file: int  # its place among the files
    offset: int
    size: int
    rows: int
    line: int  # the number of lines before it
    skipped: int  # blank records


def _part_bytes(width: int) -> int:
    return min(_MOST_PART_BYTES, max(_PART_BYTES, _PART_BYTES_A_COLUMN * width))


def dialect_of(layout: Layout, blank_rows: bool) -> Dialect:
    return Dialect(ord(layout.delimiter), len(layout.names), blank_rows)


@dataclass
class _ScanResult:
    """What one task found, which is void unless a record does begin at ``start``."""

    start: int
    stop: int
    walks: list[Walk] = field(default_factory=list)  # only the last may have met a fault
    last_row: bytes = b""  # the start of the last row that is not blank
    faulty_row: bytes = b""


def _scan_span(
    layout: Layout, blank_rows: bool, start: int, stop: float, guessed: bool
) -> _ScanResult:
    """The records that begin before ``stop``. A ``guessed`` start moves on to that of a line."""
    dialect, usual = dialect_of(layout, blank_rows), _part_bytes(len(layout.names))
    with layout.text.unchanged():
        cursor = Cursor(layout.text, start - 1 if guessed else start)
        if guessed and (line_break := re.search(rb"\r\n?|\n", cursor.peek(usual))):
            cursor.advance(line_break.end())
        span, wanted = _ScanResult(cursor.offset, cursor.offset), usual
        while cursor.offset < stop:
            data = cursor.peek(wanted)
            is_last = len(data) < wanted
            data = data.rstrip(_END_OF_FILE) if is_last else data
            walk = csv_records.walk(data, dialect, int(min(usual, stop - cursor.offset)), is_last)
            if not (walk.size or walk.fault or is_last):
                wanted *= 2
                continue
            span.walks.append(walk)
            span.stop, wanted = span.stop + walk.size, usual
            if walk.last_row >= 0:
                span.last_row = data[walk.last_row : walk.last_row + _SHOWN_BYTES]
            if walk.fault or (is_last and walk.size == len(data)):
                span.faulty_row = data[walk.size : walk.size + _SHOWN_BYTES]
                break
            cursor.advance(walk.size)
    return span


def scan(layouts: Sequence[Layout], blank_rows: bool, compute: Compute) -> Array:
    """A row of the fields of `CsvPart` for each part of these files that has rows."""

    def task(layout: Layout, start: int, stop: float, guessed: bool) -> Delayed:
        # A closure, since Dask would take the layout apart in search of collections.
        def scan_csv() -> _ScanResult:
            return _scan_span(layout, blank_rows, start, stop, guessed)

        return dask.delayed(scan_csv, pure=False)()

    ranges = [_ranges(layout) for layout in layouts]
    tasks = [
        [task(layout, start, stop, start > layout.start) for start, stop in own]
        for layout, own in zip(layouts, ranges, strict=True)
    ]
    parts: list[CsvPart] = []
    for file, (layout, spans) in enumerate(zip(layouts, compute(tasks), strict=True)):
        offset, line, last_row = layout.start, layout.skip, b""
        for span, (_, stop) in zip(spans, ranges[file], strict=True):
            if span.start != offset:  # the guess fell within quotes, or within a very long line
                (span,) = compute([task(layout, offset, stop, False)])
            for walk in span.walks:
                if walk.fault:
                    raise _fault(layout, walk, line + walk.fault_line + 1, span.faulty_row)
                if walk.rows:
                    parts.append(CsvPart(file, offset, walk.size, walk.rows, line, walk.skipped))
                offset, line = offset + walk.size, line + walk.lines
            last_row = span.last_row or last_row
        _check_last_row(layout, last_row)
    if not parts:
        raise InputError(f"{layouts[0].text.file} has no rows of data.")
    return np.array(parts, np.int64)


def _ranges(layout: Layout) -> list[tuple[int, float]]:
    size = (layout.text.file.size or 0) if layout.text.is_plain else 0
    starts = range(layout.start, max(size, layout.start + 1), _SPAN_BYTES)
    return list(zip(starts, [*starts[1:], np.inf], strict=True))


def _fault(layout: Layout, walk: Walk, line: int, row: bytes) -> InputError:
    shown = quoted(b"".join(row.splitlines()[:1]).decode(errors="replace"), 60)
    remedy = "Close it, or remove it."
    finding = {
        csv_records.RAGGED: (
            f"has {walk.cells} cell(s) where the header has {len(layout.names)}: {shown}. "
            f"Correct or remove it."
        ),
        csv_records.OPEN_QUOTE: (
            f"opens a quote that does not close: {shown}. {remedy} {ROW_LIMIT}"
        ),
        csv_records.STRAY_QUOTE: (
            f"opens a quote that closes only within a cell of a later line: {shown}. {remedy}"
        ),
        csv_records.TOO_LONG: f"is too long. {ROW_LIMIT}",
    }[walk.fault]
    return InputError(f"{layout.text.file}: Line {line} {finding}")


def _check_last_row(layout: Layout, row: bytes) -> None:
    found = numbered_rows(row.decode(errors="replace"), layout.delimiter)
    first = next((cells[0] for _, cells in found), "")
    if TOTAL.fullmatch(first) and not any(cells[0] == first for cells in layout.sample):
        raise InputError(
            f"{layout.text.file}: The last row begins with {first!r}, so it is no data. Remove it."
        )
