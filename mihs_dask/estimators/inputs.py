"""The door, with what scikit-learn's users expect besides: its conversions and its messages."""

import contextlib
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

from mihs_dask.sources.door import UnknownContainer, open_source
from mihs_dask.sources.frames import is_pandas
from mihs_dask.sources.source import Source


def open_input(name: str, value: Any) -> Source:
    if _is_plain(value):
        options = {"ensure_2d": name == "A", "input_name": {"A": "X", "b": "y"}.get(name, name)}
        value = check_array(value, "csr", dtype=[np.float64, np.float32], **options)
    dtypes = np.ravel(value.dtypes) if is_pandas(value) else [getattr(value, "dtype", None)]
    kinds = {getattr(dtype, "kind", "") for dtype in dtypes}
    if "O" in kinds and not kinds & set("mM") and not dask.is_dask_collection(value):
        with contextlib.suppress(TypeError, ValueError):  # numbers kept as objects or categories
            value = value.astype(float)
    try:
        return open_source(name, value)
    except UnknownContainer:
        if not hasattr(value, "__array__"):
            raise
        return open_input(name, np.asanyarray(value))


def _is_plain(value: Any) -> bool:
    """Whether ``value`` has no masks and no labels to lose."""
    if isinstance(value, list | tuple):
        return not any(np.ma.isMaskedArray(row) or is_pandas(row) for row in value)
    return isinstance(value, np.ndarray | sp.sparray | sp.spmatrix) and not np.ma.isMaskedArray(
        value
    )
