"""Several targets, one after the other, since each has a Hessian of its own."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.data.runtime.table import line_bytes
from mihs_dask.errors import quoted
from mihs_dask.fitting.glm.newton import Record
from mihs_dask.fitting.planning.error_costs import keeps_covariance
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.likelihood import TargetCheck
from mihs_dask.solvers.solution import Collected, Solution, Status

_FEW_TARGETS = 16
_MOST_FOLLOWED = 64  # targets whose iterations are in the history; each entry has a value for all
_BLOCK_SHARE = 1 / 64  # of the budget, for a block of A and of all targets


def _are_many(problem: Problem) -> bool:
    """Whether to read all the targets in each pass would cost more than a shared cache saves."""
    return problem.b.width > max(problem.A.width, _FEW_TARGETS)


def _only_target(j: int, uneven_gaps: bool, block: Block) -> Block:
    b = block.b[:, [j]]
    if uneven_gaps:
        b = np.where(np.isnan(block.b).any(axis=1, keepdims=True), np.nan, b)
    return block.with_columns(b=b)


@contextlib.contextmanager
def one_target(problem: Problem, j: int, uneven_gaps: bool = False) -> Iterator[Problem]:
    """Meanwhile, the blocks hold that target alone, with the gaps of all."""
    if problem.b.width == 1:
        yield problem
        return
    part = problem.of_targets(np.array([j]))
    if _are_many(problem) and not uneven_gaps:
        yield part
        return
    with problem.dataset.transformed(partial(_only_target, j, uneven_gaps)):
        yield replace(part, dataset=problem.dataset)


def check_targets(problem: Problem) -> bool:
    """A pass, so that a bad value in the last target raises before the first is fitted.

    Returns whether a gap in one target drops a row that another has.
    """
    dataset, missing = problem.dataset, problem.objective.missing
    if problem.b.width == 1:
        return False
    if _are_many(problem):
        of_A, of_b = line_bytes(problem.A, 0), line_bytes(problem.b, 0)
        dataset.arrange(0, _BLOCK_SHARE * problem.budget * of_A / (of_A + of_b))
    make = partial(TargetCheck, problem.objective.family, problem.spec.drop)
    return bool(dataset.fold(make, label="targets").uneven_gaps) and missing == "drop"


def _encoded(text: str) -> Array:
    return np.frombuffer(text.encode(errors="replace"), np.uint8)


def _as_arrays(solution: Solution, with_covariance: bool) -> dict[str, Array]:
    """All of it, as the numbers that a checkpoint can keep."""
    if not with_covariance:
        solution = replace(solution, covariance=None, level_covariance=None, centre=None)
    rank = -1 if solution.rank is None else solution.rank
    return solution.per_target() | {
        "status": _encoded(solution.status.name),
        "remark": _encoded(solution.remark),
        "counts": np.array([rank, solution.n_rows, solution.n_dropped]),
        "column_sizes": solution.column_sizes,
    }


class Joined:
    """The solutions of single targets, side by side. The first that failed gives the status."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._collected = Collected(problem.b.width)
        self._statuses: dict[int, Status] = {}
        self._remarks: dict[int, str] = {}
        self._ranks: list[int] = []

    def add(self, j: int, solution: Solution, with_covariance: bool = False) -> None:
        self.add_arrays(j, _as_arrays(solution, with_covariance))

    def add_arrays(self, j: int, arrays: dict[str, Array]) -> None:
        arrays = dict(arrays)
        self._statuses[j] = Status[arrays.pop("status").tobytes().decode()]
        self._remarks[j] = arrays.pop("remark").tobytes().decode()
        rank, self._n_rows, self._n_dropped = arrays.pop("counts").tolist()
        self._ranks += [rank] if rank >= 0 else []
        self._column_sizes = arrays.pop("column_sizes")
        self._collected.put(np.array([j]), arrays)

    def solution(self) -> Solution:
        solution = self._collected.solution(
            self._problem.settings.tol,
            rank=min(self._ranks, default=None),
            n_rows=self._n_rows,
            n_dropped=self._n_dropped,
            column_sizes=self._column_sizes,
        )
        if failed := [j for j, status in self._statuses.items() if not status.converged]:
            first = failed[0]
            name = quoted(self._problem.b.names_or_positions[first])
            which = f"This concerns {len(failed)} target(s), first {name}."
            solution.status = self._statuses[first]
            solution.remark = f"{self._remarks[first]} {which}".strip()
        return solution


def each_target(problem: Problem, solve: Callable[[Problem, Record], Solution]) -> Solution:
    """A checkpoint keeps the targets that are finished."""
    d, k = problem.A.width, problem.b.width
    uneven_gaps = check_targets(problem)
    errors, deviances = np.zeros(k), np.full(k, np.nan)
    stride = math.ceil(k / _MOST_FOLLOWED)

    def record(j: int, found: Solution) -> None:
        errors[j], deviances[j] = found.error[0], found.rss[0]
        if (k - 1 - j) % stride == 0:
            problem.history.record(problem.objective.lam, errors, deviances)

    def solved(j: int) -> dict[str, Array]:
        with one_target(problem, j, uneven_gaps) as part:
            solution = solve(part, partial(record, j))
        return _as_arrays(solution, with_covariance=keeps_covariance(problem, d))

    joined = Joined(problem)
    for j in range(k):
        arrays = problem.stage(f"target {j}", partial(solved, j))
        errors[j], deviances[j] = arrays["error"][0], arrays["rss"][0]
        joined.add_arrays(j, arrays)
    return joined.solution()
