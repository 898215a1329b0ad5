"""The one door for data: whatever a user passes becomes a `Source`, from metadata alone."""

import array as builtin_array
import copy
import os
from collections import deque
from dataclasses import replace
from typing import Any, TypeGuard

import dask.array as da
import numpy as np
import scipy.sparse as sp
import zarr
from scipy.sparse.linalg import LinearOperator

from mihs_dask.data import unstable
from mihs_dask.data.sources import deferred, frames, mapped, readers, stores
from mihs_dask.data.sources.categories import Decoder
from mihs_dask.data.sources.frames import is_instance
from mihs_dask.data.sources.grids import Grid
from mihs_dask.data.sources.labels import RowLabels
from mihs_dask.data.sources.libraries import dd, xr
from mihs_dask.data.sources.readers import Values
from mihs_dask.data.sources.row_groups import GroupedReader
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.zarr import coordinates
from mihs_dask.data.sources.zarr.read_only import WatchedSlices, watched_graph
from mihs_dask.data.sources.zarr.reader import ZarrReader
from mihs_dask.errors import InputError
from mihs_dask.linalg.matrices.base import Matrix
from mihs_dask.linalg.matrices.operator import Operator
from mihs_dask.linalg.matrices.profiles import Profile, SparseProfile, StoredRowsProfile
from mihs_dask.linalg.protocol import Array

NAMES_ATTRIBUTE = "mihs_columns"  # column names, on an array that `mihs convert` wrote
_GUESSED_DENSITY, _GUESSED_ROW_ENTRIES = 0.01, 100  # the most, of lazy sparse blocks, for planning
_SEQUENCES = (list, tuple, range, deque, memoryview, builtin_array.array)


class UnknownContainer(InputError):
    """It may have masks or labels that a conversion would lose."""


def is_data_array(value: object) -> "TypeGuard[xr.DataArray]":
    return is_instance(value, "xarray", "DataArray")


def open_source(name: str, value: Any, storage_options: StorageOptions = None) -> Source:
    """Columns that are not numbers are refused later, by `Source.numeric`, if they are used."""
    if (table := deferred.as_deferred(value, storage_options)) is not None:
        value = table.reading(blank_rows=True).frame(table.default_names, ())
    return open_array(name, value, storage_options)


def open_array(name: str, value: Any, storage_options: StorageOptions = None) -> Source:
    """As `open_source`, for a value that is known to be no `Deferred` table."""
    if isinstance(value, Source):
        return value
    if isinstance(value, GroupedReader):
        return _from_groups(name, value)
    group = getattr(value, "group", None) if hasattr(value, "to_memory") else value
    if _is_sparse_group(group):
        return _from_sparse_group(name, group)
    if isinstance(value, str | os.PathLike):
        return _from_location(name, os.fspath(value).rstrip("/") or "/", storage_options)
    if isinstance(value, zarr.Group):
        arrays = ", ".join(sorted(value.array_keys())) or "none"
        raise InputError(f"{name} is a Zarr group, not an array. Its arrays are: {arrays}.")
    if isinstance(value, zarr.Array):
        return _from_zarr(name, value, None, None)
    if isinstance(value, da.Array):
        return _from_dask(name, value)
    if isinstance(value, LinearOperator | Matrix) or sp.issparse(value):
        matrix = Operator(value) if isinstance(value, LinearOperator) else _checked(name, value)
        matrix = readers.as_matrix(matrix)
        reader = readers.MatrixReader(matrix, matrix.dtype)
        return Source(name, reader, value.shape, matrix.dtype, profile=matrix.profile)
    if is_instance(value, "sparse", "SparseArray"):
        profile = _profile(_checked(name, value), value.density)
        return _from_reader(name, readers.ArrayReader(value, value.dtype), profile=profile)
    if isinstance(value, list | tuple) and value and all(map(frames.is_pandas, value)):
        frame = type(value[0].to_frame())(list(value))  # rows, whose entries have names
        return replace(_from_frame(name, frame), row_labels=None)
    if is_instance(value, "polars", "Series") and value.dtype.is_nested():
        value = value.to_numpy()  # rows of a fixed length
    if isinstance(value, (np.ndarray, *_SEQUENCES)):
        array = _checked(name, _as_array(name, value))
        if isinstance(value, np.memmap) and mapped.is_file(value):
            return _from_reader(name, mapped.MappedReader(name, value))
        return _from_reader(name, readers.ArrayReader(array, array.dtype))
    if is_instance(value, "xarray", "DataArray", "Variable"):
        return _from_xarray(name, value)
    if (frame := frames.as_frame(name, value)) is not None:
        return _from_frame(name, frame)
    if hasattr(value, "__dlpack__"):  # a plain tensor: the protocol has no masks and no labels
        return open_source(name, np.from_dlpack(value))
    if all(hasattr(value, needed) for needed in ("shape", "dtype", "__getitem__")):
        return _from_reader(name, readers.OpenFileReader(name, _checked(name, value)))
    raise UnknownContainer(
        f"{name} is a {type(value).__name__}, which is no array, frame or store that mihs_dask "
        f"knows. Convert it to a NumPy array (a masked one if entries are missing) or a DataFrame."
    )


