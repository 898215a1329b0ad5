"""Newton's method for many classes. The objective is the deviance plus the penalty."""

from functools import partial

import numpy as np

from mihs_dask.fitting.glm.newton import Record
from mihs_dask.fitting.multinomial.kronecker import ByKronecker
from mihs_dask.fitting.multinomial.steps import Steps
from mihs_dask.fitting.multinomial.working_sets import OnWorkingSets
from mihs_dask.fitting.planning.planner import Decision, Planner
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.protocol import EPS, Array, dot, ratio
from mihs_dask.passes.accumulators.classes import ClassLikelihood, ClassPoint, ClassWorsening
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.results.plan import Plan
from mihs_dask.solvers.krylov import Krylov
from mihs_dask.solvers.l1.least_squares import relative_error
from mihs_dask.solvers.solution import Solution, Status, status_at

_MOST_ITERATIONS, _MOST_TRIALS = 300, 60
_SHORT, _SETTLED, _STILL = 0.5, 1e-2, 1e-6  # the most that a step changes a row's scores
_ESCAPING, _NEGLIGIBLE = 1e-6, 1e-5
_LEAST_SHARE, _NO_SHARE = 1e-8, 1e-13  # of the weight: a start has at least; a class is absent


def _by_working_sets(problem: Problem) -> bool:
    return problem.objective.has_l1 or problem.objective.bounds is not None


