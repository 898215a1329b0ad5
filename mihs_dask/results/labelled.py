"""A fit as an xarray Dataset, on the axes of its targets."""

from mihs_dask.data.sources.grids import Grid
from mihs_dask.data.sources.libraries import pd, xr
from mihs_dask.errors import InputError, require
from mihs_dask.results.coefficients import has_intercept
from mihs_dask.results.record import FitRecord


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
    for name, values in (("coefficient", fit.x), ("stderr", fit.stderr)):
        variables[name] = (feature, *grid.names), values
    found = {name: pair for name, pair in variables.items() if pair[1] is not None}
    if clashes := sorted(found.keys() & {*coords, *grid.names, feature}):
        raise InputError(
            f"The axis or coordinate {clashes[0]!r} is named like a result. Rename it."
        )
    attrs = {"status": fit.status.name, "error_estimate": fit.error_estimate}
    return grid.restacked(xr.Dataset(found, coords, attrs))
