"""DataFrames, DataArrays, and solves inside a lazy pipeline."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import relative, ridge

import mihs_dask as mihs
from mihs_dask.data.runtime.loopback import local_client

FEATURES = ["u", "v", "count", "flag"]


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((400, 3)), np.arange(400) * 3, ["u", "v", "y"])
    frame["count"] = pd.array(rng.integers(0, 9, 400), "Int64")
    frame["flag"] = pd.array(rng.random(400) < 0.5, "boolean")
    return frame.assign(w=rng.uniform(1, 2, 400), part=np.arange(400) // 100)


def expected(frame, weighted=False):
    w = frame.w.to_numpy() if weighted else None
    return ridge(frame[FEATURES].to_numpy(float), frame.y.to_numpy(), 0.0, w, True)


def logged(frame, folder):
    def load(part):
        with open(folder / f"{part}.log", "a") as log:
            log.write(".")
        return frame[frame.part == part]

    return dd.from_map(load, range(4), meta=frame[:0])


def marks(folder):
    return [len(file.read_text()) for file in folder.glob("*.log")]


@pytest.mark.parametrize("method", ["auto", "mihs"])
@pytest.mark.quick_cases(1)
def test_a_pipeline_runs_once(table, tmp_path, method, scheduler):
    lazy = logged(table, tmp_path)
    lazy = lazy[(lazy.part != 1) & (lazy.u > -1)]  # one partition is empty
    options = {"intercept": True, "method": method, "scheduler": scheduler}
    fit = mihs.solve(lazy[FEATURES], lazy.y, weights=lazy.w, **options)
    kept = table[(table.part != 1) & (table.u > -1)]
    assert relative(fit.x, expected(kept, weighted=True)[0]) < 1e-7
    assert marks(tmp_path) == [1] * 4 and fit.passes == fit.n_iter + (method == "mihs")
    assert fit.feature_names == tuple(FEATURES) and fit.n_rows == len(kept)


@pytest.mark.exhaustive
def test_a_shuffled_pipeline_runs_once(table, tmp_path, client):
    with client.as_current():
        lazy = logged(table, tmp_path).shuffle("count")
        fit = mihs.solve(lazy[FEATURES], lazy.y, intercept=True, method="mihs", scheduler=client)
    assert marks(tmp_path) == [1] * 4 and relative(fit.x, expected(table)[0]) < 1e-7


def test_mixed_containers(table):
    three, five = (dd.from_pandas(table, npartitions=n) for n in (3, 5))
    for A, b in [
        (table[FEATURES], table.y),
        (three[FEATURES], five.y),
        (three[FEATURES], table.y),
        (table[FEATURES], five.y),
        (three[FEATURES], table.y.to_numpy()),
        (three[FEATURES], three.y.values),
        (table[FEATURES].to_numpy(float), five.y),
    ]:
        assert relative(mihs.solve(A, b, intercept=True).x, expected(table)[0]) < 1e-7


def test_frames_that_do_not_line_up(table):
    lazy, turned = dd.from_pandas(table, npartitions=4), table[::-1]
    for A, b in [
        (table[FEATURES], turned.y),
        (lazy[FEATURES], turned.y),
        (lazy[FEATURES], dd.from_pandas(turned, npartitions=4, sort=False).y),
        (lazy[FEATURES], lazy.y[lazy.u > 0]),
        (lazy[FEATURES], lazy.y.repartition(npartitions=2).clear_divisions()),
    ]:
        with pytest.raises(mihs.InputError, match="do not line up"):
            mihs.solve(A, b)


@pytest.mark.parametrize("lazy", [False, True])
def test_missing_values_and_other_columns(table, lazy):
    table.loc[450, "count"] = pd.NA
    table = table.assign(name="a", kind=pd.Categorical(["p"] * 400), day=pd.Timestamp("2020-01-01"))
    given = dd.from_pandas(table, npartitions=4) if lazy else table
    with pytest.raises(mihs.InputError, match=r"'name'.*'day'.*categorical="):
        mihs.solve(given.drop(columns="y"), given.y)
    with pytest.raises(mihs.InputError, match="A has a NaN or masked value in row 150 "):
        mihs.solve(given[FEATURES], given.y)
    fit = mihs.solve(given[FEATURES], given.y, intercept=True, missing="drop")
    assert fit.n_dropped == 1 and relative(fit.x, expected(table.dropna())[0]) < 1e-7


@pytest.mark.parametrize("lazy", [False, True])
def test_predict_matches_names_and_keeps_the_index(table, lazy):
    fit = mihs.solve(table[FEATURES], table[["y", "w"]], intercept=True)
    other = table.assign(note="text")[["note", *FEATURES[::-1]]]
    given = dd.from_pandas(other, npartitions=3) if lazy else other
    found = fit.predict(given)
    assert dask.is_dask_collection(found) == lazy
    values = table[FEATURES].to_numpy(float) @ fit.x + fit.intercept
    pd.testing.assert_frame_equal(
        dask.compute(found)[0], pd.DataFrame(values, table.index, ["y", "w"])
    )
    with pytest.raises(mihs.InputError, match=r"lacks columns .* 'u'"):
        fit.predict(given.drop(columns="u"))


@pytest.mark.parametrize("lazy", [False, True])
def test_data_arrays(table, lazy):
    coords = {"time": table.index, "band": FEATURES, "site": ("time", table.part)}
    A = xr.DataArray(table[FEATURES].to_numpy(float), coords, ("time", "band"))
    b = xr.DataArray(table.y.to_numpy(), {"time": table.index})
    A = A.chunk(time=90, band=3) if lazy else A
    fit = mihs.solve(A.T, b, intercept=True)
    x, intercept = expected(table)
    assert relative(fit.x, x) < 1e-7 and fit.feature_names == tuple(FEATURES)
    found = fit.predict(A.T[::-1])
    assert dask.is_dask_collection(found) == lazy
    xr.testing.assert_allclose(found, (A * x).sum("band") + intercept)
    with pytest.raises(mihs.InputError, match="row coordinates differ"):
        mihs.solve(A, b[::-1])


def test_statistical_dimension_of_frames(table):
    sigma = np.linalg.svd(table[FEATURES].to_numpy(float), compute_uv=False)
    lazy = dd.from_pandas(table[FEATURES].astype(float), npartitions=3)
    for given in (table[FEATURES], lazy, lazy.values):
        found = mihs.statistical_dimension(given, 300.0)
        assert found == pytest.approx(np.sum(sigma**2 / (sigma**2 + 300)))


def run_pipeline(table, folder, scheduler):
    table.to_parquet(folder / "in.parquet", row_group_size=100)
    lazy = dd.read_parquet(folder / "in.parquet", split_row_groups=True)
    fit = mihs.delayed_solve(lazy[FEATURES], lazy.y, intercept=True, method="mihs")
    written = fit.predict(lazy).to_frame().to_parquet(folder / "out", compute=False)
    values = table[FEATURES].to_numpy(float)
    result, _, of_array = dask.compute(fit, written, fit.predict(values), scheduler=scheduler)
    x, intercept = expected(table)
    assert relative(result.x, x) < 1e-7 and relative(of_array, values @ x + intercept) < 1e-7
    predictions = pd.read_parquet(folder / "out").prediction
    assert predictions.index.equals(table.index) and relative(predictions, of_array) < 1e-7


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_delayed_solve(table, tmp_path, scheduler):
    run_pipeline(table, tmp_path, scheduler)


@pytest.mark.exhaustive
def test_delayed_solve_on_one_thread_of_one_worker(table, tmp_path):
    with local_client(1) as client:
        run_pipeline(table, tmp_path, client)


def test_delayed_solve_checks_at_once_and_reads_nothing(table, tmp_path):
    lazy = logged(table, tmp_path)
    mihs.delayed_solve(lazy[FEATURES], lazy.y).predict(lazy)
    with pytest.raises(mihs.InputError, match="lam is -1"):
        mihs.delayed_solve(lazy[FEATURES], lazy.y, -1)
    assert not marks(tmp_path)
