"""Turning tables, NumPy and Matrix Market files into a Zarr store that solves well."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mihs_dask.cli.convert import store
from mihs_dask.data.sources.csv.files import CsvFiles
from mihs_dask.data.sources.csv.options import CsvOptions
from mihs_dask.data.sources.csv.reader import with_rows_counted
from mihs_dask.data.sources.door import open_array, open_source, take_columns
from mihs_dask.data.sources.labels import find_columns, select_columns
from mihs_dask.data.sources.listing import CSV_SUFFIXES, Locations, list_table
from mihs_dask.data.sources.parquet.reader import ParquetReader
from mihs_dask.data.sources.readers import ReadLog, as_matrix, warn_absent
from mihs_dask.data.sources.source import Source, check_rows
from mihs_dask.data.sources.stores import StorageOptions, is_matrix_file
from mihs_dask.errors import InputError
from mihs_dask.linalg.protocol import Array

_BATCH_BYTES, _NAME = 2**23, "The input"


def open_stream(
    location: Locations,
    target: Sequence[str],
    columns: Sequence[str],
    storage_options: StorageOptions = None,
    **csv: object,
) -> store.Stream:
    """``location`` is a path or a URL, or a list of those. A target may also be a matrix file."""
    files = list(filter(is_matrix_file, target))
    inside = [name for name in target if name not in files]
    listing = list_table(location, storage_options)
    if listing is not None and listing.kind == "csv":
        table = CsvFiles(listing, CsvOptions.of(csv))
        features, targets = select_columns(table.names, inside, columns, list(listing.outer_keys))
        # Without its blank rows, a file would slip against the rows of another.
        reader = table.frame([*features, *targets], (), blank_rows=bool(files))
        parts, named = [with_rows_counted(open_array(_NAME, reader))], table.has_header
        width, stripe = parts[0].width, 1
    else:
        if listing is None and isinstance(location, str | os.PathLike):
            _check_format(os.fspath(location))
        source = open_array(_NAME, ParquetReader(listing) if listing else location, storage_options)
        names, optional = source.names_or_positions, getattr(source.data, "optional", ())
        features, targets = select_columns(names, inside, columns, optional)
        parts = [take_columns(source, find_columns([*features, *targets], names)).numeric()]
        named, width, stripe = source.names is not None, source.width, source.data.stripe(0)
    for name in files:
        parts.append(open_source(name, name, storage_options))
        check_rows(parts[0].shape[0], name, parts[-1].shape[0])
        targets += [f"{Path(name).name}[{j}]" for j in range(parts[-1].width)]
    step = stripe * max(1, _BATCH_BYTES // (8 * width * stripe))
    return store.Stream(_batches(parts, step), features, targets, named)


def _check_format(location: str) -> None:
    if os.path.isfile(location) and not is_matrix_file(location):
        raise InputError(
            f"The format of {location} is not known from its name. It must end in .parquet, .npy, "
            f".mtx or one of {', '.join(CSV_SUFFIXES[::3])}, or be a folder of such tables."
        )


def _batches(parts: list[Source], step: int) -> Iterator[Array]:
    dtype = complex if any(part.dtype.kind == "c" for part in parts) else float
    n, log = parts[0].shape[0], ReadLog()
    for i in range(0, n, step):
        blocks = [as_matrix(part.data.read(i, min(n, i + step), 0, log)) for part in parts]
        yield np.hstack([block.to_array() for block in blocks], dtype=dtype)
    log.check_files()
    warn_absent(log.absent)
