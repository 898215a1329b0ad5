"""Polars lazy frames, whose results are held in memory or in a scratch file."""

import gc

import dask
import numpy as np
import polars as pl
import psutil
import pytest
from reference import relative, ridge
from tables import FACTORS, FEATURES, expanded, sales

import mihs_dask as mihs
from mihs_dask.data.sources import queries

TABLE = sales(3000)
OPTIONS = {"columns": FEATURES, "categorical": FACTORS, "intercept": True}


@pytest.fixture(params=["memory", "file"])
def held(request, monkeypatch):
    if request.param == "file":
        monkeypatch.setattr(queries, "_MOST_BYTES_IN_MEMORY", 0)
    return request.param


def joined():
    """A join keeps no order, so the rows belong together only within one run."""
    rows = pl.from_pandas(TABLE).with_row_index()
    left = pl.concat([part.lazy() for part in rows.drop("y").iter_slices(700)])
    return left.join(rows.select("index", "y").reverse().lazy(), on="index")


def test_a_join_is_run_once(held, scheduler):
    seen = []

    def count(column):
        seen.append(len(column))
        return column

    query = joined().with_columns(pl.col("y").map_batches(count, pl.Float64, is_elementwise=True))
    fit = mihs.solve(query, "y", weights="w", method="mihs", scheduler=scheduler, **OPTIONS)
    A = expanded(TABLE, drop_first=True).values
    x, intercept = ridge(A, TABLE.y.values, 0.0, TABLE.w.values, True)
    assert relative(fit.x, x) < 1e-7 and sum(seen) == len(TABLE)
    assert relative(fit.predict(pl.from_pandas(TABLE).lazy()), A @ x + intercept) < 1e-7


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(sorted(set(TABLE.shop), reverse=True))])
def test_levels_have_the_order_of_the_eager_frame(held, kind):
    frame = pl.from_pandas(TABLE).select("y", "w", "shop").cast({"shop": kind})
    frame = frame.with_columns(pl.when(pl.col("w") > 0.6).then("shop"))
    query = pl.concat([part.lazy() for part in frame.iter_slices(700)])
    eager, lazy = (mihs.solve(t, "y", intercept=True, missing="drop") for t in (frame, query))
    assert lazy.feature_names == eager.feature_names and relative(lazy.x, eager.x) < 1e-10
    assert lazy.n_dropped == frame["shop"].null_count() > 0


def test_names_that_polars_reads_as_patterns(held):
    frame = pl.DataFrame({"y": [1.0, 2.0, 4.0], "a": [1.0, 2.0, 4.0], "^a$": [0.0, 1.0, 0.0]})
    assert np.allclose(mihs.solve(frame.lazy(), "y").x, [1, 0])


def test_errors_name_the_cause(held):
    query = pl.from_pandas(TABLE).lazy()
    with pytest.raises(mihs.InputError, match="not numbers: 'shop'"):
        mihs.solve(query, "y", columns=["shop", "w"])
    with pytest.raises(mihs.InputError, match="Polars query failed"):
        mihs.solve(query.cast({"shop": pl.Int64}), "y", columns=["shop"])
    with pytest.raises(mihs.InputError, match="Polars query failed"):
        mihs.solve(query.select("absent"), "y")
    with pytest.raises(mihs.InputError, match="nothing to fit"):
        mihs.solve(query.head(0), "y", columns=["w"])


def test_delayed_solve(held, client):
    later = mihs.delayed_solve(joined(), "y", columns=["w"])
    x = TABLE.w @ TABLE.y / (TABLE.w @ TABLE.w)
    assert later.compute(scheduler="threads").x == pytest.approx([x])
    if held == "memory":
        assert later.compute(scheduler=client).x == pytest.approx([x])
    else:
        with pytest.raises(mihs.ClusterError, match="sink_parquet"):
            later.compute(scheduler=client)


def test_the_scratch_file_goes_with_the_solve(held, tmp_path):
    def scratch():
        return [found for found in psutil.Process().memory_maps() if str(tmp_path) in found.path]

    with dask.config.set({"temporary-directory": str(tmp_path)}):
        fit = mihs.solve(joined(), "y", **OPTIONS)
    gc.collect()
    assert fit.converged and not scratch() and not list(tmp_path.iterdir())


def test_nothing_writable(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path / "absent")}):
        assert mihs.solve(joined(), "y", **OPTIONS).n_rows == len(TABLE)
