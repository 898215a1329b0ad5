"""How a CSV file is written: its encoding, separator, header line and decimal mark.

What the file marks is followed. What it leaves open is an error that names the option to give.
"""

import codecs
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from mihs_dask.data.sources.csv.options import CsvOptions, option
from mihs_dask.data.sources.csv.records import MOST_ROW_BYTES
from mihs_dask.data.sources.csv.text import Cursor, FileText
from mihs_dask.data.sources.files import File
from mihs_dask.errors import InputError, quoted

Row = tuple[int, list[str]]  # the number of its last line, and its cells
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>")
MOST_COLUMNS = 250_000
ROW_LIMIT = f"A row of CSV may have at most {MOST_ROW_BYTES // 2**20} MiB."
_DELIMITERS = ";\t|,"  # the comma comes last, since it may be a decimal mark
_SAMPLE_LINES, _SAMPLE_BYTES, _LEAST_LINES, _FIRST_BYTES = 2000, 2**21, 8, 2**17
_COMPARED_ROWS = 50
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|true|false", re.IGNORECASE)
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-8": (codecs.BOM_UTF8,),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


@dataclass(frozen=True, repr=False)
class Layout:
    text: FileText
    delimiter: str
    names: list[str]
    skip: int  # lines before the data
    start: int  # their bytes
    sample: list[list[str]]  # the first rows of data
    is_empty: bool  # it has no row of data
    quotes_words: bool  # its writer quotes text that needs no quotes, as R does


def _encoding(file: File, given: str | None) -> str:
    text = FileText(file)
    with text.unchanged():
        start = Cursor(text).peek(4096)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{file} is a workbook or an archive. Save the sheet as CSV.")
    for name, marks in _MARKS.items():
        if start.startswith(marks):
            return name
    name = codecs.lookup(given or "utf-8").name.removesuffix("-sig")
    if name == "utf-16" or (given is None and start.count(0) > len(start) / 4):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return name


