"""Clusters that are busy, adaptive or short of memory. A hang ends at the time limit."""

import gc
import logging
import os
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import joblib
import numpy as np
import psutil
import pytest
from clusters import eventually, is_clean
from reference import conditioned, lapack_qr, relative
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV

import mihs_dask as mihs
from mihs_dask.data.runtime import cache
from mihs_dask.data.runtime.loopback import local_client
from mihs_dask.estimators import Ridge

pytestmark = [pytest.mark.timeout(240), pytest.mark.usefixtures("clean_start")]


def pauses(client):
    events = (event for log in client.get_events().values() for _, event in log)
    return [
        event for event in events if isinstance(event, dict) and event.get("status") == "paused"
    ]


@pytest.mark.parametrize("container", ["store", "lazy", "memory"])
@pytest.mark.exhaustive
def test_more_solving_tasks_than_threads(system, client, container):
    def fit(scale):
        A, b = da.from_zarr(system[0]), scale * da.from_zarr(system[1])
        if container == "memory":
            A, b = dask.compute(A, b, scheduler="synchronous")
        return mihs.solve(system[0] if container == "store" else 1 * A, b).x / scale

    found = client.gather(client.map(fit, [1.0, 2.0, 3.0, 4.0, 5.0]))
    assert max(relative(x, system[2]) for x in found) < 1e-8
    assert eventually(lambda: is_clean(client))


def test_data_in_a_task_is_solved_there(client):
    def fit():
        A, b, _ = conditioned(2000, 5, 10)
        return relative(mihs.solve(A, b).x, lapack_qr(A, b))

    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    assert client.submit(fit).result() < 1e-8
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) == before + 1


def test_many_delayed_solves_in_one_graph(system, client):
    b = da.from_zarr(system[1])
    fits = dask.compute(
        [mihs.delayed_solve(system[0], k * b) for k in range(1, 7)], scheduler=client
    )
    assert max(relative(fit.x / k, system[2]) for k, fit in enumerate(fits[0], 1)) < 1e-8


def test_a_grid_search_under_joblib(client):
    A, b, _ = conditioned(3000, 8, 100)
    grid = {"alpha": [1e-6, 1e-2, 1.0]}
    expected = GridSearchCV(linear_model.Ridge(), grid, cv=3).fit(A, b).cv_results_
    with client.as_current(), joblib.parallel_config(backend="dask", client=client):
        found = GridSearchCV(Ridge(), grid, cv=3, n_jobs=-1, error_score="raise").fit(A, b)
    assert np.allclose(found.cv_results_["mean_test_score"], expected["mean_test_score"], atol=1e-7)


@pytest.mark.exhaustive
def test_an_adaptive_cluster_starts_from_no_workers(system, caplog):
    with local_client(0, log_level=logging.WARNING) as client:
        with dask.config.set({"mihs.timeout": "2s"}), pytest.raises(mihs.ClusterError, match="2 s"):
            mihs.solve(*system[:2], scheduler=client)
        assert "waiting for workers" in caplog.text
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms")
        fit = mihs.solve(*system[:2], method="mihs", scheduler=client)
        assert relative(fit.x, system[2]) < 1e-8
        assert eventually(lambda: not client.nthreads(), 60)


@pytest.mark.exhaustive
def test_a_cluster_that_shrinks_to_nothing_between_passes(system):
    with local_client(1) as client:

        def disturb(entry):
            if entry.iteration == 2:
                client.cluster.scale(0)
                assert eventually(lambda: not client.nthreads())
                client.cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=50)

        fit = mihs.solve(*system[:2], method="mihs", callback=disturb, scheduler=client)
    assert fit.n_iter > 3 and relative(fit.x, system[2]) < 1e-8


@pytest.mark.exhaustive
def test_the_cache_leaves_room_for_what_a_worker_holds():
    no_spilling = {f"distributed.worker.memory.{key}": False for key in ("target", "spill")}
    A = da.random.default_rng(0).normal(size=(500_000, 200), chunks=(10_000, 200))
    x = np.arange(200.0)

    def hold(dask_worker, size):
        dask_worker.held = np.ones(int(size) // 8)

    def fill_to(dask_worker, share):
        dask_worker.more = np.ones(
            max(0, int(share * 2e9 - psutil.Process().memory_info().rss)) // 8
        )

    def cached():
        return sum(held.used for held in cache.live_caches())

    def squeeze(entry):
        if entry.iteration == 1:
            sizes.extend(client.run(cached).values())
            client.run(fill_to, share=0.72)
            assert eventually(lambda: max(client.run(cached).values()) < sizes[0])

    sizes = []
    with dask.config.set(no_spilling), local_client(1, memory_limit="2GB") as client:
        client.run(hold, size=720e6)
        pids = client.run(os.getpid)
        options = {"method": "mihs", "scheduler": client}
        assert relative(mihs.solve(A, A @ x, **options).x, x) < 1e-8
        client.run(hold, size=0)
        noisy = A[:100_000] @ x + A[100_000:200_000, 0]
        assert mihs.solve(A[:100_000], noisy, cache="memory", callback=squeeze, **options).converged
        assert sizes[0] > 1e8 and not pauses(client) and client.run(os.getpid) == pids


@pytest.mark.exhaustive
def test_a_pass_that_waits_says_for_whom_and_why(system, caplog):
    def hold(dask_worker):
        dask_worker.held = np.ones(int(0.86e9 - psutil.Process().memory_info().rss) // 8)

    with local_client(1, log_level=logging.WARNING, memory_limit="1GB") as client:
        (worker,) = client.nthreads()
        sleepers = []

        def occupy(entry):
            if entry.iteration == 1:
                sleepers.append(client.submit(time.sleep, 4, priority=1000))
                time.sleep(0.3)

        options = {"method": "mihs", "cache": "none", "scheduler": client}
        with dask.config.set({"mihs.timeout": "2s"}):
            assert relative(mihs.solve(*system[:2], callback=occupy, **options).x, system[2]) < 1e-8
            assert f"{worker} is busy with 1 other task" in caplog.text
            client.run(hold)
            assert eventually(lambda: pauses(client))
            with pytest.raises(mihs.ClusterError, match=f"{worker} is paused, with .* of memory"):
                mihs.solve(*system[:2], **options)


@pytest.mark.exhaustive
def test_eight_fits_from_four_threads(system, client):
    def fit(k):
        options = {"method": "mihs", "cache": ("memory", "disk")[k % 2], "scheduler": client}
        A = system[0] if k % 4 < 2 else 1 * da.from_zarr(system[0])
        return relative(mihs.solve(A, k * da.from_zarr(system[1]), **options).x / k, system[2])

    def state(dask_worker):
        gc.collect()
        process, folder = psutil.Process(), dask_worker.local_directory
        files = [name for _, _, names in os.walk(folder) for name in names]
        unnamed = [os.readlink(f) for f in os.scandir("/proc/self/fd") if os.path.islink(f.path)]
        return process.memory_info().rss, files + [path for path in unnamed if folder in path]

    assert max(map(fit, range(1, 5))) < 1e-8  # the workers load their kernels
    assert eventually(lambda: is_clean(client))
    before = client.run(state)
    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(fit, range(1, 9))) < 1e-8
    assert eventually(lambda: is_clean(client))
    for worker, (memory, files) in client.run(state).items():
        # The allocator may keep some freed blocks; the caches of these fits took 96 MB a worker.
        assert files == before[worker][1] and memory < before[worker][0] + 48e6
