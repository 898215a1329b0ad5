"""The error of an iterate, and when to stop."""

from typing import NamedTuple

import numpy as np

from mihs_dask.linalg.hessian.cholesky import gram_rounding
from mihs_dask.linalg.hessian.model import Model, PathModel
from mihs_dask.linalg.protocol import EPS, GRADED_RATIO, Array, Point, dot, grading, norms, ratio
from mihs_dask.solvers.base import Iterate, Job
from mihs_dask.solvers.lam_search import LamSearch

_PROBES = 4


class Rounding:
    """What rounding errors do to the answer, measured by solving with random ones."""

    def __init__(self, job: Job, model: Model) -> None:
        self._model, self._summary, self._dual = model, job.summary, job.problem.dual
        self._scale = job.summary.scale[:, None]
        if model.mixes_scales and isinstance(model, PathModel):
            widest = max(self._scale.max(), (model.largest / model.order**0.5) ** 0.5)
            self._scale = np.full_like(self._scale, widest)
        self._known: dict[float, tuple[float, float, float]] = {}

    def _responses(self, lam: Array) -> Array:
        return np.array([self._response(float(value)) for value in lam]).T

    def _response(self, lam: float) -> tuple[float, float, float]:
        """The step and its energy for unit noise in the gradient, and the step for it in b."""
        if lam not in self._known:
            model = self._model
            probes = np.random.default_rng(0).standard_normal((model.order, _PROBES))
            plain = model.project(probes.astype(self._summary.dtype))
            scaled = model.project(probes * self._scale + 0 * plain)
            steps = model.rough_solve(np.hstack([scaled, plain]), np.full(2 * _PROBES, lam))
            energies = np.sqrt(np.abs(dot(np.hstack([scaled, plain]), steps)))
            reach = norms(steps[:, :_PROBES]).max()
            self._known[lam] = reach, energies[:_PROBES].max(), energies[_PROBES:].max()
        return self._known[lam]

    def spread(self, lam: Array) -> Array:
        """The norm of a step whose energy is about 1 in every direction."""
        return np.asarray(self._responses(lam)[2])

    def floors(self, point: Point, lam: Array, exact_sums: bool) -> tuple[Array, Array]:
        """The energy of the gradient's rounding noise: the usual, and the most credible."""
        from_sums = self._responses(lam)[1] * np.sqrt(np.abs(point.rss))
        from_residual = norms((self._scale + np.sqrt(lam) * self._model.penalty_scale) * point.x)
        credible = from_sums + from_residual * self._model.order**0.5
        if not self._dual:
            credible += self._summary.target_scale
        usual = from_residual / 10 + (0 if exact_sums else from_sums / self._summary.length**0.5)
        return 10 * EPS * usual, 30 * EPS * credible

    def of_sums(self, point: Point, lam: Array) -> Array:
        """The error of ``x`` from rounding each term of the gradient.

        Near the solution every pass rounds alike, so no step shows it.
        """
        typical_residual = np.sqrt(np.abs(point.rss) / self._summary.length)
        return 4 * EPS * self._responses(lam)[0] * typical_residual

    def of_summary(self, start: Point, step: Array, lam: Array) -> Array:
        """The relative error of ``start.x + step`` when all was computed from an exact summary."""
        reach, energy, spread = self._responses(lam)
        x, gram = start.x + step, self._summary.request.kind == "gram"
        roundoff = EPS * (gram_rounding(self._summary.length) if gram else 4)
        moved = norms(self._scale * step)
        if self._dual:
            size = np.sqrt(np.maximum(dot(x, start.gradient - lam * x), 0.0))
            return ratio(roundoff * energy * moved, size)
        error = reach * (moved + np.sqrt(start.rss)) + spread * norms(self._scale * start.x)
        return ratio(roundoff * error, norms(x))


class Monitor:
    """Follows the energy ``√(gᴴ·M⁻¹·g)`` of the gradient and the size of the step, per target."""

    def __init__(self, k: int) -> None:
        self.energy = self.best = np.full(k, np.inf)  # the latest, and the least so far
        self.stalled = np.zeros(k)  # iterations since it last fell markedly
        self.sizes = np.zeros((3, k))  # the last three relative steps, newest first
        self.history = np.full((12, k), np.inf)  # the last dozen values of `best`

    def update(self, energy: Array, size: Array, moving: Array) -> Array:
        """Return the error estimate. ``moving`` marks targets whose ``lam`` has just changed."""
        # One direction can dominate the error, and the model may get just that one too small.
        # The step before, shrunk as much as the energy has, is a second estimate.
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
    def rate(self) -> Array:
        """The share of the energy that the last iteration left; 1 before the second."""
        before = self.history[1]
        return np.where(np.isfinite(before), ratio(self.energy, before), 1.0)

    @property
    def slow(self) -> Array:
        return self.history[0] > self.history[-1] / 10


class ModelStep(NamedTuple):
    """The model's step from the base of an iterate, which estimates its error."""

    change: Array
    energy: Array  # of the gradient at the evaluated point
    size: Array  # relative to x


