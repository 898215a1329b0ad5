"""Kill, retire and add workers, kill clients, and look for leaks. Rewrites a table in docs/.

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
from harness import publish, relative

import mihs_dask as mihs
from mihs_dask import problems
from mihs_dask.data.runtime.loopback import local_client

METHOD = mihs.MIHS(sketch_size=1600)


def fuse(rng, calm):
    """An iteration (0 for the start) and a delay after it, well before the solve can end."""
    ends = [0.0, *(entry.seconds for entry in calm.history)]
    iteration = int(rng.integers(calm.n_iter // 2) * (rng.random() > 0.3))
    return iteration, rng.uniform(0, ends[iteration + 1] - ends[iteration])


def lit(timer, iteration):
    """A callback that starts the timer at that iteration."""
    if iteration == 0:
        timer.start()
    return lambda entry: entry.iteration == iteration and timer.start()


def killed_worker(arrays, seed):
    """The difference from the undisturbed answer, and whether the kill came in time."""
    rng, cache = np.random.default_rng(seed), ("memory", "disk")[seed % 2]
    with local_client(default=True) as client:
        mihs.solve(*arrays, method=METHOD, tol=0.1)  # the workers load the package
        calm = mihs.solve(*arrays, method=METHOD, cache=cache)
        victim = int(rng.choice(sorted(client.run(os.getpid).values())))
        iteration, delay = fuse(rng, calm)
        timer = threading.Timer(delay, os.kill, (victim, signal.SIGKILL))
        fit = mihs.solve(*arrays, method=METHOD, cache=cache, callback=lit(timer, iteration))
        hit = not timer.is_alive()
        timer.join()
    return relative(fit.x, calm.x) if fit.converged else np.inf, hit


def killed_workers(arrays):
    errors, hits = zip(*(killed_worker(arrays, seed) for seed in range(20)), strict=True)
    text = f"{sum(hits)} kills landed within the solve; largest difference {max(errors):.0e}"
    return ["20 solves, each with a worker killed", text]


def resized_clusters(arrays, client):
    """One worker retires and another starts, at seeded iterations of each solve."""
    calm, errors, retired = mihs.solve(*arrays, method=METHOD), [], 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        leave, join = rng.choice(range(1, calm.n_iter // 2), 2, replace=False)
        before = set(client.nthreads())

        def resize(entry, leave=leave, join=join):
            count = len(client.cluster.worker_spec)
            if entry.iteration == leave:
                client.cluster.scale(count - 1)  # it returns at once, so the next pass is under way
            elif entry.iteration == join:
                client.cluster.scale(count + 1)
                client.wait_for_workers(count + 1)

        fit = mihs.solve(
            *arrays, method=METHOD, cache=("memory", "disk")[seed % 2], callback=resize
        )
        errors.append(relative(fit.x, calm.x) if fit.converged else np.inf)
        retired += bool(before - set(client.nthreads()))
    text = f"{retired} ended on other workers than they began; largest difference {max(errors):.0e}"
    return ["6 solves, each with a worker retired and one added", text]


def doomed_client(arrays, folder, iteration, delay, save, counter):
    """Dies `delay` seconds after that iteration, or halfway through writing its `save`-th file."""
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
        light(entry)

    mihs.solve(*arrays, method=METHOD, tol=0.1)
    np.savez = interrupted
    light = lit(threading.Timer(delay, die), iteration)
    with dask.config.set({"mihs.checkpoint-interval": "0s"}):
        mihs.solve(*arrays, method=METHOD, checkpoint=folder, callback=count)


def killed_clients(arrays, folder):
    mihs.solve(*arrays, method=METHOD, tol=0.1)
    calm, spawn = mihs.solve(*arrays, method=METHOD), multiprocessing.get_context("spawn")
    errors, repeated, killed = [], [], 0
    for seed in range(10):
        rng, path = np.random.default_rng(seed), folder / f"c{seed}"
        counter = spawn.Value("i", 0, lock=False)
        moment = (-1, 0, rng.integers(1, calm.n_iter)) if seed % 2 else (*fuse(rng, calm), 0)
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
        rows = [killed_clients(arrays, folder), killed_workers(arrays)]
        with local_client(default=True) as client:
            rows += [leaks(arrays, client), resized_clusters(arrays, client)]
    publish("performance.md", "faults", ["trial", "outcome"], rows)


if __name__ == "__main__":
    main()
