"""Parquet, NumPy and Matrix Market input."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from mihs_dask.convert.columns import select
from mihs_dask.convert.store import Stream
from mihs_dask.errors import InputError, require
from mihs_dask.kernels.block import dense
from mihs_dask.protocol import Array

_BATCH_BYTES = 2**23


def is_matrix_file(path: str | Path) -> bool:
    return str(path).lower().endswith((".npy", ".mtx", ".mtx.gz", ".mtx.bz2"))


def load_matrix(path: str | Path) -> Any:
    """A ``.npy`` file is mapped. Matrix Market entries come in any order, so all are read."""
    try:
        if str(path).lower().endswith(".npy"):
            matrix = np.lib.format.open_memmap(path, mode="r")
        else:
            matrix = scipy.io.mmread(path)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} cannot be read as an array of numbers: {error}") from None
    if matrix.dtype.kind not in "biufc" or matrix.ndim not in (1, 2):
        raise InputError(f"{path} has dtype {matrix.dtype} and shape {matrix.shape}: no matrix.")
    return sp.csr_array(matrix) if sp.issparse(matrix) else matrix


def matrix_stream(path: Path, targets: Sequence[str], columns: Sequence[str]) -> Stream:
    """Columns go by position, from 0. A target may also be a second file."""
    matrix, files = load_matrix(path), [name for name in targets if is_matrix_file(name)]
    parts = [m[:, None] if m.ndim == 1 else m for m in (matrix, *map(load_matrix, files))]
    n, d = parts[0].shape
    features, inside = select(
        [str(j) for j in range(d)], [t for t in targets if t not in files], columns
    )
    picked = [int(name) for name in (*features, *inside)]
    for name, part in zip(files, parts[1:], strict=True):
        if part.shape[0] != n:
            raise InputError(f"{path} has {n} rows and {name} has {part.shape[0]}.")
        inside += [f"{Path(name).name}[{j}]" for j in range(part.shape[1])]
    dtype = complex if any(part.dtype.kind == "c" for part in parts) else float
    step = max(1, _BATCH_BYTES // (8 * d))

    def batches() -> Iterator[Array]:
        for i in range(0, n, step):
            first, *rest = (dense(part[i : i + step]) for part in parts)
            yield np.hstack([first[:, picked], *rest]).astype(dtype)

    return Stream(batches(), features, inside, named=False)


def parquet_stream(path: Path, targets: Sequence[str], columns: Sequence[str]) -> Stream:
    datasets = require("pyarrow.dataset", "frames", "Reading Parquet")
    import pyarrow as pa

    try:
        dataset = datasets.dataset(path, format="parquet", partitioning="hive")
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {error}") from None
    schema = dataset.schema
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    features, targets = select([n for n in schema.names if n not in index], targets, columns)
    wanted = [*features, *targets]
    numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    kinds = {name: schema.field(name).type for name in wanted}
    other = [f"{n!r} ({kind})" for n, kind in kinds.items() if not any(t(kind) for t in numeric)]
    if other:
        raise InputError(
            f"These columns are not numbers: {', '.join(other)}. Leave them out with --columns, "
            f"or encode them first, for example with get_dummies."
        )

    def batches() -> Iterator[Array]:
        size = max(1, _BATCH_BYTES // (8 * len(wanted)))
        try:
            for fragment in dataset.get_fragments():
                absent = set(wanted) - set(fragment.physical_schema.names)
                if absent - set(datasets.get_partition_keys(fragment.partition_expression)):
                    raise InputError(f"{fragment.path} lacks some of {', '.join(sorted(absent))}.")
                for batch in fragment.to_batches(
                    schema, wanted, batch_size=size, batch_readahead=1
                ):
                    values = [column.cast(pa.float64(), safe=False) for column in batch.columns]
                    yield np.column_stack([v.to_numpy(zero_copy_only=False) for v in values])
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{path} cannot be read as Parquet: {error}") from None

    return Stream(batches(), features, targets)
