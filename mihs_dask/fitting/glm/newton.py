"""Newton's method with exact gradients and a Hessian that may be sketched, sampled or old.

Pilanci and Wainwright, "Newton Sketch: A Linear-time Optimization Algorithm with Linear-Quadratic
Convergence". The objective is the deviance plus the penalty.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from mihs_dask.fitting.glm.curvature import Curvature, Refreshing
from mihs_dask.fitting.glm.separation import escaping
from mihs_dask.fitting.glm.steps import WithL1
from mihs_dask.fitting.planning.planner import Decision, Planner
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.elastic_net import ColumnTerms
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.kernels.threads import one_blas_thread
from mihs_dask.linalg.protocol import EPS, Array, dot, norms, probes, ratio
from mihs_dask.passes.accumulators.likelihood import (
    HessianRequest,
    Likelihood,
    Predictor,
    Start,
    WithHessian,
    Working,
    starting_rows,
)
from mihs_dask.passes.forms.summarise import summary_bytes
from mihs_dask.results.plan import Plan
from mihs_dask.solvers.abilities import ANY_ROWS, FAMILIES, GIVEN_LAM, Feature
from mihs_dask.solvers.bounded import moved
from mihs_dask.solvers.l1.least_squares import relative_error
from mihs_dask.solvers.solution import Solution, Status, status_at
from mihs_dask.solvers.start import compressed_point

_MOST_ITERATIONS, _MOST_TRIALS = 300, 60
# No row's curvature changes by more than the exponential of the change of its eta. So a model that
# has drifted less than this is right to a factor of 1.65, and its step estimates the error.
_MOST_DRIFT = 0.5
_MOST_LEAP = 6.0  # of any eta in one step, where the deviance is not convex
_SETTLED = 1e-2  # the most that the last step may have changed any eta
_SUM_ROUNDING = 8  # the error of a gradient's sum, over that of its terms
_ESCAPING, _NEARLY_ESCAPING = 1e-9, 1e-5  # `against` over `toward`
ABILITIES = ANY_ROWS | GIVEN_LAM | FAMILIES | Feature.OPERATOR
ABILITIES |= Feature.CV | Feature.PENALTY | Feature.BOUNDS | Feature.STATS | Feature.GROUPS
ABILITIES |= Feature.ABSORB | Feature.L1 | Feature.MULTINOMIAL

Record = Callable[[Solution], None]
Folded = TypeVar("Folded", bound=WithHessian)


class Newton:
    """For one target. Each call of `minimise` starts where the last one ended."""

    curvature: Curvature

    def __init__(self, problem: Problem) -> None:
        problem.dataset.reused = True
        self._given = self._problem = problem  # the second has the present lam
        self._planner = Planner(problem)
        self._form = replace(problem.spec, targets=0)
        self._adopt(self._planner.first(), may_sample=problem.settings.method is None)
        self.escape: Array | None = None  # a direction, with the intercept last, without a minimum
        self.shift = np.zeros(self._form.columns)
        self.values = np.zeros((self._form.columns + 1, 1))  # as in `Predictor`
        self.counts = np.zeros(3)  # as in `Start`
        self.sizes = np.zeros(0)  # of the columns, at the start's weights
        self._nulls = 0  # the dimension of the null space at the start
        self._iterations_left = 0
        self._l1: ColumnTerms | None = None  # where the penalty has such a part
        self._here: Likelihood | None = None
        self._last: tuple[Likelihood, Array] | None = None  # the last step, and what it changed

    @property
    def plan(self) -> Plan:
        """Of one summary and its model."""
        return self._decision.plan

    def minimise(self, lam: float, record: Record, start: Array | None = None) -> Solution:
        """``start`` is ``x``, and may have the intercept as a last row."""
        problem = self._given.with_lam(lam)
        self._problem = problem if lam else problem.minimising(penalty=None)
        self._l1 = problem.elastic_net().at(lam) if problem.objective.has_l1 else None
        self._iterations_left = problem.settings.max_iter or _MOST_ITERATIONS
        self._last = None
        try:
            return self._planner.climb(self._decision, partial(self._attempt, record, start))
        except Unresolved:
            escape = self._escape(_NEARLY_ESCAPING)
        return self._result(
            np.inf, Status.UNRESOLVED if escape is None else Status.SEPARATED, escape
        )

    @property
    def gradient(self) -> Array:
        """Minus half that of the deviance, by ``x``, at the last pass."""
        assert self._here is not None
        return self._here.gradient[:-1, 0]

    def working(self, expected: bool = False) -> Working:
        return Working(self._predictor(self.values), bool(self.counts[1]), expected)

    def _adopt(self, decision: Decision, may_sample: bool) -> None:
        self._decision = decision
        self._problem.dataset.arrange(0, self._planner.block_limit)
        decision.apply(self._problem.dataset)
        full = HessianRequest(self._form, decision.design.request)
        cached = decision.plan.cache != "none"
        self._refreshing = Refreshing(full, self._planner.work, cached, may_sample)

    def _attempt(self, record: Record, start: Array | None, decision: Decision) -> Solution:
        is_new = decision is not self._decision
        if is_new:
            self._adopt(decision, may_sample=False)
        if self._here is None:
            self._begin(start)
        elif is_new or not self._keeps_model():
            self._sum_all_rows()
            self._renew()
        return self._iterate(record)

    def _keeps_model(self) -> bool:
        """Whether the summary at hand will do for the new ``lam``."""
        with contextlib.suppress(Unresolved):
            self.curvature.penalise(self._problem.objective, self.curvature.elimination)
            return True
        return False

    def _fold(self, make: Callable[[], Folded], wanted: HessianRequest | None) -> Folded:
        fold: Callable[..., Folded] = self._problem.dataset.fold
        if wanted is None:
            return fold(make, label="gradient")
        size = summary_bytes(wanted.request, wanted.form)
        return fold(make, label="Hessian", result_bytes=size, slab_rows=wanted.request.slab_rows)

    def _predictor(self, values: Array) -> Predictor:
        return Predictor(self._problem.objective.family, self.shift, values)

    def _evaluate(
        self, step: Array | None, wanted: HessianRequest | None, level: Array | None = None
    ) -> Likelihood:
        if wanted is not None:
            self.curvature.release()
        predictor = self._predictor(self.values if step is None else self._after(step))
        make = partial(Likelihood, predictor, step, bool(self.counts[1]), wanted, level)
        return self._fold(make, wanted)

    def _sum_all_rows(self) -> None:
        """Give up sampling, and sum up the Hessian here."""
        self._refreshing.samples_left = 0
        if self._here is not None:
            self._here.hessian = None
        self._here = self._evaluate(None, self._refreshing.full)

    def _first_model(self, wanted: HessianRequest) -> Curvature:
        family = self._problem.objective.family
        wanted = replace(wanted, form=replace(wanted.form, targets=1))
        found = self._fold(partial(Start, family, wanted), wanted)
        self.counts = found.counts
        first = Curvature(self._problem, found, partial(starting_rows, family, self._form.drop))
        first.penalise(self._problem.objective)
        return first

    def _first_step(self, start: Array | None) -> Array:
        """The ``x`` of the first step of iteratively reweighted least squares, or the given one."""
        first = None
        if self._refreshing.samples_left:
            try:
                first = self._first_model(self._refreshing.sample(None))
            except Unresolved:
                self._refreshing.samples_left = 0
        self.curvature = first = first or self._first_model(self._refreshing.full)
        summary = first.summary
        assert summary is not None
        self.shift = first.counts.centre.shift_a
        self.sizes = summary.scale
        self._nulls = first.nulls
        zero = np.zeros((self._form.columns, 1))
        if start is not None:
            return self._feasible(first.inner.project(start[: len(zero)]))
        if first.iterates:
            return zero
        point = summary.start or compressed_point(summary, zero)
        return first.inner.step(zero, point.gradient)

    def _begin(self, start: Array | None) -> None:
        x = self._first_step(start)
        centre = self.curvature.counts.centre
        level = centre.shift_b + centre.offset_b
        self.values = np.vstack([x, level - centre.offset_a @ x])
        if start is not None and len(start) > len(x):
            self.values[-1] = start[-1] + self.shift @ x
        wanted = self._refreshing.choose(self.curvature, 1.0, 0.9, np.inf) or self._refreshing.full
        self._here = self._evaluate(None, wanted, level)
        x = self._feasible(np.zeros_like(x))
        plainest = np.vstack([x, level - centre.offset_a @ x])
        flat = self._evaluate(plainest - self.values, None).deviance if x.any() else self._here.flat
        if not self._here.deviance + self._penalty(self.values) <= flat + self._penalty(plainest):
            # Some rows are so far from the start that the intercept alone is a better one.
            self.values = plainest
            self._sum_all_rows()
        self._renew()

    def _renew(self) -> None:
        """Build the model from the last pass. A sample that will not do gives way to all rows."""
        assert self._here is not None
        if self._here.sampled:
            with contextlib.suppress(Unresolved):
                return self._build_model(self._here)
            self._sum_all_rows()
        self._build_model(self._here)

    def _build_model(self, found: Likelihood) -> None:
        objective = self._problem.objective
        if found.hessian is None or not (found.hessian.weight or objective.intercept_penalty):
            raise Unresolved("no row has any curvature left")
        curvature = Curvature(self._problem, found, self.working())
        curvature.penalise(objective, self.curvature.elimination)
        if curvature.nulls > self._nulls and not objective.least_lam:
            raise Unresolved("the rows of some direction have no curvature left")
        self.curvature = curvature

    def _feasible(self, x: Array) -> Array:
        bounds = self._problem.objective.bounds
        return x if bounds is None else np.clip(x, bounds[0, :, None], bounds[1, :, None])

    def _after(self, step: Array) -> Array:
        values, bounds = self.values + step, self._problem.objective.bounds
        if bounds is not None:
            values[:-1] = moved(self.values[:-1], step[:-1], bounds)
        return values

    def _pull(self, values: Array) -> Array:
        """Half the gradient of the penalty, without any L1 part."""
        objective = self._problem.objective
        x, intercept = self._coefficients(values)
        on_x = objective.lam * (x if objective.penalty is None else objective.penalty.weigh(x))
        on_x = (1 - objective.l1_ratio) * on_x
        on_intercept = objective.intercept_penalty * intercept
        return np.vstack([on_x - np.outer(self.shift, on_intercept), on_intercept])

    def _penalty(self, values: Array) -> float:
        return float(dot(values, self._pull(values))[0]) + 2 * self._l1_rise(values, 0 * values)

    def _l1_rise(self, step: Array, start: Array | None = None) -> float:
        """Of half the L1 part, from ``start`` or from here."""
        start = self.values if start is None else start
        return 0.0 if self._l1 is None else self._l1.l1_rise(start[:-1, 0], step[:-1, 0])

    def _slope(self, found: Likelihood, values: Array) -> Array:
        slope = found.gradient - self._pull(values)
        slope[-1] *= self._form.intercept
        return slope

    def _advance(self, step: Array, slope: Array, wanted: HessianRequest | None) -> None:
        """Shorten the step until it lowers the objective, and take it."""
        here, old = self._here, self.curvature
        assert here is not None
        for _ in range(_MOST_TRIALS):
            found = self._evaluate(step, wanted)
            values = self._after(step)
            after = self._slope(found, values)
            of_l1 = self._l1_rise(step)
            promised = float(dot(step, slope)[0]) - of_l1
            rise = found.deviance - here.deviance + dot(step, self._pull(values + self.values))[0]
            rise += 2 * of_l1
            if found.toward < _MOST_DRIFT:  # the slopes then tell it without the cancellation
                rise = of_l1 - promised - float(dot(step, after)[0])
            # Without convexity, a long step may land on a plateau far beyond the minimum.
            is_leap = found.toward > _MOST_LEAP and not self._problem.objective.family.is_convex
            if (rise < 0 and not is_leap) or found.toward < 1e-6:
                break
            found.hessian = None
            if is_leap:
                step = step * (_MOST_LEAP / 2 / found.toward)
                continue
            if old.sampled:
                self._refreshing.samples_left = 0
                wanted = self._refreshing.full
            shorter = np.clip(promised / (rise + 2 * promised), 0.1, 0.5) if promised > 0 else 0.1
            step = step * min(shorter, max(10 / found.toward, 1e-3) if rise > 100 * promised else 1)
        else:
            raise Unresolved("no step lowers the deviance")
        self.values = values
        self._here = found
        self._last = found, step
        old.drift += found.toward
        old.typical_drift += (max(promised, 0.0) / old.counts.weight) ** 0.5
        if wanted is None:
            old.learn(step, slope, after)

    def _take_last_step(self, step: Array, slope: Array) -> None:
        """Without a pass. The slope then vanishes, except where a bound holds a coefficient."""
        assert self._here is not None
        self.values = self._after(step)
        bounds = self._problem.objective.bounds
        if bounds is not None:
            held = (self.values[:-1, 0] == bounds).any(axis=0)
            slope = np.where(np.append(held, False)[:, None], 0.0, slope)
        self._here.gradient = self._here.gradient - slope + self._pull(step)

    def _escape(self, share: float) -> Array | None:
        """A direction in which the objective falls for ever, if the last step has shown one."""
        if self._last is None:
            return None
        found, step = self._last
        if not (found.toward > 0.1 and found.against <= share * found.toward):
            return None
        return escaping(self._problem, self._predictor(step), self.sizes, 10 * share)

    def _relative_size(self, steps: list[Array]) -> float:
        """Of the larger of the steps for ``x``, or of that for the intercept."""
        longest = max(norms(step[:-1])[0] for step in steps) + self.curvature.inner.shortfall
        of_x = float(ratio(longest, norms(self.values[:-1] + steps[0][:-1])[0]))
        return max(of_x, abs(steps[0][-1, 0]) / max(1.0, abs(self.values[-1, 0])))

    def _rounding_error(self) -> float:
        """That the gradient's rounding causes. A step shows it too, but may be short by chance."""
        assert self._here is not None
        residual = (max(self._here.deviance, 0.0) / self.counts[0]) ** 0.5
        noise = _SUM_ROUNDING * EPS * residual * self.sizes[:, None] * probes(len(self.sizes), 4)
        moved = np.linalg.norm(self.curvature.inner.response(noise))
        return float(moved / (norms(self.values[:-1])[0] or np.inf))

    def _iterate(self, record: Record) -> Solution:
        tol = self._problem.settings.tol
        sizes = [np.inf]
        energy = least = np.inf  # the second is the energy when it last fell markedly
        stalled = 0
        while True:
            assert self._here is not None
            now = self.curvature
            slope = self._slope(self._here, self.values)
            with one_blas_thread():  # idle threads would slow the pass that follows
                steps = now.steps(self.values[:-1], slope, self.shift)
            step, size = steps[0], self._relative_size(steps)
            before, energy = energy, abs(float(dot(step, slope)[0]) - self._l1_rise(step))
            last_change = np.inf if self._last is None else self._last[0].toward
            change = (energy / now.counts.weight) ** 0.5
            settled = last_change < _SETTLED and change < _SETTLED
            trusted = settled and not now.sampled and now.drift < _MOST_DRIFT
            stalled = stalled + 1 if last_change < 1e-6 and energy > least / 2 else 0
            least = least if stalled else energy
            sizes.append(max(size, EPS))
            record(self._result(sizes[-1], Status.MAX_ITER))
            if trusted and (size <= tol or stalled >= (8 if now.rate else 2)):
                return self._ended(step, slope, max(sizes[-1 if size <= tol else -3 :]))
            self._iterations_left -= 1
            if self._iterations_left <= 0:
                return self._result(sizes[-1], Status.MAX_ITER)
            contraction = float(ratio(energy, before)) ** 0.5 if now.drift else 0.0
            digits = math.log(min(max(size, tol), 1.0) / tol)
            wanted = self._refreshing.choose(now, change, contraction, digits)
            stale = 0.9 < last_change < np.inf or (digits < 5 and now.drift > _MOST_DRIFT)
            if wanted is None and stale:
                wanted = self._refreshing.full
            self._advance(step, slope, wanted)
            faint = change < 1e-6
            if (escape := self._escape(_NEARLY_ESCAPING if faint else _ESCAPING)) is not None:
                return self._result(np.inf, Status.SEPARATED, escape)
            if wanted is not None:
                self._renew()

    def _ended(self, step: Array, slope: Array, error: float) -> Solution:
        tol, inner, before = self._problem.settings.tol, self.curvature.inner, self.values
        if not isinstance(inner, WithL1):
            self._take_last_step(step, slope)
            error = max(error, self._rounding_error())
            return self._result(error, status_at(np.array(error), tol))
        self.values, verdict = self._after(step), inner.judge()
        error = max(error, relative_error(verdict.error, self.values[:-1, 0]))
        found = self._result(error, status_at(np.array(error), tol))
        found.dof, found.ambiguous = np.array([verdict.dof]), np.zeros(found.x.shape, bool)
        found.ambiguous[verdict.ambiguous] = True
        self.values = before  # the next lam starts where the gradient is known
        return found

    def _coefficients(self, values: Array) -> tuple[Array, Array]:
        return values[:-1], values[-1] - self.shift @ values[:-1]

    def _result(self, error: float, status: Status, escape: Array | None = None) -> Solution:
        deviance = np.nan if self._here is None else self._here.deviance
        self.escape = None if escape is None else np.vstack(self._coefficients(escape))
        x, intercept = self._coefficients(self.values)
        return Solution(
            x=x,
            intercept=intercept,
            lam=self._problem.objective.lam[:1],
            rss=np.maximum([deviance], 0.0),
            error=np.array([error]),
            dof=np.array([np.nan]),
            status=status,
            n_rows=int(self.counts[0]),
            n_dropped=int(self.counts[1]),
            column_sizes=self.sizes,
            target_sizes=np.sqrt(self.counts[2:]),
        )
