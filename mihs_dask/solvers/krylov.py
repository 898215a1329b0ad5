"""Conjugate gradients with the Hessian's diagonal as its model, refined on true gradients."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mihs_dask.hessian.conjugate_gradients import ConjugateGradients
from mihs_dask.hessian.deflation import Deflation, huge_columns
from mihs_dask.hessian.diagonal import Diagonal
from mihs_dask.hessian.model import Unresolved
from mihs_dask.matrices.kernels.threads import one_blas_thread
from mihs_dask.protocol import EPS, Array, Point, dot, norms, ratio
from mihs_dask.regularization.quadrature import Quadrature
from mihs_dask.regularization.rules import Rule
from mihs_dask.regularization.search import Choice
from mihs_dask.solvers.abilities import ANY_DATA, GIVEN_LAM, VALIDATION, Feature, Traits
from mihs_dask.solvers.base import Job, Method
from mihs_dask.solvers.random_probes import RandomProbes
from mihs_dask.solvers.replanning import Pace
from mihs_dask.solvers.solution import Solution, Status

_DRIFT = 1e-14  # of the first residual: below it, the recurrence no longer follows the true one
_USUAL_TOL = 1e-8  # an error above it may come from a null space, which a factor would remove


def probe_count(rows: int, columns: int) -> int:
    """Targets of random signs for a rule: more where a pass is mostly overhead."""
    return int(2 ** np.clip(16 - np.ceil(np.log2(max(rows, columns))), 2, 6))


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
        abilities = ANY_DATA | GIVEN_LAM | VALIDATION | Feature.RULE | Feature.FAMILY
        return Traits(abilities=abilities, summaries=("diagonal",), max_iter=10_000)

    def _run(self, job: Job) -> Solution:
        with one_blas_thread():  # idle BLAS threads would spin during the next pass
            solution = _Run(job).solve()
        usable = solution.status.converged and solution.error.max() <= max(job.tol, _USUAL_TOL)
        if job.design.replaceable and not usable:
            raise Unresolved("conjugate gradients did not reach tol")
        return solution


class _Run:
    """A checkpoint holds ``next_x`` and ``lam_search``."""

    def __init__(self, job: Job) -> None:
        self._job, self._pace, k = job, Pace(job), len(job.summary.target_scale)
        self.next_x = np.zeros((len(job.summary.scale), k), job.summary.dtype)
        lam = np.zeros(k) if job.given_lam is None else job.given_lam
        no_curve: Any = None
        self.lam_search = Choice(lam, np.zeros(k), np.zeros(k, bool), np.zeros(k, bool), no_curve)
        self._next_save, self._searched = 0.0, True

    def solve(self) -> Solution:
        job, most = self._job, self._job.max_iter
        resumed = job.restore is not None and job.restore(self)
        if isinstance(job.lam, Rule) and not resumed:
            self._search(job.lam)
        probes, lam_search = RandomProbes(job, self._pace), self.lam_search
        model = probes.model(lam_search.lam)
        if job.x0 is not None and not (resumed or model.singular):
            self.next_x = model.project(job.x0 * model.live[:, None]).astype(self.next_x.dtype)
        try:
            point, error, finished = self._refine(model)
        except (KeyboardInterrupt, Exception):
            self._save(at_once=True)
            raise
        error = np.maximum(error, max(EPS, model.null_error * (model.null is not None)))
        status = Status.CONVERGED if error.max() <= job.tol else Status.ROUNDING_LIMIT
        if not (finished and self._searched):
            status = Status.MAX_ITER
            self._save(at_once=True)
        if job.given_lam is not None:
            lam_search.dof = probes.dof(lam_search.lam, max(20, most - job.max_iter))
        return Solution(
            x=point.x,
            rss=point.rss,
            lam=lam_search.lam,
            error=error,
            status=status,
            dof=lam_search.dof,
            model=model,
            at_limit=lam_search.at_limit,
            curve=lam_search.curve,
        )

    def _search(self, rule: Rule) -> None:
        job, scale = self._job, self._job.summary.scale
        deflated = partial(Deflation, job.problem.product, scale, dtype=job.summary.dtype)
        huge = huge_columns(scale)
        if len(huge):
            self._search_on(rest := deflated(huge), rule)
            if self._searched and rest.holds_at(self.lam_search.lam):
                return
        self._search_on(deflated(huge[:0]), rule)
        if job.design.replaceable and not self._searched:
            raise Unresolved("the bounds on the rule's score do not close")

    def _search_on(self, hessian: Deflation, rule: Rule) -> None:
        job, problem, huge = self._job, self._job.problem, hessian.columns
        count = probe_count(job.summary.length, len(hessian.scale))
        noise = problem.noise(count, job.design.request.seed)  # type: ignore[attr-defined]
        x = np.zeros_like(self.next_x)
        start = problem.gradient(x)
        shares = hessian.shares(start.gradient)
        for _ in range(2 * bool(len(huge))):  # their share of b may be nearly all of it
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
        floor = (10 * EPS) ** 2 * rss + _DRIFT**2 * cg.energy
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

    def _refine(self, model: Diagonal) -> tuple[Point, Array, bool]:
        """Each round solves for a correction, which also measures the error of the one before."""
        job, lam = self._job, model.lam
        done, error = np.zeros(len(lam), bool), np.full(len(lam), np.inf)
        before, change, left = np.full((3, len(lam)), np.inf)

        def times(p: Array, which: Any) -> Array:
            return model.project(lam[which] * p - job.problem.product(p).gradient)

        while True:
            point = job.problem.gradient(self.next_x)
            g = model.project(point.gradient - lam * point.x) * model.live[:, None]
            cg = ConjugateGradients(times, model.precondition, g)
            floor = np.zeros(len(lam))
            if model.singular:  # beyond it, steps would follow the noise in the null space
                floor = (10 * EPS) ** 2 * point.rss * (model.inverse.T @ job.summary.scale**2)
            found = np.minimum(ratio(model.error(g, cg.energy), norms(point.x)), change + left)
            stuck = (change > before / 4) & (left <= change) & (found > job.tol)
            found = np.where(stuck, np.maximum(change, np.minimum(before, 4 * change)), found)
            ended = stuck | (cg.energy <= floor) & (model.weakest > 0)
            error = np.where(done, error, np.where(ended, np.minimum(found, 1.0), found))
            done = done | ended | (error <= job.tol)
            if done.all() or job.max_iter <= 0:
                return point, error, bool(done.all())
            left = self._correct(model, cg, point, np.where(done, error, np.inf), floor)
            before, change = change, ratio(norms(self.next_x - point.x), norms(self.next_x))

    def _correct(
        self, model: Diagonal, cg: ConjugateGradients, start: Point, known: Array, floor: Array
    ) -> Array:
        """Step the targets whose error is not ``known``. Returns the bound on what is left."""
        job, lam, active = self._job, model.lam, np.isinf(known)
        # The objective falls by the gain; the residual is the objective less the penalty.
        objective = start.rss + lam * dot(start.x, start.x)
        while active.any() and job.max_iter > 0:
            self._pace.step(cg, active, job.tol)
            self.next_x = job.best = model.project(start.x + cg.x)
            size = norms(self.next_x)
            left = np.minimum(ratio(model.error(cg.residual, cg.energy), size), known)
            active &= (left > job.tol / 2) & ~cg.reduced_by(_DRIFT) & (cg.energy > floor)
            job.max_iter -= 1
            self._save()
            job.record(lam, left, objective - cg.gain - lam * size * size)
        return np.asarray(left)

    def _save(self, at_once: bool = False) -> None:
        """Passes can be far quicker than a write, so writes get a tenth of the time at most."""
        began = time.monotonic()
        if self._job.save is not None and self._searched and (at_once or began >= self._next_save):
            self._job.save(self)
            self._next_save = began + 10 * (time.monotonic() - began)
