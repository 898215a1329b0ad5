"""Choosing ``lam`` by passes of its own, where the solver of the last solve cannot."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.errors import InputError, MemoryBudgetError
from mihs_dask.fitting.l1.by_refitting import PathsByRefitting
from mihs_dask.fitting.l1.on_summaries import PathsOnSummaries
from mihs_dask.fitting.planning.planner import Planner
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.fitting.planning.variances import hessian_diagonal
from mihs_dask.fitting.refitting import Refitting
from mihs_dask.fitting.targets import wide
from mihs_dask.fitting.targets.batches import Batches
from mihs_dask.fitting.targets.hessian import TooFewFolds
from mihs_dask.fitting.targets.spectral import MOST_COMPACT_ORDER, Spectral
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.gaps import Patterns
from mihs_dask.results.plan import Step
from mihs_dask.solvers.abilities import DRIVEN, Feature
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.regularization.grids import rule_grid, validation_grid
from mihs_dask.solvers.regularization.minimum import Choice, minimise, trimmed
from mihs_dask.solvers.regularization.rules import Rule, Validation

LOO_ABILITIES = (DRIVEN | Feature.PENALTY) & ~Feature.OPERATOR  # a leverage needs its row
SolverOf = Callable[[Problem], Solver]


class Chooser(Protocol):
    @property
    def step(self) -> Step:
        """Of `choose`."""

    def choose(self) -> Choice: ...


class Scorer(Chooser, Protocol):
    def scores(self, lams: Array) -> Array:
        """A row for each ``lam``; a column for each target, or their sum for a shared `Rule`."""


def choose(problem: Problem, chooser: Chooser) -> Choice:
    assert problem.objective.rule is not None

    def stored() -> dict[str, Array]:
        choice = chooser.choose()
        found = {"lam": choice.lam, "at_limit": choice.at_limit, "curve": choice.curve}
        return found if choice.path is None else found | {"path": choice.path}

    found, k = problem.stage("choice", stored), problem.b.width
    path, unknown = found.get("path"), np.full(k, np.nan)
    curve = trimmed(problem.objective.rule, found["curve"]) if path is None else found["curve"]
    return Choice(found["lam"], unknown, found["at_limit"], np.zeros(k, bool), curve, path)


def chooser_for(problem: Problem, solver_of: SolverOf) -> Chooser:
    if problem.objective.missing == "per-target":
        return _AcrossGaps(problem, solver_of)
    if not problem.objective.has_l1:
        return _scorer_for(problem, solver_of)
    if PathsOnSummaries.suits(problem):
        with contextlib.suppress(MemoryBudgetError):
            return PathsOnSummaries(problem)
    return PathsByRefitting(problem, solver_of)


def _scorer_for(problem: Problem, solver_of: SolverOf) -> Scorer:
    A, objective = problem.A, problem.objective
    alone = problem.inner().using(method=None, stats=False, precise=False, cov="classical")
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
    return Refitting(problem, solver_of)


class _ByKernel:
    """For a wide ``A``: on a square matrix with the same inner products of rows."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        n = problem.A.shape[0]
        zeros = np.broadcast_to(0.0, (n, n))  # a plan needs only the size
        square = Spectral(wide.with_rows(problem, zeros), problem).step
        one = problem.of_targets(np.arange(1)).using(method=Direct())
        kernel = Planner(one).first().plan
        memory = max(kernel.memory, square.memory + n * n * problem.spec.dtype.itemsize)
        self.step = problem.step("choose lam", 1 + problem.spec.drop + square.passes, memory)

    def scores(self, lams: Array) -> Array:
        return Spectral(wide.by_kernel(self._problem)).scores(lams)

    def choose(self) -> Choice:
        return Spectral(wide.by_kernel(self._problem), self._problem).choose()


