"""Where the rows of CSV text end: a compiled walk over its bytes, which knows quotes."""

from typing import NamedTuple

import numpy as np

from mihs_dask.linalg.kernels.compiled import strict
from mihs_dask.linalg.protocol import Array

MOST_ROW_BYTES = 2**24
RAGGED, OPEN_QUOTE, STRAY_QUOTE, TOO_LONG = 1, 2, 3, 4
_QUOTE, _CR, _LF, _SPACE = b'"\r\n '
_NO_BREAK_SPACE = tuple("\u00a0".encode())


class Dialect(NamedTuple):
    delimiter: int  # its byte
    width: int
    blank_rows: bool  # rows of empty cells count; with one column, so do empty lines


class Walk(NamedTuple):
    """Over whole records, up to the first fault. A record is a row, or is blank."""

    size: int  # in bytes
    rows: int
    lines: int
    skipped: int  # blank records
    last_row: int  # the offset of the last row that is not blank, or -1
    fault: int  # of the next record, or 0
    fault_line: int  # counted from 0
    cells: int  # of a ragged row
    copied: int


def walk(data: bytes, dialect: Dialect, limit: int, is_last: bool) -> Walk:
    """The records that begin before ``limit``. Unless the text ``is_last``, more may follow."""
    nowhere = np.empty(0, np.uint8)
    return Walk(*_walk(np.frombuffer(data, np.uint8), *dialect, limit, is_last, nowhere))


def without_blanks(data: bytes, dialect: Dialect) -> bytes:
    """Just the rows of some whole records."""
    out = np.empty(len(data) + 1, np.uint8)
    found = Walk(*_walk(np.frombuffer(data, np.uint8), *dialect, len(data), True, out))
    return out[: found.copied].tobytes()


@strict
def _is_blank(data: Array, start: int, stop: int, delimiter: int) -> bool:
    i = start
    while i < stop:
        if i + 1 < stop and (data[i], data[i + 1]) == _NO_BREAK_SPACE:
            i += 1
        elif data[i] > _SPACE and data[i] != delimiter and data[i] != _QUOTE:
            return False
        i += 1
    return True


@strict
def _line_end(data: Array, i: int) -> int:
    """The offset after the line break at ``i``."""
    return i + 2 if data[i] == _CR and i + 1 < len(data) and data[i + 1] == _LF else i + 1


@strict
def _quoted(data: Array, i: int) -> tuple[int, int]:
    """The offset of the quote that closes the one at ``i``, or the end; and the lines between."""
    i, breaks = i + 1, 0
    while i < len(data):
        if data[i] == _QUOTE:
            if i + 1 == len(data) or data[i + 1] != _QUOTE:
                break
            i += 2
        elif data[i] == _CR or data[i] == _LF:
            i, breaks = _line_end(data, i), breaks + 1
        else:
            i += 1
    return i, breaks


@strict
def _ends_cell(data: Array, i: int, delimiter: int) -> bool:
    while i < len(data) and data[i] == _SPACE and delimiter != _SPACE:
        i += 1
    return i == len(data) or data[i] == delimiter or data[i] == _CR or data[i] == _LF


@strict
def _record(data: Array, start: int, delimiter: int) -> tuple[int, int, int, int]:
    """The offset of its line break or fault, its cells, the line breaks before that, the fault."""
    i, cells, breaks = start, 1, 0
    while i < len(data):
        byte = data[np.uint64(i)]  # an unsigned index needs no test of its sign
        if byte <= _QUOTE:
            if byte in (_CR, _LF):
                break
            if byte == _QUOTE and (i == start or data[i - 1] == delimiter):
                i, inside = _quoted(data, i)
                if i == len(data):
                    return i, cells, breaks, OPEN_QUOTE
                # The opening quote of a later cell would else close it, and swallow rows.
                if inside and not _ends_cell(data, i + 1, delimiter):
                    return i, cells, breaks, STRAY_QUOTE
                breaks += inside
        cells += byte == delimiter
        i += 1
    return i, cells, breaks, 0


@strict
def _walk(
    data: Array, delimiter: int, width: int, blank_rows: bool, limit: int, is_last: bool, out: Array
) -> tuple[int, ...]:
    """The fields of `Walk`. The rows are copied to ``out``, unless that is empty."""
    start = rows = lines = skipped = fault = breaks = cells = copied = 0
    last_row = -1
    while start < min(limit, len(data)):
        stop, cells, breaks, fault = _record(data, start, delimiter)
        if stop - start > MOST_ROW_BYTES:
            fault = fault or TOO_LONG
        elif stop + 1 >= len(data) and not is_last:  # a final CR may be half of a line break
            fault = 0
            break
        blank = _is_blank(data, start, stop, delimiter)
        if not fault and not blank and cells != width:
            fault, breaks = RAGGED, 0
        if fault:
            break
        if blank and not (blank_rows and cells == width):
            skipped += 1
        else:
            rows += 1
            last_row = last_row if blank else start
            if len(out):
                for i in range(start, stop):
                    out[copied + i - start] = data[i]
                out[copied + stop - start] = _LF
                copied += stop - start + 1
        start = _line_end(data, stop) if stop < len(data) else stop
        lines += breaks + 1
    return start, rows, lines, skipped, last_row, fault, lines + breaks, cells, copied
