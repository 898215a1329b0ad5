"""One batch of targets: its ridge solutions in the pencil's basis, refined where need be."""

from dataclasses import replace

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.fitting.inference.statistics import with_errors
from mihs_dask.fitting.planning.error_costs import ErrorPlan
from mihs_dask.fitting.targets.hessian import Hessian, merged
from mihs_dask.linalg.hessian.cholesky import gram_rounding
from mihs_dask.linalg.protocol import EPS, Array, Point, dot, norms, ratio
from mihs_dask.passes.accumulators.first_pass import FirstPass
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.solvers.solution import Solution, status_at

_MOST_REFINEMENTS = 12
_CANCELLED = 1e5  # a residual within this multiple of its rounding is measured by a pass


class Batch:
    def __init__(self, dataset: Dataset, hessian: Hessian, crosses: list[FirstPass] | None) -> None:
        self.hessian = hessian
        self.dataset = dataset
        k = dataset.sources["b"].width
        self.parts = crosses or hessian.fold(dataset, "cross", k)
        self.problem = RowProblem(dataset, replace(hessian.form, targets=k), None, None)
        start = self.problem.adopt(merged(self.parts)).start
        assert start is not None
        self.start = start
        self.c = hessian.pencil.coordinates(start.gradient)

    def _step(self, point: Point, lam: Array) -> tuple[Array, Array]:
        """To the solution for ``lam``, and the squared residual there."""
        pencil, weigh = self.hessian.pencil, self.hessian.model.weigh
        at_start = point is self.start
        c = self.c if at_start else pencil.coordinates(point.gradient - lam * weigh(point.x))
        y = c * pencil.inverse(lam)
        step = pencil.basis @ y
        drop = 2 * (dot(y, c) if at_start else dot(step, point.gradient))
        return step, point.rss - drop + dot(y, pencil.fit * y)

    def _cancels(self, rss: Array, lam: Array) -> Array:
        """A direction that the penalty covers does not blur the residual."""
        pencil = self.hessian.pencil
        sizes = norms(self.hessian.summary.scale[:, None] * pencil.basis) ** 2
        moved = np.sqrt(sizes @ np.abs(self.c * pencil.inverse(lam)) ** 2)
        noise = 30 * EPS * (np.sqrt(self.start.rss) + moved) ** 2
        return rss < _CANCELLED * noise

    def least_rss(self) -> Array:
        """The squared residuals at the lowest ``lam``. If they cancel, passes also refine ``c``."""
        pencil, lam = self.hessian.pencil, np.array([self.hessian.pencil.lowest_lam])
        if self.hessian.observations - len(pencil.fit) < 0.5 and not self.hessian.fades:
            shares = lam * pencil.penalty * pencil.inverse(lam)  # no residual is left at lam = 0
            return dot(self.c, self.c * shares**2 / pencil.fit)
        x, rss = self._step(self.start, lam)
        if not self._cancels(rss, lam).any():
            return rss
        for _ in range(2):
            point = self.problem.gradient(x)
            self.c = self.c + pencil.coordinates(point.gradient - lam * self.hessian.model.weigh(x))
            step, rss = self._step(point, lam)
            x = x + step
        return rss

    def _rounding(self, x: Array, lam: Array) -> Array:
        """The relative error of a first step, whose errors follow the largest column."""
        pencil, summary = self.hessian.pencil, self.hessian.summary
        widest = max(summary.scale.max(), (summary.scale @ summary.scale / len(x) ** 0.5) ** 0.5)
        reach = np.sqrt(norms(pencil.basis) ** 4 @ np.minimum(pencil.inverse(lam), 1e150) ** 2)
        noise = EPS * gram_rounding(summary.length) * (widest * norms(x) + np.sqrt(self.start.rss))
        return ratio(widest * reach * noise, norms(x))

    def solution(self, lam: Array) -> Solution:
        tol, pencil = self.hessian.settings.tol, self.hessian.pencil
        x, rss = self._step(self.start, lam)
        error = self._rounding(x, lam)
        going = (
            (error > tol) | self._cancels(rss, lam) | (self.hessian.objective.penalty is not None)
        )
        error[going] = np.inf
        for _ in range(_MOST_REFINEMENTS):
            if not going.any():
                break
            step, rss = self._step(self.problem.gradient(x), lam)
            x, before, size = x + step, error, ratio(norms(step), norms(x + step))
            # Once the steps stop shrinking, each is a draw of the rounding error.
            stalled = size > before / 2
            error = np.where(going, np.where(stalled, np.maximum(size, before), size), error)
            going &= (error > tol) & ~stalled
        return Solution(
            x=x,
            intercept=self.problem.row_counts.centre.intercept(x),
            lam=lam,
            rss=np.maximum(rss, 0.0),
            error=np.maximum(error, EPS),
            dof=pencil.dof(lam),
            status=status_at(error, tol),
            target_sizes=np.sqrt(self.start.rss),
        )

    def infer(self, solution: Solution, plan: ErrorPlan) -> Solution:
        model, pencil = self.hessian.model, self.hessian.pencil
        return with_errors(self.problem, model, pencil, solution, self.start.rss, plan)
