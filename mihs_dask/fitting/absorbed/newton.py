"""A family with absorbed effects. Each of Newton's steps is a weighted fit with those effects."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.data.runtime.tasks import Transform, in_turn
from mihs_dask.data.sources.labels import listed
from mihs_dask.fitting.absorbed.demeaning import MOST_STEPS, Demeaner, Within
from mihs_dask.fitting.absorbed.sample import Sample
from mihs_dask.fitting.absorbed.slopes import SolverOf, demeaning_error, effects_dof, solve_slopes
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.effects.model import Goal
from mihs_dask.linalg.protocol import EPS, Array, dot, norms, ratio
from mihs_dask.passes.accumulators.likelihood import starting_rows
from mihs_dask.passes.effects.rows import LevelValues
from mihs_dask.passes.effects.steps import Escape, Linear, StepOutcome, working_rows
from mihs_dask.passes.families import GAUSSIAN
from mihs_dask.solvers.solution import Solution, Status, status_at

_MOST_ITERATIONS, _MOST_TRIALS = 300, 40
_ROUGH = 1e-3  # the accuracy of the effects while the steps are long
_CLOSE = 0.03  # a change of eta after which the next step is as short as that accuracy
_SETTLED = 1e-6  # the most that the last step may change any row's eta
_SHORT = 0.5  # a change of eta up to which Newton's step is sure to lower the objective
_LONGEST = 10.0  # of a step that is tried after one has failed
_ESCAPING, _NEGLIGIBLE = 1e-6, 1e-4  # of the largest change


class EffectsNewton:
    """For one target. ``point`` ends as the solution."""

    point: Linear
    within: Within  # of the last step
    rows: Transform  # that it was made from
    _sizes: Array  # of the columns, at the weights of the start

    def __init__(
        self,
        problem: Problem,
        demeaner: Demeaner,
        sample: Sample,
        solver_of: SolverOf,
        accuracy: float,
    ) -> None:
        self._problem, self._demeaner, self._sample = problem, demeaner, sample
        self._solver_of, self._accuracy = solver_of, accuracy
        self._family = problem.objective.family
        self._null: Array | None = None
        self._fold = partial(problem.dataset.fold, transform=sample.kept)
        self.separated_rows, self.separating = 0, ""  # by the effects alone, and their names

    def weigh_rows(self, rows: Transform, accuracy: float) -> None:
        self.rows = partial(in_turn, (self._sample.kept, rows))
        vars(self).pop("within", None)  # frees its effects
        crossing = self._demeaner.cross(self.rows)
        goal = Goal(crossing.squares, accuracy, MOST_STEPS)
        self.within = self._demeaner.within(crossing, self.rows, self.rows, goal, self._null)

    def weigh_here(self, accuracy: float, expected: bool = False) -> None:
        self.weigh_rows(partial(working_rows, self._family, self.point, expected), accuracy)

    def _step(self, x: Array) -> tuple[Solution, Linear]:
        within, problem = self.within, self._problem.minimising(family=GAUSSIAN)
        dof = effects_dof(problem, self._sample, within)
        found = solve_slopes(problem, within, dof, self._solver_of, x)
        effects = within.effects.values @ np.vstack([x - found.x, [1.0]])
        return found, Linear(found.x - x, LevelValues(effects, within.effects.order))

    def _objective(self, point: Linear, outcome: StepOutcome) -> float:
        objective, x = self._problem.objective, point.x
        pull = x if objective.penalty is None else objective.penalty.weigh(x)
        penalty = (1 - objective.l1_ratio) * float(dot(x, pull)[0])
        if objective.has_l1:
            penalty += 2 * float(objective.unit_terms(len(x)).l1 @ np.abs(x[:, 0]))
        return outcome.deviance + float(objective.lam[0]) * penalty

    def _outcome(self, point: Linear, step: Linear) -> StepOutcome:
        found: StepOutcome = self._fold(
            partial(StepOutcome, self._family, point, step), label="step"
        )
        return found

    def _begin(self) -> StepOutcome:
        self.weigh_rows(partial(starting_rows, self._family, False), self._accuracy)
        self._null, self._sizes = self.within.null, self.within.sizes[:-1]
        self.point = self._step(np.zeros((self._problem.A.width, 1)))[1]
        return self._outcome(self.point, self.point)

    def _advance(self, step: Linear, before: StepOutcome) -> tuple[StepOutcome, float] | None:
        """Shorten the step until it lowers the objective, and take it. Also returns its length."""
        here, length = self._objective(self.point, before), 1.0
        for _ in range(_MOST_TRIALS):
            point = self.point.moved(step, length)
            found = self._outcome(point, step)
            is_short = length * found.toward < _SHORT
            if is_short or self._objective(point, found) <= here * (1 + 1e-12):
                self.point = point
                return found, length
            length = min(length / 2, _LONGEST / found.toward)
        return None

    def minimise(self, record: Callable[[Solution], None]) -> Solution:
        settings, outcome = self._problem.settings, self._begin()
        accuracy, errors = _ROUGH, [np.inf]
        for _ in range(settings.max_iter or _MOST_ITERATIONS):
            self.weigh_here(accuracy)
            found, step = self._step(self.point.x)
            if not self.within.is_finished:
                return self._result(found, outcome, errors[-1], Status.MAX_ITER)
            if (advanced := self._advance(step, outcome)) is None:
                return self._result(found, outcome, np.inf, Status.UNRESOLVED)
            outcome, length = advanced
            size = max(float(ratio(norms(step.x), norms(found.x))[0]), EPS)
            errors.append(max(size, found.error[0]))
            record(self._result(found, outcome, errors[-1], Status.MAX_ITER))
            escapes = outcome.toward > 0.1 and outcome.against < _ESCAPING * outcome.toward
            if escapes and not self.separated_rows and (names := self._escaping(step, outcome)):
                return self._result(found, outcome, np.inf, Status.SEPARATED, f"They are: {names}.")
            change = outcome.against if self.separated_rows else outcome.toward
            noise = 100 * EPS * self._typical_terms()
            is_slow = len(errors) > 3 and errors[-1] > errors[-3] / 2
            is_stalled = is_slow and change < max(_SETTLED / 10, noise)
            is_exact = accuracy == self._accuracy and length == 1 and change < max(_SETTLED, noise)
            if is_exact and (size <= settings.tol or is_stalled):
                return self._ended(found, outcome, max(errors[-1 - is_stalled :]))
            accuracy = self._accuracy if outcome.against < _CLOSE else _ROUGH
        return self._result(found, outcome, errors[-1], Status.MAX_ITER)

    def _typical_terms(self) -> float:
        """Of ``a·x``, whose rounding no step can undo."""
        sizes = self.within.sizes[:-1] / self.within.counts.weight**0.5
        return float(sizes @ np.abs(self.point.x[:, 0]))

    def _ended(self, found: Solution, outcome: StepOutcome, error: float) -> Solution:
        error += float(demeaning_error(self._problem, self.within, found.x, found.lam)[0])
        status = status_at(np.array(error), self._problem.settings.tol)
        return self._result(found, outcome, error, status)

    def _escaping(self, step: Linear, outcome: StepOutcome) -> str:
        """The columns along which the deviance falls for ever, if the step has shown any.

        Where the effects do so alone, ``x`` has a limit, and the rows are only counted.
        """
        least = _NEGLIGIBLE * outcome.toward
        effects = step.effects.values * (np.abs(step.effects.values) > least / 100)
        x = step.x * (np.abs(step.x) * self._sizes[:, None] > least)
        objective = self._problem.objective
        if objective.bounds is not None:
            lower, upper = objective.bounds[:, :, None]
            x = x * np.isinf(np.where(x > 0, upper, lower))
        pull = x if objective.penalty is None else objective.penalty.weigh(x)
        if objective.lam.any() and dot(x, pull)[0] > 1e-16 * dot(x, x)[0]:
            x = 0 * x
        direction = Linear(x, LevelValues(effects, step.effects.order))
        make = partial(Escape, self._family, direction, 100 * least)
        found: Escape = self._fold(make, label="separation")
        if not found.rows or found.share > _NEGLIGIBLE:
            return ""
        if not x.any():
            factors = self._problem.dataset.sources["absorb"].factors
            spreads = (np.ptp(effects[span.start : span.stop]) for span in factors.spans)
            names = [n for n, s in zip(factors.names, spreads, strict=True) if s > 100 * least]
            self.separated_rows, self.separating = found.rows, listed(names or factors.names)
            return ""
        A, sizes = self._problem.A, np.abs(x[:, 0]) * self._sizes
        columns = A.feature_names or [f"x{j}" for j in range(A.width)]
        return listed([columns[j] for j in np.argsort(-sizes)[: np.count_nonzero(sizes)]], 10)

    def _result(
        self, step: Solution, outcome: StepOutcome, error: float, status: Status, remark: str = ""
    ) -> Solution:
        rss, errors = np.array([max(outcome.deviance, 0.0)]), np.array([error])
        step = replace(step, target_sizes=np.sqrt([self.within.counts.weight]))
        return replace(step, x=self.point.x, rss=rss, error=errors, status=status, remark=remark)
