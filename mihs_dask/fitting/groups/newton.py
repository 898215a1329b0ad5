"""Newton's method in all groups of a batch at once. Each step takes one pass for all of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.fitting.groups.least_squares import GroupFits, Values, penalty_rows, voided
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.protocol import EPS, Array, ratio
from mihs_dask.linalg.small_systems import Systems, products, squares
from mihs_dask.linalg.triangles import Triangles
from mihs_dask.passes.groups.likelihood import GroupPredictors, NewtonSums, ResidualTriangles
from mihs_dask.passes.groups.tiles import GroupBatch
from mihs_dask.solvers.marks import Outcome

_MOST_STEPS = 60
_SHORT = 1e-3  # a change of eta so small that Newton's step is right, whatever the deviance says
_SETTLED = 1e-6  # one from which a step that does not shrink is rounding noise
_ESCAPE, _ESCAPING = 0.1, 1e-7  # a long step, and the share of it by which no row gets worse


class GroupNewton:
    def __init__(
        self, problem: Problem, batch: GroupBatch, rows: Triangles, fold: Callable[..., Any]
    ) -> None:
        """``rows`` are the triangles of the data as it is."""
        self._problem, self._batch, self._fold = problem, batch, fold
        objective, count, d = problem.objective, len(rows), rows.columns
        self._L, self._lam = penalty_rows(objective, rows), float(objective.lam[0])
        self._fits = GroupFits(objective)
        self._shift = rows.shift[:, :d] * objective.intercept
        self._active = rows.weight > 0
        self._outcome = np.where(self._active, Outcome.UNCONVERGED, Outcome.NO_ROWS)
        self._values, self._steps = np.zeros((2, count, d + 1))
        self._error = np.full(count, np.inf)
        self._deviance, self._dof, self._rank = np.zeros((3, count))
        self._identified = np.zeros((count, d + 1), bool)

    def _predictors(self, values: Array | None, active: Array) -> GroupPredictors:
        return GroupPredictors(self._problem.objective.family, self._shift, values, active)

    def _sums(self, values: Array | None, steps: Array | None) -> NewtonSums:
        make = partial(NewtonSums, self._batch, self._predictors(values, self._active), steps)
        found: NewtonSums = self._fold(make, label="Hessians")
        return found

    def _minimum(self, triangles: Triangles, which: Array) -> Array:
        """Of the quadratic model in these groups, with the constant last."""
        own = triangles.take(which)
        found = self._fits.of(own, self._L[which])
        self._dof[which], self._rank[which] = found["dof"][:, 0], found["rank"][:, 0]
        self._identified[which] = found["identified"][:, :, 0]
        return np.column_stack([found["x"][:, :, 0], found["intercept"]])

    def _penalty(self, values: Array) -> Array:
        return self._lam * squares(products(self._L, values[:, :-1]), 1)

    def solve(self) -> Values:
        start, which = self._sums(None, None).triangles, np.flatnonzero(self._active)
        if len(which):
            self._values[which] = self._minimum(start, which)
        plainest = np.zeros_like(self._values)  # the first step is judged against the constant
        if self._problem.objective.intercept:
            plainest[:, -1] = Systems.of(start, True).intercept(plainest[:, :-1], 0)
        self._steps = self._values - plainest
        for iteration in range(self._problem.settings.max_iter or _MOST_STEPS):
            if not self._active.any():
                break
            self._iterate(self._sums(self._values, self._steps), is_first=not iteration)
        return self._result()

    def _iterate(self, found: NewtonSums, is_first: bool) -> None:
        values, steps = self._values, self._steps
        rise = found.rise + self._penalty(values) - self._penalty(values - steps)
        worse = self._active & ~(rise <= 0) & ~(found.moved < _SHORT)
        escapes = (found.moved > _ESCAPE) & (found.against <= _ESCAPING * found.moved)
        escapes &= self._penalty(steps) <= (_ESCAPING * found.moved) ** 2
        self._end(self._active & escapes & ~worse, Outcome.SEPARATED)
        kept = 0.0 if is_first else np.minimum(0.5, 10 / found.moved[worse, None])
        values[worse] -= (1 - kept) * steps[worse]
        steps[worse] *= kept
        which = np.flatnonzero(self._active & ~worse)
        if not len(which):
            return
        self._deviance[which] = found.deviance[which]
        minimum = self._minimum(found.triangles, which)
        steps[which], values[which] = minimum - values[which], minimum
        size = np.maximum(
            ratio(np.sqrt(squares(steps[which, :-1], 1)), np.sqrt(squares(minimum[:, :-1], 1))),
            np.abs(steps[which, -1]) / np.maximum(1, np.abs(minimum[:, -1])),
        )
        change = np.abs(products(found.triangles.factor[which, :, 1:-1], steps[which, :-1]))
        is_noise = change.max(axis=1) < 100 * EPS * np.sqrt(found.triangles.weight[which])
        stalls = (found.moved[which] < _SETTLED) & (size > self._error[which] / 2) & (not is_first)
        size = np.where(is_noise & stalls, 0.0, size)  # x is zero, and has no relative error
        self._error[which] = size
        self._end(which[(size <= self._problem.settings.tol) | stalls], Outcome.FITTED)

    def _end(self, which: Array, outcome: Outcome) -> None:
        self._outcome[which], self._active[which] = outcome, False

    def _result(self) -> Values:
        x = self._values[:, :-1]
        values = {
            "x": x,
            "intercept": self._values[:, -1] - (self._shift * x).sum(axis=1),
            "lam": np.full(len(x), self._lam),
            "rss": np.maximum(self._deviance, 0.0),
            "error": np.maximum(self._error, EPS),
            "dof": self._dof,
            "rank": self._rank.astype(int),
            "identified": self._identified,
            "at_limit": np.zeros(len(x), bool),
            "outcome": self._outcome.astype(np.int8),
        }
        # The steps saw shifted columns, whose constant is not the intercept.
        self._identified[:, -1] &= (self._identified[:, :-1] | (self._shift == 0)).all(axis=1)
        return voided({name: array[..., None] for name, array in values.items()})

    def residual_rows(self) -> tuple[GroupPredictors, Triangles, Array]:
        """The least squares problem at the solution, whose errors are the fit's, and its ``L``.

        As in statsmodels, classical errors take the expected information.
        """
        is_fitted = self._outcome == Outcome.FITTED
        values = np.where(is_fitted[:, None], self._values, 0.0)
        predictors = self._predictors(values, is_fitted)
        predictors = replace(predictors, expected=not self._problem.is_robust)
        found = self._fold(partial(ResidualTriangles, self._batch, predictors), label="information")
        return predictors, found.triangles, self._L