class ClassNewton:
    """Each call of `minimise` starts where the last one ended."""

    _steps: Steps
    _here: ClassLikelihood
    _shares: Array

    def __init__(self, problem: Problem) -> None:
        problem.dataset.reused = True
        self._given = self._problem = problem  # the second has the present lam
        # Working sets need only the norms of the columns.
        planned = problem.using(method=Krylov()) if _by_working_sets(problem) else problem
        self._planner = Planner(planned)
        self._decision = self._planner.first()
        self._summed: Decision | None = None
        self._values: Array | None = None
        self.absent = np.zeros(0, int)  # classes without a row, whose intercepts have no minimum
        self.escape: Array | None = None  # like x: a direction without a minimum

    @property
    def plan(self) -> Plan:
        """Of the first pass and its model."""
        return self._decision.plan

    @property
    def gradient(self) -> Array:
        """Minus half that of the deviance, by ``x``, at the last pass."""
        return self._here.gradient[:-1]

    def minimise(self, lam: float, record: Record, start: Array | None = None) -> Solution:
        """``start`` is ``x``, and may have the intercepts as a last row."""
        problem = self._given.with_lam(lam)
        self._problem = problem if lam else problem.minimising(penalty=None)
        try:
            self._planner.climb(self._decision, self._prepare)
            self._begin(start)
            if len(self.absent):
                return self._result(np.inf, Status.SEPARATED)
            return self._iterate(record)
        except Unresolved:
            return self._result(np.inf, Status.UNRESOLVED)

    def _prepare(self, decision: Decision) -> None:
        problem, dataset = self._problem, self._problem.dataset
        if decision is not self._summed:
            self._decision = self._summed = decision
            dataset.arrange(0, self._planner.block_limit)
            decision.apply(dataset)
            self._rows = RowProblem(dataset, problem.spec, None, None)
            self._summary = self._rows.summarise(decision.design.request)
        if self._values is None:
            self._find_shares()
        kind = OnWorkingSets if _by_working_sets(problem) else ByKronecker
        self._steps = kind(problem, self._rows, self._summary, self._shares)

    def _find_shares(self) -> None:
        classes, counts = self._problem.vectors, self._rows.row_counts
        self._shift = counts.centre.shift_a
        self._values = np.zeros((self._problem.A.width + 1, classes))
        self._here, self._is_new = self._evaluate(self._values, None), True
        self._shares = np.full(classes, 1 / classes)
        if self._problem.objective.intercept:
            shares = self._shares + self._here.gradient[-1] / counts.weight
            self._shares = np.maximum(shares, _LEAST_SHARE)
            self.absent = np.flatnonzero(shares < _NO_SHARE)

    def _begin(self, start: Array | None) -> None:
        assert self._values is not None
        values, d = self._values.copy(), self._problem.A.width
        if self._is_new and self._problem.objective.intercept:
            values[-1], self._is_new = np.log(self._shares), False
        if start is not None:
            values[:-1] = start[:d]
        values = self._steps.feasible(values)
        if start is not None and len(start) > d:
            values[-1] = start[-1] + self._shift @ values[:-1]
        elif start is not None:
            values[-1] -= self._rows.row_counts.centre.offset_a @ values[:-1]
        values = self._steps.feasible(values)
        if not np.allclose(values, self._values, rtol=8 * EPS, atol=0):
            self._values, self._here = values, self._evaluate(values, None)

    def _point(self, values: Array) -> ClassPoint:
        return ClassPoint(self._shift, values, bool(self._rows.row_counts.dropped))

    def _evaluate(self, values: Array, step: Array | None) -> ClassLikelihood:
        make = partial(ClassLikelihood, self._point(values), step)
        found: ClassLikelihood = self._problem.dataset.fold(make, label="gradient")
        return found

    def _slope(self, found: ClassLikelihood, values: Array) -> Array:
        slope = found.gradient - self._steps.pull(values)
        slope[-1] *= self._problem.objective.intercept
        return slope

    def _iterate(self, record: Record) -> Solution:
        settings, steps = self._problem.settings, self._steps
        sizes, moved, least, stalled = [np.inf], np.inf, np.inf, 0
        for _ in range(settings.max_iter or _MOST_ITERATIONS):
            assert self._values is not None
            values, slope = self._values, self._slope(self._here, self._values)
            step = steps.step(self._point(values), slope, self._here.deviance, moved)
            of_x = ratio(
                np.linalg.norm(step[:-1]) + steps.shortfall, np.linalg.norm((values + step)[:-1])
            )
            of_constant = np.abs(step[-1]).max() / max(1.0, np.abs(values[-1]).max())
            sizes.append(max(float(of_x), of_constant, EPS))
            record(self._result(sizes[-1], Status.MAX_ITER))
            energy = abs(float(np.vdot(step, slope)) - steps.l1_rise(values, step))
            stalled = stalled + 1 if moved < _STILL and energy > least / 2 else 0
            least = least if stalled else energy
            if moved < _SETTLED and (sizes[-1] <= settings.tol or stalled >= 3):
                return self._ended(step, max(sizes[-1 if sizes[-1] <= settings.tol else -3 :]))
            step = self._advance(step, slope)
            moved = self._here.toward
            if moved > 0.1 and self._here.against < _ESCAPING * moved and self._escapes(step):
                return self._result(np.inf, Status.SEPARATED)
        return self._result(sizes[-1], Status.MAX_ITER)

    def _advance(self, step: Array, slope: Array) -> Array:
        """Shorten the step until it lowers the objective, and take it."""
        steps, before = self._steps, self._values
        assert before is not None
        for _ in range(_MOST_TRIALS):
            values = steps.after(before, step)
            found = self._evaluate(values, step)
            if found.toward < _SHORT:  # the slopes then tell it without the cancellation
                rise = -np.vdot(step, slope + self._slope(found, values))
            else:
                rise = found.deviance - self._here.deviance
                rise += np.vdot(step, steps.pull(values + before))
            if rise + 2 * steps.l1_rise(before, step) < 0 or found.toward < _STILL:
                self._values, self._here = values, found
                return step
            step = step * np.clip(10 / found.toward, 0.05, 0.4)
        raise Unresolved("no step lowers the deviance")

    def _escapes(self, step: Array) -> bool:
        """Whether the deviance falls for ever along the part of it that nothing holds back."""
        objective, x = self._problem.objective, step[:-1]
        effects = np.ptp(x, axis=1) * self._summary.scale
        x = x * (effects > _NEGLIGIBLE * effects.max())[:, None]
        if objective.bounds is not None:
            lower, upper = objective.bounds[:, :, None]
            x = x * np.isinf(np.where(x > 0, upper, lower))
        weighed = x if objective.penalty is None else objective.penalty.weigh(x)
        if objective.lam.any() and dot(x, weighed).sum() > _NEGLIGIBLE**2 * dot(x, x).sum():
            return False
        for constant in (step[-1], 0 * step[-1]) if x.any() else ():
            make = partial(ClassWorsening, self._point(np.vstack([x, constant])))
            found = self._problem.dataset.fold(make, label="separation")
            if found.gain > 0 and found.share <= _NEGLIGIBLE:
                self.escape = x * self._summary.scale[:, None]
                return True
        return False

    def _ended(self, step: Array, error: float) -> Solution:
        """The last step needs no pass. The next ``lam`` starts where the gradient is known."""
        assert self._values is not None
        values, verdict = self._steps.after(self._values, step), self._steps.verdict()
        error = max(error, relative_error(verdict.error, values[:-1].ravel()))
        found = self._result(error, status_at(np.array(error), self._problem.settings.tol), values)
        is_ambiguous = np.zeros(values.size, bool)
        is_ambiguous[verdict.ambiguous] = True
        found.ambiguous = is_ambiguous.reshape(values.shape[::-1]).T[:-1]
        found.dof, found.rank = np.array([verdict.dof]), self._steps.rank
        return found

    def _result(self, error: float, status: Status, values: Array | None = None) -> Solution:
        values, counts = self._values if values is None else values, self._rows.row_counts
        assert values is not None
        x = self._steps.centred(values)[:-1] if hasattr(self, "_steps") else values[:-1]
        intercept = values[-1] - self._shift @ values[:-1]
        return Solution(
            x=x,
            intercept=intercept - intercept.mean(),
            lam=self._problem.objective.lam,
            rss=np.array([max(self._here.deviance, 0.0)]),
            error=np.array([error]),
            dof=np.array([np.nan]),
            status=status,
            n_rows=counts.rows,
            n_dropped=counts.dropped,
            column_sizes=self._summary.scale,
            target_sizes=np.sqrt([counts.weight]),
        )
