"""An xarray Dataset gives the same fit and predictions however it is held."""

import itertools
import ntpath
import threading
import tracemalloc
from types import SimpleNamespace

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import relative, ridge

import mihs_dask as mihs
from mihs_dask.data.sources.xarray import points
from mihs_dask.data.sources.xarray.tiles import Tiling
from mihs_dask.data.sources.zarr import coordinates

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|are absent from)")
DIMS, FEATURES = ("t", "lat", "lon"), ["x", "z", "u"]
WAYS = ["memory", "chunked", "mixed", "zarr", "zarr unchunked", "netcdf unchunked"]


def field(seed=0):
    rng = np.random.default_rng(seed)
    ds = xr.Dataset(
        {
            "x": (DIMS, rng.normal(size=(6, 5, 4))),
            "z": (("lat", "lon"), rng.normal(size=(5, 4)).astype("float32")),
            "u": ("t", rng.permutation(6)),
            "w": ("lat", rng.uniform(1, 3, 5)),
            "o": (("t", "lon"), rng.normal(size=(6, 4))),
            "soil": ("lon", np.array(["clay", "sand", "clay", "peat"], object)),
        },
        {"t": np.arange(1990, 1996), "lat": [60.0, 30, 0, -30, -60], "lon": [5, 1, 7, 3]},
    )
    return ds.assign(p=3 * ds.x + 2 * ds.z - ds.u + ds.o + rng.normal(size=(6, 5, 4)))


def held(ds, way, folder, rng=None):
    rng = rng or np.random.default_rng(0)

    def chunked(variable):
        return variable.chunk({d: int(rng.integers(2, n + 1)) for d, n in variable.sizes.items()})

    if way == "memory":
        return ds
    if way == "mixed":
        return ds.assign(x=chunked(ds.x))
    if way == "netcdf unchunked":
        ds.to_netcdf(folder / "field.nc")
        return xr.open_dataset(folder / "field.nc", cache=False)
    lazy = ds.assign({name: chunked(ds[name]) for name in ds.data_vars})
    if way == "chunked":
        return lazy
    lazy.assign({n: ds[n] for n in ds if ds[n].dtype == object}).to_zarr(folder / way)
    stored = xr.open_dataset(folder / way, engine="zarr", chunks={} if way == "zarr" else None)
    return stored[list(ds)]  # a store lists its variables in any order


def flat(ds, name):
    return ds[name].broadcast_like(ds.x).transpose(*DIMS).values.ravel()


def design(ds, soil=False):
    levels = [flat(ds, "soil") == level for level in ("peat", "sand") if soil]
    return np.column_stack([flat(ds, name) for name in FEATURES] + levels).astype(float)


