"""``A·x + intercept``, in the kind of container that ``A`` came in."""

import itertools
import uuid
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.matrices.base import Dense, Matrix
from mihs_dask.protocol import Array
from mihs_dask.runtime.table import ReaderBounds
from mihs_dask.sources import frames
from mihs_dask.sources.door import is_data_array, open_source, take_columns
from mihs_dask.sources.labels import match_columns
from mihs_dask.sources.partitions import partition_values
from mihs_dask.sources.readers import Reader, assemble
from mihs_dask.sources.source import Source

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
    def of(cls, A: Source, b: Source) -> "Labels":
        is_complex, dim = "c" in (A.dtype.kind, b.dtype.kind), A.dims and A.dims[1]
        return cls(A.width, tuple(b.shape[1:]), is_complex, A.names, b.names, dim or None)

    def rows_first(self, A: Any) -> Any:
        """Transpose a DataArray whose first dimension is that of the fit's columns."""
        turned = is_data_array(A) and A.ndim == 2 and str(A.dims[0]) == self.feature_dim
        return A.T if turned else A

    def features_of(self, source: Source) -> Source:
        """The fit's columns of ``source``, by name where both have names."""
        source = take_columns(source, match_columns("A", source.names, self.feature_names))
        turned = source.dims is not None and source.dims[0] == self.feature_dim
        if source.shape[1:] != (self.features,) or turned:
            dims = f" and the dimensions {source.dims}" if turned else ""
            raise InputError(
                f"A has shape {source.shape}{dims}; the fit needs {self.features} columns."
            )
        return source.numeric()


def predict(A: Any, model: Any, labels: Labels, storage_options: dict[str, Any] | None) -> Any:
    """``model`` is ``(x, intercept)``, or a Delayed of that pair."""
    A = labels.rows_first(A)
    source = labels.features_of(open_source("A", A, storage_options))
    dtype = complex if labels.is_complex or source.dtype.kind == "c" else float
    if frames.is_dask_frame(source.data):
        return _predict_frame(source.data, model, labels, dtype)
    if frames.is_pandas(A) and dask.is_dask_collection(model):
        import dask.dataframe as dd

        frame = dd.from_pandas(source.data.data, npartitions=1, sort=False)
        return _predict_frame(frame, model, labels, dtype)
    values = _predict_array(source, model, np.zeros((0, *labels.target_shape), dtype))
    if frames.is_pandas(A):
        return _labelled(values, A.index, labels)
    return _as_data_array(values, A, labels) if is_data_array(A) else values


def _apply(block: Matrix, model: tuple[Array, Any]) -> Array:
    x, intercept = model
    return block.times(x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]) + intercept


def _apply_row(row: list[Any], model: Any) -> Array:
    return _apply(assemble([row]), model)


def _apply_stored(reader: Reader, spans: list[Array], model: Any) -> Array:
    return _apply(reader.read_alone(*spans[0][0].tolist()), model)


def _predict_array(source: Source, model: Any, meta: Array) -> Any:
    data = source.data
    if isinstance(data, da.Array):
        return _row_by_row(_apply_row, data, model, meta)
    if not source.shape[0]:
        return meta
    spans = list(itertools.pairwise(ReaderBounds(source, 0, _BLOCK_BYTES)))
    if not dask.is_dask_collection(model) and not data.is_store:
        return np.concatenate([_apply(data.read_alone(*span), model) for span in spans])
    each, sizes = da.from_array(np.array(spans), (1, 2)), tuple(high - low for low, high in spans)
    return _row_by_row(partial(_apply_stored, data), each, model, meta, adjust_chunks={"i": sizes})


def _row_by_row(apply: Any, array: da.Array, model: Any, meta: Array, **options: Any) -> Any:
    """``apply`` takes a row of the blocks of ``array``, and the model."""
    if not dask.config.get("array.query-planning", False):
        model = dask.delayed(model, traverse=False, pure=False)  # one copy for all tasks
    elif dask.is_dask_collection(model):
        raise InputError("With array.query-planning, Dask needs the fit computed before predict.")
    return da.blockwise(
        apply, "ik"[: meta.ndim], array, "ij", model, None, name=f"mihs-predict-{uuid.uuid4().hex}",
        new_axes={"k": meta.shape[1]} if meta.ndim == 2 else None, meta=meta, concatenate=False,
        **options,
    )  # fmt: skip


def _labelled(values: Array, index: Any, labels: Labels) -> Any:
    import pandas as pd

    if values.ndim == 1:
        return pd.Series(values, index, name="prediction")
    return pd.DataFrame(values, index, labels.target_names)


def _apply_frame(frame: Any, model: Any, labels: Labels, columns: tuple[str, ...]) -> Any:
    block = Dense(partition_values(frame, "A", columns))
    return _labelled(_apply(block, model), frame.index, labels)


def _predict_frame(frame: Any, model: Any, labels: Labels, dtype: Any) -> Any:
    from dask.dataframe.utils import make_meta

    meta = _labelled(np.zeros((0, *labels.target_shape), dtype), make_meta(frame).index, labels)
    return frame.map_partitions(_apply_frame, model, labels, frames.column_names(frame), meta=meta)


def _as_data_array(values: Any, A: Any, labels: Labels) -> Any:
    import xarray as xr

    coords = {name: c for name, c in A.coords.items() if A.dims[1] not in c.dims}
    if labels.target_names is not None:
        coords["target"] = list(labels.target_names)
    dims = (A.dims[0], "target")[: values.ndim]
    return xr.DataArray(values, coords, dims, name="prediction")
