"""Running passes on a ``distributed`` cluster whose workers may come and go."""

import contextlib
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker, LocalCluster

from mihs_dask.data.runtime import limits
from mihs_dask.data.runtime.cache import take_lease
from mihs_dask.data.runtime.executors import Call, Resources, as_graph, reduce_tree, together
from mihs_dask.data.runtime.membership import POLL_SECONDS, Membership, Room, Stall
from mihs_dask.data.runtime.tasks import TaskResult, merge_reports
from mihs_dask.errors import ClusterError

_RETRIES = 2

T = TypeVar("T")


class _HolderLost(Exception):
    """A worker to which tasks were sent for its cache has gone or paused."""


class Cluster:
    def __init__(self, client: Client) -> None:
        self._client, self._members = client, Membership(client)
        self._leases: dict[str, Future] = {}
        self._mark = uuid.uuid4().hex[:12]  # in the keys of our own tasks
        # Large results skip the scheduler where the workers are known to be within reach.
        local = isinstance(client.cluster, LocalCluster) and client.direct_to_workers is None
        self._direct = local or None
        with self._translated():
            running = self._members.running()
            found = self._members.check_code(list(running), scheduler=True)
            workers = {k: v for k, v in self._members.details().items() if k in running}
        self._checked = set(running)
        spare, count = limits.spare_memory(), len(running)
        rooms = [
            limits.worker_room(worker["memory_limit"], found.get(address, Room()).held)
            if worker["memory_limit"]
            else limits.worker_room(spare / count, 0)
            for address, worker in workers.items()
        ]
        hosts = Counter(worker["host"] for worker in workers.values())
        # The workers of one host are taken to share a disk.
        disks = [found[a].free_disk / hosts[w["host"]] for a, w in workers.items() if a in found]
        self.threads = sum(running.values())
        self.resources = Resources(
            self.threads,
            processes=count,
            in_process=False,
            keeps_state=True,
            worker_memory=min(rooms, default=spare),
            client_memory=spare,
            client_cores=limits.cpu_count(),
            machines=len(hosts) or 1,
            scratch=min(disks, default=None),
        )

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            raise ClusterError(
                f"Workers keep dying in task {error.task}, most likely out of memory. "
                f"Pass a smaller memory=, or use smaller chunks."
            ) from error
        except CancelledError as error:
            raise ClusterError(
                "The scheduler was lost, or it cancelled the solve's tasks. "
                "With checkpoint=, a rerun resumes."
            ) from error

    def prepare(self, token: str) -> dict[str, int]:
        with self._translated():
            workers = self._members.running()
            if unchecked := workers.keys() - self._checked:
                self._members.check_code(list(unchecked))
                self._checked |= unchecked
            # A lease that waits for a worker that has gone would make an adaptive cluster grow.
            _release([self._leases.pop(gone) for gone in self._leases.keys() - workers.keys()])
            new = {
                address: self._client.submit(
                    take_lease, token, key=self._key("mihs-lease"), workers=[address], priority=100
                )
                for address in workers.keys() - self._leases.keys()
            }
            self._leases |= new
            _wait(list(new.values()), 2)  # bounded: a busy worker grants it when it gets to it
            return workers

    def run(
        self, calls: list[Call], large: bool, advance: Callable[[int], None]
    ) -> list[TaskResult]:
        if any(pieces for _, pieces in calls):
            return self.compute(as_graph(calls, large, until=1), calls[0][0].name)
        holders = {task.near for task, _ in calls if task.near}
        while True:
            try:
                return self._submit(calls, holders, large, advance)
            except _HolderLost:
                # The scheduler can leave a task that prefers a dead worker waiting for ever.
                holders &= set(self._members.running())

    def _submit(
        self, calls: list[Call], holders: set[str], large: bool, advance: Callable[[int], None]
    ) -> list[TaskResult]:
        client, name = self._client, calls[0][0].name
        running: dict[Future, int] = {}
        roots: list[Future] = []

        def note_finished() -> None:
            # Also lets go of them, or every partial result would stay in the workers' memory.
            for future in [future for future in running if future.done()]:
                advance(running.pop(future))

        def merge(*parts: Future) -> Future:
            return client.submit(merge_reports, *parts, key=self._key(f"{name}-merge"), priority=1)

        try:
            for task, _ in calls:
                near = {"workers": [task.near], "allow_other_workers": True}
                near = near if task.near in holders else {}
                future = client.submit(task.run, key=self._key(f"{name}-fold"), **near)
                running[future] = len(task.blocks)
            until = min(self.resources.threads, 2 if large else 8)
            roots = reduce_tree(list(running), merge, large, until)
            return self._gather(roots, note_finished, holders, large, self._mark)
        finally:
            _release([*running, *roots])

    def compute(self, values: Sequence[object], name: str = "mihs") -> list[Any]:
        future = self._client.compute(together(values, name), retries=_RETRIES)
        try:
            return list(self._gather([future], lambda: None, set())[0])
        finally:
            _release([future])

    def _gather(
        self,
        futures: "list[Future[T]]",  # older releases of Future take no parameter
        poll: Callable[[], None],
        needed: set[str],
        large: bool = False,
        mark: str = "",
    ) -> list[T]:
        # The tasks of a lazy graph cannot be told from other people's.
        stall = Stall(self._members, lambda key: mark in str(key))
        with self._translated():
            while not (failed := [future for future in futures if future.status == "error"]):
                done = _wait(futures, POLL_SECONDS)
                poll()
                if done:
                    break
                if needed - set(self._members.running()):
                    raise _HolderLost
                stall.check()
            if failed:  # a worker that joined during the pass may lack the package
                self._members.check_code(None)
            if failed or not large:
                return list(self._client.gather(failed or futures, direct=self._direct))
            results = []
            for future in futures:  # each frees its worker's memory before the next one arrives
                results.append(self._client.gather(future, direct=self._direct))
                future.release()
            return results

    def _key(self, name: str) -> str:
        return f"{name}-{self._mark}{uuid.uuid4().hex[:20]}"

    def close(self, token: str) -> None:
        _release(list(self._leases.values()))
        self._leases = {}


def _wait(futures: list[Future], seconds: float) -> bool:
    """Whether they ended in time. ``distributed.wait`` works only for the default client."""
    deadline = time.monotonic() + seconds
    try:
        for future in futures:
            if not future.done():
                future.exception(timeout=max(deadline - time.monotonic(), 1e-3))
    except TimeoutError as error:
        # Dask holds the error in a reference cycle. Through the traceback, that would keep the
        # solve's matrices and the caller's persisted arrays until the next garbage collection.
        error.__traceback__ = None
        return False
    return True


def _release(futures: list[Future]) -> None:
    for future in futures:
        future.release()  # unlike `cancel`, this does not wait for a scheduler that is gone