@pytest.fixture(params=WAYS)
def given(request, tmp_path):
    with held(field(), request.param, tmp_path) as ds:
        yield ds


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.exhaustive
def test_every_way_gives_one_fit_that_predicts_on_every_other(seed, tmp_path, monkeypatch):
    rng, ds, soil = np.random.default_rng(seed), field(seed), seed % 2 == 1
    if seed > 1:  # small tiles, which leave C order
        monkeypatch.setattr(points, "_TILE_BYTES", 8 * 7 * 12)
        monkeypatch.setattr("mihs_dask.data.sources.xarray.tiles._BAND_TILES", 0)
    A = design(ds, soil)
    x, intercept = ridge(A, flat(ds, "p") - flat(ds, "o"), 0.0, flat(ds, "w"), True)
    expected = ds.x.copy(data=(A @ x + intercept).reshape(ds.x.shape)) + ds.o
    ways = []
    for way in WAYS:
        turned = {name: ds[name].transpose(*rng.permutation(ds[name].dims)) for name in ds}
        ways.append(held(ds.assign(turned), way, tmp_path, rng))
    for table in ways:
        forms = [(name, table[name], ways[rng.integers(len(ways))][name]) for name in "pwo"]
        b, weights, offset = (form[rng.integers(3)] for form in forms)
        options = {"columns": FEATURES, "categorical": ["soil"] * soil, "intercept": True}
        fit = mihs.solve(table, b, weights=weights, offset=offset, **options)
        assert relative(fit.x, x) < 1e-9 and fit.n_rows == len(A)
        for way, other in zip(WAYS, ways, strict=True):
            found = fit.predict(other, offset=None if isinstance(offset, str) else other.o)
            assert dask.is_dask_collection(found) == (way != "memory")
            xr.testing.assert_allclose(found.transpose(*DIMS), expected, rtol=1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_tiles_hold_each_point_once(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(*rng.integers(1, 9, rng.integers(1, 4)), 2))
    array = da.from_array(values, tuple(rng.integers(1, 6, values.ndim).tolist()))
    most, in_c_order = int(rng.integers(1, 20)), seed % 3 == 0
    tiling = Tiling.of(array.chunks[:-1], most, in_c_order)
    rows = tiling.flattened(array)
    assert max(rows.chunks[0]) <= most and tiling.in_c_order >= in_c_order
    np.testing.assert_array_equal(rows, tiling.reordered(values.reshape(-1, 2)))
    np.testing.assert_array_equal(tiling.unflattened(rows), values)


@pytest.mark.parametrize("argument", ["b", "weights", "offset", "clusters", "folds"])
@pytest.mark.quick_cases(4)
def test_other_years_are_refused(given, argument):
    later = field().u.assign_coords(t=np.arange(1991, 1997))
    for value, fault in [(later, "row labels differ"), (field().u[1:], "6 rows meet 5 rows")]:
        with pytest.raises(mihs.InputError, match=f"A and {argument} do not line up.*{fault}"):
            mihs.solve(given, columns=FEATURES, **{"b": "p", argument: value})


@pytest.mark.quick_cases(2)
def test_labels_are_checked_in_every_container(given, tmp_path):
    series, ds = given[["u"]], field()
    later = ds.p[:, 0, 0].assign_coords(t=np.arange(1991, 1997))
    later.to_zarr(tmp_path / "later.zarr")
    pandas = later.to_series()
    others = [later, later.chunk(2), later.to_dataset(), ds.p.assign_coords(t=later.t), pandas]
    for b in [*others, dd.from_pandas(pandas, 2), tmp_path / "later.zarr/p"]:
        with pytest.raises(mihs.InputError, match="do not line up"):
            mihs.solve(series, b)
    fit = mihs.solve(given, "p", columns=FEATURES)
    for call in (lambda: fit.score(given, later), lambda: fit.predict(given, offset=later)):
        with pytest.raises(mihs.InputError, match="do not line up"):
            call()
    with pytest.raises(mihs.InputError, match="do not line up"):
        mihs.solve(later, series)
    with pytest.raises(mihs.InputError, match="differ in order"):
        mihs.solve(given, ds.p.to_series()[::-1], columns=FEATURES, categorical="soil")


@pytest.mark.parametrize("small_tiles", [False, True])
@pytest.mark.quick_cases(1)
def test_rows_follow_the_dimensions_and_not_the_columns(given, small_tiles, monkeypatch):
    if small_tiles:
        monkeypatch.setattr(points, "_TILE_BYTES", 8 * 2 * 6)
    ds = field()
    exact = 3 * ds.x + 2 * ds.z.astype(float)
    values, turned = exact.values.ravel(), exact.transpose("lon", "t", "lat").to_series()
    for b in (values, list(values), da.from_array(values, 50), turned, exact.stack(cell=DIMS)):
        np.testing.assert_allclose(mihs.solve(given, b, columns=["z", "x"]).x, [2, 3])


def test_an_order_in_doubt_draws_a_warning():
    ds = field()
    ds = xr.Dataset({"z": ds.z.variable, "x": ds.x.variable})
    with pytest.warns(UserWarning, match=r"b must have the rows in the order \('t', 'lat', 'lon'"):
        fit = mihs.solve(ds, (3 * ds.x).values.ravel(), columns=["x", "z"])
    np.testing.assert_allclose(fit.x, [3, 0], atol=1e-12)
    with pytest.warns(UserWarning, match="b must have the rows in the order"):
        fit = mihs.solve(ds, 3 * ds.to_dataframe()["x"].to_numpy())
    np.testing.assert_allclose(fit.x, [0, 3], atol=1e-12)


@pytest.mark.parametrize("soil", [False, True])
@pytest.mark.quick_cases(1)
def test_arguments_broadcast(given, soil):
    ds, options = field(), {"categorical": ["soil"] * soil, "columns": FEATURES, "intercept": True}
    table = ds.to_dataframe().reset_index()
    for ours, theirs in [
        ({"clusters": given.soil}, {"clusters": "soil"}),
        ({"clusters": given[["u", "soil"]]}, {"clusters": ["u", "soil"]}),
        ({"folds": given.t, "lam": mihs.CV()}, {"folds": "t", "lam": mihs.CV()}),
    ]:
        fit = mihs.solve(given, given.p, weights=given.w, stats=True, **options | ours)
        expected = mihs.solve(table, "p", weights="w", stats=True, **options | theirs)
        np.testing.assert_allclose([fit.x, fit.stderr], [expected.x, expected.stderr], 1e-6)
    score = expected.score(table, "p", weights="w")
    assert fit.score(given, given.p.T, weights=given.w) == pytest.approx(score)


@pytest.mark.quick_cases(1)
def test_further_dimensions_of_b_are_targets(given):
    ds = field()
    fit = mihs.solve(given[["u"]], given.p.transpose("lat", "t", "lon"), intercept=True)
    line = ds.p.assign_coords(t=ds.u).polyfit("t", 1).polyfit_coefficients
    expected = ds.u * line.sel(degree=1, drop=True) + line.sel(degree=0, drop=True)
    xr.testing.assert_allclose(fit.predict(given), expected)
    fit = mihs.solve(given[["z"]], given.p)
    x, _ = ridge(ds.z.values.reshape(-1, 1).astype(float), ds.p.values.reshape(6, -1).T, 0.0)
    assert relative(fit.x, x) < 1e-9 and fit.to_xarray().t.equals(ds.t)
    for b in (["p", "o"], given[["p", "o"]]):
        found = mihs.solve(given, b, columns=FEATURES).predict(given)
        x, _ = ridge(design(ds), flat(ds, "o"), 0.0)
        assert list(found) == ["p", "o"] and relative(found.o.values.ravel(), design(ds) @ x) < 1e-9


def test_a_dimension_that_the_rows_lack_is_named(given):
    with pytest.raises(mihs.InputError, match="weights has the dimension 'lat'"):
        mihs.solve(given[["u", "w"]], given.p, weights=given.w, columns=["u"])
    with pytest.raises(mihs.InputError, match="not numbers: 'soil'"):
        mihs.solve(given, "p")


@pytest.mark.parametrize("way", ["memory", "mixed"])
def test_types_of_pandas_and_stacked_dimensions(way, tmp_path):
    ds = field()
    kinds = pd.Categorical(ds.soil.values, ["sand", "clay", "peat"])
    given = held(ds.assign(soil=("lon", kinds)), way, tmp_path)
    fit = mihs.solve(given, "p", columns=["x", "soil"], intercept=True)
    assert fit.feature_names == ("x", "soil[clay]", "soil[peat]")
    stacked = held(ds, way, tmp_path).stack(cell=("lat", "lon"))
    again = mihs.solve(stacked, stacked.p, columns=["x"], categorical="soil", intercept=True)
    found = again.predict(stacked).unstack().reindex_like(ds)
    xr.testing.assert_allclose(found, fit.predict(given))


@pytest.mark.parametrize("soil", [False, True])
@pytest.mark.parametrize("way", ["memory", "zarr", "netcdf unchunked"])
@pytest.mark.quick_cases(1)
def test_one_computation_on_a_cluster(way, soil, tmp_path, client):
    ds = field()
    given, A = held(ds, way, tmp_path), design(ds, soil)
    options = {"columns": FEATURES, "categorical": ["soil"] * soil, "intercept": True}
    lazy = mihs.delayed_solve(given, given.p, weights=given.w, **options).predict(given)
    assert lazy.dims == DIMS and dask.is_dask_collection(lazy)
    x, intercept = ridge(A, flat(ds, "p"), 0.0, flat(ds, "w"), True)
    assert relative(lazy.compute(scheduler=client).values.ravel(), A @ x + intercept) < 1e-9


def test_nothing_is_read_before_it_is_asked_for():
    ds, read = field().chunk(t=2), threading.Event()
    x = ds.x.data.map_blocks(lambda block: read.set() or block, meta=np.zeros((0, 0, 0)))
    ds["x"] = DIMS, x
    mihs.delayed_solve(ds, ds.p, weights=ds.w, columns=FEATURES).predict(ds)
    assert not read.is_set()


@pytest.mark.parametrize(
    ("chunks", "opened"), [((10, 100, 100), None), ((400, 20, 20), None), ((400, 20, 20), {})]
)
@pytest.mark.exhaustive
def test_memory_is_bounded(chunks, opened, tmp_path, monkeypatch):
    monkeypatch.setattr(points, "_TILE_BYTES", 2**21)
    x = da.random.default_rng(0).integers(0, 9, (400, 100, 100), chunks=chunks).astype(float)
    xr.Dataset({"x": (DIMS, x), "p": (DIMS, 3 * x)}).to_zarr(tmp_path / "field.zarr")
    ds = xr.open_dataset(tmp_path / "field.zarr", engine="zarr", chunks=opened)
    ds["z"] = ds.x[0].load()
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            fit = mihs.solve(ds[["x", "z"]], ds.p, weights=1 + ds.z, cache="none")
            total = float(fit.predict(ds).sum())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == pytest.approx(3 * float(ds.x.sum())) and peak < ds.nbytes / 2


def test_a_missing_chunk_draws_a_warning(tmp_path):
    ds = field()[["x", "p"]].chunk(t=2)
    ds.to_zarr(tmp_path / "field.zarr")
    (tmp_path / "field.zarr/x/c/1/0/0").unlink()
    for chunks, categorical in itertools.product([{}, None], [None, "lon"]):
        opened = xr.open_dataset(tmp_path / "field.zarr", engine="zarr", chunks=chunks)
        with pytest.warns(UserWarning, match="absent from the store"):
            mihs.solve(opened, "p", missing="drop", categorical=categorical)


def test_coordinates_are_found_beside_an_array_on_any_system(tmp_path, monkeypatch):
    field()[["u"]].to_zarr(tmp_path / "field.zarr")
    monkeypatch.chdir(tmp_path / "field.zarr/u")
    with pytest.raises(mihs.InputError, match="do not line up"):
        mihs.solve(".", field().u[::-1])
    monkeypatch.setattr(coordinates, "os", SimpleNamespace(path=ntpath))
    assert coordinates._sibling("C:\\data\\a.zarr\\u\\", "t") == "C:\\data\\a.zarr\\t"
    assert coordinates._sibling("s3://bucket/a.zarr/u", "t") == "s3://bucket/a.zarr/t"
