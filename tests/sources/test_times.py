"""The error for a time as a regressor shows a line, and the solve works after that line."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import mihs_dask as mihs

YEARS = np.arange(8)


def after_the_advice(call, **names):
    """The user's variables, after the last line of the error."""
    with pytest.raises(mihs.InputError, match="a unit") as error:
        call()
    exec(str(error.value).splitlines()[-1].strip(), names)
    return names


def yearly(calendar):
    if calendar == "duration":
        return pd.to_timedelta(YEARS, "D")
    if calendar != "standard":
        pytest.importorskip("cftime")
    return xr.date_range("2001", periods=len(YEARS), freq="YS", calendar=calendar)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "duration"])
def test_in_xarray(calendar, chunked):
    ds = xr.Dataset({"p": ("time", 3.0 * YEARS)}, {"time": yearly(calendar)})
    ds = ds.chunk(3) if chunked else ds
    A = after_the_advice(lambda: mihs.solve(ds.time, ds.p), A=ds.time)["A"]
    fit = mihs.solve(A, ds.p, intercept=True)
    np.testing.assert_allclose(fit.x, [3])
    A = after_the_advice(lambda: fit.predict(ds.time), A=ds.time)["A"]
    np.testing.assert_allclose(fit.predict(A), ds.p, atol=1e-8)
    after_the_advice(lambda: mihs.solve(ds, "p", columns=["time"]), ds=ds)
    added = "time_days" if calendar == "duration" else "time_years"
    np.testing.assert_allclose(mihs.solve(ds, "p", columns=[added], intercept=True).x, [3])


DAYS = pd.Series(pd.date_range("2020", periods=8, freq="2D"))
TIMES = {
    "times": DAYS,
    "zoned": DAYS.dt.tz_localize("Asia/Tokyo"),
    "durations": DAYS - DAYS[0],
}
TABLES = {
    "pandas": lambda table: table,
    "dask": lambda table: dd.from_pandas(table, 2),
    "polars": pl.from_pandas,
    "polars lazy": lambda table: pl.from_pandas(table).lazy(),
    "arrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("times", TIMES)
def test_in_a_table(kind, times):
    table = TABLES[kind](pd.DataFrame({"the day's": TIMES[times], "y": 6.0 * YEARS}))
    table = after_the_advice(lambda: mihs.solve(table, "y"), table=table, pd=pd)["table"]
    np.testing.assert_allclose(mihs.solve(table, "y", intercept=True).x, [3])


@pytest.mark.parametrize("days", [DAYS, DAYS.dt.date])
def test_in_parquet(days, tmp_path):
    path = tmp_path / "t.parquet"
    pd.DataFrame({"day": days, "y": 6.0 * YEARS}).to_parquet(path)
    table = after_the_advice(lambda: mihs.solve(path, "y"), table=pl.scan_parquet(path))["table"]
    np.testing.assert_allclose(mihs.solve(table, "y", intercept=True).x, [3])
