"""Parquet on an S3 server of our own, with 50 ms added to each request.

    python benchmarks/object_store.py

Needs the test extra. Rewrites a table in docs/performance.md.
"""

import io
import multiprocessing
import sys
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import s3fs
from harness import publish, relative, take_turns

import mihs_dask as mihs

ROWS, LATENCY = 320_000, 0.05
USED = ["y", "shop", "firm"]
OPTIONS = {"columns": [], "categorical": ["shop"], "clusters": "firm", "intercept": True}
LAYOUTS = {"1 file of 1 row group": (1, 1), "1 file of 16": (1, 16), "64 files": (64, 1)}


def run_server(pipe):
    """In a process of its own, so that it does not share our interpreter lock."""
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    from s3_server import serve

    with serve() as server:
        pipe.send(server.options)
        while (latency := pipe.recv()) is not None:
            pipe.send(sum(request.size for request in server.requests))
            server.latency = latency
            server.requests.clear()


def make_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(ROWS, 27))).add_prefix("x")
    table["shop"] = rng.choice([f"shop {i}" for i in range(200)], ROWS)
    table["firm"] = rng.integers(0, 20_000, ROWS)
    return table.assign(y=rng.normal(size=ROWS))


def write(table, url, options, files, groups):
    """Returns the bytes of the used columns and of the footers."""
    needed, rows = 0, ROWS // files
    for i in range(files):
        data = table[i * rows : (i + 1) * rows].to_parquet(row_group_size=rows // groups)
        s3fs.S3FileSystem(**options).pipe(f"{url}/{i}.parquet", data)
        stored = pq.read_metadata(io.BytesIO(data))
        chunks = (stored.row_group(g).column(j) for g in range(groups) for j in range(30))
        needed += sum(c.total_compressed_size for c in chunks if c.path_in_schema in USED)
        needed += stored.serialized_size + 8
    return needed


def compare(url, options, pipe):
    fetched = {}

    def counted(name, open_table):
        def run():
            fit = mihs.solve(open_table(), "y", storage_options=options, **OPTIONS)
            pipe.send(LATENCY)
            fetched[name] = pipe.recv()
            return fit.stderr

        return run

    def by_dask():
        s3fs.S3FileSystem(**options).invalidate_cache()
        return dd.read_parquet(url, columns=USED, storage_options=options)

    pipe.send(LATENCY)
    pipe.recv()
    seconds, errors = take_turns({"us": counted("us", lambda: url), "dd": counted("dd", by_dask)})
    return seconds, fetched, relative(errors["us"], errors["dd"])


def main():
    context = multiprocessing.get_context("spawn")
    pipe, other_end = context.Pipe()
    context.Process(target=run_server, args=(other_end,), daemon=True).start()
    options, table, rows = pipe.recv(), make_table(), []
    mihs.solve(table, "y", **OPTIONS)
    for number, (layout, counts) in enumerate(LAYOUTS.items()):
        url = f"s3://bucket/{number}"
        needed = write(table, url, options, *counts)
        seconds, fetched, difference = compare(url, options, pipe)
        rows.append(
            [
                layout,
                f"{seconds['us']:.2f} s",
                f"{fetched['us'] / needed:.2f}×",
                f"{seconds['dd'] / seconds['us']:.2f}×",
                f"{fetched['dd'] / needed:.2f}×",
                f"{difference:.0e}",
            ]
        )
    pipe.send(None)
    header = [
        "layout",
        "time",
        "fetched",
        "`dd.read_parquet` takes",
        "and fetches",
        "errors differ by",
    ]
    publish("performance.md", "object store", header, rows)


if __name__ == "__main__":
    main()
