"""Least squares: one pass sums up each fold, and all the paths are then the client's work."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from mihs_dask.errors import MemoryBudgetError
from mihs_dask.fitting.l1.by_refitting import no_path
from mihs_dask.fitting.planning.planner import Planner
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.fitting.targets.hessian import merged, splits
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.protocol import Array, HessianSummary, Request, dot, norms
from mihs_dask.passes.accumulators.first_pass import FirstPass, RowCounts
from mihs_dask.passes.accumulators.folds import ByFold
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.passes.forms.summarise import summary_bytes
from mihs_dask.results.plan import Plan, Step
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.l1.active_set import ActiveSet
from mihs_dask.solvers.l1.least_squares import Lasso, anchor_in
from mihs_dask.solvers.regularization.grids import PATH_POINTS, path_grid
from mihs_dask.solvers.regularization.minimum import Choice, minimise
from mihs_dask.solvers.regularization.rules import CV
from mihs_dask.solvers.solution import Solution
from mihs_dask.solvers.start import compressed_point

_MOST_SPARSE_ORDER = 4000  # beyond it, sparse or wide data is quicker on working sets
_SPARE_SUMMARIES, _PATH_COPIES = 4, 4
_MOST_PATH_ERROR = 1e-6  # from a Gram matrix, relative to the longest x
_LEAST_ERROR = 1e-9  # of its terms: a smaller held-out error cancels in a Gram matrix
_REASON = "One pass sums up each fold, and the paths need no other."

Result = TypeVar("Result")


class PathsOnSummaries(Solver):
    """It is also a `Chooser`. Making it raises a `MemoryBudgetError` if the folds do not fit."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        rule = problem.objective.rule
        assert isinstance(rule, CV) and problem.folds is not None
        self._rule, self._folds, self._net = rule, problem.folds, problem.elastic_net()
        self._spec = replace(problem.spec, eliminated=range(0))
        planner = Planner(problem.with_lam(1.0).using(method=problem.settings.method or Direct()))
        self._block_limit, self._decision = planner.block_limit, planner.first()
        plan, (d, k) = self._decision.plan, (problem.A.width, problem.b.width)
        copies = self._folds.count * (plan.threads / plan.processes + 1) + _SPARE_SUMMARIES
        paths = _PATH_COPIES * 8 * d * k * len(rule.lams or range(3 * PATH_POINTS))
        self._memory = plan.memory + copies * summary_bytes(Request("qr"), self._spec) + paths
        if self._memory > planner.room:
            raise MemoryBudgetError("The summaries of the folds do not fit the budget.")
        self._kind = plan.summary

    @staticmethod
    def suits(problem: Problem) -> bool:
        objective, A = problem.objective, problem.A
        if not (objective.has_l1 and objective.is_gaussian and problem.folds is not None):
            return False
        is_tall = not (A.profile.is_compact or (A.shape[0] or np.inf) < A.width)
        pays = is_tall or A.width <= _MOST_SPARSE_ORDER
        return pays and A.profile.has_rows and isinstance(problem.settings.method, Direct | None)

    @property
    def step(self) -> Step:
        return self.problem.step("choose lam", 1, self._memory)

    @property
    def plan(self) -> Plan:
        plan = self._decision.plan
        plan = replace(plan, summary=self._kind, reasons=(*plan.reasons, _REASON))
        return plan._of_steps([self.problem.step("choose lam, and solve", 1, self._memory)])

    def choose(self) -> Choice:
        return self._on_enough_digits(self._choice)

    def solve(self) -> Solution:
        return self._on_enough_digits(self._solution)

    def _on_enough_digits(self, work: Callable[[list[FirstPass]], Result]) -> Result:
        while True:
            try:
                return work(self._fold())
            except Unresolved as failure:
                if self._kind == "qr":
                    raise no_path(failure) from None
                self._kind = "qr"

    def _fold(self) -> list[FirstPass]:
        dataset, request = self.problem.dataset, Request(self._kind)
        dataset.arrange(0, self._block_limit)
        self._decision.apply(dataset)
        make = partial(ByFold, partial(FirstPass, self._spec, request), self._folds)
        size = self._folds.count * summary_bytes(request, self._spec)
        return list(dataset.fold(make, label="folds", result_bytes=size).parts)

    def _solution(self, parts: list[FirstPass]) -> Solution:
        problem, chosen = self.problem, self._choice(parts)
        rows = RowProblem(problem.dataset, self._spec, None, None)
        summary, settings = rows.adopt(merged(parts)), problem.settings
        lasso = Lasso(rows, summary, self._net, settings.tol, settings.max_iter)
        found = lasso.solve(chosen.lam, chosen.on_the_path(), problem.history.record)
        return replace(
            found,
            intercept=rows.row_counts.centre.intercept(found.x),
            at_limit=chosen.at_limit,
            curve=chosen.curve,
            path=chosen.path,
            n_rows=rows.row_counts.rows,
            n_dropped=rows.row_counts.dropped,
            column_sizes=summary.scale,
            target_sizes=summary.target_scale,
        )

    def _choice(self, parts: list[FirstPass]) -> Choice:
        summary, counts = merged(parts).finish()
        lams = np.array(self._rule.lams or path_grid(self._largest_lams(summary), PATH_POINTS))
        errors, weights = [], []
        for (rest, trained), (own, held_out) in splits(parts):
            x = self._path(rest, lams * trained.weight / counts.weight)
            errors.append([_squares(own, held_out, trained, each) for each in x.swapaxes(0, 1)])
            weights.append(held_out.weight)
        settings, targets = self.problem.settings, np.arange(self._spec.targets)
        if settings.spread is not None:
            settings.spread.note(lams, targets, np.array(errors), np.array(weights))
        if settings.held_out is not None:
            settings.held_out[:] = zip(errors, weights, strict=True)
        scores = np.sum(errors, axis=0) / counts.weight
        choice = minimise(replace(self._rule, lams=lams), lams, scores)
        return replace(choice, path=self._path(summary, lams))

    def _largest_lams(self, summary: HessianSummary) -> Array:
        active_set, zero = ActiveSet(summary), np.zeros(self._spec.columns)
        anchors = (anchor_in(summary, j) for j in range(self._spec.targets))
        terms = self._net.least_fit()
        x = np.column_stack([active_set.minimise(anchor, terms, zero).x for anchor in anchors])
        if summary.start is None:
            gradient = compressed_point(summary, x).gradient
        else:
            gradient = summary.start.gradient - summary.matrix @ x
        return np.array(
            [self._net.largest_lam(*pair) for pair in zip(x.T, gradient.T, strict=True)]
        )

    def _path(self, summary: HessianSummary, lams: Array) -> Array:
        """(column, lam, target)"""
        d, k = self._spec.columns, self._spec.targets
        active_set, path = ActiveSet(summary), np.zeros((d, len(lams), k))
        for j in range(k):
            anchor, x = anchor_in(summary, j), np.zeros(d)
            for i in np.argsort(-lams):
                found = active_set.minimise(anchor, self._net.at(lams[i]), x)
                x = path[:, i, j] = found.x
            # The least lam has the most columns in use, and so the worst condition.
            most = _MOST_PATH_ERROR * norms(path[:, :, j]).max()
            if anchor.side is None and x.any() and found.judge().error > most:
                raise Unresolved("the Gram matrix is too ill-conditioned for this path")
        return path


def _squares(own: HessianSummary, held_out: RowCounts, trained: RowCounts, x: Array) -> Array:
    """Of a fold's residuals: about their own mean, and what that mean adds."""
    ours, theirs = held_out.centre, trained.centre
    of_b = (ours.shift_b - theirs.shift_b) + (ours.offset_b - theirs.offset_b)
    of_a = (ours.shift_a - theirs.shift_a) + (ours.offset_a - theirs.offset_a)
    of_mean = held_out.weight * (of_b - of_a @ x) ** 2
    if own.start is None:
        return np.asarray(compressed_point(own, x).rss + of_mean)
    squares = own.start.rss - dot(x, 2 * own.start.gradient - own.matrix @ x) + of_mean
    if (squares < _LEAST_ERROR * (own.start.rss + norms(own.scale[:, None] * x) ** 2)).any():
        raise Unresolved("the held-out errors cancel in a Gram matrix")
    return np.asarray(squares)
