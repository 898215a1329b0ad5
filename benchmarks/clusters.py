"""Many small workers, and workers with far less memory than data. Rewrites tables in docs/.

    python benchmarks/clusters.py [many] [small]

Needs Linux, 12 GB of memory and 14 GB of disk.
"""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numcodecs
import numpy as np
import psutil
import zarr
from distributed import Client
from harness import publish, received_bytes, relative, resident

import mihs_dask as mihs
from mihs_dask.data.runtime.loopback import local_client

WORKERS, CHUNKS, D, M = 32, 100_000, 50, 4000


def write_store(folder, chunks, rows, d):
    """Random normal entries, for which the normal equations give the reference solution."""
    rng, codec = np.random.default_rng(0), numcodecs.Zstd(0)
    zarr.create_array(folder / "A", shape=(chunks * rows, d), chunks=(rows, d), dtype=float)
    gram, moment, x, b = np.zeros((d, d)), np.zeros(d), rng.standard_normal(d), []
    for i in range(chunks):  # Zarr itself takes a millisecond for each chunk
        a = rng.standard_normal((rows, d))
        b.append(a @ x + rng.standard_normal(rows))
        gram, moment = gram + a.T @ a, moment + b[-1] @ a
        (folder / f"A/c/{i}").mkdir(parents=True)
        (folder / f"A/c/{i}/0").write_bytes(codec.encode(a))
    zarr.create_array(folder / "b", data=np.concatenate(b), chunks=(100_000,))
    return (folder / "A", folder / "b"), np.linalg.solve(gram, moment)


@contextlib.contextmanager
def separate_processes(workers):
    """The scheduler has a process of its own, so that its time can be told from the client's."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["distributed.cli.dask_worker", address, "--no-nanny", "--nthreads", "1"]
    commands = [["distributed.cli.dask_scheduler", "--port", str(port)]]
    commands += [[*worker, "--memory-limit", "1GB"]] * workers
    processes = [
        subprocess.Popen([sys.executable, "-m", *command, *private], stderr=subprocess.DEVNULL)
        for command in commands
    ]
    try:
        with Client(address, timeout=300) as client:
            client.wait_for_workers(workers)
            yield client, psutil.Process(processes[0].pid)
    finally:
        for process in processes:
            process.kill()


def many(folder):
    arrays, exact = write_store(folder, CHUNKS, 40, D)
    method, received, marks = mihs.MIHS(sketch_size=M), [], []
    with separate_processes(WORKERS) as (client, scheduler):

        def mark(_=None):
            tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
            busy = sum(scheduler.cpu_times()[:2])
            marks.append([time.monotonic(), tasks, len(received), received_bytes("lo"), busy])

        def gather(futures, gather=client.gather, **options):
            received.extend(futures if isinstance(futures, list) else [futures])
            return gather(futures, **options)

        mihs.solve(*arrays, method=method, tol=1e-3)  # the workers load the package
        time.sleep(3)
        mark(), time.sleep(10), mark()
        with patch.object(client, "gather", gather):
            fit = mihs.solve(*arrays, method=method, callback=mark)
    idle, first, *later = np.diff(marks, axis=0)
    formulas = {"first pass": 3 * 8 * M * (D + 2), "later pass (median)": 56 * D + 10_000}
    rows = []
    for (name, each), found in zip(
        formulas.items(), (first, np.median(later, axis=0)), strict=True
    ):
        seconds, tasks, results, moved, busy = found
        moved -= idle[3] * seconds / idle[0]  # the heartbeats
        rows.append([name, f"{tasks:.0f}", f"{results:.0f}"])
        rows[-1] += [
            f"{moved / 1e6:.2f} of {WORKERS * each / 1e6:.2f}",
            f"{busy:.2f}",
            f"{seconds:.1f}",
        ]
    print(f"error {relative(fit.x, exact):.0e}; idle scheduler {idle[4] / idle[0]:.0%} busy")
    assert relative(fit.x, exact) < 1e-8
    header = ["", "tasks", "results to the client", "MB moved", "scheduler's CPU, s", "wall, s"]
    publish("sizing.md", "many", header, rows)


def small(folder):
    arrays, exact = write_store(folder, 800, 5000, 200)
    stored = sum(file.stat().st_size for file in arrays[0].rglob("*") if file.is_file())
    with local_client(default=True, memory_limit="600MB") as client:
        pids = client.run(os.getpid)
        fit = mihs.solve(*arrays, method="mihs")
        events = [event for log in client.get_events().values() for _, event in log]
        pauses = sum(isinstance(e, dict) and e.get("status") == "paused" for e in events)
        restarts = len(pids.items() - client.run(os.getpid).items())
        peak = max(client.run(resident, "VmHWM").values())
    row = [f"{stored / 1e9:.1f} GB", fit.plan.cache, fit.passes, f"{relative(fit.x, exact):.0e}"]
    header = ["stored", "cache", "passes", "error", "a worker's peak", "pauses", "restarts"]
    publish("sizing.md", "small", header, [[*row, f"{peak / 1e6:.0f} MB", pauses, restarts]])


if __name__ == "__main__":
    for trial in (many, small):
        if trial.__name__ in (sys.argv[1:] or [trial.__name__]):
            with tempfile.TemporaryDirectory() as name:
                trial(Path(name))
