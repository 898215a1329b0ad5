"""A trend for each cell of a synthetic temperature field with gaps. Writes trends.png."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import mihs_dask as mihs


def temperatures():
    """Warming that grows toward the north. Islands have no data, and the south starts late."""
    rng = np.random.default_rng(0)
    axes = {
        "year": np.arange(1960.0, 2020),
        "lat": np.arange(-89, 90, 2),
        "lon": np.arange(0, 360, 2),
    }
    year, lat, lon = (xr.DataArray(values, {name: values}) for name, values in axes.items())
    rate = 0.015 + 0.03 * (lat / 90) ** 3 + 0.008 * np.sin(lon / 30) * np.cos(lat / 25)
    field = (year - 1990) * rate + 300 - 30 * (lat / 90) ** 2
    field += rng.normal(0, 0.4, field.shape)
    observed = (np.sin(lon / 19) * np.cos(lat / 13) < 0.8) & ((lat > -60) | (year > 1995))
    return field.where(observed & (field.copy(data=rng.random(field.shape)) > 0.2))


def main():
    field = temperatures()
    fit = mihs.solve(field.year, field, intercept=True, missing="per-target", stats=True)
    result = fit.to_xarray().isel(feature=0)
    peer = field.polyfit("year", 1).polyfit_coefficients.sel(degree=1)
    np.testing.assert_allclose(result.coefficient, peer, atol=1e-11)
    print(fit)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
    (10 * result.coefficient).plot(ax=left, robust=True, cbar_kwargs={"label": "K a decade"})
    (10 * result.stderr).plot(ax=right, robust=True, cbar_kwargs={"label": "K a decade"})
    left.set_title("Trend")
    right.set_title("Its standard error")
    figure.savefig("trends.png", dpi=80)


if __name__ == "__main__":
    main()
