"""The iteration that the direct and the sketched methods share.

g = Aᴴ(b − Ax) − lam·x       one pass
Δ = (M + lam·I)⁻¹·g          on the client; estimates x* − x
x = x + alpha·Δ + beta·(x − x_previous)
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mihs_dask.hessian.model import Model, PathModel, TooShallow, Unresolved
from mihs_dask.kernels.threads import one_blas_thread
from mihs_dask.methods.accuracy import Monitor, Rounding
from mihs_dask.methods.base import Job, Outcome, SketchTooSmall, Status
from mihs_dask.methods.hybrid import Penalty
from mihs_dask.methods.momentum import Fixed, Stepper
from mihs_dask.methods.start import compressed_point, compressed_solution, expected_lam
from mihs_dask.protocol import EPS, STEEP, Array, Point, dot, grading, norms, ratio
from mihs_dask.regularization.rules import GCV, Rule
from mihs_dask.regularization.search import Search

_CROWDED = 0.45  # the share of a sketch's rows that the statistical dimension may take


@dataclass
class Tally:
    """The next point to evaluate, and the best answer so far for each target."""

    trial: Array
    turn: Any
    answer: Array
    rss: Array
    error: Array
    done: Array


@dataclass
class Loop:
    job: Job
    model: Model
    stepper: Stepper
    guide: Callable[[Array, Array], Array] | None = None  # steps by another model than the judge
    patience: int = 1  # iterations without progress that are no sign of anything
    units: Array | None = None  # measure the error entry by entry, against these
    exact_sums: bool = False  # the gradients are summed in double-double

    def run(self, start: Array | None = None) -> Outcome:
        point = self._set_up(start)
        self._check_depth()
        tally, penalty = self.tally, self.penalty
        # Idle BLAS threads spin for a while after each call, and would slow the pass that follows.
        light = not self.model.inexact and self.model.order**2 * len(tally.done) < 2**26
        with one_blas_thread() if light else contextlib.nullcontext():
            status = self._iterate(point)
        if status.converged and penalty.cramped.any():
            status = Status.UNRESOLVED
        return Outcome(
            tally.answer, np.maximum(tally.rss, 0.0), penalty.lam, tally.error, status,
            penalty.dof, self.model, penalty.at_limit, penalty.curve,
        )  # fmt: skip

    def _iterate(self, point: Point | None) -> Status:
        job, tally = self.job, self.tally
        for _ in range(job.max_iter):
            if self._turn(point or job.problem.gradient(tally.trial), free=point is not None):
                return Status.DIVERGED
            if tally.done.all():
                return Status.ROUNDING_LIMIT if (tally.error > job.tol).any() else Status.CONVERGED
            point = None
        return Status.MAX_ITER

    def _set_up(self, x: Array | None) -> Point | None:
        """Return the first point if its gradient is known without a pass."""
        job, model, summary, problem = self.job, self.model, self.job.summary, self.job.problem
        k, exact = len(summary.target_scale), summary.request.exact
        self.size = np.inf if exact else len(summary.matrix)
        self.outside = np.zeros(k) if model.null is None else problem.exclude(model.null)
        self.search = None
        if isinstance(job.lam, Rule):
            assert isinstance(model, PathModel)
            n = problem.observations
            self.search = Search(job.lam, model, n, problem.dual, self.size, self.outside)
            self._check_reach(self.search)
            self.penalty = Penalty.start(np.full(k, model.largest), np.zeros(k), frozen=False)
        else:
            self.penalty = Penalty.start(job.lam, model.dof(job.lam), frozen=True)
            self._check_room()
        self.rounding, self.monitor = Rounding(model, summary, problem.dual), Monitor.fresh(k)
        point = None if x is not None else summary.start
        if point is not None and problem.dual and job.x0 is not None:
            point = None
        if x is None and point is None:
            x = None if exact and not problem.dual else job.x0
            if x is None:
                x = compressed_solution(summary, model, job.lam, problem.observations)
                point = compressed_point(summary, x) if exact else None
        x = model.project(x) if point is None else point.x  # type: ignore[arg-type]
        self.tally = Tally(x, 0, x, np.zeros(k), np.full(k, np.inf), np.zeros(k, dtype=bool))
        if job.restore is None or not job.restore(self):
            return point
        self.tally.done = np.zeros(k, dtype=bool)  # the next pass confirms them on today's data
        return None

    def _check_depth(self) -> None:
        if self.penalty.lam.min() < self.model.sure_lam:
            raise TooShallow

    def _check_reach(self, search: Search) -> None:
        """A rule cannot weigh columns that the model loses in the rounding of larger ones."""
        model, scale = search.model, self.job.summary.scale
        blurred = grading(scale) > STEEP and model.grading == 1 and not search.cramped
        if blurred and model.lowest_lam > 0.01 * scale[scale > 0].min() ** 2:
            raise Unresolved("the columns differ too much in scale for this model")

    def _update_lam(self, search: Search, point: Point) -> bool:
        """Return whether ``lam`` is the rule's choice, and not a stand-in for one turn.

        From the first point, a small sketch can make a tiny ``lam`` look best. That is no reason
        to give up a shallow model for a dearer one, unless the sketched problem agrees.
        """
        penalty, model, rule = self.penalty, search.model, search.rule
        penalty.update(search, point)
        early = (penalty.lam < model.sure_lam) & (self.tally.turn == 0) & (not search.dual)
        if not (early.any() and isinstance(rule, GCV)):
            return True
        expected = expected_lam(self.job.summary, model, rule, point.x, search.observations)
        penalty.lam = np.where(early, np.maximum(expected, penalty.lam), penalty.lam)
        penalty.dof, penalty.cramped = model.dof(penalty.lam), penalty.cramped & ~early
        return False

    def _check_room(self) -> None:
        penalty = self.penalty
        crowded = penalty.cramped | (penalty.dof > _CROWDED * self.size)
        if self.job.design.replaceable and crowded.any():
            raise SketchTooSmall(float(penalty.dof.max()))

    def _turn(self, point: Point, free: bool) -> bool:
        """One iteration from an evaluated point; ``free`` if it came from the summary."""
        job, tally, penalty, monitor = self.job, self.tally, self.penalty, self.monitor
        if not (np.isfinite(point.gradient).all() and np.isfinite(point.rss).all()):
            return True
        base, moving = self.stepper.settle(point, penalty.lam), ~penalty.frozen
        if job.problem.dual and base is not point:  # there, rss is ‖Aᴴx‖², which barely moves
            base.rss = point.rss
        chosen = False
        if self.search is not None and moving.any():
            chosen = self._update_lam(self.search, base)
            self._check_depth()
        self.stepper.tune(penalty.dof / self.size)
        step, energy, size = self._steps(point, base)
        if self.model.inexact and ((size <= job.tol) | (monitor.idle >= 2) | monitor.slow).any():
            self.model.tighten()  # confirm before believing so small a step
            self.monitor = monitor = Monitor.fresh(len(size))
            step, energy, size = self._steps(point, base)
        if self.search is not None and chosen:
            penalty.freeze(self.search, base, step, size <= job.tol, int(tally.turn))
            if penalty.frozen.all() or tally.turn >= 3:
                self._check_room()
        # The answer takes one more step than the point whose error this is.
        shrink = np.clip(1.5 * np.sqrt(penalty.dof / self.size), 0.3, 1.0)
        request = job.summary.request
        error = monitor.update(energy, size, moving)
        if grading(job.summary.scale) <= STEEP:
            error = error * (1.0 if request.exact else shrink)
        elif not (request.exact or job.problem.dual or self.units is not None):
            # The few weakest directions make up the error, and the sketch mixes the rest into them.
            mixed = energy * self.rounding.spread(penalty.lam) / self.size**0.5
            error = np.maximum(error, ratio(mixed, norms(base.x + step)))
        if free and request.exact:
            error, finished = self._judge_summary(base, step)
        else:
            error, finished = self._judge(point, error)
        self._keep(base, step, error, finished & penalty.frozen, free)
        if self.guide is not None and not tally.done.all():
            step = self.guide(self._slope(base), penalty.lam)
        # A long step leaves rounding errors in the null space, which no gradient shows.
        trial = self.model.project(self.stepper.advance(base, step))
        tally.trial = np.where(tally.done, tally.answer, trial)
        tally.turn = tally.turn + 1
        job.best = tally.answer
        residual = (
            dot(base.gradient, base.gradient) + self.outside if job.problem.dual else tally.rss
        )
        if job.save is not None and not tally.done.all():
            job.save(self)
        job.record(penalty.lam, tally.error, residual)
        if job.design.replaceable and (monitor.slow & ~tally.done).any():
            raise Unresolved("the iteration is slow")
        grown = (energy > 1e6 * monitor.best) & (size > 1e-3) & ~tally.done
        return isinstance(self.stepper, Fixed) and bool(grown.any())

    def _slope(self, point: Point) -> Array:
        return point.gradient - self.penalty.lam * point.x

    def _steps(self, point: Point, base: Point) -> tuple[Array, Array, Array]:
        """The step from ``base``, the energy at ``point``, and the relative size of the error.

        The gradient at ``base`` is a combination of others, and can be smaller than rounding
        allows. So the evaluated point has a say in the estimate.
        """
        k, points = len(base.rss), [base] if base is point else [base, point]
        slopes = np.hstack([self._slope(p) for p in points])
        steps = self.model.solve(slopes, np.tile(self.penalty.lam, len(points)))
        energies = np.sqrt(np.abs(dot(slopes, steps)))
        if self.job.problem.dual:
            sizes, whole = energies, np.sqrt(point.rss)
        elif self.units is not None:
            sizes, whole = norms(steps / np.tile(self.units, len(points))), np.ones(k)
        else:
            sizes, whole = norms(steps), norms(base.x + steps[:, :k])
        return steps[:, :k], energies[-k:], ratio(np.maximum(sizes[:k], sizes[-k:] / 2), whole)

    def _judge(self, point: Point, error: Array) -> tuple[Array, Array]:
        monitor = self.monitor
        finished = error <= self.job.tol
        stuck = ~finished & (monitor.idle >= self.patience) & ~self.tally.done
        if stuck.any() and not self.model.inexact:
            usual, credible = self.rounding.floors(point, self.penalty.lam, self.exact_sums)
            long_idle = monitor.idle >= 2 + 2 * self.patience
            floor = stuck & (monitor.energy <= np.where(long_idle, credible, usual))
            error, finished = np.where(floor, monitor.at_floor(), error), finished | floor
        # Where the solution is zero, x shrinks for ever and every step is as large as x itself.
        summary = self.job.summary
        tiny = norms(summary.scale[:, None] * point.x) < EPS**2 * summary.target_scale
        finished |= tiny & (monitor.sizes.min(axis=0) > 0.1)
        return np.maximum(error, EPS), finished & (not self.model.inexact)

    def _judge_summary(self, start: Point, step: Array) -> tuple[Array, Array]:
        """Whether the one pass so far is enough, for the solution and for the residual norm."""
        lam = self.penalty.lam
        error = np.maximum(self.rounding.of_summary(start, step, lam), EPS)
        self.monitor = Monitor.fresh(len(lam))
        if self.job.verify:
            return error, np.zeros(len(lam), dtype=bool)
        enough = error <= self.job.tol
        if not self.job.problem.dual:
            rss = self._rss_after(start, step)
            doubt = 100 * EPS * (start.rss + norms(self.job.summary.scale[:, None] * step) ** 2)
            enough &= doubt <= np.maximum(1e-5 * rss, (1e-12 * self.job.summary.target_scale) ** 2)
        return error, enough

    def _rss_after(self, point: Point, step: Array) -> Array:
        return point.rss - dot(step, point.gradient + self.penalty.lam * (point.x + step))

    def _keep(self, base: Point, step: Array, error: Array, finished: Array, free: bool) -> None:
        tally = self.tally
        better = ~tally.done & (finished | (self.monitor.energy <= 10 * self.monitor.best))
        exact = self.job.summary.request.exact
        # The last step is known already, and needs no pass.
        last = (
            step
            * (finished | (free and exact))
            * (1 if exact else 1 - self.penalty.dof / self.size)
        )
        tally.answer = np.where(better, self.model.project(base.x + last), tally.answer)
        tally.rss = np.where(better, self._rss_after(base, last), tally.rss)
        tally.error = np.where(better, error, tally.error)
        tally.done = tally.done | finished
