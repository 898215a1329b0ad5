"""Where tasks run: the resources that a scheduler offers, and the schedulers without a cluster."""

import contextlib
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import dask
import dask.threaded
from dask.delayed import Delayed
from dask.typing import Graph, SchedulerGetCallable

from mihs_dask.data.runtime import limits
from mihs_dask.data.runtime.cache import Lease, release, take_lease
from mihs_dask.data.runtime.forks import prepare_for_forks
from mihs_dask.data.runtime.table import Piece
from mihs_dask.data.runtime.tasks import Task, TaskResult, merge_reports

Call = tuple[
    Task, list[dict[str, Piece]] | None
]  # a task, and the pieces it needs from the user's graph
T = TypeVar("T")
_GRAPH_RETRIES = 2

prepare_for_forks()


@dataclass(frozen=True)
class Resources:
    threads: int  # in all
    processes: int
    in_process: bool  # tasks run in the client's process
    keeps_state: bool  # a process outlives a pass, so it can cache
    worker_memory: float  # the default budget of one process
    client_memory: float
    client_cores: int
    machines: int = 1
    scratch: float | None = None  # free disk for each worker; None without a cluster


class Executor(Protocol):
    resources: Resources
    threads: int  # a plan may lower it; a cluster uses all of its own

    def prepare(self, token: str) -> dict[str, int]:
        """Get ready for a pass; return the threads of each worker."""

    def run(
        self, calls: list[Call], large: bool, advance: Callable[[int], None]
    ) -> list[TaskResult]:
        """Run the tasks and return a few reports. Few ``large`` ones are held at a time."""

    def compute(self, values: Sequence[object]) -> list[Any]: ...

    def close(self, token: str) -> None: ...


def reduce_tree(nodes: list[T], merge: Callable[..., T], large: bool, until: int) -> list[T]:
    fan = 2 if large else 8
    while len(nodes) > until:
        groups = [nodes[i : i + fan] for i in range(0, len(nodes), fan)]
        nodes = [merge(*group) if len(group) > 1 else group[0] for group in groups]
    return nodes


def together(values: Sequence[object], name: str = "mihs") -> Delayed:
    return dask.delayed(list, pure=False)(values, dask_key_name=f"{name}-gather-{uuid.uuid4().hex}")


def as_graph(calls: list[Call], large: bool, until: int) -> list[Delayed]:
    def node(kind: str, function: Callable[..., TaskResult], *arguments: object) -> Delayed:
        key = f"{calls[0][0].name}-{kind}-{uuid.uuid4().hex}"
        return dask.delayed(function, pure=False)(*arguments, dask_key_name=key)

    nodes = [node("fold", task.run, pieces) for task, pieces in calls]
    return reduce_tree(nodes, partial(node, "merge", merge_reports), large, until)


class Local:
    """Threads, or any other scheduler of ``dask.compute`` that is not a cluster."""

    def __init__(self, get: SchedulerGetCallable, scheduler: object) -> None:
        self._get = get
        self._lease: Lease | None = None
        cores = limits.cpu_count()
        threads = 1 if get is dask.get else dask.config.get("num_workers", None) or cores
        shared = get in (dask.get, dask.threaded.get) or isinstance(scheduler, ThreadPoolExecutor)
        processes = 1 if shared else threads
        memory = limits.spare_memory()
        self.resources = Resources(
            threads,
            processes,
            in_process=shared,
            keeps_state=shared,
            worker_memory=memory / processes,
            client_memory=memory,
            client_cores=cores,
        )
        self.threads = threads

    def prepare(self, token: str) -> dict[str, int]:
        if self._lease is None and self.resources.keeps_state:
            self._lease = take_lease(token)
        return {}

    def run(
        self, calls: list[Call], large: bool, advance: Callable[[int], None]
    ) -> list[TaskResult]:
        stopped = threading.Event()

        def tick() -> bool:
            advance(1)
            return not stopped.is_set()

        if self.resources.in_process:
            calls = [(replace(task, tick=tick), pieces) for task, pieces in calls]
        try:
            if not any(pieces for _, pieces in calls):
                graph: Graph = {f"{t.name}-fold-{i}": (t.run,) for i, (t, _) in enumerate(calls)}
                return list(self._get(graph, list(graph), **self._limit))
            nodes = as_graph(calls, large, until=self.threads)
            for _ in range(_GRAPH_RETRIES):
                with contextlib.suppress(OSError):  # perhaps transient; readers retry by themselves
                    return self.compute(nodes)
            return self.compute(nodes)
        finally:
            stopped.set()  # after an error or Ctrl-C, the other threads quit at their next block

    @property
    def _limit(self) -> dict[str, int]:
        return {"num_workers": self.threads} if self._get is dask.threaded.get else {}

    def compute(self, values: Sequence[object]) -> list[Any]:
        return list(together(values).compute(scheduler=self._get, **self._limit))

    def close(self, token: str) -> None:
        release(token)
        self._lease = None
