"""A rule for a penalty ``‖Lx‖²`` without a factor: rough solves along a ladder of ``lam``.

No one Krylov space serves every ``lam`` unless ``LᴴL`` is the preconditioner, which converges
slowly. So each rung has its own solve, from the last, for ``b`` and for a few targets of random
signs, whose fit gives the degrees of freedom. Splines join the rungs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from mihs_dask.linalg.hessian.conjugate_gradients import DRIFT, ConjugateGradients
from mihs_dask.linalg.hessian.stacked import StackedModels
from mihs_dask.linalg.protocol import EPS, Array, Point, dot, ratio
from mihs_dask.solvers.base import Job
from mihs_dask.solvers.regularization.minimum import Choice, minimise
from mihs_dask.solvers.regularization.rules import GCV, Rule, score
from mihs_dask.solvers.replanning import Pace

_RUNG = 10**0.5  # the ratio of two lam that follow each other
_RANGE = 1e13  # of lam, beyond that at which the two terms of a column are equal
_POINTS_A_RUNG = 12  # at which the splines are read
_ACCURACY = 0.02  # of a score, as a share of what all its degrees of freedom add to it
_STEPS_A_LOOK = 4
_LEAST_PATIENCE = 100  # steps below the best lam, in which a better one may show up
_SHRUNK = 1e-4  # the degrees of freedom that a larger lam could still remove


@dataclass
class _Rung:
    lam: float
    rss: Array
    spare: float  # the observations less the degrees of freedom
    shrinkable: float  # the fall of the degrees of freedom with the logarithm of lam
    steps: int


class LamWalk:
    """The columns of its vectors are the targets, then the probes."""

    def __init__(
        self, job: Job, rule: Rule, models: StackedModels, pace: Pace, noise: Point
    ) -> None:
        assert job.problem.penalty is not None
        self._problem, self._rule, self._models, self._pace = job.problem, rule, models, pace
        self._noise, self._k = noise, len(job.summary.target_scale)
        self._n = job.problem.observations
        self._sizes = np.append(job.summary.target_scale**2, noise.rss)
        self._limit = pace.limit()
        self._rungs: list[_Rung] = []
        self._finished = True
        squares, weights = job.summary.scale**2, job.problem.penalty.diagonal
        both = (squares > 0) & (weights > 0)
        self._balances = squares[both] / weights[both] if both.any() else np.ones(1)
        self._point = self._evaluate(np.zeros((len(squares), len(self._sizes)), job.summary.dtype))

    def choose(self) -> tuple[Choice, bool]:
        """The best ``lam``, and whether it is final."""
        middle = float(np.median(self._balances))
        self._rungs.append(self._solve(middle))
        start = self._point
        self._walk_up(middle)
        finished, self._point = self._finished, start
        self._walk_down(middle)
        if not self._finished:  # the last rung is not reliable; those above may be enough
            finished &= self._rungs_below_best() > 2
        return self._interpolate(), finished

    def _ladder(self, start: float, factor: float) -> Iterator[float]:
        lam = start * factor
        while self._balances.min() / _RANGE < lam < self._balances.max() * _RANGE:
            yield lam
            lam *= factor

    def _walk_up(self, start: float) -> None:
        for lam in self._ladder(start, _RUNG):
            rung = self._solve(lam, least_steps=_STEPS_A_LOOK)
            self._rungs.append(rung)
            # A larger lam leaves no less of a residual, and no fewer than 0 degrees of freedom.
            hopeless = self._score(rung.rss, self._n) > self._scores().min(axis=0)
            is_past = (hopeless & self._wants_less(rung)).all()
            is_shrunk = lam > self._balances.max() and rung.shrinkable < _SHRUNK
            if is_past or is_shrunk or not self._finished:
                return

    def _walk_down(self, start: float) -> None:
        patience = 0.0
        for count, lam in enumerate(self._ladder(start, 1 / _RUNG)):
            rung, above = self._solve(lam), self._rungs[0]
            self._rungs.insert(0, rung)
            if count == 0 or not self._rungs_below_best():
                patience = max(_LEAST_PATIENCE, sum(each.steps for each in self._rungs) / 2)
            # Weaker directions may lie beyond a gap in the spectrum, so crossing one counts less.
            in_gap = above.spare - rung.spare < 0.01 * min(self._n - rung.spare, rung.spare)
            patience -= rung.steps / 4 if in_gap else rung.steps
            is_past = patience < 0 and self._rungs_below_best() >= 2
            interpolates = rung.spare < 1e-6 * self._n
            if is_past or interpolates or not (self._finished and self._wants_less(rung).any()):
                return

    def _score(self, rss: Array, spare: Array | float) -> Array:
        """The targets are the last axis."""
        if isinstance(self._rule, GCV) and not self._rule.per_target:
            rss = np.broadcast_to(rss.sum(axis=-1, keepdims=True), rss.shape)
        return score(self._rule, np.arange(self._k), rss, np.asarray(spare), self._n)

    def _scores(self) -> Array:
        return np.array([self._score(rung.rss, rung.spare) for rung in self._rungs])

    def _rungs_below_best(self) -> int:
        return int(self._scores().argmin(axis=0).min())

    def _wants_less(self, rung: _Rung) -> Array:
        """Whether a smaller residual scores better. For `Discrepancy` it need not."""
        return self._score(rung.rss * (1 + 1e-6), self._n) > self._score(rung.rss, self._n)

    def _evaluate(self, x: Array) -> Point:
        noise, probes = self._noise, x[:, self._k :]
        fitted, image = self._problem.gradient(x[:, : self._k]), self._problem.product(probes)
        gradient = np.hstack([fitted.gradient, noise.gradient + image.gradient])
        rss = noise.rss - 2 * dot(noise.gradient, probes) + image.rss
        return Point(x, gradient, np.append(fitted.rss, rss))

    def _spare(self, objective: Array) -> float:
        """A probe's objective falls by the degrees of freedom, on average."""
        return self._n - float(np.mean(self._noise.rss - objective[self._k :]))

    def _allowed(self, objective: Array, penalty: Array) -> Array:
        """How far each objective may be above its minimum."""
        spare = max(self._spare(objective), 0.0)
        accuracy = _ACCURACY * (max(self._n - spare, 0.0) + 1) / max(self._n, 1)
        # The residual alone is not at a minimum, so its error is of the first order.
        error = accuracy * np.maximum(objective - penalty, 0.0)
        allowed = ratio(error**2, 4 * penalty + error)
        allowed[self._k :] = accuracy * spare / 2
        return allowed

    def _solve(self, lam: float, least_steps: int = 0) -> _Rung:
        model, start = self._models.best(np.array([lam])), self._point
        pull = lam * model.weigh(start.x)
        cg = ConjugateGradients(
            lambda p, _: lam * model.weigh(p) - self._problem.product(p).gradient,
            model.precondition,
            start.gradient - pull,
        )
        first = start.rss + dot(start.x, pull)
        floor = (10 * EPS) ** 2 * self._sizes * model.order + DRIFT**2 * cg.energy
        # The penalty's share of the model stands for the least eigenvalue, unless steps meet less.
        weakest = np.min(model.added * model.inverse[:, 0], where=model.added > 0, initial=1.0)
        while self._finished:
            x = start.x + cg.x
            allowed = self._allowed(first - cg.gain, lam * np.abs(dot(x, model.weigh(x))))
            if len(cg.alphas) < least_steps:
                allowed[:] = 0
            if not (cg.energy > np.maximum(weakest * allowed, floor)).any():
                weakest = min(weakest, cg.least_ritz_value())
            active = cg.energy > np.maximum(weakest * allowed, floor)
            if not active.any():
                break
            for _ in range(_STEPS_A_LOOK):
                if active.any():
                    self._finished = next(self._limit, False)
                    self._pace.step(cg, active, None)
                    active &= cg.energy > floor
        if cg.alphas:
            self._point = self._evaluate(start.x + cg.x)
        point = self._point
        penalty = lam * np.abs(dot(point.x, model.weigh(point.x)))
        return _Rung(
            lam=lam,
            rss=point.rss[: self._k],
            spare=self._spare(point.rss + penalty),
            shrinkable=float(penalty[self._k :].mean()),
            steps=len(cg.alphas),
        )

    def _interpolate(self) -> Choice:
        rungs = self._rungs
        logs = np.log([rung.lam for rung in rungs])
        sizes = np.array([np.append(rung.rss, rung.spare) for rung in rungs])
        grid = np.linspace(logs[0], logs[-1], _POINTS_A_RUNG * (len(rungs) - 1) + 1)
        spline = CubicSpline(logs, np.log(np.maximum(sizes, 1e-300)))
        # Both grow with lam, so no spline may leave the range of its two rungs.
        below = np.minimum(np.arange(len(grid)) // _POINTS_A_RUNG, len(rungs) - 2)
        ends = np.sort([sizes[below], sizes[below + 1]], axis=0)
        smooth = np.clip(np.exp(spline(grid)), ends[0], ends[1])
        scores = self._score(smooth[:, :-1], smooth[:, -1:])
        choice = minimise(self._rule, np.exp(grid), scores)
        choice.dof = np.maximum(self._n - np.interp(np.log(choice.lam), grid, smooth[:, -1]), 0.0)
        choice.curve = choice.curve[:, :: _POINTS_A_RUNG // 3]
        return choice
