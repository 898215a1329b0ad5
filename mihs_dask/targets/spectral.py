"""Many targets, and cross-validation: factor ``A`` once, then choose and solve batch by batch."""

import contextlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.accumulators.gaps import IncompleteRows, without_rows
from mihs_dask.hessian.model import Unresolved
from mihs_dask.inference.statistics import MOST_COVARIANCE_ENTRIES
from mihs_dask.planning.problem import Problem, Solver
from mihs_dask.protocol import Array
from mihs_dask.regularization.rules import LOO, Validation
from mihs_dask.results.plan import Plan, Step
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.solvers.solution import Collected, Solution
from mihs_dask.targets import scores
from mihs_dask.targets.batches import Batches
from mihs_dask.targets.hessian import Hessian
from mihs_dask.targets.solutions import Batch

_VECTORS, _VECTORS_A_FOLD, _SQUARES_A_FOLD = 14, 6, 4
_MANY_TARGETS = 64
MOST_COMPACT_ORDER = 1000  # beyond it, sparse or coded rows are quicker to solve for each fold
_KEPT_CURVES = 100  # of a rule that scores hundreds of values


@dataclass
class Choice:
    lam: Array
    at_limit: Array
    curve: Array  # (lam or score, grid point, target)

    @classmethod
    def of(cls, rule: Any, lams: Array, found: Array) -> "Choice":
        shared = not getattr(rule, "per_target", True)
        chosen = scores.choose(rule, lams, found.sum(axis=1, keepdims=True) if shared else found)
        lam, at_limit = (np.broadcast_to(part, found.shape[1]).copy() for part in chosen)
        return cls(lam, at_limit, np.stack([np.broadcast_to(lams[:, None], found.shape), found]))


def has_many_targets(problem: Problem) -> bool:
    """From so many a spectrum pays."""
    return problem.b.width >= max(
        _MANY_TARGETS, min(problem.A.shape[0] or np.inf, problem.A.width) / 4
    )


class Spectral(Solver):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        resources = problem.dataset.executor.resources
        count = problem.folds.count if problem.folds else 0
        squares = count * (_SQUARES_A_FOLD + resources.threads / resources.processes)
        self._batches = Batches(problem, _VECTORS + _VECTORS_A_FOLD * count, squares)
        self._k = problem.b.width

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.is_plain and Spectral.pays(problem)

    @staticmethod
    def pays(problem: Problem) -> bool:
        """Whether factoring ``A`` once is the best way to all targets and values of ``lam``."""
        if problem.is_wide:
            return False
        if isinstance(problem.objective.rule, LOO) or has_many_targets(problem):
            return True
        refits_quickly = problem.A.profile.is_compact and problem.A.width > MOST_COMPACT_ORDER
        return problem.folds is not None and not refits_quickly

    @property
    def plan(self) -> Plan:
        return self._batches.plan

    @property
    def step(self) -> Step:
        """Of `choose`."""
        passes = self.plan.passes + isinstance(self.problem.objective.rule, LOO)
        return self.problem.step("choose lam", passes, self.plan.memory)

    def _factor(self, stack: contextlib.ExitStack) -> None:
        problem, dataset, batches = self.problem, self.problem.dataset, self._batches
        self._single = len(batches.spans) == 1
        if problem.objective.missing == "drop" and not self._single:
            found = batches.each(lambda part, _: part.fold(IncompleteRows).keys)
            keys = np.unique(np.concatenate(found))
            stack.enter_context(dataset.transformed(partial(without_rows, keys)))
        first = problem if self._single else problem.of_targets(np.arange(1))
        self._hessian = Hessian(problem, first.dataset, first.spec, self.plan.summary == "gram")
        batches.plan = replace(self.plan, summary=self._hessian.summary.request.kind)
        self._only = Batch(dataset, self._hessian, self._hessian.crosses) if self._single else None

    def _batch(self, dataset: Dataset) -> Batch:
        return self._only or Batch(dataset, self._hessian, None)

    def _choose_for_all(self) -> Choice:
        rule = self.problem.objective.rule
        lams, kept = scores.grid(rule, self._hessian.pencil), isinstance(rule, Validation)

        def score(dataset: Dataset, targets: Array) -> Array:
            found = scores.scores(self._batch(dataset), rule, lams, targets)
            return found if kept else found.sum(axis=1, keepdims=True)

        found = np.hstack(self._batches.each(score))
        choice = Choice.of(rule, lams, found if kept else found.sum(axis=1, keepdims=True))
        return replace(
            choice, lam=np.resize(choice.lam, self._k), at_limit=np.resize(choice.at_limit, self._k)
        )

    def choose(self) -> Choice:
        with contextlib.ExitStack() as stack:
            self._factor(stack)
            return self._choose_for_all()

    def solve(self) -> Solution:
        objective, settings, d = self.problem.objective, self.problem.settings, self.problem.A.width
        rule, collected = objective.rule, Collected(self._k)
        curves: dict[int, Array] = {}

        def solve(dataset: Dataset, targets: Array) -> None:
            batch = self._batch(dataset)
            if rule is None or shared is not None:
                lam = (objective.lam if shared is None else shared.lam)[targets]
            else:
                lams = scores.grid(rule, self._hessian.pencil)
                choice = Choice.of(rule, lams, scores.scores(batch, rule, lams, targets))
                lam, whole = choice.lam, isinstance(rule, Validation)
                collected.put(targets, {"at_limit": choice.at_limit})
                if whole:
                    collected.put(targets, {"curve": choice.curve})
                elif targets[0] == 0:
                    curves[0] = choice.curve[:, ::6, :_KEPT_CURVES].copy()
            found = batch.solve(lam)
            if settings.stats:
                found |= batch.statistics(found, d * d * self._k <= MOST_COVARIANCE_ENTRIES)
            collected.put(targets, found)

        with contextlib.ExitStack() as stack:
            self._factor(stack)
            if not self._hessian.pencil_solves:
                raise Unresolved("the penalty needs a factor for each lam")
            shared = None if rule is None or rule.per_target else self._choose_for_all()
            self._batches.each(solve)
        hessian = self._hessian
        solution = collected.solution(
            settings.tol,
            rank=hessian.model.rank,
            column_sizes=hessian.summary.scale,
            n_rows=hessian.counts.rows,
            n_dropped=hessian.counts.dropped,
        )
        solution.curve = curves.get(0, solution.curve)
        if shared is not None:
            solution.at_limit, solution.curve = shared.at_limit, shared.curve
        return solution
