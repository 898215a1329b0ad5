"""A fit for each group, in each cell of a grid, and for one more day.

    python benchmarks/groups.py [groups] [cells] [nightly]

Needs the "bench" extra and 6 GB of disk. Rewrites tables in docs/performance.md.
"""

import tempfile
import time
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr
from harness import own_process, publish, relative, resident, run_chosen, take_turns

import mihs_dask as mihs

FEATURES = [f"x{j}" for j in range(5)]
GROUPS, FILE_ROWS, DAY_ROWS = 100_000, 1_000_000, 100_000


def write_rows(path, ids, rng):
    A = rng.standard_normal((5, len(ids)))
    y = A.sum(axis=0) + A[0] * (ids % 7) + rng.standard_normal(len(ids))
    table = pa.table({"id": ids, "y": y} | dict(zip(FEATURES, A, strict=True)))
    pq.write_table(table, path, use_dictionary=["id"])


def ours(files):
    fit = mihs.solve(files, "y", by="id", intercept=True, memory="1GB")
    return np.vstack([fit.x, fit.intercept]).T


def by_polars_ds(files):
    import polars as pl
    import polars_ds as pds

    fitted = pds.lin_reg(*FEATURES, target="y", add_bias=True).alias("x")
    found = pl.scan_parquet(files).group_by("id").agg(fitted).sort("id").collect()
    return found["x"].explode().to_numpy().reshape(len(found), -1)


def by_pandas(files):
    def fit(part):
        values = part.to_numpy()
        return np.linalg.lstsq(values[:, 1:], values[:, 0])[0]

    table = pd.read_parquet(files).assign(one=1.0)
    return np.stack(table.groupby("id")[["y", *FEATURES, "one"]].apply(fit))


def timed(function, files):
    """With the peak of the whole process."""
    began = time.perf_counter()
    return function(files), time.perf_counter() - began, resident("VmHWM")


def groups():
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{i}.parquet" for i in range(100)]
        for file in files:
            write_rows(file, rng.integers(0, GROUPS, FILE_ROWS), rng)
        write_rows(small := f"{folder}/small.parquet", np.arange(1000) % 10, rng)
        entrants = {
            "`solve`": (ours, files[:10]),
            "`solve`, ten times the rows": (ours, files),
            "polars-ds": (by_polars_ds, files[:10]),
            "pandas' `apply`": (by_pandas, files[:10]),
        }
        processes, runs = {name: own_process() for name in entrants}, {n: [] for n in entrants}
        for name, (function, _) in entrants.items():
            processes[name].submit(function, [small]).result()
        for _ in range(3):
            for name, call in entrants.items():
                runs[name].append(processes[name].submit(timed, *call).result())
    exact, rows = runs["pandas' `apply`"][0][0], []
    seconds = {name: np.median([run[1] for run in found]) for name, found in runs.items()}
    for name, found in runs.items():
        processes[name].shutdown()
        error = "" if "ten" in name else f"{relative(found[0][0], exact):.0e}"
        ratio = seconds[name] / seconds["`solve`"]
        peak = f"{found[-1][2] / 1e9:.2f} GB"
        rows.append([name, f"{seconds[name]:.1f} s", f"{ratio:.2f}×", peak, error])
    publish("performance.md", "groups", ["", "time", "ratio", "peak", "from `lstsq`"], rows)


def by_apply_ufunc(store):
    def fit(rain, sun, crop):
        return np.linalg.lstsq(np.column_stack([rain, sun, np.ones(len(rain))]), crop)[0]

    grid = xr.open_zarr(store, consolidated=False).chunk(time=-1)
    options = {"dask": "parallelized", "dask_gufunc_kwargs": {"output_sizes": {"term": 3}}}
    options |= {"input_core_dims": [["time"]] * 3, "output_core_dims": [["term"]]}
    fields = grid.rain, grid.sun, grid.crop
    return xr.apply_ufunc(fit, *fields, vectorize=True, output_dtypes=[float], **options).values


def in_cells(store):
    grid = xr.open_zarr(store, consolidated=False)
    maps = mihs.solve(grid, "crop", by=["lat", "lon"], intercept=True).to_xarray()
    return np.stack([*maps.coefficient.sel(feature=["rain", "sun"]), maps.intercept], axis=-1)


def cells():
    rows, dims, rng = [], ("time", "lat", "lon"), da.random.default_rng(0)
    for chunks in ((480, 30, 60), (12, 180, 360)):
        with tempfile.TemporaryDirectory() as store:
            draw = partial(rng.standard_normal, (480, 180, 360), chunks=chunks, dtype=np.float32)
            rain, sun = draw(), draw()
            fields = {"rain": rain, "sun": sun, "crop": rain - 2 * sun + draw()}
            grid = xr.Dataset({name: (dims, values) for name, values in fields.items()})
            grid.to_zarr(store, mode="w", consolidated=False)
            mihs.solve(grid[{"lat": [0]}].compute(), "crop", by=["lat", "lon"])
            entrants = {"ours": partial(in_cells, store), "peer": partial(by_apply_ufunc, store)}
            seconds, found = take_turns(entrants)
        ratio, error = seconds["peer"] / seconds["ours"], relative(found["ours"], found["peer"])
        shown = " × ".join(map(str, chunks))
        rows.append([shown, f"{seconds['ours']:.1f} s", f"{ratio:.1f}×", f"{error:.0e}"])
    header = ["chunks", "time", "`apply_ufunc` with `lstsq` takes", "and differs by"]
    publish("performance.md", "cells", header, rows)


def nightly():
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        files, store = [f"{folder}/{day}.parquet" for day in range(366)], Path(folder, "year.zarr")
        for day, file in enumerate(files):
            write_rows(file, np.full(DAY_ROWS, day), rng)
        year = mihs.summarize(files[:-1], "y", by="id")
        year.save(store)

        def added(earlier):
            return earlier.update(mihs.summarize(files[-1], "y", by="id"))

        def through_the_store():
            (summary := added(mihs.load(store))).save(store, overwrite=True)
            return summary.pooled().solve(intercept=True)

        refit = partial(mihs.solve, files, "y", columns=FEATURES, intercept=True)
        entrants = {
            "add the day, and solve": lambda: added(year).pooled().solve(intercept=True),
            "the same, with `load` and `save`": through_the_store,
            "a refit": refit,
        }
        seconds, fits = take_turns(entrants)
    rows = [
        [
            name,
            f"{seconds[name]:.3f} s",
            f"1/{seconds['a refit'] / seconds[name]:.0f}",
            f"{relative(fit.x, fits['a refit'].x):.0e}",
        ]
        for name, fit in fits.items()
    ]
    publish("performance.md", "nightly", ["", "time", "of a refit", "differs by"], rows)


if __name__ == "__main__":
    run_chosen(groups, cells, nightly)
