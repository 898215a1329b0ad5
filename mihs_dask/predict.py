"""``A·x + intercept``, in the kind of container that ``A`` came in."""

import itertools
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.protocol import Array
from mihs_dask.sources import frames
from mihs_dask.sources.operands import Operand, is_data_array, open_operand
from mihs_dask.sources.readers import Reader, ReadLog, assemble, plain
from mihs_dask.sources.table import reader_bounds

_BLOCK_BYTES = 2**28


@dataclass(frozen=True)
class Labels:
    """What is known of a fit before it is solved."""

    features: int
    target_shape: tuple[int, ...]
    is_complex: bool
    feature_names: tuple[str, ...] | None = None
    target_names: tuple[str, ...] | None = None
    feature_dim: str | None = None

    @classmethod
    def of(cls, A: Operand, b: Operand) -> "Labels":
        dim = str(A.labelled.dims[1]) if is_data_array(A.labelled) else None
        is_complex = "c" in (A.dtype.kind, b.dtype.kind)
        return cls(A.width, tuple(b.shape[1:]), is_complex, A.names, b.names, dim)


def predict(A: Any, model: Any, labels: Labels, storage_options: dict[str, Any] | None) -> Any:
    """``model`` is ``(x, intercept)``, or a Delayed of that pair."""
    if is_data_array(A) and A.ndim == 2 and labels.feature_dim in [str(dim) for dim in A.dims]:
        A = A.transpose(next(dim for dim in A.dims if str(dim) != labels.feature_dim), ...)
    if (frames.is_pandas(A) or frames.is_dask_frame(A)) and A.ndim == 2:
        order = _match(tuple(map(str, A.columns)), labels)
        A = A if order is None else A.iloc[:, order]
    operand = open_operand("A", A, storage_options)
    order = _match(operand.names, labels)
    if len(operand.shape) != 2 or (order is None and operand.width != labels.features):
        raise InputError(f"A has shape {operand.shape}; the fit needs {labels.features} columns.")
    dtype = complex if labels.is_complex or operand.dtype.kind == "c" else float
    if frames.is_pandas(A) or frames.is_dask_frame(A):
        return _predict_frame(A, model, labels, dtype)
    values = _predict_array(operand, model, order, labels, dtype)
    return _as_data_array(values, A, labels) if is_data_array(A) else values


def _match(names: tuple[str, ...] | None, labels: Labels) -> list[int] | None:
    """The positions of the fit's columns, or None if they are in place or have no names."""
    wanted = labels.feature_names
    if names is None or wanted is None or names == wanted:
        return None
    places = {name: i for i, name in enumerate(names)}
    absent = [name for name in wanted if name not in places]
    if absent:
        raise InputError(f"A lacks columns that the fit needs: {', '.join(map(repr, absent))}.")
    known = set(wanted)
    if len(known) < len(wanted) or sum(name in known for name in names) > len(wanted):
        raise InputError("Some column names occur twice, so they cannot be matched. Rename them.")
    return [places[name] for name in wanted]


def _apply(block: Any, model: tuple[Array, Any], order: list[int] | None = None) -> Array:
    x, intercept = model
    a = plain(block)
    return np.asarray((a if order is None else a[:, order]) @ x + intercept)


def _apply_row(row: list[Any], model: Any, order: list[int] | None) -> Array:
    return _apply(assemble([row]), model, order)


@dataclass(frozen=True, repr=False)
class _StoredRows:
    reader: Reader

    def apply(self, low: int, high: int, model: Any, order: list[int] | None) -> Array:
        return _apply(self.reader.read(low, high, 0, ReadLog()), model, order)


def _predict_array(
    operand: Operand, model: Any, order: list[int] | None, labels: Labels, dtype: Any
) -> Any:
    data, tail = operand.data, labels.target_shape
    meta = np.zeros((0, *tail), dtype)
    lazy_model = model if dask.is_dask_collection(model) else dask.delayed(model, traverse=False)
    if isinstance(data, da.Array):
        return da.blockwise(
            _apply_row, "ik"[: meta.ndim], data, "ij", lazy_model, None, order, None,
            new_axes={"k": tail[0]} if tail else None, meta=meta, concatenate=False,
        )  # fmt: skip
    rows = _StoredRows(data)
    if not operand.shape[0]:
        return meta
    bounds = reader_bounds(operand, 0, _BLOCK_BYTES).tolist()
    spans = list(itertools.pairwise(bounds))
    if not data.chunk_bytes and lazy_model is not model:
        return np.concatenate([rows.apply(low, high, model, order) for low, high in spans])
    apply = dask.delayed(rows.apply, name="mihs-predict")
    parts = [
        da.from_delayed(apply(low, high, lazy_model, order), (high - low, *tail), meta=meta)
        for low, high in spans
    ]
    return da.concatenate(parts)


def _labelled(values: Array, index: Any, labels: Labels) -> Any:
    import pandas as pd

    if values.ndim == 1:
        return pd.Series(values, index, name="prediction")
    return pd.DataFrame(values, index, labels.target_names)


def _apply_frame(frame: Any, model: Any, labels: Labels) -> Any:
    return _labelled(_apply(frame, model), frame.index, labels)


def _predict_frame(frame: Any, model: Any, labels: Labels, dtype: Any) -> Any:
    if frames.is_pandas(frame) and not dask.is_dask_collection(model):
        return _apply_frame(frame, model, labels)
    import dask.dataframe as dd
    from dask.dataframe.utils import make_meta

    frame = dd.from_pandas(frame, npartitions=1, sort=False) if frames.is_pandas(frame) else frame
    meta = _labelled(np.zeros((0, *labels.target_shape), dtype), make_meta(frame).index, labels)
    return frame.map_partitions(_apply_frame, model, labels, meta=meta)


def _as_data_array(values: Any, A: Any, labels: Labels) -> Any:
    import xarray as xr

    coords = {name: c for name, c in A.coords.items() if A.dims[1] not in c.dims}
    if labels.target_names is not None:
        coords["target"] = list(labels.target_names)
    dims = (A.dims[0], "target")[: values.ndim]
    return xr.DataArray(values, coords, dims, name="prediction")
