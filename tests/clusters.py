"""Helpers for tests on real clusters."""

import socket
import time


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