def _first_lines(text: FileText, least: int) -> tuple[list[bytes], bool]:
    """And whether they are all that the file has."""
    cursor, wanted = Cursor(text), _FIRST_BYTES
    while True:
        data = cursor.peek(wanted)
        lines, most = data.splitlines(keepends=True), least + _SAMPLE_LINES
        for number, line in enumerate(lines[:most], 1):
            if len(line) > MOST_ROW_BYTES + len(b"\r\n"):
                raise InputError(f"{text.file}: Line {number} is too long. {ROW_LIMIT}")
        if len(data) < wanted:
            return lines[:most], len(lines) <= most
        enough = len(lines) > least and wanted >= _SAMPLE_BYTES
        if enough or len(lines) > most or wanted > 2 * MOST_ROW_BYTES:
            return lines[:-1][:most], False
        wanted += min(wanted, MOST_ROW_BYTES // 2)


def numbered_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank, with their cells stripped.

    Python's `csv` refuses long cells, by a limit that the whole process shares. A row that is cut
    off within quotes is filled up, so that it does not mislead; the scan finds any fault in it.
    """
    text, mark = text.replace("\r\n", "\n").replace("\r", "\n") + "\n", re.escape(delimiter)
    cell = re.compile(rf'(?:"((?:[^"]++|"")*+)"?)?([^{mark}\n]*+)(.?)', re.DOTALL)
    start = line = width = 0
    while start < len(text):
        stop = text.index("\n", start) + 1
        cells = text[start:stop].split(delimiter)
        if '"' in text[start:stop]:
            cells = []
            for found in cell.finditer(text, start):
                inside, rest, end = found.groups("")
                cells.append(inside.replace('""', '"') + rest)
                if end != delimiter:
                    stop = found.end()
                    break
            if not end:
                cells += [""] * (width - len(cells))
        start, line = stop, line + text.count("\n", start, stop)
        if any(cells := [cell.strip() for cell in cells]):
            width = len(cells)
            yield line, cells


def _width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells (the later one in a tie), and how many rows have it."""
    return Counter(len(row) for _, row in reversed(rows)).most_common(1)[0] if rows else (0, 0)


def _delimiter(sample: str, header: int | None) -> str:
    """Of those that make a table, the one that splits the header too, and gives most numbers."""
    if stated := re.match(r'"?sep=(.)"?[\r\n]', sample, re.IGNORECASE):
        return CsvOptions(delimiter=stated[1]).delimiter or ","
    present = [delimiter for delimiter in _DELIMITERS if delimiter in sample]
    if present == [","]:
        return ","
    merits = {}
    for delimiter in present:
        rows = list(numbered_rows(sample, delimiter))
        width, count = _width(rows)
        numeric = any(_NUMBER.fullmatch(cell) for _, row in rows for cell in row)
        if width > 1 and count >= len(rows) / 2 and numeric:
            named = [row for row in rows if row[0] >= header][:1] if header else _headers(rows)
            cells = (cell for _, row in rows[:_COMPARED_ROWS] for cell in row)
            numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
            merits[delimiter] = header != 0 and any(len(row) == width for _, row in named), numbers
    return max(merits, key=merits.__getitem__, default=",")


def _headers(rows: list[Row]) -> list[Row]:
    """The fullest rows of names above the first row of numbers. Titles do not fill a row."""
    candidates, width = [], _width(rows)[0]
    for line, row in rows:
        if len(row) != width or row[0].lower().startswith("sep="):
            continue
        if any(map(_NUMBER.fullmatch, row)) or all(cell.lower() in MISSING for cell in row):
            break
        candidates.append((line, row))
    fullest = max((sum(map(bool, row)) for _, row in candidates), default=0)
    return [(line, row) for line, row in candidates if sum(map(bool, row)) == fullest >= width / 2]


def _header(file: File, rows: list[Row], given: int | None) -> Row:
    width = _width(rows)[0]
    if given == 0:
        return 0, [str(j) for j in range(width)]
    if given is not None:
        if found := next((row for row in rows if row[0] >= given), None):
            return found
        raise InputError(f"{option('header')} is {given}, and {file} ends before that line.")
    candidates = _headers(rows)
    if len(candidates) == 1:
        return candidates[0]
    doubt = "No line looks like"
    if candidates:
        doubt = f"Lines {candidates[0][0]} and {candidates[1][0]} both look like"
    raise InputError(
        f"{file}: {doubt} a header of {width} names above rows of numbers. Give its line with "
        f"{option('header')}, or {option('header', 0)} if there is none; if the columns are not "
        f"split right, give {option('delimiter')}."
    )


def _check_width(file: File, width: int) -> None:
    if width > MOST_COLUMNS:
        raise InputError(
            f"{file} has {width:,} columns, and CSV may have at most {MOST_COLUMNS:,}. Store so "
            f"wide a matrix as Zarr or .npy."
        )


def sniff(file: File, options: CsvOptions) -> Layout | None:
    """None if the file has not even a header."""
    text = FileText(file, _encoding(file, options.encoding))
    with text.unchanged():
        lines, is_whole = _first_lines(text, _LEAST_LINES + (options.header or 0))
    head = b"".join(lines)
    sample = head.removeprefix(codecs.BOM_UTF8).decode(errors="replace").rstrip("\x1a")
    if is_whole and sample.strip() in ("", '""'):
        return None
    # Splitting a million names would take seconds.
    _check_width(file, 1 + max(map(lines[0].count, (options.delimiter or _DELIMITERS).encode())))
    delimiter = options.delimiter or _delimiter(sample, options.header)
    rows = list(numbered_rows(sample, delimiter))
    _check_width(file, _width(rows)[0])
    skip, names = _header(file, rows, options.header)
    if any("\ufffd" in name for name in names):
        raise InputError(
            f"{file}: The header in line {skip} is not {text.encoding} text. Name the file's code "
            f"page with {option('encoding')}, or save it as UTF-8; Excel in the Americas and "
            f"western Europe writes cp1252."
        )
    start = sum(map(len, lines[:skip])) or len(head) - len(head.removeprefix(codecs.BOM_UTF8))
    data = [row for line, row in rows if line > skip]
    return Layout(
        text,
        delimiter,
        names=[unicodedata.normalize("NFC", name.strip("\ufeff")) for name in names],
        skip=skip,
        start=start,
        sample=[row for row in data if len(row) == len(names)],
        is_empty=is_whole and not data,
        quotes_words=_quotes_words(head[start:], delimiter),
    )


def _quotes_words(data: bytes, delimiter: str) -> bool:
    mark = re.escape(delimiter)
    word = rf'"(?<![^{mark}\r\n]")[^"{mark}\s]+"(?![^{mark}\r\n])'
    return re.search(word.encode(), data) is not None


def reads_as_number(cell: str) -> bool:
    words = ("true", "false", "inf", "infinity", "nan")
    return bool(_NUMBER.fullmatch(cell)) or cell.lower().lstrip("+-") in words


def decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """The mark that the cells show, or None if they have none. ``1,234`` alone is an error."""
    for mark in ".,":
        marked = (cell for cell in cells if mark in cell and _NUMBER.fullmatch(cell))
        grouped = rf"[-+−]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+([.,]\d*)?"
        if not all(re.fullmatch(grouped, cell) for cell in marked):
            return mark
    numbers = [cell for cell in cells if ("." in cell or "," in cell) and _NUMBER.fullmatch(cell)]
    unclear = [cell for cell in numbers if "," in cell or delimiter == ";"]
    if unclear:
        raise InputError(
            f"{quoted(unclear[0])} may have a decimal mark or a thousands separator. Give the "
            f"decimal mark with {option('decimal', '.')} or {option('decimal', ',')}."
        )
    return "." if numbers else None
