"""Results line up with the DataArrays that they came from, also after saving."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mihs_dask as mihs

RNG = np.random.default_rng(0)
A = xr.DataArray(RNG.normal(size=(40, 3)), dims=("time", "band"))
B = xr.DataArray(
    RNG.normal(size=(40, 2, 2, 3)),
    {"lat": [1.5, 2], "lon": ["east", "west"], "depth": [5, 10, 20]},
    ("time", "lat", "lon", "depth"),
)


@pytest.fixture(params=["new", "saved"])
def solve(request, tmp_path):
    def saved(*arguments):
        mihs.solve(*arguments).save(tmp_path / "fit")
        return mihs.load(tmp_path / "fit")

    return mihs.solve if request.param == "new" else saved


@pytest.mark.parametrize(
    "bands",
    [
        [450, 550, 650],
        np.float32([0.1, 0.2, 0.3]),
        pd.date_range("2020", periods=3),
        pd.to_timedelta([0, 1, 30], "h"),
        list("rgb"),
    ],
)
def test_coefficients_line_up_with_the_features(solve, bands):
    features = A.assign_coords(band=bands)
    fit = solve(features, B, 1.0)
    product = xr.dot(features, fit.to_xarray().coefficient, dim="band")
    xr.testing.assert_allclose(product, fit.predict(features))


def test_a_stacked_axis_can_be_unstacked(solve):
    plain, fit = mihs.solve(A, B, 1.0), solve(A, B.stack(cell=("lat", "lon")), 1.0)
    pairs = (fit.predict(A), plain.predict(A)), (f.to_xarray().coefficient for f in (fit, plain))
    for ours, expected in pairs:
        xr.testing.assert_allclose(ours.unstack("cell").transpose(*expected.dims), expected)


def test_a_single_axis_of_targets_keeps_its_coordinate(solve):
    b = B[:, 0, 0].drop_vars(["lat", "lon"])
    predicted = solve(A, b, 1.0).predict(A)
    assert predicted.dims == ("time", "target")
    assert (b - predicted.swap_dims(target="depth")).shape == b.shape


def test_an_axis_that_is_named_like_a_result():
    with pytest.raises(mihs.InputError, match="'lam' is named like a result"):
        mihs.solve(A, B.rename(lat="lam")).to_xarray()


def test_times_with_a_zone_line_up(solve):
    b = B.assign_coords(depth=pd.date_range("2020", periods=3, tz="Asia/Tokyo"))
    fit = solve(A, b, 1.0)
    assert (b - fit.predict(A)).shape == b.shape
    np.testing.assert_allclose(fit.score(A, b), mihs.solve(A, B, 1.0).score(A, B))
