"""The variables of an xarray Dataset as the columns of a table."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from mihs_dask.data.sources.libraries import dd, pd, xr
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.times import refuse_time_variable
from mihs_dask.data.sources.xarray.points import Points, is_dataset, is_lazy
from mihs_dask.linalg.protocol import Array


def of_variables(
    dataset: xr.Dataset, used: Sequence[str], text: Sequence[str]
) -> pd.DataFrame | dd.DataFrame | Source:
    """The table of a Dataset by itself, whose rows others meet by position."""
    points = Points.of(dataset, used, {}, in_c_order=True)
    return table_of(points, dataset, used, text, as_a_whole=True)


def table_of(
    points: Points,
    dataset: xr.Dataset,
    used: Sequence[str],
    text: Sequence[str],
    name: str = "A",
    as_a_whole: bool = False,
) -> pd.DataFrame | dd.DataFrame | Source:
    """A pandas frame if all is in memory. Otherwise a Dask array of numbers, or a Dask frame.

    The array is the better of the two, since its rows are counted and its blocks can be split.
    It is complex only for a table that is used ``as_a_whole``, so that named weights stay real.
    """
    keys = {str(key): key for key in dataset.variables}
    for column in used:
        if column not in text:
            refuse_time_variable(column, dataset[keys[column]])
    variables = {column: dataset.variables[keys[column]] for column in used}
    lazy = points.lazy or any(map(is_lazy, variables.values()))
    columns = {column: points.rows(name, variable, lazy) for column, variable in variables.items()}
    dtypes = {column: variable.dtype for column, variable in variables.items()}
    own_types = {column: t for column, t in dtypes.items() if not isinstance(t, np.dtype)}
    if not lazy:
        return pd.DataFrame(columns, points.index(), copy=False).astype(own_types)
    kinds = {dtype.kind for dtype in dtypes.values()}
    if text or own_types or not kinds <= set("biufc" if as_a_whole else "biuf"):
        return _dask_frame(columns, own_types)
    chunks = points.tiling.row_chunks, (len(used),)
    meta = np.zeros((0, 0), complex if "c" in kinds else float)
    join = partial(_side_by_side, dtype=meta.dtype)
    array = da.map_blocks(join, *columns.values(), new_axis=1, chunks=chunks, meta=meta)
    return Source(name, array, array.shape, array.dtype, tuple(used), row_labels=points.labels)


def _side_by_side(*columns: Array, dtype: np.dtype) -> Array:
    return np.array(columns, dtype).T


def _dask_frame(
    columns: dict[str, Any], own_types: dict[str, pd.api.extensions.ExtensionDtype]
) -> dd.DataFrame:
    """A partition for each chunk. ``dd.concat`` would join some, as it aligns the indexes."""
    arrays = {n: c.astype(object) if c.dtype.kind in "SUT" else c for n, c in columns.items()}
    join = partial(_frame, own_types=own_types)
    with dask.config.set({"dataframe.convert-string": False}):  # objects may be numbers
        series = [dd.from_dask_array(array, columns=name) for name, array in arrays.items()]
        meta = join(*map(dd.utils.make_meta, series))
        return dd.map_partitions(
            join, *series, meta=meta, align_dataframes=False, enforce_metadata=False
        )


def _frame(
    *series: pd.Series, own_types: dict[str, pd.api.extensions.ExtensionDtype]
) -> pd.DataFrame:
    return pd.concat(series, axis=1).astype(own_types)


def argument_rows(points: Points, name: str, value: Any, are_ids: bool = False) -> object:
    """A per-row argument, with its rows in the order of the ``points``."""
    if not points.has(value):
        fits = isinstance(value, np.ndarray) and value.shape[:1] == (points.count,)
        return points.tiling.reordered(value) if fits else value
    further = [dim for dim in value.dims if dim not in points.dims]
    if are_ids and not is_dataset(value):
        title = str(value.name or "group") if name == "by" else name
        ways = [value.isel({dim: j}) for dim in further for j in range(value.sizes[dim])]
        named = {f"{name} {j}": way for j, way in enumerate(ways)} or {title: value}
        value = xr.Dataset({column: way.variable for column, way in named.items()})
    if is_dataset(value):
        columns = [*map(str, value.data_vars)]
        return table_of(points, value, columns, columns if are_ids else (), name)
    if len(points.dims) == 1 and value.dims:  # the rows are in order, so its chunks can stay
        rows = value.variable.transpose(*points.dims, ...).to_base_variable()
    else:
        lazy = points.lazy or is_lazy(value.variable)
        rows = xr.Variable((points.dims[0], *further), points.rows(name, value.variable, lazy))
    coords = {key: coord for key, coord in value.coords.items() if {*coord.dims} <= {*further}}
    labelled = xr.DataArray(rows, coords)
    labelled.encoding = rows.encoding  # it tells the door that the values are still in a file
    return labelled
