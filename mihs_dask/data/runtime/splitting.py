"""How the blocks of a pass are shared among its tasks."""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from mihs_dask.data.runtime.executors import Call
from mihs_dask.data.runtime.table import BLOCK_BYTES, Table
from mihs_dask.data.runtime.tasks import Task

LARGE_RESULT_BYTES = 2**22  # a partial result above this is worth folding more blocks into
_TASK_BYTES = 2**31  # on a cluster, about the most work that a lost worker takes with it
_SMALL_TASK_BYTES, _SPARE_TASKS = 2**27, 4  # a queue of these shows an adaptive cluster the demand
_MOST_TASKS = 64  # for each thread; more would keep the scheduler from answering

Share = tuple[Sequence[int], range | None]  # a task's blocks, and its rows if not all of theirs


def grouped_bytes(result_bytes: float) -> float:
    """How much of a lazy array one task takes at once: no less than the result it returns."""
    return max(BLOCK_BYTES / 2, result_bytes)


@dataclass(frozen=True)
class Splitting:
    table: Table
    workers: dict[str, int]  # the threads of each; empty without a cluster
    threads: int  # in all
    held: dict[int, str]  # which worker caches a block
    is_remote: bool
    one_task: bool
    result_bytes: float
    slab_rows: int  # if not 0, tasks should begin at multiples of this

    def calls(self, task: Task, blocks: Sequence[int]) -> list[Call]:
        """Cached blocks go to the worker that holds them."""
        table, workers = self.table, self.workers
        cached: dict[str | None, list[int]] = defaultdict(list)
        for index in blocks if self.held else ():
            cached[self.held.get(index)].append(index)
        by_holder: Mapping[str | None, Sequence[int]] = cached if self.held else {None: blocks}
        # Every pass sends the same rows to the same worker, which then has their downloads.
        slots = [address for address in sorted(workers) for _ in range(workers[address])]
        slots = slots if self.is_remote else []
        calls: list[Call] = []
        for holder, indices in by_holder.items():
            for part, rows in self._shares(holder, indices):
                near = slots[part[len(part) // 2] * len(slots) // table.count] if slots else None
                own = replace(task, blocks=part, rows=rows, bounds=table.bounds_of(part))
                own = replace(own, holder=holder, near=holder or near)
                if holder is None and table.pieces:
                    calls.append((own, [{k: v[i] for k, v in table.pieces.items()} for i in part]))
                else:
                    calls.append((own, None))
        return calls

    def _shares(self, holder: str | None, indices: Sequence[int]) -> Iterator[Share]:
        threads, bounds = self.workers.get(holder or "", self.threads), self.table.bounds
        count = min(self._task_count(holder, len(indices), threads), len(indices))
        is_run = indices[-1] - indices[0] + 1 == len(indices)
        # A lazy block that has left the cache is folded again whole, so two tasks cannot share it.
        may_share = holder is None or not self.table.pieces
        rows = range(0) if bounds is None else range(bounds[indices[0]], bounds[indices[-1] + 1])
        if self.slab_rows and rows and is_run and may_share and count > 1:
            assert isinstance(bounds, Sequence)
            yield from _by_slabs(bounds, rows, self.slab_rows, count, threads)
            return
        edges = [i * len(indices) // count for i in range(count + 1)]
        for low, high in itertools.pairwise(edges):
            yield indices[low:high], None

    def _task_count(self, holder: str | None, blocks: int, threads: int) -> int:
        table, count = self.table, threads
        if self.workers and holder is None:
            share = blocks * table.block_bytes / threads
            spare = min(_SPARE_TASKS, int(share / max(_SMALL_TASK_BYTES, 16 * self.result_bytes)))
            needed = math.ceil(share / max(_TASK_BYTES, 16 * self.result_bytes))
            count *= max(1, spare, min(_MOST_TASKS, needed))
        count = 1 if self.one_task else count
        if holder is None and table.pieces:
            group = max(1, int(grouped_bytes(self.result_bytes) // max(1.0, table.piece_bytes)))
            count = max(count, math.ceil(blocks / group))
        return count


def _by_slabs(
    bounds: Sequence[int], rows: range, slab: int, count: int, threads: int
) -> Iterator[Share]:
    """Whole slabs for each task, whatever the blocks are, unless threads would be left idle."""
    first = rows.start // slab
    slabs = math.ceil(rows.stop / slab) - first
    count = min(count, max(slabs, threads))
    if slabs >= count:
        inner = [(first + i * slabs // count) * slab for i in range(1, count)]
    else:
        inner = [rows.start + i * len(rows) // count for i in range(1, count)]
    for low, high in itertools.pairwise([rows.start, *inner, rows.stop]):
        if low < high:
            blocks = range(bisect.bisect_right(bounds, low) - 1, bisect.bisect_left(bounds, high))
            yield blocks, range(low, high)