def take_columns(source: Source, positions: list[int] | int | None, name: str = "") -> Source:
    """These columns in this order, or all for None. One position gives a source of one axis."""
    if positions is None:
        return source
    name, data = name or source.name, source.data
    picked = np.ravel(positions).tolist()
    if isinstance(data, readers.FrameReader) or frames.is_dask_frame(data):
        frame = data.data if isinstance(data, readers.FrameReader) else data
        return _from_frame(name, frames.take_columns(frame, positions))
    title = source.names[picked[0]] if source.names else None
    source = replace(source, decoder=None, grid=None, title=title or None)
    if isinstance(data, da.Array):
        # Blocks are joined here, since Dask would cast them all to the dtype of the first.
        data = da.blockwise(
            _take_block, "ik", data, "ij", picked, None, new_axes={"k": len(picked)},
            meta=unstable.block_like(data), concatenate=False,
        )  # fmt: skip
    elif isinstance(data, GroupedReader):
        data = data.take(picked)
        source = replace(source, refusal=data.refusal(), categories=data.categories())
    else:
        data = readers.ColumnSubset(data, picked)
    if not np.ndim(positions):
        return replace(source, name=name, data=data, shape=source.shape[:1], names=None)
    names = source.names and tuple(source.names[j] for j in picked)
    return replace(source, name=name, data=data, shape=(source.shape[0], len(picked)), names=names)


def with_two_axes(source: Source) -> Source:
    """A vector as one column."""
    if len(source.shape) == 2:
        return source
    data = source.data.data if isinstance(source.data, readers.FrameReader) else source.data
    if hasattr(data, "to_frame"):
        found = _from_frame(source.name, data.to_frame())
        return replace(found, names=found.names if source.title else None)
    data = data[:, None] if isinstance(data, da.Array) else readers.OneColumn(data, [0])
    dims = source.dims and (*source.dims, "feature")
    return replace(source, data=data, shape=(source.shape[0], 1), dims=dims)


def is_table(source: Source) -> bool:
    """Whether its columns have types of their own, so that a decoder can read them."""
    return frames.is_dask_frame(source.data) or hasattr(source.data, "decoder")


def as_table(source: Source) -> Source:
    """The same columns, in a form that `with_decoder` takes."""
    if is_table(source):
        return source
    if source.reader:
        return replace(source, data=readers.TableColumns(source.data, source.width))
    frame = dd.from_dask_array(source.data, [*source.names_or_positions])
    return replace(source, data=frame, shape=(None, source.width), row_labels=None)


def with_decoder(
    source: Source, decoder: Decoder, width: int, profile: Profile | None = None
) -> Source:
    """The same rows of a table, as the blocks that ``decoder`` makes of them."""
    data, refusal = source.data, None
    if isinstance(data, GroupedReader):
        refusal = data.refusal(decoder.labelled)
    elif source.decoder is not None and decoder.labelled == source.decoder.labelled:
        refusal = source.refusal
    elif numeric := [j for j in range(len(decoder.names)) if j not in decoder.labelled]:
        refusal = take_columns(source, numeric).refusal
    if source.reader:
        data = copy.copy(data)
        data.decoder = decoder
    shape, profile = (source.shape[0], width), profile or Profile()
    return replace(
        source, data=data, shape=shape, decoder=decoder, refusal=refusal, profile=profile
    )


def _take_block(row: list[object], positions: list[int]) -> Values:
    """An array, since Dask may slice it again."""
    block = readers.assemble([row]).columns(np.array(positions))
    return block.to_csr() if block.profile.is_compact else block.to_array()


def _checked(name: str, array: Any) -> Any:
    if getattr(array.dtype, "kind", "O") not in "biufc":
        raise InputError(
            f"{name} has dtype {array.dtype}; it must hold real or complex numbers. "
            f"Convert it, for example with astype(float)."
        )
    axes = len(array.shape or ())
    if not axes or (axes > 2 and name != "b"):
        raise InputError(f"{name} has shape {array.shape}; it needs one axis or two.")
    return array


def _as_array(name: str, value: Any) -> Array:
    if isinstance(value, np.ndarray):
        return value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    rows = set(map(type, value)) if isinstance(value, list | tuple) else set()
    try:
        if any(issubclass(kind, np.ma.MaskedArray) for kind in rows):
            return np.ma.stack(value)
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array: {error}") from None


def _from_reader(name: str, reader: readers.Reader, **details: Any) -> Source:
    return Source(name, reader, reader.shape, reader.dtype, **details)