class Stopping:
    def __init__(self, job: Job, model: Model, patience: int, units: Array | None) -> None:
        """``patience`` is the number of iterations without progress that count as normal.

        With ``units``, errors are measured entry by entry against them, for exact gradients.
        """
        self._job, self._model, self._patience, self._units = job, model, patience, units
        self._rounding = Rounding(job, model)
        self.monitor = Monitor(len(job.summary.target_scale))

    def measure(self, iterate: Iterate, lam: Array) -> ModelStep:
        step, monitor = self._step(iterate, lam), self.monitor
        doubtful = (step.size <= self._job.tol) | (monitor.stalled >= 2) | monitor.slow
        if self._model.inexact and doubtful.any():
            self._model.inexact = False  # an inexact solve can be far too small
            self.monitor = Monitor(len(lam))
            return self._step(iterate._replace(step=None), lam)
        return step

    def _step(self, iterate: Iterate, lam: Array) -> ModelStep:
        point, base, step, _ = iterate
        slope = point.gradient - lam * self._model.weigh(point.x)
        if step is None:
            step = self._model.solve(base.gradient - lam * self._model.weigh(base.x), lam)
        # The gradient at the base is a combination of others, and can be smaller than rounding
        # allows. So the step from the evaluated point counts as well.
        other = step if base is point else self._model.rough_solve(slope, lam)
        energy = np.sqrt(np.abs(dot(slope, other)))
        if self._job.problem.dual:
            sizes = np.sqrt(np.abs(dot(base.gradient - lam * base.x, step))), energy
            whole = np.sqrt(point.rss)
        elif self._units is not None:
            sizes, whole = (norms(step / self._units), norms(other / self._units)), np.ones(1)
        else:
            sizes, whole = (norms(step), norms(other)), norms(base.x + step)
        return ModelStep(step, energy, ratio(np.maximum(sizes[0], sizes[1] / 2), whole))

    def judge(
        self, iterate: Iterate, step: ModelStep, lam_search: LamSearch, moving: Array
    ) -> tuple[Array, Array]:
        """The estimated error of each target after the step, and whether it is final."""
        job, monitor, summary = self._job, self.monitor, self._job.summary
        error, exact = monitor.update(step.energy, step.size, moving), summary.request.exact
        if not exact and grading(summary.scale) <= GRADED_RATIO:
            # The answer takes one more step than the point whose error this is.
            rate = np.sqrt(lam_search.share)
            if summary.request.slab_rows:  # a slab that holds directions alone slows the iteration
                rate = np.maximum(rate, monitor.rate)
            error = error * np.clip(1.5 * rate, 0.3, 1.0)
        elif not (exact or job.problem.dual or self._units is not None):
            # The few weakest directions make up the error, and the sketch mixes the rest into them.
            mixed = step.energy * self._rounding.spread(lam_search.lam) / job.sketch_size**0.5
            error = np.maximum(error, ratio(mixed, norms(iterate.base.x + step.change)))
        finished = error <= job.tol
        stuck = ~finished & (monitor.stalled >= self._patience)
        if stuck.any() and not self._model.inexact:
            exact_sums = self._units is not None
            usual, credible = self._rounding.floors(iterate.point, lam_search.lam, exact_sums)
            for_long = monitor.stalled >= 2 + 2 * self._patience
            floor = stuck & (monitor.energy <= np.where(for_long, credible, usual))
            error, finished = np.where(floor, monitor.at_floor(), error), finished | floor
        if finished.any() and not (job.problem.dual or self._model.inexact) and self._units is None:
            unseen = self._rounding.of_sums(iterate.point, lam_search.lam)
            error = np.maximum(error, ratio(unseen, norms(iterate.base.x + step.change)))
        # Where the solution is zero, x shrinks for ever and every step is as large as x itself.
        tiny = norms(summary.scale[:, None] * iterate.point.x) < EPS**2 * summary.target_scale
        finished |= tiny & (monitor.sizes.min(axis=0) > 0.1)
        return np.maximum(error, EPS), finished & (not self._model.inexact)

    def judge_summary(self, start: Point, step: Array, lam: Array) -> tuple[Array, Array]:
        """The same for a step from an exact summary alone. The residual norm must be right too."""
        job, summary = self._job, self._job.summary
        error = np.maximum(self._rounding.of_summary(start, step, lam), EPS)
        enough = (error <= job.tol) & (not job.verify)
        penalty = self._model.penalty
        enough &= penalty is None or penalty.is_diagonal  # the rounding of L is not counted
        if not job.problem.dual:
            rss = rss_after(start, step, lam, self._model)
            noise = 100 * EPS * (start.rss + norms(summary.scale[:, None] * step) ** 2)
            enough &= noise <= np.maximum(1e-5 * rss, (1e-12 * summary.target_scale) ** 2)
        return error, enough


def rss_after(point: Point, step: Array, lam: Array, model: Model) -> Array:
    return point.rss - dot(step, point.gradient + lam * model.weigh(point.x + step))
