"""The error of an iterate, and when to stop."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mihs_dask.hessian.model import Model
from mihs_dask.protocol import EPS, GRADED_RATIO, Array, Point, dot, grading, norms, ratio
from mihs_dask.solvers.base import Iterate, Job
from mihs_dask.solvers.penalty import Penalty
from mihs_dask.solvers.rounding import Rounding


@dataclass
class Monitor:
    """Follows the energy ``√(gᴴ·M⁻¹·g)`` of the gradient and the size of the step, per target."""

    energy: Array
    best: Array  # the least energy so far
    stalled: Array  # iterations since it last fell markedly
    sizes: Array  # the last three relative steps, newest first
    history: Array  # the last dozen values of `best`

    @classmethod
    def fresh(cls, k: int) -> "Monitor":
        unknown = np.full(k, np.inf)
        return cls(unknown, unknown, np.zeros(k), np.zeros((3, k)), np.full((12, k), np.inf))

    def update(self, energy: Array, size: Array, moving: Array) -> Array:
        """Return the error estimate. ``moving`` marks targets whose ``lam`` has just changed."""
        # One direction can dominate the error, and the model may get just that one too small.
        # The step before, shrunk as much as the energy has, is a second opinion.
        with np.errstate(invalid="ignore"):
            earlier = np.nan_to_num(self.sizes[0] * np.minimum(ratio(energy, self.energy), 1.0))
        self.best = np.where(moving, np.inf, self.best)
        self.stalled = np.where(energy < 0.7 * self.best, 0, self.stalled + 1)
        self.best, self.energy = np.minimum(self.best, energy), energy
        self.sizes = np.vstack([size, self.sizes[:-1]])
        self.history = np.vstack([self.best, np.where(moving, np.inf, self.history[:-1])])
        return np.maximum(size, np.where(moving, 0.0, earlier / 2))

    def at_floor(self) -> Array:
        """The error estimate once the steps are noise: each is a draw of the error."""
        return np.maximum(self.sizes[:2].max(axis=0), self.sizes[2] / 4)

    @property
    def slow(self) -> Array:
        return self.history[0] > self.history[-1] / 10


class Step(NamedTuple):
    """The model's step from the base of an iterate, which estimates its error."""

    change: Array
    energy: Array  # of the gradient at the evaluated point
    size: Array  # relative to x


class Stopping:
    def __init__(self, job: Job, model: Model, patience: int, units: Array | None) -> None:
        """``patience`` is the number of iterations without progress that are no sign of anything.

        With ``units``, errors are measured entry by entry against them, for exact gradients.
        """
        self._job, self._model, self._patience, self._units = job, model, patience, units
        self._rounding = Rounding(model, job.summary, job.problem.dual)
        self.monitor = Monitor.fresh(len(job.summary.target_scale))

    def measure(self, iterate: Iterate, lam: Array) -> Step:
        step, monitor = self._step(iterate, lam), self.monitor
        doubtful = (step.size <= self._job.tol) | (monitor.stalled >= 2) | monitor.slow
        if self._model.inexact and doubtful.any():
            self._model.tighten()  # an inexact solve can be far too small
            self.monitor = Monitor.fresh(len(lam))
            return self._step(iterate._replace(step=None), lam)
        return step

    def _step(self, iterate: Iterate, lam: Array) -> Step:
        point, base, step, _ = iterate
        slope = point.gradient - lam * point.x
        if step is None:
            step = self._model.solve(base.gradient - lam * base.x, lam)
        # The gradient at the base is a combination of others, and can be smaller than rounding
        # allows. So the step from the evaluated point counts as well.
        other = step if base is point else self._model.solve(slope, lam)
        energy = np.sqrt(np.abs(dot(slope, other)))
        if self._job.problem.dual:
            sizes = np.sqrt(np.abs(dot(base.gradient - lam * base.x, step))), energy
            whole = np.sqrt(point.rss)
        elif self._units is not None:
            sizes, whole = (norms(step / self._units), norms(other / self._units)), np.ones(1)
        else:
            sizes, whole = (norms(step), norms(other)), norms(base.x + step)
        return Step(step, energy, ratio(np.maximum(sizes[0], sizes[1] / 2), whole))

    def judge(
        self, iterate: Iterate, step: Step, penalty: Penalty, moving: Array
    ) -> tuple[Array, Array]:
        """The estimated error of each target after the step, and whether it is final."""
        job, monitor, summary = self._job, self.monitor, self._job.summary
        error, exact = monitor.update(step.energy, step.size, moving), summary.request.exact
        if not exact and grading(summary.scale) <= GRADED_RATIO:
            # The answer takes one more step than the point whose error this is.
            error = error * np.clip(1.5 * np.sqrt(penalty.share), 0.3, 1.0)
        elif not (exact or job.problem.dual or self._units is not None):
            # The few weakest directions make up the error, and the sketch mixes the rest into them.
            mixed = step.energy * self._rounding.spread(penalty.lam) / job.sketch_size**0.5
            error = np.maximum(error, ratio(mixed, norms(iterate.base.x + step.change)))
        finished = error <= job.tol
        stuck = ~finished & (monitor.stalled >= self._patience)
        if stuck.any() and not self._model.inexact:
            exact_sums = self._units is not None
            usual, credible = self._rounding.floors(iterate.point, penalty.lam, exact_sums)
            for_long = monitor.stalled >= 2 + 2 * self._patience
            floor = stuck & (monitor.energy <= np.where(for_long, credible, usual))
            error, finished = np.where(floor, monitor.at_floor(), error), finished | floor
        # Where the solution is zero, x shrinks for ever and every step is as large as x itself.
        tiny = norms(summary.scale[:, None] * iterate.point.x) < EPS**2 * summary.target_scale
        finished |= tiny & (monitor.sizes.min(axis=0) > 0.1)
        return np.maximum(error, EPS), finished & (not self._model.inexact)

    def judge_summary(self, start: Point, step: Array, lam: Array) -> tuple[Array, Array]:
        """The same for a step from an exact summary alone. The residual norm must be right too."""
        job, summary = self._job, self._job.summary
        error = np.maximum(self._rounding.of_summary(start, step, lam), EPS)
        enough = (error <= job.tol) & (not job.verify)
        if not job.problem.dual:
            rss = rss_after(start, step, lam)
            doubt = 100 * EPS * (start.rss + norms(summary.scale[:, None] * step) ** 2)
            enough &= doubt <= np.maximum(1e-5 * rss, (1e-12 * summary.target_scale) ** 2)
        return error, enough


def rss_after(point: Point, step: Array, lam: Array) -> Array:
    return point.rss - dot(step, point.gradient + lam * (point.x + step))
