"""Opening what an estimator is given."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array, column_or_1d

from mihs_dask.data.sources.door import UnknownContainer, open_source
from mihs_dask.data.sources.frames import is_pandas
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError

_ADVICE_FOR_SOLVE = re.compile(r"(Name|Correct) [^.]* in categorical= \(--categorical\)[^.]*\.")
_ADVICE = (
    "An estimator takes only numbers. Encode text and categories with OneHotEncoder or get_dummies "
    "(in Dask, after categorize), convert other columns, or leave them out. mihs_dask.solve takes "
    "categories as they are."
)


@contextlib.contextmanager
def advice_for_estimators() -> Iterator[None]:
    """An error must not advise an argument that only `solve` has."""
    try:
        yield
    except InputError as error:
        message = _ADVICE_FOR_SOLVE.sub(_ADVICE, str(error))
        message = message.replace("Pass folds= a column, or persist", "Persist")
        if message != str(error):
            raise InputError(message) from None
        raise


def open_input(name: str, value: Any) -> Source:
    """`open_source`, with the conversions and messages that scikit-learn's users expect."""
    if _is_plain(value) and not _is_ready(name, value):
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
    is_array = isinstance(value, np.ndarray | sp.sparray | sp.spmatrix)
    return is_array and not np.ma.isMaskedArray(value)


def _is_ready(name: str, value: Any) -> bool:
    """Whether scikit-learn's check, which takes as long as a small fit, would change nothing."""
    array = type(value) is np.ndarray and value.dtype == float and 0 < value.size < 2**20
    return (
        array and value.ndim in ((2,) if name == "A" else (1, 2)) and bool(np.isfinite(value).all())
    )


def one_target(y: Any) -> Any:
    """A single column as a vector, with scikit-learn's warning."""
    if isinstance(y, list | tuple) or (hasattr(y, "__array__") and not hasattr(y, "shape")):
        y = np.asarray(y)
    if is_pandas(y) and y.ndim == 2 and y.shape[1] == 1:
        column_or_1d(y, warn=True)
        return y.iloc[:, 0]
    return column_or_1d(y, warn=True) if type(y) is np.ndarray and y.ndim > 1 else y
