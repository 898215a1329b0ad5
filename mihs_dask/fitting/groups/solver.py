"""One fit for each group, as a solver of the pipeline."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.data.sources.groups import Groups
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, log
from mihs_dask.fitting.glm.targets import check_targets, one_target
from mihs_dask.fitting.groups.budget import GroupBudget
from mihs_dask.fitting.groups.least_squares import GroupFits, Values, joined, voided
from mihs_dask.fitting.groups.newton import GroupNewton
from mihs_dask.fitting.groups.robust import with_robust_errors
from mihs_dask.fitting.planning.error_costs import MOST_COVARIANCE_ENTRIES
from mihs_dask.fitting.planning.objective import Objective
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.fitting.planning.settings import Settings
from mihs_dask.fitting.triangle_rows import problem_of_rows
from mihs_dask.linalg.hessian.penalties import PenaltyMatrix
from mihs_dask.linalg.protocol import Array
from mihs_dask.linalg.triangles import ROWS, Triangles
from mihs_dask.passes.groups.tiles import GroupBatch
from mihs_dask.passes.groups.triangles import BatchTriangles
from mihs_dask.results.plan import Plan, Step
from mihs_dask.solvers.abilities import ANY_ROWS, FAMILIES, GIVEN_LAM, Feature
from mihs_dask.solvers.marks import GroupMarks, Outcome
from mihs_dask.solvers.solution import Solution, Status, status_at

ABILITIES = ANY_ROWS | GIVEN_LAM | FAMILIES | Feature.RULE | Feature.PENALTY | Feature.BOUNDS
ABILITIES = ABILITIES & ~(Feature.CLUSTERS | Feature.CHECKPOINT) | Feature.STATS | Feature.COMPLEX
ABILITIES |= Feature.L1
SolverOf = Callable[[Problem], Solver]
_NEWTON_PASSES = 9
_COVARIANCE_SHARE = 1 / 4  # of the budget


def with_own_ids(by: Source, found: Groups) -> Groups:
    """Where the blocks held places among groups that were known beforehand."""
    if by.groups is None:
        return found
    return by.groups.take(found.levels[0].to_numpy().astype(int))


def group_fits(
    objective: Objective, settings: Settings, entries: float, budget: float, solver_of: SolverOf
) -> GroupFits:
    """``entries`` are those of all covariance matrices."""

    def bounded(a: Array, b: Array, lam: Array, L: Array) -> Solution:
        is_plain = not lam.any() or (objective.penalty is None and not objective.standardized)
        own = replace(objective, lam=lam, penalty=None if is_plain else PenaltyMatrix(L))
        with problem_of_rows(a, b, own, Settings(tol=settings.tol), len(a)) as problem:
            return solver_of(problem).solve()

    robust = settings.cov != "classical"
    keeps = entries <= min(MOST_COVARIANCE_ENTRIES, _COVARIANCE_SHARE * budget / 8)
    dispersion = objective.family.dispersion
    return GroupFits(objective, settings.stats and not robust, keeps, robust, dispersion, bounded)


def as_solution(values: Values, groups: Groups, rows: Array, dropped: int, tol: float) -> Solution:
    """The targets and the groups share the last axis, on which the groups change fastest."""
    rank, outcome = values.pop("rank").min(axis=1), values.pop("outcome").T.ravel()
    fields: dict[str, Any] = {}
    for name in list(values):
        array = np.moveaxis(values.pop(name), 0, -1)
        fields[name] = array.reshape(*array.shape[:-2], -1)
    if (outcome == Outcome.NO_ROWS).all():
        raise InputError("Nothing is left to fit: no group has a complete row of positive weight.")
    status = status_at(fields["error"], tol)
    if not (outcome == Outcome.FITTED).any():
        status = Status.MAX_ITER if (outcome == Outcome.UNCONVERGED).any() else Status.SEPARATED
    return Solution(
        **fields,
        status=status,
        rank=int(rank.min()),
        n_rows=int(rows.sum()),
        n_dropped=dropped,
        groups=groups,
        marks=GroupMarks(rows.astype(np.int64), rank, outcome),
    )


class Grouped(Solver):
    def __init__(self, problem: Problem, solver_of: SolverOf) -> None:
        super().__init__(problem)
        objective, self._solver_of = problem.objective, solver_of
        has_gaps = objective.missing == "per-target"
        self._in_turn = problem.b.width > 1 and (has_gaps or not objective.is_gaussian)
        self._passes = 1 if objective.is_gaussian else 1 + _NEWTON_PASSES
        self._error_passes = problem.is_robust + (not objective.is_gaussian)
        self._error_passes *= problem.settings.stats
        targets = 1 if self._in_turn else problem.b.width
        copies = 1 + (not objective.is_gaussian) + 2 * targets * problem.is_robust
        one = problem.of_targets(np.arange(1)) if self._in_turn else problem
        self._budget = GroupBudget(one, copies)
        self._batches = 1

    @staticmethod
    def suits(problem: Problem) -> bool:
        return "by" in problem.dataset.sources

    def _times(self, passes: int) -> int:
        return passes * self._batches * (self.problem.b.width if self._in_turn else 1)

    @property
    def plan(self) -> Plan:
        plan = self._budget.plan(self._passes + self._error_passes)
        further = self._in_turn + (self._batches > 1) * self._times(1) // self._batches
        step = self.problem.step("solve", self._times(self._passes) + further, plan.memory)
        return plan._of_steps([step])

    def inference_steps(self) -> list[Step]:
        passes = self._times(self._error_passes)
        return [self.problem.step("standard errors", passes, self.plan.memory)]

    def solve(self) -> Solution:
        problem, found = self.problem, []
        uneven_gaps = self._in_turn and check_targets(problem)
        for j in range(problem.b.width) if self._in_turn else ():
            with one_target(problem, j, uneven_gaps) as part:
                found.append(self._of_targets(part))
        values, seen, rows, totals = zip(*found or [self._of_targets(problem)], strict=True)
        most = np.max(rows, axis=0)
        groups = with_own_ids(problem.dataset.sources["by"], seen[0])
        dropped = int(totals[0] - most.sum())
        return as_solution(joined(values, axis=-1), groups, most, dropped, problem.settings.tol)

    def _of_targets(self, problem: Problem) -> tuple[Values, Groups, Array, int]:
        """Also the rows of each group, and the number of all rows, dropped or not."""
        passes = self._passes + self._error_passes
        first = self._budget.first_pass(problem, passes, may_overflow=True)
        groups, total = first.parts.groups, first.parts.unplaced
        if not groups:
            raise InputError("Nothing is left to fit: no row has an id in by.")
        entries = len(groups) * problem.A.width**2 * self.problem.b.width
        fits = group_fits(
            problem.objective, problem.settings, entries, problem.budget, self._solver_of
        )
        batches = self._each_batch(
            problem, groups, None if first.overflowed else first.parts.triangles
        )
        del first
        values, rows = [], []
        for batch, triangles in batches:
            rows.append(triangles.counts[:, ROWS].copy())
            total += int(triangles.counts[:, :2].sum())
            values.append(self._fitted(problem, fits, batch, triangles))
        return joined(values, axis=0), groups, np.concatenate(rows), total

    def _fold(self, problem: Problem) -> Callable[..., Any]:
        return partial(problem.dataset.fold, result_bytes=self._budget.result_bytes)

    def _each_batch(
        self, problem: Problem, groups: Groups, of_all: Triangles | None
    ) -> Iterator[tuple[GroupBatch, Triangles]]:
        batch = GroupBatch(groups, range(len(groups)), problem.spec.drop, self._budget.tile_entries)
        if of_all is not None:
            yield batch, of_all
            return
        self._batches = math.ceil(len(groups) / self._budget.batch)
        log.info("the plan changes: %d groups take %d batches", len(groups), self._batches)
        for low in batch.places[:: self._budget.batch]:
            some = replace(batch, places=batch.places[low : low + self._budget.batch])
            make = partial(BatchTriangles, some, self._budget.spec)
            yield some, self._fold(problem)(make, label="triangles").triangles

    def _fitted(
        self, problem: Problem, fits: GroupFits, batch: GroupBatch, triangles: Triangles
    ) -> Values:
        fold, kind = self._fold(problem), problem.settings.cov
        if problem.objective.is_gaussian:
            values = fits.of(triangles)
            if fits.bases:
                values = with_robust_errors(values, fits, kind, triangles.weight, batch, fold)
            return values
        newton = GroupNewton(problem, batch, triangles, fold)
        values = newton.solve()
        if not problem.settings.stats:
            return values
        predictors, residuals, L = newton.residual_rows()
        working = replace(fits, at_zero=True).of(residuals, L)
        if fits.bases:
            working = with_robust_errors(
                working, fits, kind, residuals.weight, batch, fold, predictors
            )
        kept = ("stderr", "intercept_stderr", "covariance", "identified", "dof")
        values |= {name: working[name] for name in kept if name in working}
        return voided(values | {"test_dof": np.full(values["dof"].shape, np.inf)})
