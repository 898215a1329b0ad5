"""Turning Parquet, CSV, NumPy and Matrix Market files into a Zarr store that solves well."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mihs_dask.convert import store
from mihs_dask.errors import InputError
from mihs_dask.protocol import Array
from mihs_dask.sources.csv_files import CsvFiles, CsvOptions
from mihs_dask.sources.door import open_source, take_columns
from mihs_dask.sources.labels import find_columns, select_columns
from mihs_dask.sources.listing import CSV_SUFFIXES, list_table
from mihs_dask.sources.readers import ReadLog, as_matrix, warn_absent
from mihs_dask.sources.source import check_rows
from mihs_dask.sources.stores import is_matrix_file

_BATCH_BYTES = 2**23


def open_stream(
    source: Path, target: Sequence[str], columns: Sequence[str], **csv: Any
) -> store.Stream:
    listing = list_table(source, None)
    if source.is_dir() or is_matrix_file(source.name) or (listing and listing.kind == "parquet"):
        return _binary_stream(source, target, columns)
    if listing is not None:
        files = CsvFiles(listing, CsvOptions(**csv))
        features, targets = select_columns(files.names, target, columns)
        ((part, _),) = files.parts([*features, *targets], ())
        return store.Stream(
            map(np.column_stack, part.batches()), features, targets, files.has_header
        )
    raise InputError(
        f"The format of {source} is not known from its name. It must end in .parquet, .npy, "
        f".mtx or one of {', '.join(CSV_SUFFIXES[::3])}, or be a folder of Parquet files."
    )


def _binary_stream(path: Path, targets: Sequence[str], columns: Sequence[str]) -> store.Stream:
    """Any file that `open_source` opens. A target may also be a second file."""
    source, files = open_source("The input", path), list(filter(is_matrix_file, targets))
    names = source.names_or_positions
    features, inside = select_columns(names, [t for t in targets if t not in files], columns)
    parts = [take_columns(source, find_columns([*features, *inside], names)).numeric()]
    for name in files:
        parts.append(open_source(name, name))
        check_rows(source.shape[0], name, parts[-1].shape[0])
        inside += [f"{Path(name).name}[{j}]" for j in range(parts[-1].width)]
    dtype = complex if any(part.dtype.kind == "c" for part in parts) else float
    n, stripe = source.shape[0], source.data.stripe(0)
    step = stripe * max(1, _BATCH_BYTES // (8 * source.width * stripe))

    def batches() -> Iterator[Array]:
        log = ReadLog()
        for i in range(0, n, step):
            blocks = [as_matrix(part.data.read(i, min(n, i + step), 0, log)) for part in parts]
            yield np.hstack([block.to_array() for block in blocks], dtype=dtype)
        log.check_files()
        warn_absent(log.absent)

    return store.Stream(batches(), features, inside, named=source.names is not None)
