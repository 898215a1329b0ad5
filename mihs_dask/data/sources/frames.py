"""Frames and series of any library that Narwhals knows: their columns as numbers."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias, TypeGuard

import narwhals as nw
import numpy as np

from mihs_dask.data.sources.arrow_types import UNNAMED_INDEX, is_number
from mihs_dask.data.sources.libraries import dd, pa, pd
from mihs_dask.data.sources.times import time_advice
from mihs_dask.errors import InputError, printable, quoted
from mihs_dask.linalg.protocol import Array

DaskFrame: TypeAlias = "dd.DataFrame | dd.Series"
EagerFrame: TypeAlias = "pd.DataFrame | pd.Series | nw.DataFrame | nw.Series"
Frame: TypeAlias = "EagerFrame | DaskFrame"
Column: TypeAlias = "pd.Series | nw.Series | pa.Array | pa.ChunkedArray | Array"


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Like ``isinstance``, without importing an optional library."""
    loaded = sys.modules.get(module)
    return isinstance(value, tuple(getattr(loaded, c) for c in classes if hasattr(loaded, c)))


def is_pandas(value: object) -> TypeGuard[pd.DataFrame | pd.Series]:
    return is_instance(value, "pandas", "DataFrame", "Series")


def is_dask_frame(value: object) -> TypeGuard[DaskFrame]:
    return is_instance(value, "dask.dataframe", "DataFrame", "Series")


def as_frame(name: str, value: Any) -> Frame | None:
    """A pandas or Dask object as it is, another frame or series through Narwhals, or None.

    Narwhals refuses the complex columns and repeated names that pandas allows.
    """
    if is_instance(value, "dask.dataframe", "Index"):
        return value.to_series()
    if is_pandas(value) or is_dask_frame(value):
        return value
    extension = is_instance(value, "pandas.api.extensions", "ExtensionArray")
    if extension or is_instance(value, "pandas", "Index"):
        return nw.from_native(pd.Series(value), series_only=True)
    if is_instance(value, "pyarrow", "Array"):
        value = pa.chunked_array([value])
    try:
        frame = nw.from_native(value, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        raise InputError(f"Some column names of {name} occur twice. Rename them.") from None
    if isinstance(frame, nw.LazyFrame):
        raise InputError(
            f"{name} is a lazy frame that Dask does not run. Collect it first, or pass one table "
            f"and name its columns, as in solve(table, 'price')."
        )
    if isinstance(frame, nw.DataFrame):
        # Arrow turns an unnamed pandas index into a column, which is no feature.
        return frame.drop(list(filter(UNNAMED_INDEX.fullmatch, frame.columns)))
    return frame if isinstance(frame, nw.Series) else None


def column_names(frame: Frame) -> tuple[str, ...] | None:
    """None for a series."""
    if isinstance(frame, nw.Series) or (not isinstance(frame, nw.DataFrame) and frame.ndim == 1):
        return None
    return tuple(map(str, frame.columns))


def _is_number(dtype: np.dtype | nw.dtypes.DType | pd.api.extensions.ExtensionDtype) -> bool:
    if isinstance(dtype, nw.dtypes.DType):
        return dtype.is_numeric() or dtype == nw.Boolean
    arrow_type = getattr(dtype, "pyarrow_dtype", None)
    return dtype.kind in "biufc" or (arrow_type is not None and is_number(arrow_type))


def text_refusal(columns: Sequence[tuple[Hashable, object]]) -> str | None:
    """Why these columns, given as names and types, cannot be fitted."""
    if not columns:
        return None
    shown = ", ".join(f"{quoted(name)} ({printable(kind)})" for name, kind in columns[:30])
    return (
        f"has columns that are not numbers: {shown}{', …' if len(columns) > 30 else ''}. "
        f"Name text in categorical= (--categorical) or encode it with get_dummies, turn dates "
        f"into numbers, cast the rest to float, or leave them out.{time_advice(columns)}"
    )


def describe(frame: Frame) -> tuple[np.dtype, str | None]:
    """The dtype of the frame's values, and the refusal of any columns that are not numbers."""
    if isinstance(frame, nw.DataFrame):
        dtypes = list(frame.schema.items())
    elif isinstance(frame, nw.Series) or frame.ndim == 1:
        dtypes = [(frame.name, frame.dtype)]
    else:
        dtypes = list(frame.dtypes.items())
    is_complex = any(getattr(dtype, "kind", "") == "c" for _, dtype in dtypes)
    refusal = text_refusal([(label, dtype) for label, dtype in dtypes if not _is_number(dtype)])
    return np.dtype(complex if is_complex else float), refusal


def category_columns(frame: Frame) -> dict[str, bool]:
    """Those of a category dtype, and whether it gives their levels an order."""
    if isinstance(frame, nw.Series) or column_names(frame) is None:
        return {}
    if not isinstance(frame, nw.DataFrame):
        kinds = {str(name): str(dtype) for name, dtype in frame.dtypes.items()}
        return {name: True for name, kind in kinds.items() if kind.startswith(("category", "dict"))}
    polars = frame.implementation.is_polars()  # its Categorical is in order of appearance
    found = {name: kind for name, kind in frame.schema.items() if kind in (nw.Categorical, nw.Enum)}
    return {name: kind == nw.Enum or not polars for name, kind in found.items()}


def columns_of(frame: EagerFrame) -> list[Column]:
    if isinstance(frame, nw.DataFrame):
        return list(frame.iter_columns())
    if is_pandas(frame) and frame.ndim == 2:
        return [column for _, column in frame.items()]
    return [frame]


def stacked(columns: Sequence[Any], rows: int) -> Array:
    """Columns of numbers, also Arrow's, side by side."""
    is_complex = any(getattr(getattr(c, "dtype", None), "kind", "") == "c" for c in columns)
    out = np.empty((len(columns), rows), complex if is_complex else float)
    for row, column in zip(out, columns, strict=True):
        if not is_instance(column, "pyarrow", "ChunkedArray"):
            row[:] = column if isinstance(column, np.ndarray) else values_of(column)
            continue
        done = 0
        for chunk in column.chunks:
            chunk = chunk if chunk.type == "double" else chunk.cast("float64", safe=False)
            row[done : done + len(chunk)] = chunk.to_numpy(False)
            done += len(chunk)
    return out.T


def take_columns(frame: Any, positions: list[int] | int) -> Frame:
    if is_pandas(frame):
        return frame.iloc[:, positions]
    if is_dask_frame(frame):  # by name, since a partition may have another order
        names = frame.columns[positions]
        return frame[list(names) if np.ndim(positions) else names]
    return frame[:, positions]


def values_of(frame: EagerFrame, name: str = "A partition") -> Array:
    """The numbers of a frame or series in memory, with NaN for missing entries."""
    if not len(frame):
        return np.zeros(frame.shape)  # the dtypes of an empty partition are often made up
    if is_pandas(frame):
        dtype, refusal = describe(frame)
        if refusal is not None:
            raise InputError(f"{name} {refusal}")
        return np.asarray(frame.to_numpy(dtype=dtype, na_value=np.nan))
    if isinstance(frame, nw.DataFrame):
        return np.array([values_of(column) for column in frame.iter_columns()]).T
    if not _is_number(frame.dtype) and frame.dtype != nw.Unknown:
        raise InputError(f"{name} {text_refusal([(frame.name, frame.dtype)])}")
    # Large integers are left to NumPy, since Arrow refuses to round them.
    column = frame if frame.dtype in (nw.Int64, nw.UInt64) else frame.cast(nw.Float64)
    return np.asarray(column.to_numpy(), dtype=float)