def _from_location(name: str, location: str, storage_options: StorageOptions) -> Source:
    if stores.is_matrix_file(location):
        return open_source(name, stores.load_matrix(location))
    node = stores.open_node(name, location, storage_options)
    if isinstance(node, zarr.Array):
        return _from_zarr(name, node, location, storage_options)
    if _is_sparse_group(node):
        return _from_sparse_group(name, node)
    raise stores.no_array(name, location, node, storage_options)


def _from_groups(name: str, reader: GroupedReader) -> Source:
    details = {"refusal": reader.refusal(), "categories": reader.categories()}
    return _from_reader(name, reader, names=reader.names, row_labels=reader.row_labels, **details)


def _is_sparse_group(node: Any) -> bool:
    is_group = isinstance(node, zarr.Group) or is_instance(node, "h5py", "Group")
    return is_group and node.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix")


def _from_sparse_group(name: str, group: Any) -> Source:
    if group.attrs["encoding-type"] != "csr_matrix":
        raise InputError(f"{name} is stored by columns (CSC). Write it again as CSR.")
    shape = tuple(map(int, group.attrs["shape"]))
    parts = [open_source(f"{name}/{key}", group[key]).data for key in ("data", "indices", "indptr")]
    if parts[2].shape != (shape[0] + 1,) or parts[0].shape != parts[1].shape:
        raise InputError(f"The arrays of {name} do not fit its shape, {shape}.")
    profile = StoredRowsProfile(parts[0].shape[0] / max(1, shape[0] * shape[1]))
    return _from_reader(name, readers.CsrReader(shape, *parts), profile=profile)


def _from_zarr(
    name: str, array: zarr.Array, location: str | None, storage_options: StorageOptions
) -> Source:
    reader = ZarrReader(name, _checked(name, array))
    labels, names = coordinates.stored_labels(reader.array, location, storage_options)
    stored: Any = array.attrs.get(NAMES_ATTRIBUTE)
    if stored and array.shape[1:] == (len(stored),):
        names = tuple(map(str, stored))
    dims = coordinates.dimension_names(array)
    return _from_reader(name, reader, names=names, row_labels=labels, dims=dims)


def _profile(block: object, density: float) -> Profile:
    is_sparse = hasattr(block, "nnz") and getattr(block, "fill_value", 0) == 0
    return SparseProfile(density) if is_sparse else Profile()


def _from_frame(name: str, frame: Any) -> Source:
    dtype, refusal = frames.describe(frame)
    names, categories = frames.column_names(frame), frames.category_columns(frame)
    title = None if names is not None or frame.name in (None, "") else str(frame.name)
    shape = (None,) if names is None else (None, len(names))
    source = Source(
        name, frame, shape, dtype, names, refusal=refusal, categories=categories, title=title
    )
    if frames.is_dask_frame(frame):
        return source
    reader = readers.FrameReader(frame, dtype)
    labels = RowLabels(frame.index) if frames.is_pandas(frame) else None
    return replace(source, data=reader, shape=reader.shape, row_labels=labels)


def _from_xarray(name: str, labelled: "xr.DataArray | xr.Variable") -> Source:
    variable = getattr(_checked(name, labelled), "variable", labelled)
    if variable.chunks is None and {"source", "chunks"} & set(variable.encoding):
        # It is backed by a file, and `.data` would load all of it.
        meta = np.zeros((0,) * variable.ndim, variable.dtype)
        data = da.from_array(WatchedSlices(name, variable), name=False, meta=meta)
    else:
        data = variable.data
    rows, *columns = (getattr(labelled, "indexes", {}).get(dim) for dim in labelled.dims)
    names = columns[0] if columns else None
    kind = None if names is None else names.infer_objects().dtype
    return replace(
        open_source(name, data),
        names=None if names is None else tuple(map(str, names)),
        row_labels=None if rows is None else RowLabels(rows, coordinates=True),
        dims=tuple(map(str, labelled.dims)),
        name_dtype=str(kind) if kind is not None and kind.kind in "iufMm" else None,
        grid=Grid.of(labelled) if name == "b" and labelled.ndim > 1 else None,
    )


def _from_dask(name: str, array: da.Array) -> Source:
    if np.isnan(_checked(name, array).shape[1:]).any():
        raise InputError(
            f"{name} has an unknown number of columns. Call compute_chunk_sizes() on it first."
        )
    stored = unstable.untouched_store(array)  # tasks read that themselves
    if (
        isinstance(stored, zarr.Array)
        and stored.shape == array.shape
        and stored.dtype == array.dtype
    ):
        return Source(name, ZarrReader(name, stored, unpack=False), array.shape, array.dtype)
    shape = tuple(None if np.isnan(size) else int(size) for size in array.shape)
    density = min(_GUESSED_DENSITY, _GUESSED_ROW_ENTRIES / max(1, shape[-1] or 1))
    profile = _profile(unstable.block_like(array), density)
    return Source(name, watched_graph(name, array), shape, array.dtype, profile=profile)
