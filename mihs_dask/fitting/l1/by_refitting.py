"""A path for each fold by passes of its own: for a family, or on working sets."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.fitting.glm import solver as glm
from mihs_dask.fitting.multinomial import solver as multinomial
from mihs_dask.fitting.planning.planner import Decision, Planner
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.refitting import Refitting, report_failures
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.first_pass import Centre
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.results.plan import Step
from mihs_dask.solvers.l1.least_squares import Lasso
from mihs_dask.solvers.regularization.grids import FAMILY_PATH_POINTS, PATH_POINTS, path_grid
from mihs_dask.solvers.regularization.minimum import Choice, minimise
from mihs_dask.solvers.solution import Solution

_FOLD_TOL = 1e-6  # held-out errors need no more digits
_PASSES_A_LAM, _NEWTON_PASSES_A_LAM, _PATH_COPIES = 0.7, 4, 5
_NEWTON_MARGIN = 1e-6  # of the largest lam, for the error of the gradient that it comes from

Result = TypeVar("Result")


def no_path(failure: Unresolved) -> InputError:
    return InputError(f"Cross-validation failed, since {failure}. Give larger lams.")


def _with_lasso(problem: Problem, work: Callable[[Lasso, Centre], Result]) -> Result:
    problem = problem.with_lam(1.0)
    planner, settings = Planner(problem), problem.settings

    def attempt(decision: Decision) -> Result:
        problem.dataset.arrange(0, planner.block_limit)
        decision.apply(problem.dataset)
        rows = RowProblem(problem.dataset, problem.spec, None, None)
        summary = rows.summarise(decision.design.request)
        lasso = Lasso(rows, summary, problem.elastic_net(), settings.tol, settings.max_iter)
        return work(lasso, rows.row_counts.centre)

    try:
        return planner.climb(planner.first(), attempt)
    except Unresolved as failure:
        raise no_path(failure) from None


def _path(problem: Problem, lams: Array) -> list[Solution]:
    """``lams`` fall."""
    if problem.objective.family.has_classes:
        return multinomial.path(problem, lams)
    if not problem.objective.is_gaussian:
        return glm.path(problem, lams)

    def work(lasso: Lasso, centre: Centre) -> list[Solution]:
        return [replace(found, intercept=centre.intercept(found.x)) for found in lasso.path(lams)]

    return _with_lasso(problem, work)


class PathsByRefitting(Refitting):
    _shares: Array  # of the weight, outside each fold

    @property
    def step(self) -> Step:
        problem, is_gaussian = self._problem, self._problem.objective.is_gaussian
        plan = self._solver_of(self._inner.with_lam(1.0)).plan
        count = len(self._rule.lams or range(PATH_POINTS if is_gaussian else FAMILY_PATH_POINTS))
        each = _PASSES_A_LAM * (plan.summary == "diagonal") if is_gaussian else _NEWTON_PASSES_A_LAM
        passes = (self._folds.count + 1) * round(plan.passes + each * count) + 2 * self._folds.count
        passes += (self._rule.lams is None) * (plan.passes + 1)
        paths = _PATH_COPIES * 8 * count * problem.A.width * problem.vectors
        return problem.step("choose lam", passes, plan.memory + paths)

    def _grid(self) -> Array:
        problem = self._inner
        if self._rule.lams is not None:
            return np.array(self._rule.lams)
        if problem.objective.is_gaussian:
            return path_grid(
                _with_lasso(problem, lambda lasso, _: lasso.largest_lams()), PATH_POINTS
            )
        kind = multinomial if problem.objective.family.has_classes else glm
        return path_grid((1 + _NEWTON_MARGIN) * kind.largest_lams(problem), FAMILY_PATH_POINTS)

    def _path(self, lams: Array, fold: int) -> list[Solution]:
        rough = self._inner.using(tol=max(self._inner.settings.tol, _FOLD_TOL))
        return _path(rough, lams * self._shares[fold])

    def choose(self) -> Choice:
        problem = self._problem
        lams = problem.stage("grid", lambda: {"lams": self._grid()})["lams"]
        weights = np.array([self._fold_weight(fold) for fold in range(self._folds.count)])
        self._shares = 1 - weights / weights.sum()
        scores = self._pooled(lams, "fold")
        report_failures(lams, scores)
        falling = np.argsort(-lams)
        found = _path(self._inner, lams[falling])
        each = [np.where(one.status.converged, one.x, np.nan) for one in found]
        path = np.stack([each[i] for i in np.argsort(falling)], axis=1)
        return replace(minimise(replace(self._rule, lams=lams), lams, scores), path=path)
