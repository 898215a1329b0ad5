"""The converted store: a Zarr group with ``A`` and, if there is a target, ``b``."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import zarr
from zarr.abc.store import Store

from mihs_dask.data.sources.door import NAMES_ATTRIBUTE
from mihs_dask.data.sources.readers import ReadLog
from mihs_dask.data.sources.zarr.reader import ZarrReader
from mihs_dask.errors import InputError, redact
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.storage import check_version

FORMAT, VERSION = "mihs-dask data", 1
_CHUNK_BYTES = 2**24


@dataclass
class Stream:
    """Batches of rows, with the features first and the targets last."""

    batches: Iterator[Array]
    features: list[str]
    targets: list[str]
    named: bool = True  # or the names are just positions


def check(group: zarr.Group, path: str) -> None:
    """Every chunk was written, so the last one shows whether the shape of ``A`` is true."""
    check_version(group, path, "converted store", VERSION)
    array, log = group["A"], ReadLog()
    if isinstance(array, zarr.Array) and array.ndim == 2 and array.size:
        n, d = array.shape
        ZarrReader("A", array).read_columns(n - 1, n, d - 1, d, log)
        if log.absent:
            raise InputError(
                f"The converted store {redact(path)} is damaged: A claims {n:,} × {d:,} entries, "
                f"and its last chunk is missing. Convert the data again."
            )


def regrouped(batches: Iterator[Array], rows: int) -> Iterator[Array]:
    """The same rows, in batches of this many, so that each chunk is written once."""
    waiting = np.zeros(0)
    for batch in batches:
        waiting = np.concatenate([waiting, batch]) if len(waiting) else batch
        while len(waiting) >= rows:
            yield waiting[:rows]
            waiting = waiting[rows:]
    if len(waiting):
        yield waiting


def write(stream: Stream, draft: Store, compress: bool) -> tuple[int, int]:
    """Return the shape of ``A``."""
    d, k = len(stream.features), len(stream.targets)
    marks = {"format": FORMAT, "version": VERSION, "targets": stream.targets}
    group = zarr.create_group(draft, zarr_format=3, attributes=marks)
    arrays: dict[str, zarr.Array] = {}
    for rows in regrouped(stream.batches, max(64, _CHUNK_BYTES // (8 * d))):
        parts = {"A": (rows[:, :d], stream.features)}
        if k:
            parts["b"] = (rows[:, d] if k == 1 else rows[:, d:], stream.targets)
        for name, (values, names) in parts.items():
            if name not in arrays:
                # Very wide rows are split too, so that the dual form can read blocks of columns.
                chunks = (len(values), *(min(size, 2**15) for size in values.shape[1:]))
                arrays[name] = group.create_array(
                    name,
                    shape=(0, *values.shape[1:]),
                    chunks=chunks,
                    dtype=values.dtype,
                    compressors="auto" if compress else None,
                    fill_value=np.nan,  # a lost chunk is then an error, and not zeros
                    attributes={NAMES_ATTRIBUTE: names} if stream.named else None,
                    config={"write_empty_chunks": True},
                )
            arrays[name].append(values)
    if not arrays:
        raise InputError("The input has no rows of data.")
    return arrays["A"].shape[0], d
