"""The arguments of `solve` that have a value for each column or target."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mihs_dask.data.sources.categories import Encoding
from mihs_dask.data.sources.door import is_data_array
from mihs_dask.data.sources.frames import is_pandas
from mihs_dask.data.sources.labels import find_columns, match_columns
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.hessian.penalties import Penalty, PenaltyMatrix, is_matrix
from mihs_dask.linalg.protocol import Array
from mihs_dask.solvers.regularization.rules import GCV, Rule, Validation

STANDARDIZED = "standardized"


def _by_name(name: str, values: Any, source: Source) -> Any:
    """A labelled object whose index names the columns of ``source``, in the order of those."""
    if is_data_array(values) and values.ndim in (1, 2) and values.dims[0] in values.indexes:
        values = values.to_pandas()
    found = tuple(map(str, values.index)) if is_pandas(values) else ()
    names = (source.feature_names if found else None) or ()
    shared = set(found) & set(names)
    named = shared and (set(found) == set(names) or values.index.dtype.kind == "O")
    order = match_columns(name, found, names) if named else None
    return values if order is None else values.iloc[order]


def lam(given: Any, b: Source) -> Array | Rule | Validation:
    if isinstance(given, str) and given == "gcv":
        return GCV()
    if isinstance(given, Rule | Validation):
        levels = getattr(given, "noise_std", None)
        if isinstance(levels, tuple) and len(levels) != b.width:
            raise InputError(f"noise_std has {len(levels)} entries and b has {b.width} target(s).")
        return given
    if is_data_array(given) and b.grid and given.ndim > 1 and set(given.dims) == set(b.grid.names):
        b.grid.check_coordinates("lam", given)
        given = given.transpose(*b.grid.names).to_numpy()
    values = np.asarray(_by_name("lam", given, b))
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(
            f"lam is {given!r}; give a finite number ≥ 0, one for each target, 'gcv', or a rule."
        )
    if values.shape not in ((), (1,), (b.width,), b.target_shape):
        raise InputError(f"lam has shape {values.shape} and b has {b.width} target(s).")
    return np.broadcast_to(values.ravel(), b.width).astype(float)


def start(x0: Any, A: Source, b: Source) -> Array | None:
    if x0 is None:
        return None
    found, shape = np.asarray(_by_name("x0", x0, A)), (A.width, *b.target_shape)
    if found.shape != shape:
        raise InputError(f"x0 has shape {found.shape}; it needs the shape of x, {shape}.")
    dtype = np.result_type(A.dtype.type, b.dtype.type, float)
    if not np.can_cast(found.dtype, dtype, "same_kind") or not np.isfinite(found).all():
        raise InputError("x0 must hold finite numbers, and real ones for a real problem.")
    return found.reshape(A.width, -1).astype(complex if dtype.kind == "c" else float)


def _per_column(name: str, given: Any, A: Source, default: float) -> Array:
    """From one number, one for each column, or some by name; a factor's name means its levels."""
    if is_pandas(given) and given.ndim == 1 and A.names and given.index.dtype.kind == "O":
        given = given.to_dict()
    try:
        if not isinstance(given, Mapping):
            if isinstance(given, list | tuple):
                given = [default if value is None else value for value in given]
            values = np.asarray(_by_name(name, default if given is None else given, A))
            if values.dtype.kind == "c" or values.shape not in ((), (A.width,)):
                raise ValueError
            return np.broadcast_to(values.astype(float), A.width)
        values, names = np.full(A.width, default), A.feature_names or A.names_or_positions
        given = {key: default if value is None else value for key, value in given.items()}
        factors = A.decoder.factor_columns() if isinstance(A.decoder, Encoding) else {}
        keys = [key for key in given if str(key) not in factors]
        for key in given.keys() - keys:
            values[factors[str(key)]] = given[key]
        values[find_columns([*map(str, keys)], names, f" for {name}")] = [given[k] for k in keys]
        return values
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name} needs real numbers: one, one for each of the {A.width} columns, or some "
            f"by name."
        ) from None


def penalty(given: Any, A: Source, is_complex: bool) -> Penalty | None:
    if given is None or (isinstance(given, str) and given == STANDARDIZED):
        return None
    if isinstance(given, Penalty):
        if given.order != A.width:
            raise InputError(f"penalty is for {given.order} columns, and A has {A.width}.")
        return given
    if isinstance(given, str | LinearOperator):
        raise InputError(f"penalty is {given!r}; give {STANDARDIZED!r}, weights or a matrix.")
    if not is_matrix(given):
        weights = _per_column("penalty", given, A, 1.0)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("The weights in penalty must be finite and at least 0.")
        return None if (weights == 1).all() else PenaltyMatrix(weights)
    L = _by_name("penalty", given.T, A).T if is_pandas(given) or is_data_array(given) else given
    L = sp.csr_array(L) if sp.issparse(L) else np.asarray(L)
    if L.shape[1] != A.width:
        raise InputError(
            f"penalty has shape {L.shape}; a matrix needs {A.width} columns, as A has."
        )
    numbers = L.dtype.kind in "biuf" + "c" * is_complex
    if not numbers or not np.isfinite(L.data if sp.issparse(L) else L).all():
        raise InputError("penalty must hold finite numbers, and real ones for a real problem.")
    return PenaltyMatrix(L.astype(np.result_type(L.dtype, float)))


def bounds(given: Any, A: Source) -> Array | None:
    if given is None:
        return None
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise InputError(f"bounds is {given!r}; give (lower, upper), such as (0, None).")
    sides = zip(given, (-np.inf, np.inf), strict=True)
    lower, upper = (_per_column("bounds", side, A, default) for side, default in sides)
    if (empty := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        j = int(empty.argmax())
        name = (A.feature_names or A.names_or_positions)[j]
        raise InputError(
            f"No number lies within the bounds of column {quoted(name)}: {lower[j]}, {upper[j]}."
        )
    return np.array([lower, upper]) if np.isfinite([lower, upper]).any() else None
