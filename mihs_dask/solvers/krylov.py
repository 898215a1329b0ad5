"""Conjugate gradients with the Hessian's diagonal as its model, refined on true gradients."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mihs_dask.linalg.hessian.conjugate_gradients import DRIFT, Columns, ConjugateGradients
from mihs_dask.linalg.hessian.deflation import Deflation, huge_columns
from mihs_dask.linalg.hessian.diagonal import Diagonal
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.hessian.stacked import StackedModels
from mihs_dask.linalg.kernels.threads import one_blas_thread
from mihs_dask.linalg.protocol import EPS, Array, Point, dot, norms, ratio
from mihs_dask.solvers.abilities import ANY_DATA, GIVEN_LAM, VALIDATION, Feature, Traits
from mihs_dask.solvers.base import Job, Method
from mihs_dask.solvers.l1 import least_squares as lasso
from mihs_dask.solvers.lam_walk import LamWalk
from mihs_dask.solvers.random_probes import RandomProbes, noise_targets, probe_count
from mihs_dask.solvers.regularization.minimum import Choice
from mihs_dask.solvers.regularization.quadrature import Quadrature
from mihs_dask.solvers.regularization.rules import Rule
from mihs_dask.solvers.replanning import Pace
from mihs_dask.solvers.solution import Solution, Status, status_at

_USUAL_TOL = 1e-8  # an error above it may come from a null space, which a factor would remove
_ALIKE = 10  # the ratio of the values of lam that share the model of a penalty


@dataclass(frozen=True)
class Krylov(Method):
    """Preconditioned conjugate gradients: no sketch, no factor, and memory linear in ``d``.

    For sparse matrices and operators, whose passes are cheap. Their number grows with the
    condition number of the penalised problem, after the columns are scaled.

    Examples
    --------
    >>> Krylov().name
    'krylov'
    """

    name: ClassVar[str] = "krylov"

    @property
    def _traits(self) -> Traits:
        abilities = ANY_DATA | GIVEN_LAM | VALIDATION | Feature.RULE
        abilities |= Feature.FAMILY | Feature.PENALTY | Feature.L1 | Feature.MULTINOMIAL
        return Traits(abilities=abilities, summaries=("diagonal",), max_iter=10_000)

    def _run(self, job: Job) -> Solution:
        if job.elastic_net is not None:
            return lasso.run(job)
        with one_blas_thread():  # idle BLAS threads would spin during the next pass
            solution = _Run(job).solve()
        usable = solution.status.converged and solution.error.max() <= max(job.tol, _USUAL_TOL)
        if job.design.replaceable and not usable:
            raise Unresolved("conjugate gradients did not reach tol")
        return solution


def _alike(lam: Array) -> Iterator[Array]:
    """Masks of the targets that can share the model of a penalty."""
    left = np.ones(len(lam), bool)
    while left.any():
        group = left & (lam <= _ALIKE * lam[left].min())
        yield group
        left = left & ~group


class _Run:
    """A checkpoint holds ``next_x`` and ``lam_search``."""

    def __init__(self, job: Job) -> None:
        summary, k = job.summary, len(job.summary.target_scale)
        self._job, self._pace = job, Pace(job)
        self._probes = RandomProbes(job, self._pace)
        self._stacked: StackedModels | None = None
        if (penalty := job.problem.penalty) is not None:
            self._stacked = StackedModels(
                summary.scale, penalty, summary.length, summary.dtype, job.design.preconditioned
            )
        self.next_x = np.zeros((len(summary.scale), k), summary.dtype)
        lam = np.zeros(k) if job.given_lam is None else job.given_lam
        no_curve: Any = None
        self.lam_search = Choice(lam, np.zeros(k), np.zeros(k, bool), np.zeros(k, bool), no_curve)
        self._error = np.full(k, np.inf)
        self._next_save, self._searched = 0.0, True

    def solve(self) -> Solution:
        job, most = self._job, self._job.max_iter
        resumed = job.restore is not None and job.restore(self)
        if isinstance(job.lam, Rule) and not resumed:
            self._search(job.lam)
        lam_search, finished = self.lam_search, self._searched
        for targets in self._groups():
            model = self._model(targets)
            if job.x0 is not None and not (resumed or model.singular):
                self.next_x[:, targets] = model.project(job.x0[:, targets] * model.live[:, None])
            try:
                point, ended = self._refine(model, targets)
            except (KeyboardInterrupt, Exception):
                self._save(at_once=True)
                raise
            finished &= ended
            least_error = EPS if model.null is None else max(EPS, model.null_error)
            self._error[targets] = np.maximum(self._error[targets], least_error)
        if not finished:
            self._save(at_once=True)
        if job.given_lam is not None:
            lam_search.dof = self._dof(model, max(20, most - job.max_iter))
        return Solution(
            x=point.x,
            rss=point.rss,
            lam=lam_search.lam,
            error=self._error,
            status=status_at(self._error, job.tol) if finished else Status.MAX_ITER,
            dof=lam_search.dof,
            model=model,
            at_limit=lam_search.at_limit,
            curve=lam_search.curve,
        )

    def _groups(self) -> Iterable[Array]:
        lam = self.lam_search.lam
        return [np.ones(len(lam), bool)] if self._stacked is None else _alike(lam)

    def _model(self, targets: Array) -> Diagonal:
        """It has a ``lam`` for every target, but serves only these."""
        lam = self.lam_search.lam
        lam = np.where(targets, lam, lam[targets].min())
        if self._stacked is None or not lam.any():
            return self._probes.model(lam)
        return self._probes.stacked_model(self._stacked, lam)

    def _dof(self, last: Diagonal, most_steps: int) -> Array:
        lam = self.lam_search.lam
        if self._stacked is None:
            return self._probes.dof(lam, most_steps)
        dof = self._probes.dof(np.zeros_like(lam), most_steps)
        for value in np.unique(lam[lam > 0]):
            model = last if value == last.lam.min() else self._stacked.best(np.array([value]))
            dof[lam == value] = self._probes.stacked_dof(model, most_steps)
        return dof

    def _noise(self) -> Point:
        summary = self._job.summary
        return noise_targets(self._job, probe_count(summary.length, len(summary.scale)))

    def _search(self, rule: Rule) -> None:
        job = self._job
        if self._stacked is None:
            self._search_ridge(rule)
        else:
            walk = LamWalk(job, rule, self._stacked, self._pace, self._noise())
            self.lam_search, self._searched = walk.choose()
        if job.design.replaceable and not self._searched:
            raise Unresolved("the bounds on the rule's score do not close")

    def _search_ridge(self, rule: Rule) -> None:
        job, scale = self._job, self._job.summary.scale
        deflated = partial(Deflation, job.problem.product, scale, dtype=job.summary.dtype)
        huge = huge_columns(scale)
        if len(huge):
            rest = deflated(huge)
            self._search_on(rest, rule)
            if self._searched and rest.holds_at(self.lam_search.lam):
                return
        self._search_on(deflated(huge[:0]), rule)

    def _search_on(self, hessian: Deflation, rule: Rule) -> None:
        problem, huge, noise = self._job.problem, hessian.columns, self._noise()
        x = np.zeros_like(self.next_x)
        start = problem.gradient(x)
        shares = hessian.shares(start.gradient)
        if len(huge):
            for _ in range(2):  # their share of b may be nearly all of it
                x[huge] += hessian.step(start.gradient)
                start = problem.gradient(x)
        start, noise = hessian.reduce(start), hessian.reduce(noise)
        rss = np.append(start.rss, noise.rss)
        bounds = Quadrature(rule, hessian.scale, problem.observations, rss, hessian.values, shares)
        cg = ConjugateGradients(
            lambda p, _: hessian.times(p),
            lambda g, _: g / bounds.unit,  # any other would not commute with lam
            np.hstack([start.gradient, noise.gradient]),
        )
        # A gradient this small is the rounding noise of its sums.
        floor = (10 * EPS) ** 2 * rss + DRIFT**2 * cg.energy
        active, limit, next_look = cg.energy > floor, self._pace.limit(), 0.0
        bounds.start(cg.energy * active)
        while active.any() and next(limit, False):
            self._pace.step(cg, active, None)
            active &= cg.energy > floor
            bounds.add(cg.alphas[-1], cg.betas[-1] * active)
            if len(cg.alphas) >= next_look:
                next_look = 1.05 * len(cg.alphas) + 2
                if bounds.choose()[1]:
                    break
        self.lam_search, self._searched = bounds.choose()

    def _refine(self, model: Diagonal, targets: Array) -> tuple[Point, bool]:
        """Each round solves for a correction, which also measures the error of the one before.

        Returns the last point, and whether these targets have come to an end.
        """
        job, lam, done = self._job, model.lam, ~targets
        before, change, left = np.full((3, len(lam)), np.inf)

        def times(p: Array, which: Columns) -> Array:
            return model.project(lam[which] * model.weigh(p) - job.problem.product(p).gradient)

        while True:
            point = job.problem.gradient(self.next_x)
            g = model.project(point.gradient - lam * model.weigh(point.x)) * model.live[:, None]
            cg = ConjugateGradients(times, model.precondition, g)
            floor = np.zeros(len(lam))
            if model.singular:  # beyond it, steps would follow the noise in the null space
                floor = (10 * EPS) ** 2 * point.rss * (model.inverse.T @ model.scale**2)
            found = np.minimum(ratio(model.error(g, cg.energy), norms(point.x)), change + left)
            stuck = (change > before / 4) & (left <= change) & (found > job.tol)
            found = np.where(stuck, np.maximum(change, np.minimum(before, 4 * change)), found)
            ended = stuck | (cg.energy <= floor) & (model.weakest > 0)
            found = np.where(ended, np.minimum(found, 1.0), found)
            self._error = np.where(done, self._error, found)
            done = done | ended | (self._error <= job.tol)
            if done.all() or job.max_iter <= 0:
                return point, bool(done.all())
            left = self._correct(model, cg, point, ~done, floor)
            before, change = change, ratio(norms(self.next_x - point.x), norms(self.next_x))

    def _correct(
        self, model: Diagonal, cg: ConjugateGradients, start: Point, targets: Array, floor: Array
    ) -> Array:
        """Step these targets. Returns the bound on the error that is left."""
        job, active = self._job, targets.copy()

        def penalty(x: Array) -> Array:
            return model.lam * dot(x, model.weigh(x))

        # The objective falls by the gain; the residual is the objective less the penalty.
        objective = start.rss + penalty(start.x)
        while active.any() and job.max_iter > 0:
            self._pace.step(cg, active, job.tol)
            x = start.x + cg.x
            if model.null is not None:
                x[:, targets] = model.project(x[:, targets])
            self.next_x = job.best = x
            left = ratio(model.error(cg.residual, cg.energy), norms(x))
            left = np.where(targets, left, self._error)
            active &= (left > job.tol / 2) & ~cg.reduced_by(DRIFT) & (cg.energy > floor)
            job.max_iter -= 1
            self._save()
            job.record(self.lam_search.lam, left, objective - cg.gain - penalty(x))
        return left

    def _save(self, at_once: bool = False) -> None:
        """Passes can be far quicker than a write, so writes get a tenth of the time at most."""
        began = time.monotonic()
        if self._job.save is not None and self._searched and (at_once or began >= self._next_save):
            self._job.save(self)
            self._next_save = began + 10 * (time.monotonic() - began)
