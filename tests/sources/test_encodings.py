"""Encoded values are read as xarray reads them, on every route."""

import json

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import mihs_dask as mihs
from mihs_dask.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
ROWS = 40


def as_numbers(array):
    """What xarray read, with durations in seconds."""
    values = array.values
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.astype(float)


def random_variable(rng):
    """Stored numbers and the attributes that encode them."""
    dtype = np.dtype(rng.choice(["i1", "u1", "i2", "u2", "i4", "i8", "f4", "f8"]))
    stored = rng.integers(-120, 121, (ROWS, 3)).astype(dtype)
    marks, attrs = rng.choice(stored.ravel(), 3).tolist(), {}
    if rng.random() < 0.6:
        attrs["_FillValue"] = marks[0]
    if rng.random() < 0.6:
        # A mark that the stored type cannot hold must not wrap round onto a real value.
        outside = marks[1] + 2 ** (8 * min(dtype.itemsize, 4))
        choices = [marks[1], marks[1:], outside, marks[1] + 0.5, "NaN", 1e20]
        attrs["missing_value"] = choices[rng.integers(len(choices))]
    if rng.random() < 0.5:
        attrs["scale_factor"] = rng.uniform(0.01, 3)
    if rng.random() < 0.4:
        attrs["add_offset"] = rng.uniform(-5, 5)
    if rng.random() < 0.4 and dtype.kind in "iu":
        attrs["_Unsigned"] = str(rng.choice(["true", "false"]))
    return xr.Variable(("row", "column"), stored, attrs)


def assert_fits_alike(given, decoded, b, rtol=1e-9):
    kept = ~np.isnan(decoded).any(axis=1)
    fit = mihs.solve(given, b, missing="drop")
    assert fit.n_dropped == (~kept).sum()
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(decoded[kept], b[kept])[0], rtol=rtol)
    np.testing.assert_allclose(fit.predict(given), decoded @ fit.x, rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("seed", range(80))
@pytest.mark.quick_cases(10)
def test_random_encodings_in_zarr(seed, tmp_path):
    rng = np.random.default_rng(seed)
    store, b = tmp_path / "x.zarr", rng.standard_normal(ROWS)
    data = xr.Dataset({"A": random_variable(rng)})
    data.to_zarr(store, zarr_format=2 + seed % 2, consolidated=False)
    decoded = as_numbers(xr.open_zarr(store, consolidated=False).A)
    assert_fits_alike(store / "A", decoded, b)
    np.save(tmp_path / "b.npy", b)
    line = f"solve {store} {tmp_path / 'b.npy'} --columns 2,0 --missing drop --json"
    report = json.loads(CliRunner().invoke(main, line.split(), catch_exceptions=False).stdout)
    chosen = decoded[:, [2, 0]]
    kept = ~np.isnan(chosen).any(axis=1)
    np.testing.assert_allclose(report["x"], np.linalg.lstsq(chosen[kept], b[kept])[0], rtol=1e-9)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.quick_cases(3)
def test_random_encodings_in_netcdf(seed, tmp_path):
    rng = np.random.default_rng(seed)
    values, b = rng.uniform(0, 100, (ROWS, 3)), rng.standard_normal(ROWS)
    values[rng.integers(ROWS), 1] = np.nan
    factor = np.dtype(rng.choice(["f4", "f8"])).type
    encoding = {"dtype": rng.choice(["i2", "i4"]), "_FillValue": -1, "scale_factor": factor(0.01)}
    encoding |= {"add_offset": factor(-3)} if seed % 2 else {}
    path = tmp_path / "x.nc"
    xr.Dataset({"A": (("row", "column"), values)}).to_netcdf(path, encoding={"A": encoding})
    with xr.open_dataset(path) as opened:
        decoded = as_numbers(opened.A.copy())
        assert_fits_alike(opened.A, decoded, b)
    with h5py.File(path) as file:
        assert_fits_alike(file["A"], decoded, b)
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(seed % 3 > 0)
        assert_fits_alike(file["A"], decoded, b)
        assert file["A"].mask == (seed % 3 > 0)


@pytest.mark.parametrize("route", ["zarr 2", "zarr 3", "h5py", "netCDF4"])
def test_a_missing_duration(route, tmp_path):
    waits = np.array([[1], [2], [3], ["NaT"]], "timedelta64[s]")
    data, path = xr.Dataset({"A": (("row", "column"), waits)}), tmp_path / "x"
    if route.startswith("zarr"):
        data.to_zarr(path, zarr_format=int(route[-1]), consolidated=False)
        given = path / "A"
    else:
        data.to_netcdf(path)
        given = (h5py.File if route == "h5py" else netCDF4.Dataset)(path)["A"]
    fit = mihs.solve(given, [2, 4, 6, 8], missing="drop")
    assert fit.x == pytest.approx([2]) and fit.n_dropped == 1


@pytest.mark.parametrize("attrs", [{"_FillValue": "NaN"}, {"scale_factor": "0.1"}])
def test_attributes_that_xarray_cannot_read_are_named(attrs, tmp_path):
    group = zarr.create_group(tmp_path / "x.zarr")
    group.create_array("A", data=np.eye(3), attributes=attrs, dimension_names=["row", "column"])
    with pytest.raises(Exception, match=r"padding|ufunc|dtype|cast"):
        xr.open_zarr(tmp_path / "x.zarr", consolidated=False).load()
    with pytest.raises(mihs.InputError, match=f"A has the attribute {next(iter(attrs))}"):
        mihs.solve(tmp_path / "x.zarr/A", np.ones(3))


def test_unsigned_values_in_a_valid_range(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        variable = file.createVariable("b", "i1", [file.createDimension("row", 4).name])
        variable[:] = np.array([1, 2, 130, 200], "u1").view("i1")
        variable.setncatts({"_Unsigned": "true", "valid_min": np.int8(0)})
        assert mihs.solve(np.eye(4), variable).x == pytest.approx([1, 2, 130, 200])
