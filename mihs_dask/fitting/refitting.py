"""Cross-validation by a solve for each fold and ``lam``, where no one spectrum serves all."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.errors import InputError, MemoryBudgetError, warn_unconverged
from mihs_dask.fitting.glm import solver as glm
from mihs_dask.fitting.least_squares import LeastSquares
from mihs_dask.fitting.multinomial import solver as multinomial
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.fitting.planning.variances import hessian_diagonal
from mihs_dask.fitting.targets.hessian import TooFewFolds
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.classes import ClassDeviance
from mihs_dask.passes.accumulators.likelihood import Deviance
from mihs_dask.results.plan import Step
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.regularization.grids import TAIL, validation_grid
from mihs_dask.solvers.regularization.minimum import Choice, minimise
from mihs_dask.solvers.regularization.rules import CV
from mihs_dask.solvers.solution import Solution

_OVERFITTED = 2  # once the error is this multiple of the least, no smaller lam is tried
_TAIL_PARTS = 2
_PATH_COPIES = 3
_WARM_SHARE, _WARM_NEWTON_SHARE = 0.4, 0.15  # of a solve's passes, when it starts from the last


class Refitting:
    def __init__(self, problem: Problem, solver_of: Callable[[Problem], Solver]) -> None:
        rule = problem.objective.rule
        assert problem.folds is not None and isinstance(rule, CV)
        self._problem = problem
        self._folds = problem.folds
        self._rule = rule
        self._solver_of = solver_of
        self._inner = problem.inner().using(stats=False, precise=False, x0=None, cov="classical")
        problem.dataset.reused = True

    @property
    def step(self) -> Step:
        problem, d = self._problem, self._problem.A.width
        plan = self._solver_of(self._inner.with_lam(1.0)).plan
        count = len(self._rule.lams or validation_grid(np.ones(d), problem.objective.penalty))
        parts = 1 if self._rule.lams else 1 + _TAIL_PARTS
        if not problem.objective.is_gaussian:
            warm = _WARM_NEWTON_SHARE * plan.passes
        else:
            warm = plan.passes if plan.method == Direct.name else _WARM_SHARE * plan.passes
        each_fold = parts * (plan.passes + 1) + round((count - parts) * warm)
        passes = (self._rule.lams is None) + self._folds.count * each_fold
        path = _PATH_COPIES * count * d * problem.vectors * problem.spec.dtype.itemsize
        return problem.step("choose lam", passes, plan.memory + path)

    def _path(self, lams: Array, fold: int) -> list[Solution]:
        """Without that fold. Each solve starts from the last."""
        if self._inner.objective.family.has_classes:
            return multinomial.path(self._inner, lams)
        if not self._inner.objective.is_gaussian:
            return glm.path(self._inner, lams)
        found: list[Solution] = []
        for lam in lams.tolist():
            start = found[-1].x if found and found[-1].status.converged else None
            solution = LeastSquares(self._inner.inner().with_lam(lam).using(x0=start)).solve()
            found.append(replace(solution, model=None))
        return found

    def _deviance(self, fold: int, x: Array, intercept: Array) -> Deviance | ClassDeviance:
        problem, dataset = self._problem, self._problem.dataset
        make: Callable[[], Deviance | ClassDeviance]
        if problem.objective.family.has_classes:
            make = partial(ClassDeviance, problem.vectors, x, intercept, problem.spec.drop)
        else:
            make = partial(Deviance, problem.objective.family, x, intercept, problem.spec.drop)
        dataset.arrange(0, dataset.block_limit)
        inside = partial(self._folds.weighted, fold, True)
        return dataset.fold(make, inside, label="held-out errors")

    def _fold_weight(self, fold: int) -> float:
        d, k = self._problem.A.width, self._problem.vectors
        return self._deviance(fold, np.zeros((d, k)), np.zeros(k)).weight

    def _held_out(self, fold: int, lams: Array) -> dict[str, Array]:
        """The errors are infinite where the fit did not converge."""
        problem, falling = self._problem, np.argsort(-lams)
        try:
            with problem.dataset.transformed(partial(self._folds.weighted, fold, False)):
                path = self._path(lams[falling], fold)
        except InputError:
            self._check_other_folds(fold)
            raise
        path = [path[i] for i in np.argsort(falling)]
        x = np.nan_to_num(np.hstack([solution.x for solution in path]))
        intercept = np.nan_to_num(np.ravel([solution.intercept for solution in path]))
        found = self._deviance(fold, x, intercept)
        errors = found.total.reshape(len(lams), -1)
        for row, solution in zip(errors, path, strict=True):
            if not solution.status.converged:
                within_tol = solution.error <= problem.settings.tol
                row[~within_tol | within_tol.all()] = np.inf
        return {
            "errors": np.where(np.isnan(errors), np.inf, errors),
            "weight": np.array(found.weight),
        }

    def _check_other_folds(self, fold: int) -> None:
        others = (self._fold_weight(other) for other in range(self._folds.count) if other != fold)
        if not any(others) and self._fold_weight(fold):
            raise TooFewFolds from None

    def _pooled(self, lams: Array, name: str) -> Array:
        folds = [
            self._problem.stage(f"{name} {fold}", partial(self._held_out, fold, lams))
            for fold in range(self._folds.count)
        ]
        errors, weights = (np.array([fold[key] for fold in folds]) for key in ("errors", "weight"))
        if (spread := self._problem.settings.spread) is not None:
            spread.note(lams, np.arange(errors.shape[2]), errors, weights)
        if self._problem.objective.has_l1 and self._problem.settings.held_out is not None:
            self._problem.settings.held_out[:] = zip(errors, weights, strict=True)
        return np.asarray(errors.sum(axis=0) / weights.sum())

    def choose(self) -> Choice:
        problem = self._problem
        if self._rule.lams is None:
            lams = validation_grid(hessian_diagonal(problem), problem.objective.penalty)
        else:
            lams = np.array(self._rule.lams)
        return minimise(self._rule, lams, self.scores(lams))

    def scores(self, lams: Array) -> Array:
        tail = len(TAIL) if self._rule.lams is None else 0
        scores = np.full((len(lams), self._problem.b.width), np.inf)
        scores[tail:] = self._pooled(lams[tail:], "fold")
        report_failures(lams[tail:], scores[tail:])
        # The least values are the slowest to solve for, and seldom the best.
        for part in np.array_split(np.arange(tail), _TAIL_PARTS)[::-1] if tail else ():
            judged = scores if self._rule.per_target else scores.sum(axis=1, keepdims=True)
            if not (judged[part[-1] + 1] < _OVERFITTED * judged.min(axis=0)).any():
                break
            try:
                scores[part] = self._pooled(lams[part], f"tail {part[0]}, fold")
            except MemoryBudgetError:  # a smaller lam needs a larger sketch
                break
        return scores


def report_failures(lams: Array, scores: Array) -> None:
    failed = np.isinf(scores).any(axis=1)
    if failed.all():
        raise InputError(
            "Cross-validation has nothing to compare: for each lam, a fold did not converge. "
            "Check that no fold holds all rows of a class, or give larger lams."
        )
    if failed.any():
        left_out = lams[failed].tolist()
        warn_unconverged(f"Cross-validation left out lam = {left_out}: a fold did not converge.")
