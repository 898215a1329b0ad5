"""Where a dataset's tasks run, also when the solve is itself a task."""

import contextlib
import functools
import threading

import dask.threaded
from dask.base import get_scheduler
from distributed import Client, futures_of, worker_client

from mihs_dask.data.runtime.cluster import Cluster
from mihs_dask.data.runtime.executors import Executor, Local
from mihs_dask.data.runtime.forks import is_inherited
from mihs_dask.data.sources.source import Source
from mihs_dask.data.unstable import belongs_to_a_worker, current_worker
from mihs_dask.errors import InputError


@functools.cache
def _turns(address: str, threads: int) -> threading.Semaphore:
    """A worker starts a new task for each that gives up its thread, and each solve takes memory."""
    return threading.Semaphore(threads)


def open_executor(
    scheduler: object, sources: list[Source], stack: contextlib.ExitStack
) -> Executor:
    """``stack`` takes back what a task has given up."""
    worker = current_worker()
    in_memory = all(source.reader and not source.reader.is_store for source in sources)
    if worker and in_memory and isinstance(scheduler, Client | None):
        return Local(dask.get, None)
    try:
        get = get_scheduler(scheduler=scheduler) or dask.threaded.get
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"scheduler cannot be used ({error}). Give a synchronous distributed.Client, "
            f"'threads', 'synchronous' or 'processes'."
        ) from None
    client = getattr(get, "__self__", None)
    if not isinstance(client, Client):
        return Local(get, scheduler)
    if is_inherited(client):
        if scheduler is None and not any(futures_of(source.data) for source in sources):
            return Local(dask.threaded.get, None)
        raise InputError(
            "The Client belongs to the process that this one was forked from, and would never "
            "answer. Connect a new one here, or give scheduler='threads'."
        )
    if worker:
        stack.enter_context(worker_client())  # the passes may need this task's thread
        stack.enter_context(_turns(worker.address, worker.state.nthreads))
    elif belongs_to_a_worker(client) and not any(futures_of(source.data) for source in sources):
        return Local(dask.get, None)  # a thread that a task has started cannot give that task's up
    return Cluster(client)
