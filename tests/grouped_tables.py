"""Tables with groups, and their containers."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

SAMPLES = Path(__file__).parent / "samples"
FEATURES = ["u", "v", "w"]
MODEL = {"columns": FEATURES, "intercept": True}


def sales(n=900, groups=6, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=FEATURES)
    table["shop"] = 10 * rng.integers(0, groups, n)
    table["y"] = table.u * table.shop / 10 + table.v + rng.normal(size=n) * (1 + table.w.abs())
    return table.assign(weight=rng.uniform(0.5, 2, n))


def stored(table, path):
    if path.suffix == ".csv":
        table.to_csv(path, index=False)
    else:
        table.to_parquet(path, row_group_size=200, index=False)
    return path


CONTAINERS = {
    "pandas": lambda table, _: table,
    "Polars": lambda table, _: pl.from_pandas(table),
    "Arrow": lambda table, _: pa.Table.from_pandas(table),
    "Dask": lambda table, _: dd.from_pandas(table, 4),
    "Parquet": lambda table, folder: stored(table, folder / "t.parquet"),
    "CSV": lambda table, folder: stored(table, folder / "t.csv"),
}


def sample_table():
    rows = np.cos(np.arange(1, 41)[:, None] * np.sqrt([2, 3, 5]))
    table = pd.DataFrame(rows, columns=["u", "v", "y"])
    table["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(40) // 20, "D")
    return table.assign(shop=np.resize(["a", "b"], 40))
