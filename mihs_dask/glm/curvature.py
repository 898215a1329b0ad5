"""Newton's step from a summary of the weighted rows, and when to make a new one."""

import math
from dataclasses import replace

import numpy as np

from mihs_dask.accumulators.first_pass import FirstPass
from mihs_dask.accumulators.likelihood import HessianRequest
from mihs_dask.forms.primal import RowProblem
from mihs_dask.hessian.build import build_model
from mihs_dask.hessian.conjugate_gradients import ConjugateGradients
from mihs_dask.hessian.diagonal import Diagonal
from mihs_dask.hessian.model import Model, Unresolved
from mihs_dask.hessian.penalties import PenaltyMatrix
from mihs_dask.planning import costs
from mihs_dask.planning.workload import Workload
from mihs_dask.protocol import Array, Point, Request, dot, norms
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.runtime.tasks import Transform

_SAMPLE_MULTIPLE, _LEAST_SAVING = 80, 4  # rows for each column; all rows over those
_SAMPLE_RATE = 0.15  # the share of the error that a step with a sample leaves
_MOST_SAMPLES = 8
_FAR = 0.03  # a typical change of eta after which an exact Hessian would be stale at once
_PAIRS = 10
_FORCING, _MOST_PRODUCTS = 0.03, 1000


class Curvature:
    """A model of the Hessian at one point, corrected by BFGS for the steps since."""

    def __init__(
        self, dataset: Dataset, folded: FirstPass, working: Transform, sampled: bool
    ) -> None:
        """``working`` gives the weighted rows that were summed up."""
        self._problem, self._working = RowProblem(dataset, folded.form, None, None), working
        self.summary, self.sampled = self._problem.adopt(folded), sampled
        self.counts, request = self._problem.row_counts, self.summary.request
        share = len(self.summary.scale) / request.size if request.size else 0.0
        self.rate = _SAMPLE_RATE if sampled else share**0.5
        self._shrink = 1 - min(share, 0.7)  # the inverse of a sketch is too large
        self.iterates = request.kind == "diagonal"
        self.model, self._lam = Model(), np.zeros(1)
        self._pairs: list[tuple[Array, Array]] = []
        self.drift = self.typical_drift = 0.0  # of eta since that point: at most, and on average
        self.shortfall = 0.0  # a bound on the error of the last step, where it was iterated

    @property
    def nulls(self) -> int:
        return 0 if self.model.null is None else self.model.null.shape[1]

    def _product(self, v: Array) -> Point:
        if self.sampled:
            raise Unresolved("a sample of the rows misses a direction")
        with self._problem.dataset.transformed(self._working):
            return self._problem.product(v)

    def penalise(self, lam: float, penalty: PenaltyMatrix | None) -> None:
        self._lam, self._pairs = np.array([lam]), []
        if self.sampled and not self.summary.scale.all():
            raise Unresolved("a sample of the rows misses a column")
        if self.iterates:
            self.model = Diagonal(self.summary.scale, self._lam)
        else:
            self.model = build_model(self.summary, self._lam, self._product, False, penalty)

    def _solve(self, g: Array) -> Array:
        if not isinstance(self.model, Diagonal):
            return self._shrink * self.model.solve(g, self._lam)
        cg = ConjugateGradients(
            lambda p, _: self._lam * p - self._product(p).gradient, self.model.precondition, g
        )
        while (active := ~cg.reduced_by(_FORCING)).any() and len(cg.alphas) < _MOST_PRODUCTS:
            cg.step(active)
        self.shortfall = float(norms(cg.residual)[0] / self._lam[0])
        return cg.x

    def plain_step(self, slope: Array, shift: Array) -> Array:
        """The model is of centred columns; the constant comes last."""
        if not self._problem.form.intercept:
            return np.vstack([self._solve(slope[:-1]), [0.0]])
        mean = (self.counts.centre.shift_a - shift) + self.counts.centre.offset_a
        step = self._solve(slope[:-1] - mean[:, None] * slope[-1])
        return np.vstack([step, slope[-1] / self.counts.weight - mean @ step])

    def steps(self, slope: Array, shift: Array) -> list[Array]:
        """The best step, and the model's own if that is another."""
        plain, rest, shares = self.plain_step(slope, shift), slope, []
        if not self._pairs:
            return [plain]
        for s, y in reversed(self._pairs):
            shares.append(dot(s, rest) / dot(s, y))
            rest = rest - shares[-1] * y
        step = self.plain_step(rest, shift)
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
        self.full, self._rows = full, work.length
        self._sample = _SAMPLE_MULTIPLE * work.order + 1000
        dense = not work.profile.is_compact and work.length > _LEAST_SAVING * self._sample
        self.samples_left = _MOST_SAMPLES * (may_sample and dense)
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
