"""A cluster of processes on this machine that nothing else can reach."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from distributed import Client, LocalCluster


@contextlib.contextmanager
def local_client(
    workers: int = 2, default: bool = False, log_level: int = logging.CRITICAL, **options: Any
) -> Iterator[Client]:
    """Workers of one thread each. With ``default``, Dask uses them without being told."""
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=log_level,
            **options,
        ) as cluster,
        Client(cluster, set_as_default=default) as client,
    ):
        yield client
        if log_level <= logging.ERROR:
            # Closing can cut off a heartbeat, which a worker would report with a traceback.
            client.run(logging.disable, logging.ERROR, on_error="ignore")
