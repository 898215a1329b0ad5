"""Short passes over cached blocks, sent to the workers as one call.

Dask batches its messages, which holds up a round of tasks by some 25 ms: as long as a gradient
takes over half a gigabyte. A call skips the batches, and also the scheduler's care for failures.
So whatever goes wrong here yields no result, and the caller submits the pass as tasks.
"""

import asyncio
import contextlib
from concurrent.futures import Future
from functools import partial
from typing import Any

from distributed import Client

from mihs_dask.passes.executors import Call
from mihs_dask.passes.tasks import Report, Task

_MOST_TASKS = 8  # every worker is sent all of them, and their results are not merged on the way
_SHORT_SECONDS = 2.0


def suits(calls: list[Call], last_seconds: float) -> bool:
    placed = all(task.holder and not pieces for task, pieces in calls)
    return placed and len(calls) <= _MOST_TASKS and last_seconds < _SHORT_SECONDS


async def _fold_here(tasks: list[Task], dask_worker: Any) -> list[Report]:
    loop, here = asyncio.get_running_loop(), dask_worker.address
    ours = [partial(task.run, here=here) for task in tasks if task.holder == here]
    with contextlib.suppress(Exception):  # as a task it will fail again, and be reported
        return await asyncio.gather(*(loop.run_in_executor(dask_worker.executor, f) for f in ours))
    return []


def start(client: Client, tasks: list[Task]) -> Future[list[Report] | None]:
    async def call() -> list[Report] | None:
        holders = sorted({str(task.holder) for task in tasks})
        with contextlib.suppress(Exception):
            found = await client.run(_fold_here, tasks, workers=holders, on_error="ignore")
            reports = [report for holder in holders for report in found[holder]]
            return reports if len(reports) == len(tasks) else None
        return None

    loop: Any = client.loop
    return asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)
