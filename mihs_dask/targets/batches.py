"""The targets in batches that fit the memory budget, and their results side by side."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from dask.utils import format_bytes

from mihs_dask.errors import MemoryBudgetError
from mihs_dask.matrices.kernels.threads import one_blas_thread
from mihs_dask.planning.options import Options
from mihs_dask.planning.plan import Plan
from mihs_dask.planning.planner import Planner
from mihs_dask.protocol import Array
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.runtime.table import is_shuffled, line_bytes
from mihs_dask.solvers.direct import Direct
from mihs_dask.sources.source import Source
from mihs_dask.sources.targets import some_targets

_BLOCK_BYTES = 2**26  # of targets in one block; more would gain nothing
_LEAST_ROWS, _LEAST_WIDTH, _BLOCK_COPIES = 2048, 256, 5
_MOST_AT_ONCE = 32


def _chunk(source: Source, axis: int) -> int:
    if isinstance(source.data, da.Array) and source.shape[0] is not None:
        return int(max(source.data.chunks[axis])) if axis < source.data.ndim else 1
    return source.reader.stripe(axis) if source.reader and axis < len(source.shape) else 1


class Batches:
    def __init__(
        self,
        dataset: Dataset,
        options: Options,
        vectors: float,
        squares: float,
        factors: bool = True,
    ) -> None:
        """The work takes so many ``vectors`` like ``x`` a target, and matrices like the Hessian."""
        A, b, resources = dataset.sources["A"], dataset.sources["b"], dataset.executor.resources
        self._dataset, self._sources, k, d = dataset, dataset.sources, b.width, A.width
        method = options.method if isinstance(options.method, Direct) else Direct()
        one = replace(options, method=method, primal=True) if factors else options
        planner = Planner(self.of(np.arange(1)), one)
        decision, work = planner.first(), planner.by_rows

        # Blocks are cut by the size of A, so they must be shorter where the targets are wider.
        rows = max(_LEAST_ROWS, _BLOCK_BYTES // (work.word * k), _chunk(A, 0))
        self._block_limit = min(planner.block_limit, max(1.0, rows * line_bytes(A, 0)))
        rows = min(work.length, max(min(rows, work.block_lines), _chunk(b, 0)))
        rows = rows if work.known else 1  # the plan has room for whole partitions already
        each = work.word * (_BLOCK_COPIES * rows + vectors * d + 2000)
        kept = work.word * (k * (d * (1 + options.stats) + 100) + squares * d * d)
        fixed = kept + decision.plan.memory - decision.policy.memory * decision.policy.keep_a
        few_blocks = work.blocks < 4 * resources.threads
        self._at_once = min(resources.threads, _MOST_AT_ONCE) if few_blocks else 1
        sharing = max(self._at_once, resources.threads / resources.processes)
        width = int((planner.room - fixed) / (sharing * each))
        # Only rows in a fixed order, at known places, are the same in each batch.
        whole = None in (A.shape[0], b.shape[0]) or any(map(is_shuffled, dataset.sources.values()))
        if width < (k if whole else 1):
            need = format_bytes(
                int(
                    fixed
                    + sharing * each * (k if whole else 1)
                    + decision.plan.budget
                    - planner.room
                )
            )
            raise MemoryBudgetError(
                f"These {k} target(s) and {d} columns need {need}, and the budget is "
                f"{format_bytes(decision.plan.budget)}. Raise memory, or solve for fewer at a time."
            )
        width = (
            k if whole else min(width, max(_LEAST_WIDTH, 4 * d, _BLOCK_BYTES // (work.word * rows)))
        )
        count = math.ceil(k / width)
        width = math.ceil(k / (count + -count % self._at_once * (count > 1)))
        width -= width % _chunk(b, 1) if k > width > _chunk(b, 1) else 0
        self.spans = [np.arange(low, min(k, low + width)) for low in range(0, k, width)]
        dataset.arrange(0, self._block_limit)
        peak = int(fixed + sharing * each * width)
        cache = min(decision.policy.memory, max(0.0, planner.room - peak)) * (len(self.spans) == 1)
        replace(decision, policy=replace(decision.policy, memory=cache)).apply(dataset)
        peak += int(cache * decision.policy.keep_a)
        why = f"A is factored once, for {len(self.spans)} batch(es) of up to {width} target(s)."
        self.plan: Plan = replace(
            decision.plan,
            cache=decision.plan.cache if len(self.spans) == 1 else "none",
            seconds=decision.plan.seconds * (1 + 2 * k / d),
            client_memory=peak,
            worker_memory=peak if resources.in_process else int(peak - kept),
            reasons=(*decision.plan.reasons, why),
        )

    def of(self, targets: Array, one_task: bool = False) -> Dataset:
        b = self._sources["b"]
        if len(targets) == b.width:
            return self._dataset
        return self._dataset.sibling(self._sources | {"b": some_targets(b, targets)}, one_task)

    def each(self, work: Callable[[Dataset, Array], Any]) -> list[Any]:
        """``work`` takes the dataset of a batch, and the places of its targets."""
        if len(self.spans) == 1:
            return [work(self._dataset, self.spans[0])]
        together, progress, passes = self._at_once > 1, self._dataset.progress, []
        progress.start("batches of targets", len(self.spans))

        def run(targets: Array) -> Any:
            dataset = self.of(targets, one_task=together)
            result = work(dataset, targets)
            passes.append(dataset.passes)
            progress.advance(1)
            return result

        if together:
            self._dataset.wait_for_workers()
            pool = ThreadPoolExecutor(self._at_once, "mihs-batch")
            try:
                with one_blas_thread():
                    results = list(pool.map(run, self.spans))
            finally:
                pool.shutdown(cancel_futures=True)
        else:
            results = [run(targets) for targets in self.spans]
        self._dataset.passes += max(passes)
        return results


class Collected:
    """Arrays whose last axis is filled a batch at a time. What is never filled is NaN or False."""

    def __init__(self, targets: int) -> None:
        self._targets, self._lock = targets, threading.Lock()
        self.arrays: dict[str, Array] = {}

    def put(self, targets: Array, values: dict[str, Any]) -> None:
        for name, value in values.items():
            with self._lock:
                if value is not None and name not in self.arrays:
                    shape, fill = (*value.shape[:-1], self._targets), value.dtype != bool and np.nan
                    self.arrays[name] = np.full(shape, fill, value.dtype)
            if value is not None:
                run = len(targets) and targets[-1] - targets[0] + 1 == len(targets)
                self.arrays[name][..., slice(targets[0], targets[-1] + 1) if run else targets] = (
                    value
                )
