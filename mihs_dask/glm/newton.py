"""Newton's method with exact gradients and a Hessian that may be sketched, sampled or old.

Pilanci and Wainwright, "Newton Sketch: A Linear-time Optimization Algorithm with Linear-Quadratic
Convergence". The objective is the deviance plus the penalty.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.accumulators.likelihood import (
    HessianRequest,
    Likelihood,
    Predictor,
    Start,
    Working,
    starting_rows,
)
from mihs_dask.forms.summarise import summary_bytes
from mihs_dask.glm.curvature import Curvature, Refreshing
from mihs_dask.glm.separation import escaping
from mihs_dask.hessian.model import Unresolved
from mihs_dask.matrices.kernels.threads import one_blas_thread
from mihs_dask.planning.planner import Decision, Planner
from mihs_dask.planning.problem import Problem
from mihs_dask.protocol import EPS, Array, dot, norms, ratio
from mihs_dask.solvers.abilities import ANY_ROWS, FAMILIES, GIVEN_LAM, Feature
from mihs_dask.solvers.solution import Solution, Status
from mihs_dask.solvers.start import compressed_point

_MOST_ITERATIONS, _MOST_TRIALS = 300, 60
# No row's curvature changes by more than the exponential of the change of its eta. So a model that
# has drifted less than this is right to a factor of 1.65, and its step estimates the error.
_MOST_DRIFT = 0.5
_SETTLED = 1e-2  # the most that the last step may have changed any eta
_ESCAPING, _NEARLY_ESCAPING = 1e-9, 1e-5  # `against` over `toward`
ABILITIES = ANY_ROWS | GIVEN_LAM | FAMILIES | Feature.CV | Feature.PENALTY | Feature.STATS


class Newton:
    """Each call of `minimise` starts where the last one ended."""

    def __init__(self, problem: Problem) -> None:
        self._dataset, self._settings = problem.dataset, problem.settings
        self._family, self._penalty = problem.objective.family, problem.objective.penalty
        self._dataset.reused = True
        self._planner = Planner(problem)
        self._form, self._lam = replace(problem.spec, targets=0), 0.0
        self._adopt(self._planner.first(), may_sample=problem.settings.method is None)
        self.escape: Array | None = None  # a direction, with the intercept last, without a minimum
        self.shift, self.values = (
            np.zeros(self._form.columns),
            np.zeros((self._form.columns + 1, 1)),
        )
        self.counts = np.zeros(3)  # as in `Start`
        self.sizes = np.zeros(0)  # of the columns, at the start's weights
        self._nulls = 0  # the dimension of the null space at the start
        self.curvature: Curvature
        self._here: Likelihood | None = None
        self._last: tuple[Likelihood, Array] | None = None  # the last step, and what it changed

    def _adopt(self, decision: Decision, may_sample: bool) -> None:
        self._decision, planner = decision, self._planner
        self._dataset.arrange(0, planner.block_limit)
        decision.apply(self._dataset)
        self.plan, full = decision.plan, HessianRequest(self._form, decision.design.request)
        self._refreshing = Refreshing(full, planner.work, self.plan.cache != "none", may_sample)

    def _climb(self, failure: Unresolved, wanted: HessianRequest) -> None:
        """Give up sampling, or else take the next design. Raises if there is none."""
        if wanted.rate is None:
            successor = self._planner.after(self._decision.design, failure)
            if successor is None:
                raise failure
            self._adopt(successor, may_sample=False)
        self._refreshing.samples_left = 0

    def _fold(self, make: Callable[[], Any], wanted: HessianRequest | None) -> Any:
        size = 0 if wanted is None else summary_bytes(wanted.request, wanted.form)
        return self._dataset.fold(
            make, label="Hessian" if wanted else "gradient", result_bytes=size
        )

    def _predictor(self, values: Array) -> Predictor:
        return Predictor(self._family, self.shift, values)

    def working(self, expected: bool = False) -> Working:
        return Working(self._predictor(self.values), bool(self.counts[1]), expected)

    def _evaluate(
        self, step: Array | None, wanted: HessianRequest | None, level: Array | None = None
    ) -> Likelihood:
        predictor = self._predictor(self.values if step is None else self.values + step)
        make = partial(Likelihood, predictor, step, bool(self.counts[1]), wanted, level)
        return self._fold(make, wanted)

    def _begin(self, start: Array | None) -> None:
        """The first pass, and the first step of iteratively reweighted least squares."""
        while True:
            refreshing = self._refreshing
            wanted = refreshing.sample(None) if refreshing.samples_left else refreshing.full
            wanted = replace(wanted, form=replace(wanted.form, targets=1))
            found: Start = self._fold(partial(Start, self._family, wanted), wanted)
            assert found.hessian is not None
            self.counts = found.counts
            try:
                if wanted.rate is not None and not found.hessian.weight:
                    raise Unresolved("the sample is empty")
                rows = partial(starting_rows, self._family, self._form.drop)
                first = Curvature(self._dataset, found.hessian, rows, wanted.rate is not None)
                first.penalise(self._lam, self._penalty)
                break
            except Unresolved as failure:
                self._climb(failure, wanted)
        centre, summary, x = first.counts.centre, first.summary, self.values[:-1]
        self.curvature, self.shift, self.sizes = first, centre.shift_a, summary.scale
        self._nulls = first.nulls
        if start is not None:
            x = first.model.project(start[: len(x)])
        elif not first.iterates:
            point = summary.start or compressed_point(summary, x)
            x = first.model.solve(point.gradient, np.array([self._lam]))
        level = centre.shift_b + centre.offset_b
        self.values = np.vstack([x, level - centre.offset_a @ x])
        if start is not None and len(start) > len(x):  # it has an intercept too
            self.values[-1] = start[-1] + self.shift @ x
        wanted = self._refreshing.choose(first, 1.0, 0.9, np.inf) or self._refreshing.full
        self._here = here = self._evaluate(None, wanted, level)
        if not here.deviance + dot(self.values, self._pull(self.values))[0] <= here.flat:
            # Some rows are so far from the start that the intercept alone is a better one.
            self.values, self._refreshing.samples_left = np.vstack([0 * x, level]), 0
            self._here = self._evaluate(None, wanted := self._refreshing.full)
        self._renew(wanted)

    def _renew(self, wanted: HessianRequest) -> None:
        """Build the model from the last pass; if that fails, from a stronger summary."""
        while True:
            assert self._here is not None and self._here.hessian is not None
            try:
                if not self._here.hessian.weight:
                    raise Unresolved("no row has any curvature left")
                sampled, folded = wanted.rate is not None, self._here.hessian
                found = Curvature(self._dataset, folded, self.working(), sampled)
                found.penalise(self._lam, self._penalty)
                if found.nulls > self._nulls and (not self._lam or self._penalty):
                    raise Unresolved("the rows of some direction have no curvature left")
                self.curvature = found
                return
            except Unresolved as failure:
                self._climb(failure, wanted)
            self._here = self._evaluate(None, wanted := self._refreshing.full)

    def _pull(self, values: Array) -> Array:
        """Half the gradient of the penalty."""
        x, penalty = values[:-1], self._penalty
        return np.vstack([self._lam * (x if penalty is None else penalty.weigh(x)), [0.0]])

    def _slope(self, found: Likelihood, values: Array) -> Array:
        slope = found.gradient - self._pull(values)
        slope[-1] *= self._form.intercept
        return slope

    def _advance(self, step: Array, slope: Array, wanted: HessianRequest | None) -> None:
        """Shorten the step until it lowers the objective, and take it."""
        here, old = self._here, self.curvature
        assert here is not None
        for _ in range(_MOST_TRIALS):
            found, values = self._evaluate(step, wanted), self.values + step
            after, promised = self._slope(found, values), float(dot(step, slope)[0])
            rise = found.deviance - here.deviance + dot(step, self._pull(values + self.values))[0]
            if found.toward < _MOST_DRIFT:  # the slopes then tell it without the cancellation
                rise = -promised - float(dot(step, after)[0])
            if rise < 0 or found.toward < 1e-6:
                break
            if old.sampled:
                self._refreshing.samples_left, wanted = 0, self._refreshing.full
            shorter = np.clip(promised / (rise + 2 * promised), 0.1, 0.5) if promised > 0 else 0.1
            step = step * min(shorter, max(10 / found.toward, 1e-3) if rise > 100 * promised else 1)
        else:
            raise Unresolved("no step lowers the deviance")
        self.values, self._here, self._last = values, found, (found, step)
        old.drift += found.toward
        old.typical_drift += (max(promised, 0.0) / old.counts.weight) ** 0.5
        if wanted is None:
            old.learn(step, slope, after)

    def _escape(self, share: float) -> Array | None:
        """A direction in which the objective falls for ever, if the last step has shown one."""
        if self._last is None:
            return None
        (found, step), penalty = self._last, self._penalty
        if not (found.toward > 0.1 and found.against <= share * found.toward):
            return None
        if self._lam and penalty is None:  # only the intercept is free
            step = np.vstack([0 * step[:-1], step[-1]])
        penalty = penalty if self._lam else None
        return escaping(self._dataset, self._predictor(step), self.sizes, penalty, 10 * share)

    def minimise(
        self, lam: float, record: Callable[[Solution], None], start: Array | None = None
    ) -> Solution:
        self._lam, self._last = lam, None
        try:
            if self._here is None:
                self._begin(start)
            else:
                try:
                    self.curvature.penalise(lam, self._penalty)
                except Unresolved:
                    self._here = self._evaluate(None, self._refreshing.full)
                    self._renew(self._refreshing.full)
            return self._iterate(record)
        except Unresolved:
            escape = self._escape(_NEARLY_ESCAPING)
            return self._result(
                np.inf, Status.UNRESOLVED if escape is None else Status.SEPARATED, escape
            )

    def _iterate(self, record: Callable[[Solution], None]) -> Solution:
        tol, sizes, energy, stalled = self._settings.tol, [np.inf], np.inf, 0
        least = np.inf  # the energy when it last fell markedly
        for left in reversed(range(self._settings.max_iter or _MOST_ITERATIONS)):
            assert self._here is not None
            now, slope = self.curvature, self._slope(self._here, self.values)
            with one_blas_thread():  # idle threads would slow the pass that follows
                steps = now.steps(slope, self.shift)
            step, whole = steps[0], norms(self.values[:-1] + steps[0][:-1])[0]
            size = float(ratio(max(norms(s[:-1])[0] for s in steps) + now.shortfall, whole))
            size = max(size, abs(step[-1, 0]) / max(1.0, abs(self.values[-1, 0])))  # the intercept
            before, energy = energy, abs(float(dot(step, slope)[0]))
            moved = np.inf if self._last is None else self._last[0].toward
            change = (energy / now.counts.weight) ** 0.5
            settled = moved < _SETTLED and change < _SETTLED
            trusted = settled and not now.sampled and now.drift < _MOST_DRIFT
            stalled = stalled + 1 if moved < 1e-6 and energy > least / 2 else 0
            least = least if stalled else energy
            sizes.append(max(size, EPS))
            record(self._result(sizes[-1], Status.MAX_ITER))
            if trusted and (size <= tol or stalled >= (8 if now.rate else 2)):
                self.values = self.values + step
                self._here.gradient = self._here.gradient - slope + self._pull(step)
                if size <= tol:
                    return self._result(sizes[-1], Status.CONVERGED)
                return self._result(max(sizes[-3:]), Status.ROUNDING_LIMIT)
            if not left:
                break
            contraction = float(ratio(energy, before)) ** 0.5 * (now.drift > 0)
            digits = math.log(min(max(size, tol), 1.0) / tol)
            wanted = self._refreshing.choose(now, change, contraction, digits)
            if wanted is None and (
                0.9 < moved < np.inf or (digits < 5 and now.drift > _MOST_DRIFT)
            ):
                wanted = self._refreshing.full
            self._advance(step, slope, wanted)
            faint = change < 1e-6
            if (escape := self._escape(_NEARLY_ESCAPING if faint else _ESCAPING)) is not None:
                return self._result(np.inf, Status.SEPARATED, escape)
            if wanted is not None:
                self._renew(wanted)
        return self._result(sizes[-1], Status.MAX_ITER)

    def _coefficients(self, values: Array) -> tuple[Array, Array]:
        return values[:-1], values[-1] - self.shift @ values[:-1]

    def _result(self, error: float, status: Status, escape: Array | None = None) -> Solution:
        deviance = np.nan if self._here is None else self._here.deviance
        self.escape = None if escape is None else np.vstack(self._coefficients(escape))
        x, intercept = self._coefficients(self.values)
        return Solution(
            x=x,
            intercept=intercept,
            lam=np.array([self._lam]),
            rss=np.maximum([deviance], 0.0),
            error=np.array([error]),
            dof=np.array([np.nan]),
            status=status,
            n_rows=int(self.counts[0]),
            n_dropped=int(self.counts[1]),
            column_sizes=self.sizes,
            target_sizes=np.sqrt(self.counts[2:]),
        )
