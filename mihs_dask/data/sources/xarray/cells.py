"""``by`` on a Dataset: its coordinates are numbered once, and not for each row."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mihs_dask.data.sources.categories import LabelColumn
from mihs_dask.data.sources.group_ids import GroupIds, id_column
from mihs_dask.data.sources.groups import Groups
from mihs_dask.data.sources.libraries import xr
from mihs_dask.data.sources.xarray.points import is_lazy
from mihs_dask.errors import require


def with_named_dims(dataset: xr.Dataset, names: Sequence[object]) -> xr.Dataset:
    """A dimension among ``names`` that has no coordinate gets its positions as one."""
    bare = [dim for dim in dataset.dims if dim in names and dim not in dataset.variables]
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in bare})


def numbered_cells(dataset: xr.Dataset, names: list[str]) -> tuple[xr.DataArray, Groups] | None:
    """The place of each cell's group, and the groups. None unless all ``names`` are in memory."""
    variables = [dataset.variables.get(name) for name in names]
    known = [v for v in variables if v is not None and v.ndim and not is_lazy(v)]
    if len(known) < len(names):
        return None
    require("pyarrow", "frames", "by")
    sizes = {dim: size for variable in known for dim, size in variable.sizes.items()}
    ways = []
    for name, variable in zip(names, known, strict=True):
        is_plain = isinstance(variable.dtype, np.dtype)
        values = variable.to_numpy().ravel() if is_plain else variable.to_index().to_series()
        if is_plain and type(next(iter(values), None)).__module__.startswith("cftime"):
            values = values.astype(str)
        column = id_column(name, values)
        indices = xr.Variable(variable.dims, column.indices.reshape(variable.shape))
        ways.append(LabelColumn(indices.set_dims(sizes).to_numpy().ravel(), column.labels))
    groups, places = Groups.of(tuple(names), GroupIds(ways))
    numbers = np.where(places < 0, np.nan, places) if (places < 0).any() else places
    return xr.DataArray(numbers.reshape([*sizes.values()]), dims=list(sizes)), groups
