"""The labels that xarray stores beside a Zarr array."""

import contextlib
import importlib.util
import os
import posixpath
from functools import partial
from typing import Any

import zarr

from mihs_dask.data.sources.labels import RowLabels
from mihs_dask.data.sources.libraries import pd, xr
from mihs_dask.data.sources.stores import StorageOptions, is_url, open_node
from mihs_dask.data.sources.zarr.chunk_files import local_folder
from mihs_dask.data.sources.zarr.read_only import WatchedStore, read_only


def dimension_names(array: zarr.Array) -> tuple[str, ...] | None:
    dims: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get(
        "_ARRAY_DIMENSIONS"
    )
    return tuple(map(str, dims)) if dims and all(dims) and len(dims) == array.ndim else None


def _decoded(coordinate: zarr.Array) -> "pd.Index":
    attrs = {key: value for key, value in coordinate.attrs.items() if key != "_FillValue"}
    stored = xr.Dataset({"labels": ("labels", coordinate[:], attrs)})
    with contextlib.suppress(ValueError):  # units such as months are left as numbers
        stored = xr.decode_cf(stored)
    return stored.indexes["labels"]


def _sibling(location: str, name: str) -> str:
    """The location of the array ``name`` in the same group. Only a URL is sure to use "/"."""
    if is_url(location):
        return posixpath.join(posixpath.dirname(location.rstrip("/")), name)
    return os.path.join(os.path.dirname(os.path.abspath(os.path.expanduser(location))), name)


def stored_labels(
    array: zarr.Array, location: str | None, storage_options: StorageOptions
) -> tuple[RowLabels | None, tuple[str, ...] | None]:
    """The row labels and the column names, from the arrays that are named after its dimensions."""
    dims, location = dimension_names(array), location or local_folder(array)
    if dims is None or not (location or array.path) or not importlib.util.find_spec("xarray"):
        return None, None
    found: list[zarr.Array | None] = [None, None]
    for axis, dim in enumerate(dims[: 2 if len(dims) == 2 else 1]):
        if location is not None:
            version = array.metadata.zarr_format
            node = open_node(dim, _sibling(location, dim), storage_options, array_format=version)
        else:
            path = posixpath.join(posixpath.dirname(array.path), dim)  # a key, on any system
            try:
                node = zarr.open_array(WatchedStore(array.store), path=path, mode="r")
            except (FileNotFoundError, zarr.errors.NodeNotFoundError):
                continue
        if isinstance(node, zarr.Array) and node.shape == (array.shape[axis],):
            found[axis] = read_only(node)[0]
    rows, columns = found
    return (
        None if rows is None else RowLabels(partial(_decoded, rows), str(rows.store_path), True),
        None if columns is None else tuple(map(str, _decoded(columns))),
    )
