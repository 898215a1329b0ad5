"""The partitions of Dask frames: columns by name, and rows that line up."""

import uuid
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from mihs_dask.data.sources import frames
from mihs_dask.data.sources.categories import Decoder
from mihs_dask.data.sources.labels import BY_POSITION, RowLabels, check_labels, match_columns
from mihs_dask.data.sources.libraries import dd, pd
from mihs_dask.errors import InputError
from mihs_dask.linalg.matrices.base import Matrix
from mihs_dask.linalg.protocol import Array

INDEX = "index"


def partition_values(
    partition: "pd.DataFrame | pd.Series",
    name: str,
    columns: tuple[str, ...] | None,
    decoder: Decoder | None = None,
) -> Array | Matrix:
    """The declared ``columns``: Dask does not see to it that a partition has them in order."""
    name = f"A partition of {name}"
    order = match_columns(name, frames.column_names(partition), columns) if len(partition) else None
    partition = partition if order is None else partition.iloc[:, order]
    if decoder is not None:
        empty = [np.zeros(0)] * len(decoder.names)
        return decoder(frames.columns_of(partition) if len(partition) else empty)
    values = frames.values_of(partition, name)
    return values if len(partition) or columns is None else values.reshape(0, len(columns))


class _Opaque:
    """Dask would search a container for collections, and hash all that it holds."""

    def __init__(self, value: dict[str, tuple[tuple[str, ...] | None, Decoder | None]]) -> None:
        self.value = value
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token


def _pack(*partitions: "pd.DataFrame | pd.Series", columns: _Opaque) -> "pd.Series":
    declared = columns.value
    parts = dict(zip(declared, partitions, strict=True))
    check_labels({name: RowLabels(part.index) for name, part in parts.items()})
    packed = {name: partition_values(part, name, *declared[name]) for name, part in parts.items()}
    return pd.Series([packed | {INDEX: partitions[0].index}], dtype=object)


def _unpack(packed: "pd.Series", name: str) -> "Array | Matrix | pd.Index":
    return packed.iloc[0][name]


def delayed_partitions(
    lazy: dict[str, frames.DaskFrame], decoders: dict[str, Decoder | None]
) -> dict[str, list[Delayed]]:
    """The NumPy partitions of Dask frames that line up, and under ``INDEX`` their labels.

    They go through one expression, since Dask optimises separate ones apart and would run the
    pipeline that they share once for each.
    """
    first = next(iter(lazy))
    packed = dd.map_partitions(
        _pack,
        *(_partitioned_like(lazy[first], first, frame, name) for name, frame in lazy.items()),
        columns=_Opaque({n: (frames.column_names(f), decoders[n]) for n, f in lazy.items()}),
        meta=(None, object),
        align_dataframes=False,
        enforce_metadata=False,
        transform_divisions=False,
    ).to_delayed()
    unpack = dask.delayed(_unpack, pure=False)
    return {name: [unpack(part, name) for part in packed] for name in (*lazy, INDEX)}


def _partitioned_like(
    anchor: frames.DaskFrame, anchor_name: str, frame: Any, name: str
) -> frames.DaskFrame:
    if frame is anchor:
        return frame
    known = anchor.known_divisions and frame.known_divisions
    ours, theirs = anchor.divisions, frame.divisions
    if known and ours != theirs and ours[0] <= theirs[0] and theirs[-1] <= ours[-1]:
        return frame.repartition(divisions=list(ours), force=True)
    if frame.npartitions == anchor.npartitions:
        return frame
    raise InputError(
        f"{anchor_name} and {name} do not line up: they are partitioned differently, and their "
        f"indexes do not tell which rows belong together. {BY_POSITION}"
    )
