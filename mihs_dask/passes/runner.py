"""One pass: split the blocks into tasks, run them, and make one result of theirs."""

import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import dask.threaded
import numpy as np
from dask.base import get_scheduler
from distributed import Client

from mihs_dask.errors import InputError
from mihs_dask.folds.first_pass import Form
from mihs_dask.passes.cache import CachePolicy
from mihs_dask.passes.cluster import Cluster
from mihs_dask.passes.executors import Call, Executor, Local
from mihs_dask.passes.progress import Progress
from mihs_dask.passes.tasks import KEY_BITS, Report, Task
from mihs_dask.sources.readers import warn_absent
from mihs_dask.sources.table import BLOCK_BYTES, Table

HEAVY_BYTES = 2**22  # a partial result above this is worth folding more blocks into
_TASK_BYTES = 2**31  # on a cluster, about the most work that a lost worker takes with it


def find_executor(scheduler: Any) -> Executor:
    try:
        get = get_scheduler(scheduler=scheduler) or dask.threaded.get
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"scheduler cannot be used ({error}). Give a synchronous distributed.Client, "
            f"'threads', 'synchronous' or 'processes'."
        ) from None
    owner = getattr(get, "__self__", None)
    return Cluster(owner) if isinstance(owner, Client) else Local(get, scheduler)


def grouped_bytes(partial_bytes: float) -> float:
    """How much of a lazy array one task takes at once: no less than the result it returns."""
    return max(BLOCK_BYTES / 2, partial_bytes)


class BadRowError(InputError):
    @classmethod
    def at(cls, name: str, row: int, finding: str) -> "BadRowError":
        remedy = "pass missing='drop' to skip such rows" if "NaN" in finding else "remove the row"
        return cls(f"{name} has {finding} in row {row} (counting from 0). Correct it, or {remedy}.")


class Runner:
    """Folds accumulators over a table, and remembers which worker caches which block."""

    def __init__(self, table: Table, form: Form, executor: Executor, progress: Progress) -> None:
        self.table, self.form, self.executor, self.progress = table, form, executor, progress
        self.policy = CachePolicy()
        self.passes = int(table.counted)
        self.sizes: dict[int, int] = {}  # found in the first pass, where the table has no bounds
        self._token = uuid.uuid4().hex
        self._held: dict[int, str] = {}
        self._rows: int | None = None
        self._absent: set[tuple[str, str]] = set()
        self._warned: set[tuple[str, str]] = set()
        self._caches = True

    def close(self) -> None:
        self.executor.close(self._token)

    def sweep(self, label: str, make: Callable[[], Any], partial_bytes: float = 0) -> Any:
        """One pass over every block."""
        self.progress.start(label, self.table.count)
        report = self.fold(make, range(self.table.count), partial_bytes)
        if self._rows not in (None, report.rows):
            raise InputError(
                f"A had {self._rows} rows in one pass and {report.rows} in another. A lazy "
                f"pipeline must give the same rows each time; persist it, or write it to a store."
            )
        self._rows = report.rows
        self.end_pass()
        return report.value

    def end_pass(self) -> None:
        self.passes += 1
        self._warn_absent()

    def _warn_absent(self) -> None:
        warn_absent(self._absent - self._warned)
        self._warned |= self._absent

    def _stop_caching(self) -> None:
        self.close()
        self._held, self._caches = {}, False

    def fold(self, make: Callable[[], Any], blocks: Sequence[int], partial_bytes: float) -> Report:
        total = self._run(make, blocks, partial_bytes)
        if total.missed and self.table.shuffled:
            self._stop_caching()
            total = self._run(make, blocks, partial_bytes)
        elif total.missed:
            missed, total.missed = sorted(total.missed), []
            total.absorb(self._run(make, missed, partial_bytes))
        self.sizes.update(total.sizes)
        self._absent |= total.absent
        if total.faults:
            self._warn_absent()
            row, name, finding = min(total.faults)
            if self.table.bounds is None:
                block, row = divmod(row, 1 << KEY_BITS)
                row += sum(size for index, size in self.sizes.items() if index < block)
            raise BadRowError.at(name, row, finding)
        return total

    def _run(self, make: Callable[[], Any], blocks: Sequence[int], partial_bytes: float) -> Report:
        workers = self.executor.prepare(self._token)
        calls = self._calls(make, blocks, partial_bytes, workers)
        reports = self.executor.run(calls, partial_bytes > HEAVY_BYTES, self.progress.advance)
        total = reports.pop(0)
        while reports:
            total.absorb(reports.pop(0))
        for index, holder in total.held.items():
            if holder is None:
                self._held.pop(index, None)
            else:
                self._held[index] = holder
        return total

    def _calls(
        self, make: Any, blocks: Sequence[int], partial_bytes: float, workers: dict[str, int]
    ) -> list[Call]:
        table, resources = self.table, self.executor.resources
        threads = sum(workers.values()) or resources.threads
        if workers and not set(self._held.values()) <= set(workers):
            self._held = {i: holder for i, holder in self._held.items() if holder in workers}
        # Two runs of a shuffle may put a row in different blocks, so a pass never mixes them.
        if table.shuffled and 0 < len(self._held) < table.count:
            self._stop_caching()
        caches = self._caches and (not table.shuffled or len(blocks) == table.count or self._held)
        policy = self.policy if caches else CachePolicy()
        by_holder: dict[str | None, list[int]] = defaultdict(list)
        for index in blocks:
            by_holder[self._held.get(index)].append(index)
        calls: list[Call] = []
        for holder, indices in by_holder.items():
            from_graph = holder is None and bool(table.pieces)
            tasks = workers.get(holder or "", threads)
            if workers and holder is None:
                task_bytes = max(_TASK_BYTES, 16 * partial_bytes)
                tasks *= math.ceil(len(indices) * table.block_bytes / (threads * task_bytes))
            if from_graph:
                group = max(1, int(grouped_bytes(partial_bytes) // max(1.0, table.piece_bytes)))
                tasks = max(tasks, math.ceil(len(indices) / group))
            for part in np.array_split(indices, min(tasks, len(indices))):
                pieces = [{k: v[i] for k, v in table.pieces.items()} for i in part if from_graph]
                calls.append((self._task(make, part, holder, policy), pieces or None))
        return calls

    def _task(
        self, make: Callable[[], Any], indices: Any, holder: str | None, policy: CachePolicy
    ) -> Task:
        table = self.table
        spans = np.full((len(indices), 3), -1)
        spans[:, 0] = indices
        if table.bounds is not None:
            spans[:, 1], spans[:, 2] = table.bounds[indices], table.bounds[indices + 1]
        first = self.passes == int(table.counted)
        lazy = tuple(table.pieces)
        return Task(
            make, self.form, table.axis, spans, table.readers, lazy, self._token, policy,
            first, holder,
        )  # fmt: skip
