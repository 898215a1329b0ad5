"""The labels that xarray stores beside a Zarr array."""

import contextlib
import importlib.util
import posixpath
from functools import partial
from typing import Any

import zarr

from mihs_dask.sources.chunk_files import local_folder
from mihs_dask.sources.labels import RowLabels
from mihs_dask.sources.read_only import WatchedStore, read_only
from mihs_dask.sources.stores import open_node


def dimension_names(array: Any) -> tuple[str, ...] | None:
    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(map(str, dims)) if dims and all(dims) and len(dims) == array.ndim else None


def _decoded(coordinate: Any) -> Any:
    import xarray as xr

    attrs = {key: value for key, value in coordinate.attrs.items() if key != "_FillValue"}
    stored = xr.Dataset({"labels": ("labels", coordinate[:], attrs)})
    with contextlib.suppress(ValueError):  # units such as months are left as numbers
        stored = xr.decode_cf(stored)
    return stored.indexes["labels"]


def stored_labels(
    array: Any, location: str | None, storage_options: dict[str, Any] | None
) -> tuple[RowLabels | None, tuple[str, ...] | None]:
    """The row labels and the column names, from the arrays that are named after its dimensions."""
    dims, location = dimension_names(array), location or local_folder(array)
    if dims is None or not (location or array.path) or not importlib.util.find_spec("xarray"):
        return None, None
    found: list[Any] = [None, None]
    for axis, dim in enumerate(dims[: 2 if len(dims) == 2 else 1]):
        path = posixpath.join(posixpath.dirname(location or array.path), dim)
        if location is not None:
            node = open_node(dim, path, storage_options)
        else:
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
