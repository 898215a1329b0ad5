"""How a CSV file is written: its encoding, separator, header line and decimal mark.

What the file marks is followed. What it leaves open is an error that names the option to give.
"""

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

from mihs_dask.errors import InputError

Row = tuple[int, list[str]]  # the number of its last line, and its cells
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>")
PACKINGS = (".gz", ".zip")
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _LEAST_LINES = 2000, 2**21, 8
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|true|false", re.IGNORECASE)
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


class EmptyFile(InputError):
    """It has not even a header."""


@dataclass(frozen=True, repr=False)
class File:
    fs: Any  # of fsspec
    path: str

    def __repr__(self) -> str:
        return self.path.split("?")[0]


@dataclass(frozen=True)
class Layout:
    path: File
    encoding: str
    delimiter: str
    names: list[str]
    skip: int  # lines before the data
    sample: list[list[str]]  # the first rows of data
    splits: bool  # it can be read from any line on


@contextlib.contextmanager
def open_file(path: File, encoding: str | None = None) -> Iterator[IO[Any]]:
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(path.fs.open(path.path, "rb"))
            if path.path.lower().endswith(".gz"):
                file = gzip.GzipFile(fileobj=file)
            elif path.path.lower().endswith(".zip"):
                file = _only_member(path, zipfile.ZipFile(file))
            # A byte that does not decode is harmless in a column left out, and refused in others.
            yield file if encoding is None else io.TextIOWrapper(file, encoding, "replace")
        except (FileNotFoundError, EOFError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
            raise InputError(f"{path} cannot be read ({type(error).__name__}: {error}).") from None


def _only_member(path: File, archive: zipfile.ZipFile) -> IO[bytes]:
    names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
    if len(names) != 1:
        raise InputError(f"{path} holds {len(names)} files. Unpack it, and give the one to read.")
    return archive.open(names[0])


def _encoding(path: File, given: str | None) -> str:
    with open_file(path) as file:
        start = file.read(4096)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    for name, marks in _MARKS.items():
        if start.startswith(marks):
            return name
    if given is None and start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        "".encode(given or "utf-8")
    except LookupError:
        raise InputError(f"--encoding is {given!r}; use a name such as cp1252.") from None
    return given or "utf-8"


def numbered_rows(lines: Iterable[str], delimiter: str, skip: int = 0) -> Iterator[Row]:
    """The rows after the first ``skip`` lines that are not blank, with their cells stripped."""
    reader = csv.reader(itertools.islice(lines, skip, None), delimiter=delimiter)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield skip + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"Line {skip + reader.line_num} is not CSV: {error}.") from None


def _width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells (the later one in a tie), and how many rows have it."""
    return Counter(len(row) for _, row in reversed(rows)).most_common(1)[0] if rows else (0, 0)


def _delimiter(lines: list[str]) -> str:
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip("\n"), re.IGNORECASE)
    if stated:
        return stated[1]
    for delimiter in ";\t|":  # before the comma, which may be a decimal mark
        if any(delimiter not in line and len(line) > csv.field_size_limit() for line in lines):
            continue
        rows = list(numbered_rows(lines, delimiter))
        width, count = _width(rows)
        numeric = any(_NUMBER.fullmatch(cell) for _, row in rows for cell in row)
        if width > 1 and count >= len(rows) / 2 and numeric:
            return delimiter
    return ","


def _header(rows: list[Row], width: int) -> Row:
    """The one row of names above the first row of numbers. Titles do not fill a row."""
    candidates = []
    for line, row in rows:
        if len(row) != width:
            continue
        if any(map(_NUMBER.fullmatch, row)) or all(cell.lower() in MISSING for cell in row):
            break
        candidates.append((line, row))
    fullest = max((sum(map(bool, row)) for _, row in candidates), default=0)
    candidates = [(line, row) for line, row in candidates if sum(map(bool, row)) == fullest]
    if len(candidates) == 1 and fullest >= width / 2:
        return candidates[0]
    found = "No line looks like"
    if len(candidates) > 1:
        found = f"Lines {candidates[0][0]} and {candidates[1][0]} both look like"
    raise InputError(
        f"{found} a header of {width} names above rows of numbers. Give its line with --header, or "
        f"--header 0 if there is none; if the columns are not split right, give --delimiter."
    )


def sniff(path: File, encoding: str | None, delimiter: str | None, header: int | None) -> Layout:
    """``header`` is its line, from 1, or 0 if there is none. What is None is detected."""
    encoding = _encoding(path, encoding)
    with open_file(path, encoding) as file:
        lines, size = list(itertools.islice(file, _LEAST_LINES + (header or 0))), 0
        for line in itertools.islice(file, _SAMPLE_LINES):
            lines.append(line)
            if (size := size + len(line)) > _SAMPLE_CHARACTERS:
                break
    if "".join(lines).strip() in ("", '""'):
        raise EmptyFile(f"{path} is empty.")
    delimiter = delimiter or _delimiter(lines)
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise InputError(f"--delimiter is {delimiter!r}; give one character, or 'tab'.")
    rows = list(numbered_rows(lines, delimiter))
    width = _width(rows)[0]
    if header == 0:
        skip, names = 0, [str(j) for j in range(width)]
    elif header is None:
        skip, names = _header([r for r in rows if not r[1][0].lower().startswith("sep=")], width)
    else:
        skip, names = next((row for row in rows if row[0] >= header), (0, []))
        if not names:
            raise InputError(f"--header is {header}, and {path} ends before that line.")
    if any("\ufffd" in name for name in names):
        raise InputError(
            f"The header in line {skip} is not {encoding} text. Name the file's code page with "
            f"--encoding, or save it as UTF-8; Excel in the Americas and western Europe "
            f"writes cp1252."
        )
    names = [unicodedata.normalize("NFC", name.strip("\ufeff")) for name in names]
    sample = [row for line, row in rows if line > skip and len(row) == len(names)]
    packed = path.path.lower().endswith(PACKINGS) or encoding.startswith(("utf-16", "utf-32"))
    splits = not (packed or any(line.count('"') % 2 for line in lines))
    return Layout(path, encoding, delimiter, names, skip, sample, splits)


def decimal_mark(cells: list[str], delimiter: str) -> str:
    """The mark that the cells show. ``1,234`` alone does not show one."""
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    for mark in ".,":
        marked = [cell for cell in numbers if mark in cell]
        grouped = rf"[-+−]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+([.,]\d*)?"
        if not all(re.fullmatch(grouped, cell) for cell in marked):
            return mark
    unclear = [cell for cell in numbers if "," in cell or ("." in cell and delimiter == ";")]
    if unclear:
        raise InputError(
            f"{unclear[0]!r} may have a decimal mark or a thousands separator. "
            f"Give the decimal mark with --decimal . or --decimal ,"
        )
    return "."
