"""Kill workers and clients at seeded moments, and look for leaks. Rewrites a table in docs/.

python benchmarks/faults.py
"""

import multiprocessing
import os
import signal
import tempfile
import threading
import time
from pathlib import Path

import dask
import numpy as np
import psutil
from harness import cluster, publish, relative

import mihs_dask as mihs
from mihs_dask import problems

METHOD = mihs.MIHS(sketch_size=1600)


def two_workers(client):
    """A nanny does not always replace a worker that was killed."""
    try:
        client.wait_for_workers(2, timeout=10)
    except TimeoutError:
        client.cluster.scale(len(client.cluster.workers) + 1)
        client.wait_for_workers(2, timeout=60)


def killed_workers(arrays, client):
    mihs.solve(*arrays, method=METHOD)
    calm = mihs.solve(*arrays, method=METHOD)
    errors, hits = [], 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        two_workers(client)
        mihs.solve(*arrays, method=METHOD, tol=0.1)  # a new worker loads the package
        victim = int(rng.choice(sorted(client.run(os.getpid).values())))
        delay = rng.uniform(0, 0.8 * calm.history[-1].seconds)
        timer = threading.Timer(delay, os.kill, (victim, signal.SIGKILL))
        timer.start()
        fit = mihs.solve(*arrays, method=METHOD, cache=("memory", "disk")[seed % 2])
        hits += not timer.is_alive()
        timer.join()
        errors.append(relative(fit.x, calm.x) if fit.converged else np.inf)
        print(f"worker kill {seed}: {errors[-1]:.0e}", flush=True)
        time.sleep(0.2)
    text = f"{hits} kills landed within the solve; largest difference {max(errors):.0e} at tol 1e-8"
    return ["20 solves, each with a worker killed", text]


def doomed_client(arrays, folder, delay, save, counter):
    """Dies `delay` seconds into the solve, or halfway through writing its `save`-th file."""
    savez, saves = np.savez, []

    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    def interrupted(file, **contents):
        savez(file, **contents)
        saves.append(1)
        if len(saves) == save:
            file.truncate(file.tell() // 2)
            die()

    def count(entry):
        counter.value = entry.passes

    mihs.solve(*arrays, method=METHOD, tol=0.1)
    np.savez = interrupted
    if delay:
        threading.Timer(delay, die).start()
    with dask.config.set({"mihs.checkpoint-interval": "0s"}):
        mihs.solve(*arrays, method=METHOD, checkpoint=folder, callback=count)


def killed_clients(arrays, folder):
    mihs.solve(*arrays, method=METHOD, tol=0.1)
    calm, spawn = mihs.solve(*arrays, method=METHOD), multiprocessing.get_context("spawn")
    errors, repeated, killed = [], [], 0
    for seed in range(10):
        rng, path, counter = (
            np.random.default_rng(seed),
            folder / f"c{seed}",
            spawn.Value("i", 0, lock=False),
        )
        moment = (
            (0, rng.integers(1, 28))
            if seed % 2
            else (rng.uniform(0, 0.6 * calm.history[-1].seconds), 0)
        )
        process = spawn.Process(target=doomed_client, args=(arrays, path, *moment, counter))
        process.start()
        process.join()
        died = process.exitcode == -signal.SIGKILL
        killed += died
        fit = mihs.solve(*arrays, method=METHOD, checkpoint=path)
        errors.append(relative(fit.x, calm.x) if fit.converged else np.inf)
        print(f"client kill {seed}: {errors[-1]:.0e}", flush=True)
        repeated.append(counter.value + died + fit.passes - calm.passes)  # with the pass cut short
    text = (
        f"{killed} killed; largest difference {max(errors):.0e}; passes repeated ≤ {max(repeated)}"
    )
    return ["10 clients killed, half of them while saving", text]


def leaks(arrays, client):
    def state():
        time.sleep(1)
        found = client.run(lambda: (psutil.Process().memory_info().rss, psutil.Process().num_fds()))
        tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        memory, files = np.sum(list(found.values()), axis=0)
        return f"{tasks} tasks, {memory / 1e6:.0f} MB, {files} open files"

    two_workers(client)
    states = []
    for turn in range(1, 51):
        mihs.solve(*arrays, method=METHOD, tol=1e-2, cache=("memory", "disk")[turn % 2])
        if turn in (10, 30, 50):
            states.append(f"after {turn}: {state()}")
    return ["50 solves on one Client, both workers summed", "; ".join(states)]


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        problems.correlated(80_000, 200, condition=1e4, chunk=2000).to_zarr(folder / "data")
        arrays = folder / "data/A", folder / "data/b"
        rows = [killed_clients(arrays, folder)]
        with cluster() as client:
            rows += [killed_workers(arrays, client), leaks(arrays, client)]
    publish("operations.md", "faults", ["trial", "outcome"], rows)


if __name__ == "__main__":
    main()
