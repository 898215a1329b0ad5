"""The targets in batches that fit the memory budget, and their results side by side."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import dask.array as da
import numpy as np
from dask.utils import format_bytes

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.runtime.table import is_shuffled, line_bytes
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import MemoryBudgetError
from mihs_dask.fitting.planning.error_costs import ErrorCosts
from mihs_dask.fitting.planning.planner import Planner
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.kernels.threads import one_blas_thread
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.plan import Plan, Step
from mihs_dask.solvers.direct import Direct

_BLOCK_BYTES = 2**26  # of targets in one block; more would gain nothing
_LEAST_ROWS, _LEAST_WIDTH, _BLOCK_COPIES = 2048, 256, 5
_MOST_AT_ONCE = 32
_DENSE_SQUARES = 16
Result = TypeVar("Result")


def _chunk(source: Source, axis: int) -> int:
    if isinstance(source.data, da.Array) and source.shape[0] is not None:
        return int(max(source.data.chunks[axis])) if axis < source.data.ndim else 1
    return source.reader.stripe(axis) if source.reader and axis < len(source.shape) else 1


def _round_up(count: int, step: int) -> int:
    return math.ceil(count / step) * step


class Batches:
    def __init__(
        self, problem: Problem, vectors: float, squares: float, factors: bool = True
    ) -> None:
        """The work takes so many ``vectors`` like ``x`` a target, and matrices like the Hessian."""
        dataset, A, b, settings = problem.dataset, problem.A, problem.b, problem.settings
        resources, k, d = dataset.executor.resources, b.width, A.width
        self._problem, self._dataset = problem, dataset
        one = problem.of_targets(np.arange(1))
        method = settings.method if isinstance(settings.method, Direct) else Direct()
        planner = Planner(one.using(method=method), primal=True) if factors else Planner(one)
        decision, work = planner.first(), planner.by_rows

        # Blocks are cut by the size of A, so they must be shorter where the targets are wider.
        rows = max(_LEAST_ROWS, _BLOCK_BYTES // (work.word * k), _chunk(A, 0))
        self._block_limit = min(planner.block_limit, max(1.0, rows * line_bytes(A, 0)))
        rows = min(work.length, max(min(rows, work.block_lines), _chunk(b, 0)))
        rows = rows if work.known else 1  # the plan has room for whole partitions already
        each = work.word * (_BLOCK_COPIES * rows + vectors * d + 2000)
        if factors and A.profile.eliminated:  # the plan is for an elimination, which is not used
            squares += _DENSE_SQUARES
        kept = work.word * (k * (d * (1 + settings.stats) + 100) + squares * d * d)
        fixed = kept + decision.plan.memory - decision.policy.memory * decision.policy.keep_a
        few_blocks = work.blocks < 4 * resources.threads
        self._at_once = min(resources.threads, _MOST_AT_ONCE) if few_blocks else 1
        sharing = max(self._at_once, resources.threads / resources.processes)
        errors = ErrorCosts(problem, eliminates=not factors, one_basis=True)
        for_errors = errors.fixed + (planner.room - fixed - errors.fixed) / 2
        self.error_plan = errors.plan(for_errors, self._at_once)
        if settings.stats and factors:
            fixed += errors.memory(for_errors)
            each += errors.covariance_a_target  # a batch has a copy of its own
        elif settings.stats:
            fixed += k * errors.covariance_a_target
        width = int((planner.room - fixed) / (sharing * each))
        # Only rows in a fixed order, at known places, are the same in each batch.
        whole = None in (A.shape[0], b.shape[0]) or any(map(is_shuffled, dataset.sources.values()))
        if width < (k if whole else 1):
            need = (
                fixed + sharing * each * (k if whole else 1) + decision.plan.budget - planner.room
            )
            raise MemoryBudgetError(
                f"These {k} target(s) and {d} columns need {format_bytes(int(need))}, and the "
                f"budget is {format_bytes(decision.plan.budget)}. Raise memory, or solve for "
                f"fewer at a time."
            )
        useful = max(_LEAST_WIDTH, 4 * d, _BLOCK_BYTES // (work.word * rows))
        if factors and problem.is_robust:
            useful = min(useful, self.error_plan.targets)
        width = k if whole else min(width, useful)
        count = math.ceil(k / width)
        width = math.ceil(k / (_round_up(count, self._at_once) if count > 1 else count))
        if k > width > _chunk(b, 1):
            width -= width % _chunk(b, 1)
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

    def inference_steps(self) -> list[Step]:
        """Their memory is part of the plan."""
        if not self._problem.is_robust:
            return []
        passes = math.ceil(len(self.spans[0]) / self.error_plan.targets)
        return [self._problem.step("robust errors", passes, self.plan.memory)]

    def each(self, work: Callable[[Dataset, Array], Result]) -> list[Result]:
        """``work`` takes the dataset of a batch, and the places of its targets."""
        if len(self.spans) == 1:
            return [work(self._dataset, self.spans[0])]
        together, progress = self._at_once > 1, self._dataset.progress
        progress.start("batches of targets", len(self.spans))

        def run(targets: Array) -> Result:
            batch = self._problem.of_targets(targets, 1 / len(self.spans), one_task=together)
            result = work(batch.dataset, targets)
            progress.advance(1)
            return result

        if not together:
            return [run(targets) for targets in self.spans]
        self._dataset.wait_for_workers()
        pool = ThreadPoolExecutor(self._at_once, "mihs-batch")
        try:
            with one_blas_thread():
                return list(pool.map(run, self.spans))
        finally:
            pool.shutdown(cancel_futures=True)
