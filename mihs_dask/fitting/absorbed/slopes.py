"""From the triangle of the demeaned rows to ``x``, its error, and its standard errors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.data.runtime.tasks import Transform
from mihs_dask.fitting.absorbed.demeaning import Within
from mihs_dask.fitting.absorbed.sample import Sample
from mihs_dask.fitting.inference import statistics
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.fitting.planning.settings import Settings
from mihs_dask.fitting.triangle_rows import problem_of_rows
from mihs_dask.linalg.protocol import EPS, Array, norms, ratio
from mihs_dask.passes.effects.within import Demeaned
from mihs_dask.passes.forms.primal import EffectsDof, RowProblem
from mihs_dask.results.plan import Plan
from mihs_dask.solvers.solution import Solution

SolverOf = Callable[[Problem], Solver]


def effects_dof(problem: Problem, sample: Sample, within: Within) -> EffectsDof:
    """As in fixest: the constant, and all levels but one of each factor."""
    spans = problem.dataset.sources["absorb"].factors.spans
    free = [int(np.count_nonzero(sample.level_rows[s.start : s.stop])) - 1 for s in spans]
    return EffectsDof(1 + sum(free), sum(free[j] for j in within.nested))


def solve_slopes(
    problem: Problem, within: Within, dof: EffectsDof, solver_of: SolverOf, start: Array | None
) -> Solution:
    """With a ``start``, the targets are the residuals there."""
    a, b = within.summary.matrix, within.summary.targets
    assert b is not None
    observations = max(1, within.counts.weighted - dof.total)
    settings = Settings(tol=problem.settings.tol)
    b = b if start is None else b + a @ start
    with problem_of_rows(a, b, problem.objective, settings, observations) as rows:
        return replace(solver_of(rows).solve(), model=None, triangle=None)


def demeaning_error(problem: Problem, within: Within, x: Array, lam: Array) -> Array:
    """For each target, what the error of the effects and their rounding add to that of ``x``."""
    R, d, penalty = within.summary.matrix, len(x), problem.objective.penalty
    weights = np.ones(d) if penalty is None else penalty.diagonal
    ridge = lam.min() * (1 - problem.objective.l1_ratio) * weights
    stacked = np.vstack([R, np.diag(np.sqrt(ridge))])
    if problem.objective.has_l1:  # a small error leaves the zeros as they are
        stacked = stacked * x.any(axis=1)
    scale = np.where(norms(stacked) > 0, norms(stacked), 1.0)
    inverse = np.linalg.pinv(stacked / scale, rtol=100 * EPS) / scale[:, None]

    def of_residual(sizes: Array) -> Array:
        return np.asarray(sizes[d:] + sizes[:d] @ np.abs(x))

    error = np.linalg.norm(inverse @ inverse.T * within.errors[:d]) * of_residual(within.errors)
    # Each row has a rounding error of its own, and those average out.
    rounding = 4 * EPS * within.sizes / within.counts.weighted**0.5
    error += np.linalg.norm(inverse) * of_residual(rounding)
    return np.where(x.any(axis=0), ratio(error, norms(x)), 0.0)


class WithinRows(RowProblem):
    """The rows that count, less their effects."""

    def __init__(self, problem: Problem, within: Within, rows: Transform, dof: EffectsDof) -> None:
        super().__init__(problem.dataset, problem.spec, None, within.counts.weighted - dof.total)
        self.row_counts, self.column_sizes = within.counts, within.summary.scale
        self.effects_dof, self._effects, self._rows = dof, within.effects, rows

    def fold(self, make: Callable[[], Any], transform: Any = None, **options: Any) -> Any:
        options["result_bytes"] = options.get("result_bytes", 0) + self._effects.values.nbytes
        return self.dataset.fold(
            partial(Demeaned, self._effects, make), self._rows, **options
        ).inner


def with_errors(
    problem: Problem,
    rows: WithinRows,
    within: Within,
    solution: Solution,
    plan: Plan,
    dispersion: float | None = None,
) -> Solution:
    """``plan`` has the memory that is still in use."""
    found = statistics.infer(problem, rows, within.summary, solution, plan, dispersion)
    if found.identified is not None:  # no penalty identifies what the effects explain
        found.identified[:-1] &= within.summary.scale[:, None] > 0
    return found


def identified(within: Within, lam: Array) -> Array:
    """As `Solution.identified`."""
    explained = np.append(within.summary.scale == 0, False)[:, None]
    dependent = np.append(within.null.any(axis=1), False)[:, None]
    return ~np.where(lam > 0, explained, dependent)
