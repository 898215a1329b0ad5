"""Newton's step from a summary of the weighted rows, and when to make a new one."""

import math
from dataclasses import replace

import numpy as np

from mihs_dask.data.runtime.tasks import Transform
from mihs_dask.fitting.glm.steps import FORCING, InnerSolver, WithL1, inner_solver
from mihs_dask.fitting.planning import costs
from mihs_dask.fitting.planning.objective import Objective
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.planning.workload import Workload
from mihs_dask.linalg.hessian.model import Model, Unresolved
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array, HessianSummary, Point, Request, dot
from mihs_dask.passes.accumulators.first_pass import FirstPass
from mihs_dask.passes.accumulators.likelihood import HessianRequest, WithHessian
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.solvers.l1.interface import Minimiser
from mihs_dask.solvers.l1.least_squares import minimiser_for

_SAMPLE_MULTIPLE, _LEAST_SAVING = 80, 4  # rows for each column; all rows over those
_SAMPLE_RATE = 0.15  # the share of the error that a step with a sample leaves
_MOST_SAMPLES = 8
_FAR = 0.03  # a typical change of eta after which an exact Hessian would be stale at once
_PAIRS = 10


class Curvature:
    """A model of the Hessian at one point, corrected by BFGS for the steps since."""

    inner: InnerSolver
    elimination: Model | None = None  # it outlives `release`, to hand on its null space

    def __init__(self, problem: Problem, found: WithHessian, working: Transform) -> None:
        """``working`` gives the weighted rows that were summed up."""
        folded = found.take_hessian()
        if found.sampled and not folded.weight:
            raise Unresolved("the sample is empty")
        self._intercept_penalty = problem.objective.intercept_penalty
        self._add_intercept_penalty(folded)
        self._problem, self._deviance = problem, found.deviance
        self._minimiser: Minimiser | None = None  # for an L1 penalty; it serves every lam
        self._rows = RowProblem(problem.dataset, folded.form, None, None)
        self._working = working
        self.sampled = found.sampled
        self.summary: HessianSummary | None = self._rows.adopt(folded)
        self.counts = self._rows.row_counts
        request = folded.request
        share = folded.form.columns / request.size if request.size else 0.0
        self.rate = _SAMPLE_RATE if self.sampled else share**0.5
        self._shrink = 1 - min(share, 0.7)  # the inverse of a sketch is too large
        self.iterates = request.kind == "diagonal"
        self._pairs: list[tuple[Array, Array]] = []
        self.drift = self.typical_drift = 0.0  # of eta since that point: at most, and on average

    def _add_intercept_penalty(self, folded: FirstPass) -> None:
        """It acts as a row of zeros with that weight."""
        if self._intercept_penalty:
            a = Dense(np.zeros((1, folded.form.columns)))
            b = np.zeros((1, folded.form.targets))
            folded.add(Block(a, {"b": b, "weights": np.array([[self._intercept_penalty]])}))

    def _summarise_columns(self, columns: Array, kind: str) -> HessianSummary:
        with self._rows.dataset.transformed(self._working):
            folded = self._rows.fold_columns(columns, kind)
        self._add_intercept_penalty(folded)
        return folded.finish()[0]

    @property
    def nulls(self) -> int:
        return 0 if self.inner.null is None else self.inner.null.shape[1]

    def release(self) -> None:
        """Free the matrices, since the plan has room for one model at a time."""
        self.summary = self._minimiser = None
        vars(self).pop("inner", None)

    def _product(self, v: Array) -> Point:
        if self.sampled:
            raise Unresolved("a sample of the rows misses a direction")
        with self._rows.dataset.transformed(self._working):
            point = self._rows.product(v)
        mean, weight = self.counts.centre.mean_a, self._intercept_penalty
        if not weight:
            return point
        residual = mean @ v  # of the row of zeros, once it is centred
        gradient = point.gradient - weight * np.outer(mean, residual)
        return Point(v, gradient, point.rss + weight * residual**2)

    def penalise(self, objective: Objective, earlier: Model | None = None) -> None:
        summary = self.summary
        if summary is None:
            raise Unresolved("the summary has been freed")
        if self.sampled and not summary.scale.all():
            raise Unresolved("a sample of the rows misses a column")
        minimiser = self._minimiser
        self.release()
        if objective.has_l1:
            passes = self._product, self._summarise_columns
            net = self._problem.elastic_net()
            self._minimiser = minimiser or minimiser_for(summary, net, *passes, FORCING)
            self.inner = WithL1(objective, self._minimiser, self._deviance)
        else:
            self.inner = inner_solver(objective, summary, self._product, earlier)
        self.elimination = None if summary.levels is None else self.inner.model
        self.summary = summary
        self._pairs = []

    def _plain_step(self, x: Array, slope: Array, shift: Array) -> Array:
        """The model is of centred columns; the constant comes last."""
        if not self._rows.form.intercept:
            return np.vstack([self._shrink * self.inner.step(x, slope[:-1]), [0.0]])
        mean = (self.counts.centre.shift_a - shift) + self.counts.centre.offset_a
        step = self._shrink * self.inner.step(x, slope[:-1] - mean[:, None] * slope[-1])
        return np.vstack([step, slope[-1] / self.counts.weight - mean @ step])

    def steps(self, x: Array, slope: Array, shift: Array) -> list[Array]:
        """The best step, and the model's own if that is another."""
        plain = self._plain_step(x, slope, shift)
        if not (self._pairs and self.inner.is_linear):
            return [plain]
        rest, shares = slope, []
        for s, y in reversed(self._pairs):
            shares.append(dot(s, rest) / dot(s, y))
            rest = rest - shares[-1] * y
        step = self._plain_step(x, rest, shift)
        for (s, y), share in zip(self._pairs, reversed(shares), strict=True):
            step = step + (share - dot(y, step) / dot(s, y)) * s
        return [step, plain]

    def learn(self, step: Array, before: Array, after: Array) -> None:
        """From the slopes at both ends of a step. An implausible change is rounding noise."""
        if 0.1 * dot(step, before) < dot(step, before - after) < 10 * dot(step, before):
            self._pairs = [*self._pairs[-_PAIRS:], (step, before - after)]


