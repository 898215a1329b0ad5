"""Stores are only read, a store out of sight is an error, and absent chunks always warn."""

import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from clusters import eventually
from reference import conditioned, lapack_qr, relative
from zarr.storage import WrapperStore, ZipStore

import mihs_dask as mihs
from mihs_dask.estimators import Ridge

A, b, _ = conditioned(600, 5, 10)
X = lapack_qr(A, b)
ABSENT = r"1 chunk\(s\) are absent"


@pytest.mark.parametrize("wrap", [lambda store: store, WrapperStore], ids=["plain", "wrapped"])
@pytest.mark.parametrize("closed", [False, True])
def test_a_zip_file_opened_for_writing_is_not_emptied(tmp_path, scheduler, closed, wrap):
    archive = ZipStore(tmp_path / "data.zip", mode="w")
    array = zarr.create_array(wrap(archive), data=A, chunks=(100, 5))
    if closed:
        archive.close()
    before = (tmp_path / "data.zip").read_bytes()
    fit = mihs.solve(array, b, scheduler=scheduler)
    assert relative(fit.x, X) < 1e-8
    assert (
        relative(Ridge(0.0, fit_intercept=False, scheduler=scheduler).fit(array, b).coef_, X) < 1e-8
    )
    sliced = da.from_array(array, name=False, meta=A[:0])[:, ::-1]
    lazy = fit.predict(array), fit.predict(sliced[:, ::-1]), mihs.delayed_solve(array, b)
    if closed or scheduler == "threads":
        first, second, other = dask.compute(*lazy, scheduler=scheduler)
        assert max(relative(first, A @ X), relative(second, A @ X), relative(other.x, X)) < 1e-8
    else:  # no other process can read a zip file before it is closed
        with pytest.raises(mihs.ClusterError, match="cannot see it"):
            lazy[0].compute(scheduler=scheduler)
    assert (tmp_path / "data.zip").read_bytes() == before
    archive.close()


def test_a_sharded_array_by_a_relative_path(tmp_path, client, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = zarr.create_array("A.zarr", data=A, chunks=(50, 5), shards=(100, 5))
    for given in (array, da.from_zarr(array), da.from_zarr(array) + 0):
        assert relative(mihs.solve(given, b, scheduler=client).x, X) < 1e-8


def test_a_store_in_the_clients_memory(client):
    zarr.create_array("memory://data/A", data=A, chunks=(100, 5), overwrite=True)
    fit = mihs.solve("memory://data/A", b, scheduler=client)
    assert relative(fit.x, X) < 1e-8
    with pytest.raises(mihs.ClusterError, match="cannot see it"):
        fit.predict("memory://data/A").compute(scheduler=client)
    with pytest.raises(mihs.ClusterError, match="cannot see it"):
        mihs.solve(da.from_zarr("memory://data/A") + 0, b, scheduler=client)


@pytest.fixture
def store(tmp_path):
    data = xr.Dataset({"A": (("row", "column"), A), "b": ("row", b)}).chunk(row=100)
    encoding = {name: {"_FillValue": None} for name in data}
    data.to_zarr(tmp_path / "x.zarr", consolidated=False, encoding=encoding)
    for name in data:
        zarr.create_array(
            tmp_path / "x.zarr" / name, data=data[name].values, chunks=(100, 5)[: data[name].ndim],
            dimension_names=data[name].dims, overwrite=True,
        )  # fmt: skip
    return tmp_path / "x.zarr"


ROUTES = {
    "path": lambda store: store / "A",
    "array": lambda store: zarr.open_array(store / "A"),
    "lazy graph": lambda store: da.from_zarr(store / "A") + 0,
    "xarray": lambda store: xr.open_zarr(store, consolidated=False).A,
    "xarray without Dask": lambda store: xr.open_zarr(store, consolidated=False, chunks=None).A,
}


@pytest.mark.parametrize("route", list(ROUTES)[1:])
def test_a_deleted_store_is_an_error(store, route, scheduler):
    given = ROUTES[route](store)
    shutil.rmtree(store)
    with pytest.raises(mihs.ClusterError, match="cannot see it"):
        mihs.solve(given, b, scheduler=scheduler)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.quick_cases(1)
def test_an_absent_chunk_warns_in_every_front_end(store, route, scheduler):
    (store / "A/c/2/0").unlink()
    given, model = ROUTES[route](store), Ridge(scheduler=scheduler).fit(A, b)
    for call in (
        lambda: mihs.solve(given, b, scheduler=scheduler),
        lambda: mihs.delayed_solve(given, b).compute(scheduler=scheduler),
        lambda: model.fit_.predict(given).compute(scheduler=scheduler),
        lambda: model.score(given, b),
        lambda: model.partial_fit(given, b),
    ):
        with pytest.warns(UserWarning, match=f"A: {ABSENT}") as caught:
            call()
            eventually(lambda caught=caught: len(caught))  # a worker's warning travels apart


def test_an_absent_chunk_in_the_target_of_a_wide_problem(store):
    (store / "b/c/1").unlink()
    with pytest.warns(UserWarning, match=f"b: {ABSENT}"):
        mihs.solve(np.eye(600, 700), store / "b")


def test_a_chunk_that_goes_after_the_first_pass(store):
    def remove(_):
        (store / "A/c/2/0").unlink(missing_ok=True)

    with pytest.raises(mihs.InputError, match=r"A: chunk c/2/0 .*has changed"):
        mihs.solve(store / "A", b, method="mihs", cache="none", callback=remove)


def test_predictions_for_two_stores_have_their_own_keys(tmp_path):
    stores = [zarr.create_array(tmp_path / f"{k}", data=k * A, chunks=(100, 5)) for k in (1, 2)]
    with dask.config.set(delayed_pure=True):
        fit = mihs.solve(da.from_array(A, 100) + 0, da.from_array(b, 100))
        for model in (fit, mihs.delayed_solve(A, b)):
            first, second = dask.compute(*map(model.predict, stores))
            assert relative(first, A @ X) < 1e-8 and relative(second, 2 * A @ X) < 1e-8


def test_a_matrix_market_header_that_states_too_many_entries(tmp_path):
    header = f"%%MatrixMarket matrix coordinate real general\n{10**9} {10**9} {10**17}\n1 1 1\n"
    (tmp_path / "A.mtx").write_text(header)
    with pytest.raises(mihs.InputError, match="more entries than fit in memory"):
        mihs.solve(tmp_path / "A.mtx", b)
