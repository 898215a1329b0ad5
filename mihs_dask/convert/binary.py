"""Parquet, NumPy, Matrix Market and Zarr input: anything that the door opens by its path."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mihs_dask.convert.columns import names_or_positions, select
from mihs_dask.convert.store import Stream
from mihs_dask.protocol import Array
from mihs_dask.sources.door import open_source, take_columns
from mihs_dask.sources.files import is_matrix_file
from mihs_dask.sources.readers import ReadLog, as_matrix, warn_absent
from mihs_dask.sources.source import check_rows

_BATCH_BYTES = 2**23


def binary_stream(path: Path, targets: Sequence[str], columns: Sequence[str]) -> Stream:
    """Columns without names go by position, from 0. A target may also be a second file."""
    source, files = open_source("The input", path), list(filter(is_matrix_file, targets))
    names = names_or_positions(source)
    features, inside = select(names, [name for name in targets if name not in files], columns)
    parts = [take_columns(source, [names.index(name) for name in (*features, *inside)]).numeric()]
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
        warn_absent(log.absent)

    return Stream(batches(), features, inside, named=source.names is not None)
