"""Passes without a cache, a slow object store, and the start of the command.

    python benchmarks/out_of_core.py [passes] [slow_store] [start]

Needs the test extra and 10 GB of memory. Rewrites tables in docs/performance.md.
"""

import multiprocessing
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import zarr
from harness import publish, relative, run_chosen, take_turns, warm_up

import mihs_dask as mihs
from mihs_dask import problems

BANDWIDTH = 40e6
PART = 50_000


def ill_conditioned(n, d, rows, rng):
    """``rows(start)`` gives a part before its columns are graded over eight decades and mixed."""
    mixing = np.geomspace(1, 1e-8, d)[:, None] * np.linalg.qr(rng.normal(size=(d, d)))[0]
    A = np.empty((n, d))
    for start in range(0, n, PART):
        np.matmul(rows(start), mixing, out=A[start : start + PART])
    clean = A @ rng.normal(size=d)
    return A, clean + 1e-3 * clean.std() * rng.normal(size=n)


def passes(n=2_000_000, d=500):
    rng, found = np.random.default_rng(0), []

    def even(start):
        return rng.standard_normal((PART, d), np.float32).astype(float)

    def in_order(start):
        rows = even(start)
        rows[:, 0] = np.linspace(start, start + PART, PART) / n * 12**0.5
        return rows * np.linspace(start + PART, start + 2 * PART, PART)[:, None] / n

    def crowded(start):
        rows = even(start)
        rows[3000 * (start == n // 2) :, ::2] = 0
        return rows

    kinds = {
        "alike": even,
        "sorted by their size and a trend": in_order,
        "3000 neighbours alone hold half the directions": crowded,
    }
    warm_up()
    for title, rows in kinds.items():
        A, b = ill_conditioned(n, d, rows, rng)
        fit = mihs.solve(A, b, method="mihs", cache="none")
        size, estimate = f"{fit.plan.sketch_size:,}", f"{fit.error_estimate:.0e}"
        found.append([title, size, fit.passes, estimate])
        del A
    header = ["rows", "sketch", "passes", "error estimate"]
    publish("performance.md", "passes", header, found)


def run_server(pipe):
    """In a process of its own, so that it does not share our interpreter lock."""
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    from s3_server import serve

    with serve() as server:
        pipe.send(server.options)
        server.bandwidth = pipe.recv()
        pipe.send(None)
        pipe.recv()


def slow_store(n=24_000, d=500):
    context = multiprocessing.get_context("spawn")
    pipe, other_end = context.Pipe()
    context.Process(target=run_server, args=(other_end,), daemon=True).start()
    options, problem = pipe.recv(), problems.correlated(n, d, condition=1e8, noise=1e-3)
    A, b, url = problem.A.compute(), problem.b.compute(), "s3://bucket/A.zarr"
    zarr.create_array(url, data=A, chunks=(500, d), compressors=None, storage_options=options)
    pipe.send(BANDWIDTH)
    pipe.recv()
    warm_up()
    solve = partial(mihs.solve, url, b, cache="none", storage_options=options)
    methods = {"default": "auto", "QR": mihs.Direct("qr"), "M-IHS": "mihs"}
    entrants = {name: partial(solve, method=method) for name, method in methods.items()}
    seconds, fits = take_turns(entrants)
    pipe.send(None)
    exact = mihs.solve(A, b, precise=True).x
    rows = [
        [
            name,
            fit.passes,
            f"{seconds[name]:.1f} s",
            f"{fit.plan.seconds:.1f} s",
            f"{relative(fit.x, exact):.0e}",
        ]
        for name, fit in fits.items()
    ]
    publish("performance.md", "slow store", ["method", "passes", "time", "planned", "error"], rows)


def start():
    commands = {
        "`mihs --help`": ["-m", "mihs_dask.cli", "--help"],
        "`import dask.array, zarr`": ["-c", "import dask.array, zarr"],
    }
    run = partial(subprocess.run, capture_output=True, check=True)
    entrants = {name: partial(run, [sys.executable, *words]) for name, words in commands.items()}
    seconds = take_turns(entrants)[0]
    publish("performance.md", "start", list(seconds), [[f"{s:.2f} s" for s in seconds.values()]])


if __name__ == "__main__":
    run_chosen(passes, slow_store, start)
