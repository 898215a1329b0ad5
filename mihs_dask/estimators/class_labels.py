"""Labels and scores in any container, which stay lazy if they are."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array
from sklearn.utils.multiclass import check_classification_targets

from mihs_dask.data.sources import frames
from mihs_dask.data.sources.door import is_data_array, open_source
from mihs_dask.errors import InputError
from mihs_dask.linalg.protocol import Array


def mapped(function: Callable[[Array], Array], values: Any, example: Array) -> Any:
    """``function`` of the rows, in the same container and on the same run of its graph."""
    meta = function(example)
    if frames.is_dask_frame(values):
        from dask.dataframe.utils import make_meta

        each = partial(mapped, function, example=example)
        return values.map_partitions(each, meta=each(make_meta(values)))
    if frames.is_pandas(values):
        import pandas as pd

        found = function(values.to_numpy()) if len(values) else meta[:0]
        return (pd.Series if found.ndim == 1 else pd.DataFrame)(found, values.index)
    if is_data_array(values):
        found, rows = mapped(function, values.data, example), values.dims[0]
        coords = {name: c for name, c in values.coords.items() if c.dims == (rows,)}
        return type(values)(found, coords, (rows, "class")[: found.ndim])
    if isinstance(values, da.Array):
        axes = {"k": meta.shape[1]} if meta.ndim > 1 else {}
        given = "ij"[: values.ndim]
        return da.blockwise(
            function,
            "ik"[: meta.ndim],
            values,
            given,
            new_axes=axes,
            concatenate=True,
            meta=meta[:0],
        )
    return function(values)


def as_labels(y: Any) -> Any:
    """Lazy and labelled targets stay so; the others become an array."""
    if dask.is_dask_collection(y) or frames.is_pandas(y) or is_data_array(y):
        return y
    if sp.issparse(y):
        return y.toarray()
    if np.ma.is_masked(y):
        raise InputError("y has masked labels. Remove those rows.")
    if isinstance(y, str) or hasattr(y, "__fspath__") or frames.is_instance(y, "zarr", "Array"):
        source = open_source("b", y).numeric()
        values = source.data.read_alone(0, source.shape[0]).to_array()
        return values[:, 0] if source.width == 1 else values
    return np.asarray(y)


def classes_in(y: Any) -> Array:
    if frames.is_dask_frame(y):
        y = y.drop_duplicates().compute()
    elif dask.is_dask_collection(y):
        y = da.unique(y.data if is_data_array(y) else y).compute()
    y = check_array(np.asarray(y), dtype=None, ensure_2d=False, input_name="y")
    check_classification_targets(y)
    return np.unique(y)
