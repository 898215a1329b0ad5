"""Coefficients and predictions as CSV, Parquet or Zarr, which appear whole or not at all."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import click
import dask.array as da
import zarr

from mihs_dask.cli.convert.store import regrouped
from mihs_dask.data.sources.libraries import pa, pd, pq
from mihs_dask.errors import InputError, printable, require
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.locations import Location
from mihs_dask.results.storage import check_target, new_store

HOW_TO_OVERWRITE = "pass --overwrite"
_CHUNK_ENTRIES = 2**20
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def is_table_file(target: Location) -> bool:
    return target.given.lower().endswith((".csv", ".parquet"))


def check(target: Location, overwrite: bool, format: str | None = None) -> None:
    """Whether it may be written. ``format`` is that of a Zarr store that may be replaced."""
    if not is_table_file(target):
        check_target(target, overwrite, HOW_TO_OVERWRITE, format)
        return
    require("pandas", "frames", "Writing a table")
    kind = target.kind()
    if kind == "directory":
        raise InputError(f"{target} is a folder, so it is not replaced. Give another path.")
    if kind == "file" and not overwrite:
        raise InputError(
            f"{target} exists. Give another path, or {HOW_TO_OVERWRITE} to replace it."
        )


def _as_text(value: object) -> object:
    """A spreadsheet would run a name that begins like a formula."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if risky else value


def _as_csv(
    frame: "pd.DataFrame", header: bool, line_end: str, as_text: Callable[[Any], Any]
) -> str:
    text = {
        n: frame[n].astype(object).map(as_text) for n in frame if frame[n].dtype.kind not in "biufc"
    }
    frame = frame.assign(**text).rename(columns=as_text)
    return str(frame.to_csv(header=header, index=False, lineterminator=line_end))


def _write_csv(frames: "Iterable[pd.DataFrame]", path: Path) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        for count, frame in enumerate(frames):
            file.write(_as_csv(frame, not count, "\r\n", _as_text))


def _as_printed(value: object) -> object:
    return _as_text(printable(value, sys.maxsize) if isinstance(value, str) else value)


def print_table(frames: "Iterable[pd.DataFrame]") -> None:
    for count, frame in enumerate(frames):
        click.echo(_as_csv(frame, not count, "\n", _as_printed), nl=False)


def _write_parquet(frames: "Iterable[pd.DataFrame]", path: Path) -> None:
    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    try:
        first = next(tables)
    except pa.ArrowNotImplementedError:
        raise InputError("Parquet has no complex numbers. Write CSV or Zarr.") from None
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def write_table(frames: "Iterable[pd.DataFrame]", target: Location, overwrite: bool) -> None:
    write = _write_csv if target.given.lower().endswith(".csv") else _write_parquet
    with target.new_file() as draft:
        write(frames, draft)
        check(target, overwrite)  # something may have appeared there meanwhile


def write_array(blocks: Iterator[Array], like: da.Array, target: Location, overwrite: bool) -> None:
    """The client writes, in order: workers may not share its disk, or line up with its chunks."""
    tail = like.shape[1:]
    rows = _CHUNK_ENTRIES // math.prod(tail)
    if not math.isnan(like.shape[0]):
        rows = min(rows, like.shape[0])
    rows = max(rows, 1)
    with new_store(target, overwrite, HOW_TO_OVERWRITE) as draft:
        array = zarr.create_array(
            draft,
            shape=(0, *tail),
            chunks=(rows, *tail),
            dtype=like.dtype,
            zarr_format=3,
            config={"write_empty_chunks": True},
        )
        for chunk in regrouped(blocks, rows):
            array.append(chunk)
