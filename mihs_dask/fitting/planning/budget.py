"""A memory budget, the block size that follows from it, and how a design would run within it."""

from dataclasses import dataclass, replace

from mihs_dask.data.runtime import limits
from mihs_dask.data.runtime.executors import Resources
from mihs_dask.fitting.planning import costs
from mihs_dask.fitting.planning.caching import Caching, choose_cache
from mihs_dask.fitting.planning.error_costs import ErrorCosts
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.planning.workload import Workload
from mihs_dask.solvers.base import Design

_LATER_PASSES = 10  # that other solves are taken to make over a reused dataset
_COMPILER_BYTES = 1.5e8
_BLOCKS, _BLOCKS_BESIDE_A_SET = 8, 48  # that the room holds, for each thread
_MOST_HELD_SHARE = 0.25  # of the budget, that is set aside for what the process holds already


@dataclass(frozen=True)
class Estimate:
    design: Design
    resources: Resources
    hints: costs.Hints
    client_bytes: float
    worker_bytes: float
    passes: float
    seconds: float
    caching: Caching


class Budget:
    def __init__(self, problem: Problem, dual: bool) -> None:
        self.problem, self._dual = problem, dual
        self.resources = resources = problem.dataset.executor.resources
        self._held = limits.resident_memory() + _COMPILER_BYTES
        self.size = problem.settings.memory or resources.worker_memory
        self.worker_room, self.client_room = self.size, resources.client_memory
        if problem.settings.memory:
            # The budget is for the whole process; but what the caller holds is not ours to count.
            self.worker_room = self.size - min(self._held, _MOST_HELD_SHARE * self.size)
            self.client_room = self.worker_room
        threads_a_process = -(-resources.threads // resources.processes)
        # A working set takes a share of the room, and copies its columns out of each block.
        on_sets = problem.objective.has_l1 and problem.A.profile.is_compact
        blocks = (_BLOCKS_BESIDE_A_SET if on_sets else _BLOCKS) * threads_a_process
        self.block_limit = max(2.0**16, min(2.0**29, self.worker_room / blocks))
        self.work = Workload(problem, dual, self.block_limit)
        self.by_rows = Workload(problem, False, self.block_limit)

    def work_of(self, design: Design) -> Workload:
        return self.work if design.dual else self.by_rows

    def estimate(self, design: Design, hints: costs.Hints) -> Estimate | None:
        """The design on as many threads as fit, or None if one is too many."""
        problem, resources, work = self.problem, self.resources, self.work_of(design)
        while True:
            client, worker = costs.peak_memory(design, work, resources)
            if client <= self.client_room and worker <= self.worker_room:
                break
            if resources.threads == 1 or not resources.in_process:
                return None
            resources = replace(resources, threads=resources.threads * 2 // 3)
        passes, room = costs.passes(design, work, hints), self.worker_room - worker
        if problem.settings.stats:
            errors = ErrorCosts(problem, eliminates=design.request.kind != "qr")
            room = max(0.0, room - errors.memory())
        reads = passes + problem.is_robust + _LATER_PASSES * problem.dataset.reused
        caching = choose_cache(work, self.resources, problem.settings.cache, room, reads)
        seconds = costs.seconds(design, work, hints, resources, caching.place)
        return Estimate(design, resources, hints, client, worker, passes, seconds, caching)

    def least_need(self, designs: list[Design]) -> float:
        """The bytes that the leanest of these adds to one process."""
        resources = self.resources
        if resources.in_process:
            resources = replace(resources, threads=1)
        return min(max(costs.peak_memory(d, self.work_of(d), resources)) for d in designs)

    def enough_for(self, designs: list[Design]) -> float:
        """A value of ``memory`` within which one of these fits."""
        budget = self
        for _ in range(30):  # a larger budget makes larger blocks, which need a little more
            need = budget.least_need(designs)
            # By the next call, the process may hold more than it does now.
            enough = 1.02 * min(need + 2 * self._held, need / (1 - _MOST_HELD_SHARE))
            if budget is not self and need <= budget.worker_room:
                break
            budget = Budget(self.problem.using(memory=enough), self._dual)
        return enough
