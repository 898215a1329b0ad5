"""Recognising what the user passed, from metadata alone."""

import os
import sys
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp
import zarr
from dask.array.utils import meta_from_array
from scipy.sparse.linalg import LinearOperator

from mihs_dask.errors import InputError
from mihs_dask.sources import frames
from mihs_dask.sources.readers import ArrayReader, OperatorReader, Reader, plain
from mihs_dask.sources.stores import open_array
from mihs_dask.sources.zarr_reader import ZarrReader

NAMES_ATTRIBUTE = "mihs_columns"  # column names, on an array that `mihs convert` wrote


@dataclass(frozen=True)
class Operand:
    name: str
    data: Any  # a Reader, a Dask array or a Dask frame
    shape: tuple[Any, ...]  # the row count is None where it is unknown
    dtype: Any
    labelled: Any = None  # the frame or DataArray that `data` came from
    names: tuple[str, ...] | None = None
    density: float | None = None  # the share of nonzeros, if sparse

    @property
    def width(self) -> int:
        return int(self.shape[1]) if len(self.shape) == 2 else 1

    @property
    def is_operator(self) -> bool:
        return isinstance(self.data, OperatorReader)


def is_data_array(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def open_operand(name: str, value: Any, storage_options: dict[str, Any] | None = None) -> Operand:
    if isinstance(value, str | os.PathLike):
        value = open_array(name, value, storage_options)
    if is_data_array(value):
        return _from_data_array(name, value)
    if frames.is_pandas(value) or frames.is_dask_frame(value):
        return _from_frame(name, value)
    if isinstance(value, zarr.Group):
        arrays = ", ".join(sorted(value.array_keys())) or "none"
        raise InputError(f"{name} is a Zarr group, not an array. Its arrays are: {arrays}.")
    if isinstance(value, zarr.Array):
        _check(name, value)
        reader = ZarrReader(name, value)
        stored: Any = value.attrs.get(NAMES_ATTRIBUTE)
        names = tuple(map(str, stored)) if stored and value.shape[1:] == (len(stored),) else None
        return Operand(name, reader, reader.shape, reader.dtype, names=names)
    if isinstance(value, da.Array):
        return _from_dask(name, value)
    if isinstance(value, LinearOperator):
        return Operand(name, OperatorReader(value), value.shape, np.dtype(value.dtype or float))
    if sp.issparse(value):
        _check(name, value)
        matrix = plain(value)
        density = matrix.nnz / max(1, matrix.shape[0] * matrix.shape[1])
        reader_ = ArrayReader(matrix, matrix.dtype)
        return Operand(name, reader_, value.shape, matrix.dtype, density=density)
    try:
        array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array: {error}") from None
    _check(name, array, type(value).__name__)
    return Operand(name, ArrayReader(array, array.dtype), array.shape, array.dtype)


def _check(name: str, array: Any, kind: str = "array") -> None:
    if np.dtype(array.dtype).kind not in "biufc":
        raise InputError(
            f"{name} ({kind}) has dtype {array.dtype}; it must hold real or complex numbers. "
            f"Convert it, for example with astype(float)."
        )
    if len(array.shape) not in (1, 2):
        raise InputError(f"{name} has shape {array.shape}; it needs one axis or two.")


def _from_frame(name: str, frame: Any) -> Operand:
    dtype = frames.numeric_dtype(name, frame)
    names = tuple(map(str, frame.columns)) if frame.ndim == 2 else None
    if frames.is_pandas(frame):
        return Operand(name, ArrayReader(frame, dtype), frame.shape, dtype, frame, names)
    shape = (None,) if names is None else (None, len(names))
    return Operand(name, frame, shape, dtype, frame, names)


def _from_data_array(name: str, labelled: Any) -> Operand:
    _check(name, labelled)
    if labelled.chunks is None and {"source", "chunks"} & set(labelled.encoding):
        labelled = labelled.chunk("auto")  # backed by a file, and `.data` would load all of it
    columns = labelled.indexes.get(labelled.dims[1]) if labelled.ndim == 2 else None
    names = None if columns is None else tuple(map(str, columns))
    return replace(open_operand(name, labelled.data), labelled=labelled, names=names)


def _from_dask(name: str, array: da.Array) -> Operand:
    _check(name, array)
    if np.isnan(array.shape[1:]).any():
        raise InputError(
            f"{name} has an unknown number of columns. Call compute_chunk_sizes() on it first."
        )
    stored = _stored(array)
    if stored is not None:
        return Operand(name, ZarrReader(name, stored, unpack=False), array.shape, array.dtype)
    shape = tuple(None if np.isnan(size) else int(size) for size in array.shape)
    density = 0.01 if hasattr(meta_from_array(array), "tocsr") else None  # a guess, for planning
    return Operand(name, array, shape, array.dtype, density=density)


def _stored(array: da.Array) -> Any:
    """The Zarr array behind an untouched ``da.from_zarr``, which tasks then read themselves."""
    layers = getattr(array.__dask_graph__(), "layers", {})
    origin = f"original-{array.name}"
    if not array.name.startswith("from-zarr-") or set(layers) != {origin, array.name}:
        return None
    stored = layers[origin].get(origin)
    same = isinstance(stored, zarr.Array) and stored.shape == array.shape
    return stored if same and stored.dtype == array.dtype else None


def open_system(
    A: Any, b: Any, weights: Any, storage_options: dict[str, Any] | None
) -> dict[str, Operand]:
    """Open the arrays of one problem, and check that they belong together."""
    if is_data_array(A) and is_data_array(b) and A.ndim == 2:
        shared = [dim for dim in A.dims if dim in b.dims]
        if shared:
            A, b = A.transpose(shared[0], ...), b.transpose(shared[0], ...)
    given = {"A": A, "b": b} | ({} if weights is None else {"weights": weights})
    operands = {name: open_operand(name, value, storage_options) for name, value in given.items()}
    first = operands["A"]
    if len(first.shape) != 2:
        raise InputError("A has one axis and needs two. For a single column, use A[:, None].")
    for name, operand in operands.items():
        if 0 in operand.shape:
            raise InputError(f"{name} has shape {operand.shape}: there is nothing to fit.")
        if operand is not first and operand.is_operator:
            raise InputError(f"{name} is a LinearOperator; only A may be one.")
        check_rows(first.shape[0], name, operand.shape[0])
    if weights is not None:
        found = operands["weights"]
        if found.width != 1 or found.dtype.kind == "c":
            raise InputError(
                f"weights has shape {found.shape} and dtype {found.dtype}; "
                f"give one real number for each row."
            )
    _check_labels(operands)
    return operands


def check_rows(expected: int | None, name: str, found: int | None) -> None:
    if None not in (expected, found) and expected != found:
        raise InputError(f"A has {expected} rows and {name} has {found}; they must be equal.")


def _check_labels(operands: dict[str, Operand]) -> None:
    labelled = {name: operand.labelled for name, operand in operands.items()}
    tables = {name: value for name, value in labelled.items() if frames.is_pandas(value)}
    if tables:
        frames.check_aligned(tables)
    indexes = [
        (name, value.indexes[value.dims[0]])
        for name, value in labelled.items()
        if is_data_array(value) and value.dims[0] in value.indexes
    ]
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise InputError(
                f"{indexes[0][0]} and {name} do not line up: their row coordinates differ. "
                f"Align them with xarray.align first."
            )


def reader_of(operand: Operand) -> Reader | None:
    return operand.data if isinstance(operand.data, Reader) else None
