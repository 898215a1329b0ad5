"""How the memory budget is shared between the blocks, the levels, the cells and the cache."""

from dataclasses import replace

from dask.utils import format_bytes

from mihs_dask.data.runtime.cache import CachePolicy
from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.runtime.table import BLOCK_BYTES, line_bytes
from mihs_dask.errors import MemoryBudgetError
from mihs_dask.fitting.planning.budget import Budget
from mihs_dask.fitting.planning.caching import Caching, choose_cache
from mihs_dask.fitting.planning.costs import RUNTIME_BYTES
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.planning.workload import Workload
from mihs_dask.linalg.matrices.profiles import SECONDS_PER_QR_FLOP
from mihs_dask.passes.effects.rows import LEAST_TILE_ROWS, TILE_ENTRIES
from mihs_dask.results.plan import Plan, qr_plan

_BLOCK_SHARE, _BLOCK_COPIES, _TILE_COPIES = 1 / 32, 4, 8  # the first is of a thread's room
_ID_NUMBERS = 3  # that an id takes while it is coded
_LEVEL_NUMBERS = 8  # beside the sums: ids, their index, weights, counts and the sorting
_TASK_NUMBERS, _CLUSTER_NUMBERS = 1, 1.5  # for each level in a task, beside the sums
_ITERATED_COPIES, _TRIANGLE_COPIES = 10, 12
_GRAPH_SHARE = 0.2  # of what is left beside the levels, that the cells leave for the graphs
_GRAPH_BYTES_A_ROW = 10
_SECONDS_A_NUMBER, _USUAL_STEPS = 5e-9, 15


class EffectsBudget:
    def __init__(self, problem: Problem, targets: int, passes: int) -> None:
        """For solves of so many ``targets`` at a time, in so many ``passes`` all told."""
        self._problem, self._budget = problem, Budget(problem, dual=False)
        self._spans = problem.dataset.sources["absorb"].factors.spans
        self._levels = self._spans[-1].stop
        self._width = problem.A.width + targets
        self._room = min(self._budget.client_room, self._budget.worker_room)
        resources = self._budget.resources
        self.threads, self.client_threads = resources.threads, resources.client_cores
        own_threads = -(-resources.threads // resources.processes)
        while (in_pass := self._share(own_threads)) > self._room:
            if own_threads == 1 or not resources.in_process:
                raise MemoryBudgetError(
                    f"The effects of {self._levels} levels in {self._width} columns need about "
                    f"{format_bytes(int(2 * in_pass))} in one process, and the budget is "
                    f"{format_bytes(int(self._budget.size))}. Raise memory, or absorb the "
                    f"categorical columns too."
                )
            self.threads = self.client_threads = own_threads = own_threads * 2 // 3
        # The cells are held twice while they are sorted, but no pass runs meanwhile.
        sorting = min(in_pass, RUNTIME_BYTES + 8 * self._levels * (self._width + _LEVEL_NUMBERS))
        spare, rows = self._room - in_pass, self._work.length
        self.cell_bytes = (1 - _GRAPH_SHARE) * min(spare, (self._room - sorting) / 2)
        self.task_cell_bytes = self.cell_bytes / own_threads
        has_weights = "weights" in problem.dataset.sources or not problem.objective.is_gaussian
        self._all_cells = rows * (4 * len(self._spans) + 8 * has_weights)
        self.may_overflow = self._all_cells > self.cell_bytes or not self._work.known
        cells = self.cell_bytes if self.may_overflow else self._all_cells
        # Whether graphs are needed, and their size, shows only in the iteration.
        usual = min(_GRAPH_BYTES_A_ROW * rows * (len(self._spans) > 1), _GRAPH_SHARE * spare)
        self._memory = max(in_pass + cells + usual, sorting + 2 * cells)
        sides = rows * self._side_bytes / resources.processes
        self._caching = self._cache(self._room - self._memory, sides, passes)
        self.graph_bytes = spare - cells - min(self._caching.policy.memory, self._all_bytes)
        self.result_bytes = 8 * self._levels * self._width

    @property
    def _side_bytes(self) -> float:
        sources = self._problem.dataset.sources
        return sum(line_bytes(source, 0) for name, source in sources.items() if name != "A")

    @property
    def _all_bytes(self) -> float:
        return self._work.length * (line_bytes(self._problem.A, 0) + self._side_bytes)

    def _share(self, threads: int) -> float:
        """Sets the size of the blocks. Returns the bytes that a pass needs beside the cells."""
        problem, width, levels = self._problem, self._width, self._levels
        values = max(line_bytes(problem.A, 0), 1.0)
        row = values + _ID_NUMBERS * self._side_bytes
        block = min(_BLOCK_SHARE * self._room / threads, 2 * BLOCK_BYTES)
        self._block_limit = max(2.0**16, block) * values / row
        work = self._work = Workload(problem, False, self._block_limit)
        tile = max(LEAST_TILE_ROWS * width, min(TILE_ENTRIES, work.block_lines * width))
        numbers = width + _TASK_NUMBERS + _CLUSTER_NUMBERS * ("clusters" in problem.dataset.sources)
        task = _BLOCK_COPIES * work.block_lines * row + 2 * work.chunk_bytes
        task += 8 * (_TILE_COPIES * tile + levels * numbers + _TRIANGLE_COPIES * width**2)
        iterated = levels - max(map(len, self._spans))
        client = levels * (2 * width + _LEVEL_NUMBERS + problem.b.width)
        return RUNTIME_BYTES + threads * task + 8 * (client + _ITERATED_COPIES * iterated * width)

    def _cache(self, room: float, sides: float, passes: int) -> Caching:
        asked, work = self._problem.settings.cache, self._work
        is_in_place = not work.read_seconds
        if not is_in_place:
            work.data_bytes += work.length * self._side_bytes
        caching = choose_cache(work, self._budget.resources, asked, room, passes)
        if is_in_place and caching.policy.memory:  # the codes are worth keeping, though A is not
            memory = min(room, caching.policy.memory + sides)
            return caching._replace(policy=replace(caching.policy, memory=memory))
        return caching

    def apply(self, dataset: Dataset) -> None:
        dataset.arrange(0, self._block_limit)
        dataset.policy, dataset.executor.threads = self._caching.policy, self.threads

    def after_cells(self) -> Plan:
        """With the memory that stays in use for the standard errors."""
        held = int(self._caching.policy.memory + 3 * self.result_bytes)
        return replace(self.plan(1), client_memory=held, worker_memory=held)

    def plan(self, passes: int) -> Plan:
        work, policy, factors = self._work, self._caching.policy, len(self._spans)
        reasons = [
            f"The effects of {self._levels} levels are taken out of each column, by "
            f"conjugate gradients on their cross-tabulation."
        ]
        if self._all_cells > self.cell_bytes:
            reasons.append(
                "Unless many rows share their levels, that exceeds the budget, and each of their "
                "steps takes a pass."
            )
        numbers = self._width * factors * (passes + _USUAL_STEPS * (factors > 1) * passes / 12)
        row = _SECONDS_A_NUMBER * numbers + passes * self._width**2 * SECONDS_PER_QR_FLOP
        reads = work.data_bytes * work.read_seconds * (passes if policy == CachePolicy() else 1)
        memory = self._memory + min(policy.memory, self._all_bytes)
        return replace(
            qr_plan(memory, self._budget.size, (*reasons, self._caching.reason)),
            cache=self._caching.place,
            blocks=work.blocks,
            threads=self.threads,
            processes=self._budget.resources.processes,
            passes=passes,
            seconds=(work.length * row + reads) / min(self.threads, work.blocks),
        )
