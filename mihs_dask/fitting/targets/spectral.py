"""Many targets, and cross-validation: factor ``A`` once, then choose and solve batch by batch."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.fitting.planning.variances import hessian_diagonal
from mihs_dask.fitting.targets import scores
from mihs_dask.fitting.targets.batches import Batches
from mihs_dask.fitting.targets.hessian import Hessian
from mihs_dask.fitting.targets.solutions import Batch
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.gaps import IncompleteRows, without_rows
from mihs_dask.results.plan import Plan, Step
from mihs_dask.solvers.regularization.grids import POINTS_A_DECADE, rule_grid, validation_grid
from mihs_dask.solvers.regularization.minimum import Choice, minimise, trimmed
from mihs_dask.solvers.regularization.rules import CV, LOO, Rule, Validation
from mihs_dask.solvers.solution import Collected, Solution

_VECTORS, _VECTORS_A_FOLD, _SQUARES_A_FOLD = 14, 6, 4
_MANY_TARGETS = 64
MOST_COMPACT_ORDER = 1000  # beyond it, sparse or coded rows are quicker to solve for each fold
_KEPT_CURVES = 100  # of a rule that scores hundreds of values


def has_many_targets(problem: Problem) -> bool:
    """From so many a spectrum pays."""
    return problem.b.width >= max(
        _MANY_TARGETS, min(problem.A.shape[0] or np.inf, problem.A.width) / 4
    )


def _repeats_the_constant(problem: Problem) -> bool:
    """The indicators of all levels of a category add up to a constant."""
    encoding = problem.A.decoder
    whole = sum(not has_reference for _, has_reference in encoding.indicators()) if encoding else 0
    return whole + problem.objective.intercept > 1


def _thinned(curve: Array) -> Array:
    return curve[:, :: POINTS_A_DECADE // 4, :_KEPT_CURVES].copy()


class Spectral(Solver):
    def __init__(self, problem: Problem, original: Problem | None = None) -> None:
        """``original`` is the wide problem that this one stands in for."""
        super().__init__(problem)
        self._original = original
        resources = problem.dataset.executor.resources
        count = problem.folds.count if problem.folds else 0
        squares = count * (_SQUARES_A_FOLD + resources.threads / resources.processes)
        self._batches = Batches(problem, _VECTORS + _VECTORS_A_FOLD * count, squares)
        self._k = problem.b.width

    @staticmethod
    def suits(problem: Problem) -> bool:
        rows, columns = problem.A.shape[0] or np.inf, problem.A.width
        singular = rows < columns or _repeats_the_constant(problem)
        if singular and problem.objective.penalty is not None:
            return False  # it would factor A only to give way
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
        plan, objective = self._batches.plan, self.problem.objective
        rule, refinements = objective.rule, plan.passes - 1
        passes = self._scoring_passes() + max(refinements, objective.penalty is not None)
        if rule is not None and not rule.per_target and len(self._batches.spans) > 1:
            passes += 1  # each batch is read again, once all have been scored
        return replace(plan, passes=passes, seconds=plan.seconds * passes / plan.passes)

    @property
    def step(self) -> Step:
        """Of `choose`."""
        return self.problem.step("choose lam", self._scoring_passes(), self.plan.memory)

    def inference_steps(self) -> list[Step]:
        return self._batches.inference_steps()

    def _scoring_passes(self) -> int:
        objective = self.problem.objective
        rule = objective.rule
        several, by_gram = len(self._batches.spans) > 1, self._batches.plan.summary == "gram"
        needed = {
            "incomplete rows": several and objective.missing == "drop",
            "factor": True,
            "null vectors": by_gram and _repeats_the_constant(self.problem),
            "targets": several or not by_gram,
            "grid": self._original is not None and isinstance(rule, CV) and rule.lams is None,
            "leverages": isinstance(rule, LOO),
        }
        return sum(needed.values())

    @contextlib.contextmanager
    def _factored(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            self._factor(stack)
            yield

    def _factor(self, stack: contextlib.ExitStack) -> None:
        problem, dataset, batches = self.problem, self.problem.dataset, self._batches
        self._single = len(batches.spans) == 1
        if problem.objective.missing == "drop" and not self._single:
            found = batches.each(lambda part, _: part.fold(IncompleteRows, label="gaps").keys)
            keys = np.unique(np.concatenate(found))
            stack.enter_context(dataset.transformed(partial(without_rows, keys)))
        first = problem if self._single else problem.of_targets(np.arange(1))
        self._hessian = Hessian(problem, first.dataset, first.spec, batches.plan.summary == "gram")
        batches.plan = replace(batches.plan, summary=self._hessian.summary.request.kind)
        self._only = Batch(dataset, self._hessian, self._hessian.crosses) if self._single else None

    def _batch(self, dataset: Dataset) -> Batch:
        return self._only or Batch(dataset, self._hessian, None)

    def _grid(self, rule: Rule | Validation) -> Array:
        hessian = self._hessian
        if isinstance(rule, Rule):
            largest = hessian.pencil.eigenvalues.max(initial=0.0)
            return rule_grid(hessian.pencil.lowest_lam, largest or 1.0)
        if rule.lams is not None:
            return np.array(rule.lams)
        diagonal = hessian.diagonal if self._original is None else hessian_diagonal(self._original)
        return validation_grid(diagonal, self.problem.objective.penalty)

    def _scores(self, lams: Array) -> Array:
        """A `Rule` scores hundreds of values, so only the sum over the targets is kept."""
        rule = self.problem.objective.rule
        assert rule is not None

        def kept(found: Array) -> Array:
            return found.sum(axis=1, keepdims=True) if isinstance(rule, Rule) else found

        def score(dataset: Dataset, targets: Array) -> Array:
            return kept(scores.scores(self._batch(dataset), rule, lams, targets))

        return kept(np.hstack(self._batches.each(score)))

    def scores(self, lams: Array) -> Array:
        with self._factored():
            return self._scores(lams)

    def choose(self) -> Choice:
        rule = self.problem.objective.rule
        assert rule is not None
        with self._factored():
            lams = self._grid(rule)
            if isinstance(rule, Rule) and rule.per_target:
                return self._choice_for_each(rule, lams)
            return minimise(rule, lams, self._scores(lams)).repeated(self._k)

    def _choice_for_each(self, rule: Rule, lams: Array) -> Choice:
        def choose(dataset: Dataset, targets: Array) -> Choice:
            choice = minimise(rule, lams, scores.scores(self._batch(dataset), rule, lams, targets))
            return replace(choice, curve=_thinned(choice.curve))

        parts = self._batches.each(choose)
        lam = np.concatenate([part.lam for part in parts])
        at_limit = np.concatenate([part.at_limit for part in parts])
        return replace(parts[0].repeated(self._k), lam=lam, at_limit=at_limit)

    def solve(self) -> Solution:
        objective, settings = self.problem.objective, self.problem.settings
        rule, collected = objective.rule, Collected(self._k)
        curves: dict[int, Array] = {}

        def solve(dataset: Dataset, targets: Array) -> None:
            batch = self._batch(dataset)
            if rule is None or shared is not None:
                lam = (objective.lam if shared is None else shared.lam)[targets]
            else:
                choice = minimise(rule, lams, scores.scores(batch, rule, lams, targets))
                lam = choice.lam
                collected.put(targets, {"at_limit": choice.at_limit})
                if isinstance(rule, Validation):
                    collected.put(targets, {"curve": choice.curve})
                elif targets[0] == 0:
                    curves[0] = _thinned(choice.curve)
            found = batch.solution(lam)
            if settings.stats:
                found = batch.infer(found, self._batches.error_plan)
            collected.put(targets, found.per_target())

        with self._factored():
            if not self._hessian.pencil_solves:
                raise Unresolved("the penalty needs a factor for each lam")
            shared = None
            if rule is not None:
                lams = self._grid(rule)
                if not rule.per_target:
                    shared = minimise(rule, lams, self._scores(lams)).repeated(self._k)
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
        if rule is not None and solution.curve is not None:
            solution.curve = trimmed(rule, solution.curve)
        return solution
