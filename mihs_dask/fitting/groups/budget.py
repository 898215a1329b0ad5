"""How the memory budget is shared between the blocks in flight and the groups' triangles."""

from dataclasses import replace
from functools import partial

import numpy as np
from dask.utils import format_bytes

from mihs_dask.data.sources.categories import Categories
from mihs_dask.errors import MemoryBudgetError
from mihs_dask.fitting.planning.budget import Budget
from mihs_dask.fitting.planning.caching import choose_cache
from mihs_dask.fitting.planning.costs import RUNTIME_BYTES
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.planning.workload import Workload
from mihs_dask.linalg.matrices.profiles import SECONDS_PER_QR_FLOP
from mihs_dask.linalg.triangles import Triangles
from mihs_dask.passes.accumulators.first_pass import Spec
from mihs_dask.passes.groups.triangles import BYTES_PER_ID, Grouping, GroupTriangles
from mihs_dask.results.plan import Plan, qr_plan

_BLOCK_SHARE, _TILE_SHARE, _RESULT_SHARE = 1 / 24, 1 / 32, 1 / 24  # of a thread's room
_BLOCK_COPIES, _TILE_COPIES = 3, 5
_ROW_NUMBERS = 6  # beside a row's values: its group, its weight and its place in the order
_MOST_TILE_ENTRIES, _MOST_RESULT_BYTES = 2**21, 2**26
_COPIES_A_THREAD, _COPIES_TO_MERGE = 2.5, 3  # of an accumulator, which grows and is sorted
_SECONDS_PER_ROW = 5e-8


class GroupBudget:
    def __init__(self, problem: Problem, copies: float = 1.0) -> None:
        """``copies`` is what a group needs in later passes, in multiples of its triangle."""
        self._problem, self._budget = problem, Budget(problem, dual=False)
        resources, by, spec = (
            self._budget.resources,
            problem.dataset.sources.get("by"),
            problem.spec,
        )
        self._names = () if by is None else by.titles or by.id_names[: by.width]
        self._triangle = Triangles.bytes_of_one(spec.columns, spec.targets, spec.dtype)
        self._each = copies * self._triangle + BYTES_PER_ID * len(self._names)
        self._room = min(self._budget.client_room, self._budget.worker_room)
        self.threads = resources.threads
        self._share(-(-resources.threads // resources.processes))
        if self._most_bytes < self._each and resources.in_process:
            self.threads = 1
            self._share(1)
        if self._most_bytes < self._each:
            need = 3 * (self._copies * self._each + RUNTIME_BYTES + 2 * self._work.chunk_bytes)
            raise MemoryBudgetError(
                f"A triangle of {spec.columns} columns needs {format_bytes(int(need))} in one "
                f"process, and the budget is {format_bytes(int(self._budget.size))}. Raise memory."
            )

    def _share(self, threads: int) -> None:
        problem, own = self._problem, max(0.0, self._room - RUNTIME_BYTES) / threads
        values = problem.A.profile.row_bytes(problem.A.width, 8)
        row = values + 8 * (problem.b.width + len(self._names) + _ROW_NUMBERS)
        self._block_limit = max(2.0**14, min(self._budget.block_limit, _BLOCK_SHARE * own))
        self._block_limit *= values / row
        work = self._work = Workload(problem, False, self._block_limit)
        self.tile_entries = int(np.clip(_TILE_SHARE * own / work.word, 2**12, _MOST_TILE_ENTRIES))
        self.result_bytes = min(_RESULT_SHARE * own, _MOST_RESULT_BYTES) if self._names else 0
        self.result_bytes = max(self.result_bytes, self._triangle)
        task = _BLOCK_COPIES * work.block_lines * row + 2 * work.chunk_bytes
        task += _TILE_COPIES * self.tile_entries * work.word + 3 * self.result_bytes * work.lazy
        self._fixed = RUNTIME_BYTES + threads * task
        self._copies = _COPIES_A_THREAD * threads + _COPIES_TO_MERGE
        self._most_bytes = (self._room - self._fixed) / self._copies

    @property
    def spec(self) -> Spec:
        """Of the blocks, which hold one target where the targets take turns."""
        return self._problem.spec

    @property
    def batch(self) -> int:
        """The most groups in one pass."""
        return int(self._most_bytes // self._each)

    def plan(self, passes: int) -> Plan:
        """The number of groups is not known yet, so the memory is as if each row were one."""
        problem, work, resources = self._problem, self._work, self._budget.resources
        memory = self._memory()
        caching = choose_cache(work, resources, problem.settings.cache, self._room - memory, passes)
        memory += caching.policy.memory * caching.policy.keep_a
        threads = min(self.threads, work.blocks)
        row = _SECONDS_PER_ROW + 4 * (work.order + work.targets) * work.order * SECONDS_PER_QR_FLOP
        reads = work.data_bytes * work.read_seconds * (passes if caching.place == "none" else 1)
        reason = (
            f"Each group has a triangle of its own. Beyond {self.batch} groups, each such batch of "
            f"them takes the passes again."
        )
        return replace(
            qr_plan(memory, self._budget.size, (reason, caching.reason)),
            cache=caching.place,
            blocks=work.blocks,
            threads=self.threads,
            processes=resources.processes,
            passes=passes,
            seconds=(passes * work.length * row + reads) / threads,
        )

    def _memory(self) -> float:
        """Without the cache."""
        by = self._problem.dataset.sources.get("by")
        groups = 1 if by is None else self._work.length if by.groups is None else len(by.groups)
        return self._fixed + self._copies * min(self._most_bytes, groups * self._each)

    def first_pass(self, problem: Problem, passes: int, may_overflow: bool) -> GroupTriangles:
        """Sets the dataset up for that many passes, and makes the first.

        ``problem`` has the shape of the budget's own, but may have another target.
        """
        dataset = problem.dataset
        dataset.arrange(0, self._block_limit)
        room, resources = self._room - self._memory(), self._budget.resources
        caching = choose_cache(self._work, resources, problem.settings.cache, room, passes)
        dataset.policy, dataset.executor.threads = caching.policy, self.threads
        categories = problem.A.decoder if isinstance(problem.A.decoder, Categories) else None
        most = self._most_bytes * (self._triangle + BYTES_PER_ID * len(self._names)) / self._each
        grouping = Grouping(
            self.spec, self._names, categories, self.tile_entries, most, may_overflow
        )
        make = partial(GroupTriangles, grouping)
        if problem.A.shape[0] == 0:
            (empty := make()).pack()
            return empty
        found: GroupTriangles = dataset.fold(
            make, label="triangles", result_bytes=self.result_bytes
        )
        return found