class Refreshing:
    """Whether a pass should also sum up the Hessian: of a sample of the rows, or of all."""

    def __init__(
        self, full: HessianRequest, work: Workload, cached: bool, may_sample: bool
    ) -> None:
        self.full = full
        self._rows = work.length
        self._sample = _SAMPLE_MULTIPLE * work.order + 1000
        dense = not work.profile.is_compact and work.length > _LEAST_SAVING * self._sample
        self.samples_left = _MOST_SAMPLES if may_sample and dense else 0
        self._price = costs.hessian_in_passes(full.request, work, cached)
        self._rate = (work.order / full.request.size) ** 0.5 if full.request.size else 0.0

    def sample(self, weight: float | None) -> HessianRequest:
        """In proportion to weights that add up to about ``weight``, or evenly."""
        self.samples_left -= 1
        request = Request("gram", seed=self.full.request.seed + self.samples_left)
        return replace(self.full, request=request, rate=self._sample / (weight or self._rows))

    def choose(
        self, now: Curvature, change: float, contraction: float, digits: float
    ) -> HessianRequest | None:
        """For a step of the typical ``change`` of eta, with the log of the error still to go."""
        if change > _FAR and self.samples_left > 0:
            return self.sample(now.counts.weight)
        if now.sampled or now.iterates:
            return self.full
        kept = min(0.9, max(now.rate, contraction, now.typical_drift + change, 1e-6))
        new = min(0.5, max(self._rate, change**2, 1e-6))
        saved = digits / -math.log(kept) - digits / -math.log(new)
        return self.full if saved > self._price else None
