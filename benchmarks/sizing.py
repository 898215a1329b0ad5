"""Check the formulas of docs/sizing.md on 1, 2 and 4 workers, and rewrite its table.

python benchmarks/sizing.py
"""

import tempfile
from pathlib import Path

import numpy as np
from harness import (
    isolated,
    measured,
    publish,
    received_bytes,
    reset_peak,
    resident,
    warm_up,
)

import mihs_dask as mihs
from mihs_dask import problems
from mihs_dask.data.runtime.loopback import local_client

D, M = 1000, 24_000


def trial(store, workers):
    arrays, options = (store / "A", store / "b"), {"method": mihs.MIHS(sketch_size=M), "tol": 1e-2}
    with local_client(workers, default=True) as client:
        client.run(warm_up, "synchronous")
        warm_up("synchronous")
        before, marks = client.run(reset_peak), [received_bytes("lo")]
        fit, _, added = measured(
            mihs.solve, *arrays, callback=lambda _: marks.append(received_bytes("lo")), **options
        )
        peak = max(
            value - before[worker] for worker, value in client.run(resident, "VmHWM").items()
        )
    moved = np.diff(marks)
    return [
        workers,
        f"{added / 1e6:.0f} of {fit.plan.client_memory / 1e6:.0f}",
        f"{peak / 1e6:.0f} of {fit.plan.worker_memory / 1e6:.0f}",
        f"{moved[0] / 1e6:.0f} of {workers * 8 * (D + 2) ** 2 / 1e6:.0f}",
        f"{np.median(moved[1:]) / 1e3:.0f} of {workers * (56 * D + 10_000) / 1e3:.0f}",
    ]


def main():
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "data"
        problems.correlated(60_000, D, condition=1e3, chunk=2500).to_zarr(store)
        rows = [isolated(trial, store, workers) for workers in (1, 2, 4)]
    header = ["workers", "client MB", "worker MB", "first pass, MB moved", "later pass, kB moved"]
    publish("sizing.md", "sizing", header, rows)


if __name__ == "__main__":
    main()
