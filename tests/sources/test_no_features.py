"""Fits without a column of A, and measures of A without a target."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import mihs_dask as mihs

rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": rng.normal(size=50), "y": rng.poisson(4, 50), "t": rng.random(50)})
TABLE["town"] = list("ab") * 25


@pytest.fixture(params=["pandas", "polars", "dask", "csv", "parquet", "xarray", "chunked"])
def table(request, tmp_path):
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    TABLE.to_parquet(tmp_path / "t.parquet")
    return {
        "pandas": TABLE,
        "polars": pl.from_pandas(TABLE),
        "dask": dd.from_pandas(TABLE, 3),
        "xarray": TABLE.to_xarray(),
        "chunked": TABLE.to_xarray().chunk(20),
    }.get(request.param, f"{tmp_path}/t.{request.param}")


@pytest.mark.quick_cases(2)
def test_an_intercept_alone(table, tmp_path):
    fit = mihs.solve(table, "y", columns=[], intercept=True, stats=True)
    assert fit.x.shape == fit.stderr.shape == (0,) and (fit.rank, fit.dof) == (0, 0)
    assert (fit.intercept, fit.intercept_stderr) == pytest.approx((TABLE.y.mean(), TABLE.y.sem()))
    fit.save(tmp_path / "fit.zarr")
    fit = mihs.load(tmp_path / "fit.zarr")
    assert list(fit.to_frame().index) == ["(intercept)"] and "(intercept)" in fit.summary()
    np.testing.assert_allclose(np.asarray(fit.predict(table)), np.full(50, TABLE.y.mean()))
    assert fit.score(table, "y") == pytest.approx(0, abs=1e-12)


def test_an_intercept_alone_with_a_family_and_an_offset():
    fit = mihs.solve(TABLE[["y", "t"]], "y", offset="t", family="poisson", intercept=True)
    expected = sm.GLM(TABLE.y, np.ones(50), sm.families.Poisson(), offset=TABLE.t).fit()
    np.testing.assert_allclose(fit.predict(TABLE), expected.fittedvalues)


def test_an_array_without_columns():
    b = TABLE[["x", "y"]].to_numpy()
    fit = mihs.solve(np.zeros((50, 0)), b, intercept=True)
    np.testing.assert_allclose(fit.predict(np.zeros((3, 0))), [b.mean(axis=0)] * 3)
    for A, columns in ((np.zeros((50, 0)), None), (TABLE, [])):
        with pytest.raises(mihs.InputError, match=r"nothing to fit|columns is empty"):
            mihs.solve(A, b, columns=columns)


def test_the_statistical_dimension_of_any_table(table):
    A = pd.get_dummies(TABLE[["x", "town"]]).to_numpy(float) * TABLE[["t"]].to_numpy() ** 0.5
    squares = np.linalg.svd(A, compute_uv=False) ** 2
    options = {"columns": ["x"], "categorical": ["town"], "weights": "t"}
    expected = pytest.approx((squares / (squares + 3)).sum())
    assert mihs.statistical_dimension(table, 3, **options) == expected
    assert mihs.statistical_dimension(da.from_array(A, (20, 2)), 3) == expected


def test_a_delayed_fit_with_categories_predicts_on_files(tmp_path):
    TABLE.to_csv(path := tmp_path / "t.csv", index=False)
    delayed = mihs.delayed_solve(path, "y", categorical=["town"])
    expected = mihs.solve(TABLE, "y", categorical=["town"]).predict(TABLE)
    np.testing.assert_allclose(delayed.predict(path).compute(), expected)


def test_a_checkpoint_stays_out_of_the_input(tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    with pytest.raises(mihs.InputError, match="inside"):
        mihs.solve(tmp_path, "y", columns=["x"], checkpoint=tmp_path / "progress")
    assert [path.name for path in tmp_path.iterdir()] == ["t.parquet"]
