"""Absorbed effects on three kinds of panel, beside pyfixest and R's fixest.

    python benchmarks/effects.py [panels] [poisson] [out_of_core]

Needs the "bench" extra and 4 GB of disk. RSCRIPT may name an Rscript that has fixest and
data.table. Rewrites tables in docs/performance.md.
"""

import os
import subprocess
import tempfile
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import isolated, publish, relative, resident, run_chosen

import mihs_dask as mihs
from mihs_dask.data.runtime.loopback import local_client

YEARS, WORKERS_A_FIRM = 10, 23
OPTIONS = {"columns": ["x1", "x2"], "absorb": ["worker", "firm", "year"], "clusters": "worker"}
FORMULA = "y ~ x1 + x2 | worker + firm + year"
FIXEST = """
suppressMessages(library(fixest)); setFixest_nthreads(2)
d <- data.table::fread(commandArgs(TRUE)[1])
t <- system.time(r <- {fit}({formula}, d, vcov = ~worker, notes = FALSE))
cat(format(c(t[[3]], coef(r), se(r)), digits = 17))
"""
MOST_SECONDS = 90  # of a peer


def panel(kind, rows, part=0, parts=1, counts=False):
    rng, firms = np.random.default_rng(part), rows // YEARS // WORKERS_A_FIRM
    row = np.arange(part * rows // parts, (part + 1) * rows // parts)
    worker, year = np.divmod(row, YEARS)
    if kind == "movers":  # each year a tenth move, and 1 move in 100 goes anywhere
        shape = len(row) // YEARS, YEARS
        far = rng.integers(firms, size=shape) * (rng.random(shape) < 0.01)
        moves = (rng.integers(-10, 11, shape) + far) * (rng.random(shape) < 0.1)
        firm = ((rng.integers(firms, size=(shape[0], 1)) + moves.cumsum(axis=1)) % firms).ravel()
    else:
        firm = rng.integers(firms, size=len(row)) if kind == "easy" else row % firms
    of_firms = np.random.default_rng(0).standard_normal(firms)
    effect = np.repeat(rng.standard_normal(len(row) // YEARS), YEARS) + of_firms[firm] + year / 5
    x1 = rng.standard_normal(len(row)) + effect / 2
    x2 = x1**2 / 4 + rng.standard_normal(len(row))
    eta = x1 - 0.5 * x2 + effect
    y = rng.poisson(np.exp(eta / 4)) if counts else eta + rng.standard_normal(len(row))
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "worker": worker, "firm": firm, "year": year})


def ours(frame, counts, **options):
    fit = mihs.solve(frame, "y", family="poisson" if counts else "gaussian", **OPTIONS, **options)
    return np.append(fit.x, fit.stderr)


def by_pyfixest(demeaner, frame, counts):
    import pyfixest

    options = {"demeaner": getattr(pyfixest, demeaner)(), "lean": True, "copy_data": False}
    warnings.simplefilter("ignore")
    fit = (pyfixest.fepois if counts else pyfixest.feols)(
        FORMULA, frame, {"CRV1": "worker"}, **options
    )
    return np.append(fit.coef(), fit.se())


def timed(function, kind, rows, counts):
    function(panel(kind, 20_000, counts=counts), counts)  # loads the compiled code
    frame, began = panel(kind, rows, counts=counts), time.perf_counter()
    return function(frame, counts), time.perf_counter() - began


def by_fixest(path, counts):
    script = FIXEST.format(fit="fepois" if counts else "feols", formula=FORMULA)
    command = [os.environ["RSCRIPT"], "-e", script.strip().replace("\n", "; "), path]
    done = subprocess.run(command, capture_output=True, check=True, timeout=MOST_SECONDS)
    seconds, *values = map(float, done.stdout.split())
    return np.array(values), seconds


def compared(kind, rows, counts):
    """Alternating projections take many minutes on the other two panels."""
    demeaner = "MapDemeaner" if kind == "easy" else "LsmrDemeaner"
    entrants = {
        "ours": partial(isolated, timed, ours, kind, rows, counts),
        "pyfixest": partial(isolated, timed, partial(by_pyfixest, demeaner), kind, rows, counts),
    }
    with tempfile.TemporaryDirectory() as folder:
        if "RSCRIPT" in os.environ:
            import pyarrow as pa
            import pyarrow.csv

            pyarrow.csv.write_csv(pa.table(panel(kind, rows, counts=counts)), f"{folder}/rows.csv")
            entrants["fixest"] = partial(by_fixest, f"{folder}/rows.csv", counts)
        runs = {name: [] for name in entrants}
        for name in [*entrants] * 3:
            try:
                runs[name] += [entrants[name]()] if name in entrants else []
            except subprocess.TimeoutExpired:
                del entrants[name]
    exact = ours(panel(kind, rows, counts=counts), counts, tol=1e-12)
    seconds = {name: np.median([run[1] for run in runs[name]]) for name in entrants}
    cells = [kind, f"{seconds['ours']:.1f} s", f"{relative(runs['ours'][0][0], exact):.0e}"]
    for name in ("pyfixest", "fixest"):
        if name in entrants:
            ratio, error = seconds[name] / seconds["ours"], relative(runs[name][0][0], exact)
            cells += [f"{ratio:.1f}×", f"{error:.0e}"]
        else:
            cells += [f"over {MOST_SECONDS} s" if name in runs else "", ""]
    print(cells, flush=True)
    return cells


HEADER = ["panel", "time", "error", "pyfixest takes", "its error", "fixest takes", "its error"]


def panels():
    rows = [compared(kind, 10**7, False) for kind in ("easy", "hard", "movers")]
    publish("performance.md", "panels", HEADER, rows)


def poisson():
    rows = [compared(kind, 10**6, True) for kind in ("easy", "hard", "movers")]
    publish("performance.md", "poisson panels", HEADER, rows)


def from_parquet(folder, scheduler=None):
    began = time.perf_counter()
    fit = mihs.solve(folder, "y", memory="6GB", scheduler=scheduler, **OPTIONS)
    assert fit.converged
    return [fit.passes, f"{time.perf_counter() - began:.0f} s"], fit.x, resident("VmHWM")


def on_workers(folder):
    with local_client(2) as client:
        cells, x, peak = from_parquet(folder, client)
        return cells, x, max(peak, *client.run(resident, "VmHWM").values())


def out_of_core():
    with tempfile.TemporaryDirectory() as folder:
        for part in range(50):
            panel("movers", 10**8, part, 50).to_parquet(f"{folder}/{part:02}.parquet")
        found = {"two threads": isolated(from_parquet, folder)}
        found["two worker processes"] = isolated(on_workers, folder)
    rows = [
        [name, *cells, f"{peak / 1e9:.1f} GB", f"{relative(x, found['two threads'][1]):.0e}"]
        for name, (cells, x, peak) in found.items()
    ]
    header = ["on", "passes", "time", "peak of any process", "differs by"]
    publish("performance.md", "large panel", header, rows)


if __name__ == "__main__":
    run_chosen(panels, poisson, out_of_core)
