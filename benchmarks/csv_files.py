"""A plain CSV file against pandas, and a compressed one of ten times the memory budget."""

import gzip
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import isolated, measured, publish, warm_up

import mihs_dask as mihs

BUDGET, PLAIN_BYTES = 100e6, 150e6


def write(folder):
    """The large files repeat the rows of the small one."""
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((20_000, 16))).add_prefix("x")
    table.assign(y=table.sum(axis=1)).round(6).to_csv(folder / "small.csv", index=False)
    header, rows = (folder / "small.csv").read_bytes().split(b"\n", 1)
    for name, size, pack in (
        ("t.csv", PLAIN_BYTES, bytes),
        ("t.csv.gz", 10 * BUDGET, gzip.compress),
    ):
        with open(folder / name, "wb") as file:
            file.write(pack(header + b"\n"))
            packed = pack(rows)
            while file.tell() < size:
                file.write(packed)


def solve(path):
    return mihs.solve(path, "y", memory=BUDGET).x


def pandas_and_lstsq(path):
    table = pd.read_csv(path)
    y = table.pop("y")
    return np.linalg.lstsq(table, y)[0]


def trial(function, path):
    warm_up()
    function(path.with_name("small.csv"))
    x, seconds, peak = measured(function, path)
    np.testing.assert_allclose(x, 1, rtol=1e-5)
    return f"{seconds:.1f}", f"{peak / 1e6:.0f}"


def main():
    ours = f'`solve(memory="{BUDGET / 1e6:.0f}MB")`'
    entrants = [
        ("t.csv", ours, solve),
        ("t.csv", "`pd.read_csv` and `lstsq`", pandas_and_lstsq),
        ("t.csv.gz", ours, solve),
    ]
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder))
        rows = []
        for name, title, function in entrants:
            path = Path(folder, name)
            size = f"`{name}`, {path.stat().st_size / 1e6:.0f} MB"
            rows.append([size, title, *isolated(trial, function, path)])
    publish("performance.md", "csv", ["file", "solver", "seconds", "memory, MB"], rows)


if __name__ == "__main__":
    main()
