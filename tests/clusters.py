"""Helpers for tests on real clusters."""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager

from distributed import Client

from mihs_dask.data.runtime import cache


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


def two_workers(client):
    """A nanny does not always replace a worker that was killed."""
    for _ in range(3):
        if eventually(lambda: len(client.nthreads()) >= 2):
            return
        client.cluster.scale(len(client.cluster.workers) + 1)
    raise TimeoutError("no second worker came")


def task_count(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def forget_unused_tasks(client):
    """Dask keeps the records of tasks that a graph held and no result needed. They hold no data."""

    def forget(dask_scheduler):
        unused = [
            key
            for key, task in dask_scheduler.tasks.items()
            if task.state == "released" and not (task.dependents or task.who_wants)
        ]
        dask_scheduler.transitions(dict.fromkeys(unused, "forgotten"), "forget-unused")

    client.run_on_scheduler(forget)


def is_clean(client):
    caches = client.run(lambda: len(cache.live_caches()))
    return not task_count(client) and not any(caches.values())


@contextmanager
def separate_scheduler(with_worker=False):
    """A client, and the process of its scheduler."""
    port = free_port()
    address, private = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    commands = [["distributed.cli.dask_scheduler", "--port", str(port)]]
    commands += [["distributed.cli.dask_worker", address, "--no-nanny"]] * with_worker
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", *command, *private, "--dashboard-address", "127.0.0.1:0"],
            stderr=subprocess.DEVNULL,
        )
        for command in commands
    ]
    client = None
    try:
        client = Client(address, set_as_default=False)
        yield client, processes[0]
    finally:
        if client is not None:
            client.close(timeout=5)
        for process in processes:
            process.kill()
            process.wait()