class _AcrossGaps:
    """One ``lam`` for targets with gaps: the least sum of their scores, each on its own rows."""

    def __init__(self, problem: Problem, solver_of: SolverOf) -> None:
        assert problem.objective.rule is not None
        self._problem = problem
        self._rule = problem.objective.rule
        self._solver_of = solver_of
        self._batches = Batches(problem, 0, 0, factors=False)
        self._is_rule = isinstance(self._rule, Rule)

    @property
    def step(self) -> Step:
        first = self._pattern(np.arange(1))
        try:
            step = _scorer_for(first, self._solver_of).step
        except MemoryBudgetError:
            if not self._is_rule:
                raise
            step = self._solver_of(first).plan.steps[0]  # without gaps, a sketch will do
        memory = max(step.memory, self._batches.plan.memory)
        return self._problem.step("choose lam, for each pattern of gaps", 1 + step.passes, memory)

    def _pattern(self, targets: Array) -> Problem:
        pattern = self._problem.of_targets(targets).minimising(missing="drop")
        return pattern.using(stats=False, precise=False)

    def _groups(self) -> list[Array]:
        """The targets of each pattern that has rows, the one with the most rows first."""

        def marks_of(part: Dataset, targets: Array) -> Array:
            make = partial(Patterns, len(targets), self._problem.spec.dtype)
            return np.delete(part.fold(make, label="gaps").marks, 1, axis=0)  # weights round

        marks = np.hstack(self._batches.each(marks_of))
        patterns, group = np.unique(marks, axis=1, return_inverse=True)
        if not patterns[0].any():
            raise InputError("Nothing is left to fit: no target is present in any complete row.")
        return [np.flatnonzero(group == i) for i in np.flatnonzero(patterns[0])[::-1]]

    def _scores(self, targets: Array, lams: Array) -> dict[str, Array]:
        """NaN where the targets have too few rows to score any ``lam``."""
        try:
            scores = _scorer_for(self._pattern(targets), self._solver_of).scores(lams)
        except TooFewFolds:
            scores = np.full((len(lams), 1), np.nan)
        except MemoryBudgetError as error:
            if not self._is_rule:
                raise
            raise MemoryBudgetError(
                "One GCV for targets with different gaps needs the spectrum of A, which does not "
                "fit the budget. Raise memory, or use GCV() or CV(per_target=False)."
            ) from error
        return {"scores": np.where(np.isfinite(scores).any(axis=0), scores, np.nan)}

    def choose(self) -> Choice:
        problem, k = self._problem, self._problem.b.width
        groups = self._groups()
        if self._is_rule and len(groups) == 1:
            return self._as_without_gaps(groups[0])
        lams = self._grid(self._pattern(groups[0]))
        scores = np.zeros((len(lams), 1)) if self._is_rule else np.full((len(lams), k), np.nan)
        for targets in groups:
            found = problem.stage(f"scores {targets[0]}", partial(self._scores, targets, lams))
            if self._is_rule:
                scores += np.nan_to_num(found["scores"], posinf=np.inf)
            else:
                scores[:, targets] = found["scores"]
        if np.isnan(scores).all():
            raise InputError("Cross-validation needs a target with rows in at least two folds.")
        return minimise(self._rule, lams, scores).repeated(k)

    def _grid(self, fullest: Problem) -> Array:
        if isinstance(self._rule, Validation) and self._rule.lams is not None:
            return np.array(self._rule.lams)
        lams = validation_grid(hessian_diagonal(fullest), fullest.objective.penalty)
        return rule_grid(lams[1], lams[-1]) if self._is_rule else lams

    def _as_without_gaps(self, targets: Array) -> Choice:
        found = self._solver_of(self._pattern(targets)).solve()
        if not found.status.converged or found.at_limit is None or found.curve is None:
            raise InputError(f"GCV found no lam for all targets. {found.status.value}")
        choice = Choice(found.lam, found.dof, found.at_limit, np.zeros(1, bool), found.curve)
        return choice.repeated(self._problem.b.width)
