"""Coefficients and predictions as CSV or Parquet files, which appear whole or not at all."""

import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mihs_dask.errors import InputError, require
from mihs_dask.sources.stores import is_url, redact

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def is_table_file(path: str) -> bool:
    return path.lower().endswith((".csv", ".parquet"))


def check_table_file(path: str, overwrite: bool) -> Path:
    require("pandas", "frames", "Writing a table")
    if is_url(path):
        raise InputError(f"{redact(path)} is a URL; write to a local path and copy it afterwards.")
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise InputError(f"{path} is a folder, so it is not replaced. Give another path.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists. Give another path, or pass --overwrite to replace it.")
    return target


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a name that begins like a formula."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if risky else value


def _write_csv(frames: Iterable[Any], path: Path) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        for count, frame in enumerate(frames):
            text = {n: frame[n].map(_as_text) for n in frame if frame[n].dtype.kind not in "biufc"}
            frame = frame.assign(**text).rename(columns=_as_text)
            frame.to_csv(file, header=not count, index=False, lineterminator="\r\n")


def _write_parquet(frames: Iterable[Any], path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    try:
        first = next(tables)
    except pa.ArrowNotImplementedError:
        raise InputError("Parquet has no complex numbers. Write CSV or Zarr.") from None
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def write_table(frames: Iterable[Any], path: str, overwrite: bool) -> None:
    target = check_table_file(path, overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        (_write_csv if path.lower().endswith(".csv") else _write_parquet)(frames, draft)
        draft.replace(check_table_file(path, overwrite))
    finally:
        draft.unlink(missing_ok=True)
