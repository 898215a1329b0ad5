"""Choosing ``lam`` by passes of its own, where the solver of the last solve cannot."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from mihs_dask.accumulators.likelihood import Deviance
from mihs_dask.errors import InputError, MemoryBudgetError, warn_unconverged
from mihs_dask.glm.newton import Newton
from mihs_dask.least_squares import LeastSquares
from mihs_dask.planning.problem import Problem, Solver
from mihs_dask.planning.variances import variances
from mihs_dask.protocol import Array, norms
from mihs_dask.regularization.rules import CV
from mihs_dask.results.plan import Step
from mihs_dask.solvers.abilities import DRIVEN, Feature
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.solution import Solution
from mihs_dask.targets import wide
from mihs_dask.targets.spectral import MOST_COMPACT_ORDER, Choice, Spectral

LOO_ABILITIES = (DRIVEN | Feature.PENALTY) & ~Feature.OPERATOR  # a leverage needs its row
_LOOSEST_TOL = 1e-5  # a held-out error needs no more digits of x
_POINTS_A_DECADE, _MOST_POINTS = 2, 24


class Chooser(Protocol):
    @property
    def step(self) -> Step: ...

    def choose(self) -> Choice: ...


def choose(problem: Problem, chooser: Chooser) -> Choice:
    return Choice(**problem.stage("choice", lambda: vars(chooser.choose())))


def chooser_for(problem: Problem, solver_of: Callable[[Problem], Solver]) -> Chooser:
    A, objective = problem.A, problem.objective
    if objective.missing == "per-target":
        raise InputError("missing='per-target' does not go with one rule for all targets.")
    alone = problem.inner().using(method=None, stats=False, precise=False)
    by_kernel = problem.is_wide and A.profile.has_columns
    if problem.folds is None:
        return _ByKernel(alone) if by_kernel else Spectral(alone)
    least_squares = objective.is_gaussian and objective.bounds is None
    if least_squares and A.profile.has_rows and isinstance(problem.settings.method, Direct | None):
        with contextlib.suppress(MemoryBudgetError):
            if by_kernel and not (A.profile.is_compact and A.shape[0] > MOST_COMPACT_ORDER):
                return _ByKernel(alone)
            if Spectral.pays(alone):
                return Spectral(alone)
    return Refitting(problem)


class _ByKernel:
    """For a wide ``A``: on a square matrix with the same inner products of rows."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.step = replace(wide.Wide(problem).plan.steps[-1], name="choose lam")

    def choose(self) -> Choice:
        return Spectral(wide.by_kernel(self._problem)).choose()


def _candidates(problem: Problem) -> Array:
    rule, penalty = problem.objective.rule, problem.objective.penalty
    assert isinstance(rule, CV)
    if rule.lams is not None:
        return np.array(rule.lams)
    spread, weight = variances(problem)
    sizes = np.ones(len(spread)) if penalty is None else norms(penalty.rows) ** 2
    both = spread * sizes > 0
    squares = weight * spread[both] / sizes[both] if both.any() else np.array([weight])
    low, high = min(1e-3 * squares.min(), 1e-5 * squares.mean()), 10 * squares.max()
    return np.geomspace(low, high, min(_MOST_POINTS, int(np.log10(high / low) * _POINTS_A_DECADE)))


class Refitting:
    """Cross-validation by a solve for each fold and ``lam``, where no one spectrum serves all."""

    def __init__(self, problem: Problem) -> None:
        assert problem.folds is not None
        self._problem, self._folds = problem, problem.folds
        tol = max(problem.settings.tol, _LOOSEST_TOL)
        self._loose = problem.inner().using(stats=False, precise=False, x0=None, tol=tol)
        problem.dataset.reused = True

    @property
    def step(self) -> Step:
        plan, rule = LeastSquares(self._loose.with_lam(1.0)).plan, self._problem.objective.rule
        count = len(getattr(rule, "lams", None) or range(_MOST_POINTS))
        passes = self._folds.count * (count * plan.passes + 1)
        return self._problem.step("choose lam", passes, plan.memory)

    def _path(self, lams: Array) -> list[Solution]:
        """Each solve starts from the last."""
        if not self._loose.objective.is_gaussian:
            newton = Newton(self._loose.with_lam(lams.min()))
            return [newton.minimise(lam, lambda _: None) for lam in lams.tolist()]
        found: list[Solution] = []
        for lam in lams.tolist():
            start = found[-1].x if found and found[-1].status.converged else None
            solution = LeastSquares(self._loose.inner().with_lam(lam).using(x0=start)).solve()
            found.append(replace(solution, model=None))
        return found

    def _held_out(self, fold: int, lams: Array) -> dict[str, Array]:
        problem, dataset, falling = self._problem, self._problem.dataset, np.argsort(-lams)
        with dataset.transformed(partial(self._folds.weighted, fold, False)):
            path = self._path(lams[falling])
        path = [path[i] for i in np.argsort(falling)]
        x = np.nan_to_num(np.hstack([solution.x for solution in path]))
        intercept = np.nan_to_num(np.ravel([solution.intercept for solution in path]))
        make = partial(Deviance, problem.objective.family, x, intercept, problem.spec.drop)
        dataset.arrange(0, dataset.block_limit)
        found = dataset.fold(
            make, partial(self._folds.weighted, fold, True), label="held-out errors"
        )
        return {
            "errors": found.total.reshape(len(lams), -1),
            "weight": np.array(found.weight),
            "converged": np.array([solution.status.converged for solution in path]),
        }

    def choose(self) -> Choice:
        problem, lams = self._problem, _candidates(self._problem)
        folds = [
            problem.stage(f"fold {fold}", partial(self._held_out, fold, lams))
            for fold in range(self._folds.count)
        ]
        errors, weight = (np.sum([fold[n] for fold in folds], axis=0) for n in ("errors", "weight"))
        scores, failed = errors / weight, ~np.all([fold["converged"] for fold in folds], axis=0)
        if failed.all():
            raise InputError(
                "Cross-validation has nothing to compare: for each lam, a fold did not converge. "
                "Check that no fold holds all rows of a class, or give larger lams."
            )
        if failed.any():
            left_out = lams[failed].tolist()
            warn_unconverged(
                f"Cross-validation left out lam = {left_out}: a fold did not converge."
            )
            scores[failed] = np.inf
        return Choice.of(problem.objective.rule, lams, scores)
