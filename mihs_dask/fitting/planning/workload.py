"""The sizes of a problem as one of its two forms sees them."""

import math
from functools import cached_property

from mihs_dask.data.runtime import limits
from mihs_dask.data.runtime.table import UNKNOWN_BLOCK_BYTES, block_lines, is_persisted, line_bytes
from mihs_dask.data.sources.source import Source
from mihs_dask.fitting.planning.problem import Problem

_LAZY_SECONDS_PER_BYTE = 2e-9  # nothing is known of a lazy graph; take it to be fairly slow


def _partitions(A: Source) -> int:
    """Of an input whose rows are not counted. An empty one, which a summary may have, has none."""
    return 0 if A.shape[0] == 0 else int(A.data.npartitions)


class Workload:
    def __init__(self, problem: Problem, dual: bool, block_limit: float) -> None:
        A, b, axis = problem.A, problem.b, int(dual)
        self.objective, self.settings = problem.objective, problem.settings
        resources = problem.dataset.executor.resources
        local = resources.in_process
        line, reader = line_bytes(A, axis), A.reader
        # A partition of unknown length holds b as well, and is taken to suit the budget.
        guessed = min(UNKNOWN_BLOCK_BYTES, block_limit) // (line + 16 * b.width)
        lines = block_lines(A, axis, block_limit) or max(1, int(guessed))
        self.classes = problem.vectors if problem.objective.family.has_classes else 0
        self.is_reused = problem.dataset.reused  # as for the solves of a path
        is_bounded = bool(self.classes) and problem.objective.bounds is not None
        wants_sets = problem.objective.has_l1 or is_bounded
        self.working_bytes = 0.0  # for the matrices of a working set, or the Hessian of all classes
        if wants_sets or 0 < (A.width + 1) * self.classes <= problem.working_columns:
            self.working_bytes = 8 * problem.working_copies * problem.working_columns**2
        # Whether a design without a Gram matrix of all columns takes working sets.
        self.on_sets = wants_sets and self.working_bytes > 0
        self.dual, self.profile, self.targets = dual, A.profile, b.width
        # Rows of A in the primal form, columns in the dual; estimated unless `known`.
        self.length: int = A.shape[axis] or b.shape[0] or lines * _partitions(A)
        self.known = A.shape[axis] is not None
        self.order: int = A.shape[1 - axis]  # the other side: the size of the Hessian
        self.word = 16 if "c" in (A.dtype.kind, b.dtype.kind) else 8  # bytes in working precision
        self.block_lines = max(1, min(lines, self.length))
        self.blocks = -(-self.length // self.block_lines)
        self.threads = min(resources.threads, self.blocks)
        self.data_bytes, self.block_bytes = self.length * line, self.block_lines * line
        self.lazy = reader is None or not (local or reader.portable)
        self.persisted = is_persisted(A.data)  # in a cluster's memory
        # Whether the blocks are views of what the process holds already.
        self.resident = not self.lazy and reader is not None and not reader.chunk_bytes
        self.chunk_bytes = 0.0  # decoded at once on the way to a block
        self.read_seconds = 0.0  # for one byte on one core; 0 if there is nothing to decode
        self.timed_seconds = 0.0  # the same, where the first reads were timed and proved slower
        if reader is None or self.lazy:
            self.read_seconds = _LAZY_SECONDS_PER_BYTE
            if reader is None and A.shape[0] is not None and not A.profile.is_compact:
                self.chunk_bytes = float(math.prod(map(max, A.data.chunks))) * A.dtype.itemsize
        elif not reader.maps(axis):
            self.chunk_bytes = reader.chunk_bytes
            rereads = max(1, min(self.length, reader.stripe(axis)) / lines)
            self.read_seconds = reader.seconds_per_byte() * rereads

    @cached_property
    def machine_memory(self) -> float:
        """Read once, since that takes longer than weighing a design."""
        return limits.total_memory()
