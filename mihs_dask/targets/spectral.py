"""Many targets, and cross-validation: factor ``A`` once, then choose and solve batch by batch."""

import contextlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.accumulators.folds import Folds
from mihs_dask.accumulators.gaps import IncompleteRows, without_rows
from mihs_dask.hessian.model import Unresolved
from mihs_dask.inference.statistics import MOST_COVARIANCE_ENTRIES
from mihs_dask.planning.options import Options
from mihs_dask.planning.plan import Plan
from mihs_dask.protocol import Array
from mihs_dask.regularization.rules import Validation
from mihs_dask.report import Answer
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.solvers.base import Status
from mihs_dask.targets import scores
from mihs_dask.targets.batches import Batches, Collected
from mihs_dask.targets.hessian import Hessian
from mihs_dask.targets.solutions import Batch

_VECTORS, _VECTORS_A_FOLD, _SQUARES_A_FOLD = 14, 6, 4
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


def answer_of(collected: Collected, tol: float) -> Answer:
    found = collected.arrays
    x, intercept, lam, rss, error = (
        found.pop(n) for n in ("x", "intercept", "lam", "rss", "error")
    )
    error = np.nan_to_num(error, posinf=np.inf)  # a target without rows has none
    status = Status.CONVERGED if error.max() <= tol else Status.ROUNDING_LIMIT
    answer = Answer(x, intercept, lam, rss, error, status, found)
    answer.at_limit, answer.curve = found.pop("at_limit", None), found.pop("curve", None)
    answer.target_sizes = found.pop("size", 0.0)
    return answer


class Spectral:
    def __init__(self, dataset: Dataset, options: Options, folds: Folds | None) -> None:
        """It plans, and reads at most the first rows."""
        self._dataset, self._options, self._folds = dataset, options, folds
        count, threads = folds.count if folds else 0, dataset.executor.resources.threads
        squares = count * (_SQUARES_A_FOLD + threads / dataset.executor.resources.processes)
        self._batches = Batches(dataset, options, _VECTORS + _VECTORS_A_FOLD * count, squares)
        self._k = dataset.sources["b"].width

    @property
    def plan(self) -> Plan:
        return self._batches.plan

    def _factor(self, stack: contextlib.ExitStack) -> None:
        dataset, batches, options = self._dataset, self._batches, self._options
        self._single = len(batches.spans) == 1
        if options.missing == "drop" and not self._single:
            found = batches.each(lambda part, _: part.fold(IncompleteRows).keys)
            keys = np.unique(np.concatenate(found))
            stack.enter_context(dataset.transformed(partial(without_rows, keys)))
        first = dataset if self._single else batches.of(np.arange(1))
        try_gram = self.plan.summary == "gram"
        self._hessian = Hessian(first, options, options.spec(first), self._folds, try_gram)
        dataset.passes += 0 if self._single else first.passes
        batches.plan = replace(self.plan, summary=self._hessian.summary.request.kind)
        self._only = Batch(dataset, self._hessian, self._hessian.crosses) if self._single else None

    def _batch(self, dataset: Dataset) -> Batch:
        return self._only or Batch(dataset, self._hessian, None)

    def _choose_for_all(self) -> Choice:
        rule = self._options.rule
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

    def solve(self) -> Answer:
        options, rule, collected = self._options, self._options.rule, Collected(self._k)
        d = self._dataset.sources["A"].width
        curves: dict[int, Array] = {}

        def solve(dataset: Dataset, targets: Array) -> None:
            batch = self._batch(dataset)
            if rule is None or shared is not None:
                lam = (options.lam if shared is None else shared.lam)[targets]
            else:
                lams = scores.grid(rule, self._hessian.pencil)
                choice = Choice.of(rule, lams, scores.scores(batch, rule, lams, targets))
                lam, whole = choice.lam, isinstance(rule, Validation)
                collected.put(
                    targets, {"at_limit": choice.at_limit, "curve": choice.curve if whole else None}
                )
                if not whole and targets[0] == 0:
                    curves[0] = choice.curve[:, ::6, :_KEPT_CURVES].copy()
            found = batch.solve(lam)
            if options.stats:
                found |= batch.statistics(found, d * d * self._k <= MOST_COVARIANCE_ENTRIES)
            collected.put(targets, found)

        with contextlib.ExitStack() as stack:
            self._factor(stack)
            if not self._hessian.pencil_solves:
                raise Unresolved("the penalty needs a factor for each lam")
            shared = None if getattr(rule, "per_target", True) else self._choose_for_all()
            self._batches.each(solve)
        answer, hessian = answer_of(collected, options.tol), self._hessian
        answer.curve = curves.get(0, answer.curve)
        if shared is not None:
            answer.at_limit, answer.curve = shared.at_limit, shared.curve
        answer.rank, answer.sizes = hessian.model.rank, hessian.summary.scale
        answer.rows = hessian.counts.rows, hessian.counts.dropped
        return answer
