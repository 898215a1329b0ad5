"""pandas and Dask DataFrames: which columns are numbers, and whether rows line up."""

import sys
from typing import Any

import dask
import numpy as np

from mihs_dask.errors import InputError

_BY_POSITION = "Take both from one frame, or pass arrays to pair the rows by position."


def _instance(value: Any, module: str) -> bool:
    loaded = sys.modules.get(module)  # never imported here: pandas is optional
    kinds = tuple(
        getattr(loaded, name) for name in ("DataFrame", "Series") if hasattr(loaded, name)
    )
    return isinstance(value, kinds)


def is_pandas(value: Any) -> bool:
    return _instance(value, "pandas")


def is_dask_frame(value: Any) -> bool:
    return _instance(value, "dask.dataframe")


def _dtypes(frame: Any) -> list[tuple[Any, Any]]:
    return list(frame.dtypes.items()) if frame.ndim == 2 else [(frame.name, frame.dtype)]


def numeric_dtype(name: str, frame: Any) -> Any:
    """The dtype of the frame's blocks; refuses columns that are not numbers."""
    dtypes = _dtypes(frame)
    other = [f"{label!r} ({dtype})" for label, dtype in dtypes if dtype.kind not in "biufc"]
    if other:
        raise InputError(
            f"{name} has columns that are not numbers: {', '.join(other)}. Encode text and "
            f"categories with get_dummies (after categorize() in Dask), turn dates into numbers "
            f"such as days since a start, cast decimals with astype(float), or drop the columns."
        )
    return np.dtype(complex if any(dtype.kind == "c" for _, dtype in dtypes) else float)


def to_numpy(frame: Any) -> Any:
    return frame.to_numpy(dtype=numeric_dtype("A partition", frame), na_value=np.nan)


def check_aligned(frames: dict[str, Any]) -> None:
    (first, anchor), *rest = frames.items()
    for name, frame in rest:
        if len(frame) != len(anchor):
            found = f"{len(anchor)} rows of {first} meet {len(frame)} rows of {name}"
        elif not frame.index.equals(anchor.index):
            found = "their indexes differ in labels or in order"
        else:
            continue
        raise InputError(f"{first} and {name} do not line up: {found}. {_BY_POSITION}")


def _pack(*partitions: Any, names: tuple[str, ...]) -> Any:
    import pandas as pd

    frames = dict(zip(names, partitions, strict=True))
    check_aligned(frames)
    return pd.Series([{name: to_numpy(frame) for name, frame in frames.items()}], dtype=object)


def _unpack(packed: Any, name: str) -> Any:
    return packed.iloc[0][name]


def partitions(frames: dict[str, Any]) -> dict[str, list[Any]]:
    """Delayed NumPy partitions of frames that line up, at least one of which is lazy.

    They go through one expression, since Dask optimises separate ones apart and would run the
    pipeline that they share once for each.
    """
    import dask.dataframe as dd

    first = next(name for name, frame in frames.items() if is_dask_frame(frame))
    matched = [_like(frames[first], first, frame, name) for name, frame in frames.items()]
    packed = dd.map_partitions(
        _pack,
        *matched,
        names=tuple(frames),
        meta=(None, object),
        align_dataframes=False,
        enforce_metadata=False,
        transform_divisions=False,
    ).to_delayed()
    return {name: [dask.delayed(_unpack)(part, name) for part in packed] for name in frames}


def _like(anchor: Any, anchor_name: str, frame: Any, name: str) -> Any:
    import dask.dataframe as dd

    if frame is anchor:
        return frame
    if is_pandas(frame):
        if anchor.npartitions == 1:
            return dd.from_pandas(frame, npartitions=1, sort=False)
        if anchor.known_divisions and frame.index.is_monotonic_increasing:
            frame = dd.from_pandas(frame, npartitions=1)
    if is_dask_frame(frame):
        known = anchor.known_divisions and frame.known_divisions
        ours, theirs = anchor.divisions, frame.divisions
        if known and ours != theirs and ours[0] <= theirs[0] and theirs[-1] <= ours[-1]:
            return frame.repartition(divisions=list(ours), force=True)
        if frame.npartitions == anchor.npartitions:
            return frame
    raise InputError(
        f"{anchor_name} and {name} do not line up: they are partitioned differently, and their "
        f"indexes do not tell which rows belong together. {_BY_POSITION}"
    )
