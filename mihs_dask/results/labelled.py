"""A fit as an xarray Dataset, on the axes of its targets."""

import math

import numpy as np

from mihs_dask.data.sources.grids import Grid
from mihs_dask.data.sources.groups import Groups
from mihs_dask.data.sources.libraries import pd, xr
from mihs_dask.errors import InputError, require
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.coefficients import has_intercept
from mihs_dask.results.record import FitRecord

_MOST_ENTRIES, _MOST_SPREAD = 2**26, 20  # of a variable; and over those that are not NaN


def _spread(groups: Groups, dims: tuple[str, ...], values: Array) -> tuple[tuple[str, ...], Array]:
    """With an axis for each column of ids. A combination of them that has no rows is NaN."""
    shape = *values.shape[:-1], *map(len, groups.levels)
    if math.prod(shape) == values.size:
        return (*dims, *groups.names), values.reshape(shape)
    if math.prod(shape) > max(_MOST_ENTRIES, _MOST_SPREAD * values.size):
        raise InputError("Few combinations of the columns of by have rows. Use to_frame instead.")
    spread = np.full(shape, np.nan, np.result_type(values, float))
    spread[(..., *groups.codes.T)] = values
    return (*dims, *groups.names), spread


def dataset(fit: FitRecord) -> "xr.Dataset":
    require("xarray", "xarray", "fit.to_xarray()")
    labels = fit._labels
    grid, feature = labels.grid or Grid(labels.target_shape), labels.feature_dim or "feature"
    coords: dict[str, object] = dict(grid.coords)
    if labels.target_names and not grid.dims:
        coords["target"] = list(labels.target_names)
    if fit.feature_names:
        coords[feature] = pd.Index(fit.feature_names).astype(labels.feature_dtype or object)
    per_target = ["intercept_stderr", "lam", "residual_norm", "dof", "r2"]
    if has_intercept(fit):
        per_target.insert(0, "intercept")
    variables = {name: (grid.names, getattr(fit, name)) for name in per_target}
    if labels.family.has_classes:  # they share all but the intercept
        variables |= {name: ((), getattr(fit, name)) for name in per_target if name != "intercept"}
    for name, values in (("coefficient", fit.x), ("stderr", fit.stderr)):
        variables[name] = (feature, *grid.names), values
    found = {name: pair for name, pair in variables.items() if pair[1] is not None}
    if (groups := labels.groups) is not None:
        found |= {"rank": ((), fit.rank), "rows": ((), fit.group_rows)}
        found = {name: _spread(groups, dims, v) for name, (dims, v) in found.items()}
        if taken := sorted({*groups.names} & {*coords, *grid.names, feature}):
            raise InputError(f"by has the column {taken[0]!r}, which is an axis too. Rename it.")
        coords |= dict(zip(groups.names, groups.axes(), strict=True))
    if clashes := sorted(found.keys() & {*coords, *grid.names, feature}):
        raise InputError(
            f"The axis or coordinate {clashes[0]!r} is named like a result. Rename it."
        )
    attrs = {"status": fit.status.name, "error_estimate": fit.error_estimate}
    return grid.restacked(xr.Dataset(found, coords, attrs))
