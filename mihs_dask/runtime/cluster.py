"""Running passes on a ``distributed`` cluster whose workers may come and go."""

import contextlib
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker, LocalCluster

from mihs_dask._version import __version__
from mihs_dask.errors import ClusterError
from mihs_dask.runtime.executors import (
    Call,
    Resources,
    as_graph,
    reduce_tree,
    spare_memory,
    together,
)
from mihs_dask.runtime.tasks import Report, merge_reports, take_lease

_POLL = 0.25  # seconds between looks at the cluster's health while a pass runs
_RETRIES = 2


def _version_probe() -> Callable[[], str]:
    # Nested, so that it is pickled by value and also runs where the package is missing.
    def version() -> str:
        try:
            return "version " + __import__("mihs_dask").__version__
        except Exception as error:
            return f"no usable mihs_dask ({error})"

    return version


class _HolderLost(Exception):
    """A worker to which tasks were sent for its cache has gone."""


class Cluster:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._patience = parse_timedelta(dask.config.get("mihs.timeout", "60s"))
        self._leases: dict[str, Any] = {}
        # Large results skip the scheduler where the workers are known to be within reach.
        local = isinstance(client.cluster, LocalCluster) and client.direct_to_workers is None
        self._direct = local or None
        with self._translated():
            self._await_workers()
            workers = self._ask("identity", n_workers=-1)["workers"].values()
        spare, count = spare_memory(), max(1, len(workers))
        # Dask starts to spill at 70 % of a worker's limit, and pauses at 80 %.
        limits = [0.55 * (worker["memory_limit"] or spare / count) for worker in workers]
        threads = max(1, sum(worker["nthreads"] for worker in workers))
        memory, machines = min(limits, default=spare), len({worker["host"] for worker in workers})
        self.resources = Resources(
            threads, count, False, True, memory, spare, machines=machines or 1
        )
        self.threads = threads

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

    def _ask(self, question: str, **arguments: Any) -> Any:
        """A call to the scheduler that cannot hang, which those of ``Client`` can."""
        client = self._client
        try:
            if client.status != "running":
                raise OSError(f"the client is {client.status}")
            call = getattr(client.scheduler, question)
            return client.sync(call, callback_timeout=self._patience, **arguments)
        except (OSError, RuntimeError, AttributeError) as error:
            raise ClusterError(
                f"The scheduler does not answer ({type(error).__name__}: {error}). "
                f"Restart it and rerun; with checkpoint=, the solve resumes."
            ) from error

    def _await_workers(self) -> dict[str, int]:
        deadline = time.monotonic() + self._patience
        while not (workers := self._ask("ncores")):
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The cluster has had no workers for {self._patience:g} s. Start some, or "
                    f"wait longer with dask.config.set({{'mihs.timeout': '30min'}})."
                )
            time.sleep(_POLL)
        return dict(workers)

    def _on_workers(self, function: Callable[..., Any], *arguments: Any, workers: list[str]) -> Any:
        return self._client.run(function, *arguments, workers=workers, on_error="ignore")

    def prepare(self, token: str) -> dict[str, int]:
        with self._translated():
            workers = self._await_workers()
            new = [address for address in workers if address not in self._leases]
            if new:
                self._check_versions(new)
                for address in new:
                    self._leases[address] = self._client.submit(
                        take_lease, token, workers=[address], pure=False, priority=100
                    )
                # Bounded: a lease whose worker has died would never be granted.
                _wait([self._leases[address] for address in new], 2)
            return workers

    def _check_versions(self, workers: list[str]) -> None:
        found = self._on_workers(_version_probe(), workers=workers)
        wrong = [f"{w} has {what}" for w, what in found.items() if what != f"version {__version__}"]
        if wrong:
            raise ClusterError(
                f"Every worker needs mihs_dask {__version__}, as on the client, but "
                f"{'; '.join(wrong[:5])}. Install that version on the workers."
            )

    def run(self, calls: list[Call], large: bool, advance: Callable[[int], None]) -> list[Report]:
        if any(pieces for _, pieces in calls):
            return self.compute(as_graph(calls, large, until=1))
        holders = {task.holder for task, _ in calls if task.holder}
        while True:
            try:
                return self._submit(calls, holders, large, advance)
            except _HolderLost:
                # The scheduler can leave a task that prefers a dead worker waiting for ever.
                holders &= set(self._await_workers())

    def _submit(
        self, calls: list[Call], holders: set[str], large: bool, advance: Callable[[int], None]
    ) -> list[Report]:
        client = self._client
        running: dict[Any, int] = {}
        roots: list[Any] = []

        def note_finished() -> None:
            # Also lets go of them, or every partial result would stay in the workers' memory.
            for future in [future for future in running if future.done()]:
                advance(running.pop(future))

        def merge(*parts: Any) -> Any:
            return client.submit(merge_reports, *parts, key=_key("merge"), priority=1)

        try:
            for task, _ in calls:
                near = (
                    {"workers": [task.holder], "allow_other_workers": True}
                    if task.holder in holders
                    else {}
                )
                running[client.submit(task.run, key=_key("fold"), **near)] = len(task.spans)
            until = min(self.resources.threads, 2 if large else 8)
            roots = reduce_tree(list(running), merge, large, until)
            return self._gather(roots, note_finished, holders, large)
        finally:
            _release([*running, *roots])

    def compute(self, values: list[Any]) -> list[Any]:
        future = self._client.compute(together(values), retries=_RETRIES)
        try:
            return list(self._gather([future], lambda: None, set())[0])
        finally:
            _release([future])

    def _gather(
        self, futures: list[Any], poll: Callable[[], None], needed: set[str], large: bool = False
    ) -> list[Any]:
        with self._translated():
            while not (failed := [future for future in futures if future.status == "error"]):
                done = _wait(futures, _POLL)
                poll()
                if done:
                    break
                if needed - set(self._await_workers()):
                    raise _HolderLost
            if failed or not large:
                return list(self._client.gather(failed or futures, direct=self._direct))
            results = []
            for future in futures:  # each frees its worker's memory before the next one arrives
                results.append(self._client.gather(future, direct=self._direct))
                future.release()
            return results

    def close(self, token: str) -> None:
        _release(list(self._leases.values()))
        self._leases = {}


def _wait(futures: list[Any], seconds: float) -> bool:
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


def _release(futures: list[Any]) -> None:
    for future in futures:
        future.release()  # unlike `cancel`, this does not wait for a scheduler that is gone


def _key(kind: str) -> str:
    return f"mihs-{kind}-{uuid.uuid4().hex}"
