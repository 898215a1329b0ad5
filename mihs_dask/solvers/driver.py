"""What surrounds a method: its start, stopping, checkpoints, the history and replanning."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mihs_dask.linalg.hessian.model import Model, PathModel
from mihs_dask.linalg.kernels.threads import one_blas_thread
from mihs_dask.linalg.protocol import Array, Point, dot
from mihs_dask.solvers import replanning
from mihs_dask.solvers.base import Iterate, Job
from mihs_dask.solvers.lam_search import LamSearch
from mihs_dask.solvers.momentum import Fixed, Momentum
from mihs_dask.solvers.solution import Solution, Status
from mihs_dask.solvers.start import first_point
from mihs_dask.solvers.stopping import ModelStep, Stopping, rss_after

Gradient = Callable[[Array], Point]
Iterates = Callable[[Array, Gradient, Model, Momentum, LamSearch], Iterator[Iterate]]
_LIGHT_SOLVE_FLOPS = 2**26


class _Diverged(Exception):
    pass


@dataclass
class BestIterates:
    """The best answer so far for each target."""

    x: Array
    rss: Array
    error: Array
    done: Array


class Driver:
    def __init__(
        self,
        job: Job,
        model: Model,
        momentum: Momentum,
        patience: int = 1,
        units: Array | None = None,
    ) -> None:
        """``patience`` and ``units`` are those of `Stopping`."""
        self.job, self.model, self.momentum = job, model, momentum
        k = len(job.summary.target_scale)
        self._outside = np.zeros(k) if model.null is None else job.problem.exclude(model.null)
        if job.problem.unpenalised and isinstance(model, PathModel):
            model.unpenalised = job.problem.unpenalised
        self.lam_search = LamSearch(job, model, self._outside)
        self.stopping = Stopping(job, model, patience, units)
        self.iteration = 0
        self.next_x = np.zeros((model.order, k), job.summary.dtype)
        self.best = BestIterates(self.next_x, np.zeros(k), np.full(k, np.inf), np.zeros(k, bool))
        self._known: Point | None = None  # a first point whose gradient came with the summary

    def run(self, method: Iterates, start: Array | None = None) -> Solution:
        job, model, best, lam_search = self.job, self.model, self.best, self.lam_search
        replanning.check_scales(job, model, lam_search)
        replanning.check_sketch_size(job, lam_search)
        if job.restore is not None and job.restore(self):
            best.done = np.zeros_like(best.done)  # the next pass confirms them on the data
        else:
            self.next_x, self._known = first_point(job, model, start)
            best.x = self.next_x
        replanning.check_lam(model, lam_search)
        # Idle BLAS threads spin for a while after each call, and would slow the pass that follows.
        light = not model.inexact and model.order**2 * len(best.done) < _LIGHT_SOLVE_FLOPS
        with one_blas_thread() if light else contextlib.nullcontext():
            iterates = method(self.next_x, self._gradient, model, self.momentum, lam_search)
            status = self._follow(iterates)
        if status.converged and lam_search.sketch_too_small.any():
            status = Status.UNRESOLVED
        return Solution(
            x=best.x,
            rss=np.maximum(best.rss, 0.0),
            lam=lam_search.lam,
            error=best.error,
            status=status,
            dof=lam_search.dof,
            model=model,
            at_limit=lam_search.at_limit,
            curve=lam_search.curve,
        )

    def _gradient(self, x: Array) -> Point:
        """Finished targets stay where they are."""
        # A long step leaves rounding errors in the null space, which no gradient shows.
        x = np.where(self.best.done, self.best.x, self.model.project(x))
        point = self._known or self.job.problem.gradient(x)
        if not (np.isfinite(point.gradient).all() and np.isfinite(point.rss).all()):
            raise _Diverged
        return point

    def _follow(self, iterates: Iterator[Iterate]) -> Status:
        job, best = self.job, self.best
        with contextlib.suppress(_Diverged):
            while job.max_iter > 0 and not best.done.all():
                self._review(next(iterates))
            if not best.done.all():
                return Status.MAX_ITER
            return Status.ROUNDING_LIMIT if (best.error > job.tol).any() else Status.CONVERGED
        return Status.DIVERGED

    def _review(self, iterate: Iterate) -> None:
        job, best, lam_search, base = self.job, self.best, self.lam_search, iterate.base
        replanning.check_lam(self.model, lam_search)
        step, moving = self.stopping.measure(iterate, lam_search.lam), ~lam_search.frozen
        if lam_search.is_chosen:
            lam_search.freeze(base, step.change, step.size <= job.tol, int(self.iteration))
            replanning.check_lam(self.model, lam_search)
            if lam_search.frozen.all() or self.iteration >= 3:
                replanning.check_sketch_size(job, lam_search)
        from_summary = self._known is not None and job.summary.request.exact
        if from_summary:
            error, finished = self.stopping.judge_summary(base, step.change, lam_search.lam)
        else:
            error, finished = self.stopping.judge(iterate, step, lam_search, moving)
        self._keep(base, step, error, finished & lam_search.frozen, from_summary)
        self.next_x = np.where(best.done, best.x, iterate.next_x)
        self._known = None
        self.iteration = self.iteration + 1
        job.max_iter -= 1
        if job.save is not None and not best.done.all():
            job.save(self)
        rss = dot(base.gradient, base.gradient) + self._outside if job.problem.dual else best.rss
        job.record(lam_search.lam, best.error, rss)
        monitor = self.stopping.monitor
        replanning.check_progress(job, monitor.slow & ~best.done)
        grown = (step.energy > 1e6 * monitor.best) & (step.size > 1e-3) & ~best.done
        if isinstance(self.momentum, Fixed) and grown.any():
            raise _Diverged

    def _keep(
        self, base: Point, step: ModelStep, error: Array, finished: Array, exact: bool
    ) -> None:
        best, monitor = self.best, self.stopping.monitor
        better = ~best.done & (finished | (monitor.energy <= 10 * monitor.best))
        # The last step is known already, and needs no pass.
        last = step.change * (finished | exact) * (1 - self.lam_search.share)
        best.x = self.job.best = np.where(better, self.model.project(base.x + last), best.x)
        best.rss = np.where(
            better, rss_after(base, last, self.lam_search.lam, self.model), best.rss
        )
        best.error = np.where(better, error, best.error)
        best.done = best.done | finished
