"""Choosing ``lam`` in the course of the iteration, at no cost in passes.

Özaslan, "Fast and Robust Solution Techniques for Large Scale Linear Least Squares Problems",
Algorithms 8 to 10. Each ``lam`` is frozen once it settles, and the iteration converges for it.
"""

import numpy as np

from mihs_dask.linalg.hessian.model import Model, PathModel
from mihs_dask.linalg.protocol import EPS, GRADED_RATIO, Array, Point, dot
from mihs_dask.solvers.abilities import DRIVEN
from mihs_dask.solvers.base import Job
from mihs_dask.solvers.regularization.minimum import Choice
from mihs_dask.solvers.regularization.rules import GCV, Rule
from mihs_dask.solvers.regularization.search import Search
from mihs_dask.solvers.start import expected_lam

PROJECTED_ABILITIES = DRIVEN  # the projected score has no form for a general penalty
_STEEPEST_FALL = 10  # of lam in one iteration
_PATIENCE = 18  # iterations for lam to settle by itself


class LamSearch:
    """The current ``lam`` of each target, given or being chosen."""

    def __init__(self, job: Job, model: Model, outside: Array) -> None:
        """``outside`` is the squared residual that the dual problem has set aside."""
        k = len(outside)
        self._job = job
        self._weigh = model.weigh
        self.search: Search | None = None
        if isinstance(job.lam, Rule):
            assert isinstance(model, PathModel)
            n, dual = job.problem.observations, job.problem.dual
            self.search = Search(job.lam, model, n, dual, job.sketch_size, outside)
            self.lam, self.dof = np.full(k, self.search.model.largest), np.zeros(k)
        else:
            self.lam, self.dof = job.lam, model.dof(job.lam)
        self.frozen = np.full(k, self.search is None)
        self.at_limit, self.sketch_too_small = np.zeros((2, k), dtype=bool)
        self.change = np.zeros(k)  # of log(lam), in the last update
        self._moves = np.zeros((2, k))  # the last two changes, with their signs
        self.curve: Array | None = None
        self.rejected = np.zeros(k)  # the model predicted a better score here than the data gave
        self.is_chosen = False  # by the rule in the last update, and not replaced since

    @property
    def share(self) -> Array:
        """The statistical dimension over the sketch size."""
        return self.dof / self._job.sketch_size

    def choose(self, point: Point) -> Array:
        """The ``lam`` for a step from ``point``."""
        self.is_chosen = self.search is not None and not self.frozen.all()
        if self.search is not None and self.is_chosen:
            is_first = self.curve is None
            self._update(self.search, point)
            if is_first and not self.search.dual and isinstance(self.search.rule, GCV):
                self._check_first_choice(self.search, self.search.rule, point)
        return self.lam

    def _update(self, search: Search, point: Point) -> None:
        choice, free = search.choose(point, ~self.frozen, self.rejected), ~self.frozen
        if self.curve is not None and np.isfinite(search.sketch_size):
            # A leap to a tiny lam causes errors that make the next choice leap back.
            leap = free & (choice.lam > _STEEPEST_FALL**2 * self.lam)
            self.rejected = np.where(leap, self.lam, self.rejected)
            # Graded columns leave decades without an eigenvalue, where a short step shows nothing.
            grading = search.model.grading
            fall = _STEEPEST_FALL * (grading**2 if grading > GRADED_RATIO else 1)
            choice.lam = np.maximum(choice.lam, self.lam / fall)
            self._damp(choice)
        if self.curve is not None and self.curve.shape != choice.curve.shape:
            # From a checkpoint that was written under another model, with another grid.
            places = np.linspace(0, self.curve.shape[1] - 1, choice.curve.shape[1])
            self.curve = self.curve[:, places.round().astype(int)]
        self.change = np.where(free, np.abs(np.log(choice.lam / self.lam)), 0.0)
        for name in ("lam", "dof", "at_limit", "sketch_too_small", "curve"):
            old, new = getattr(self, name), getattr(choice, name)
            setattr(self, name, new if old is None else np.where(free, new, old))

    def _damp(self, choice: Choice) -> None:
        """A choice that swings back and forth would settle slowly, so it goes half the way."""
        move, (last, before) = np.log(choice.lam / self.lam), self._moves
        swings = (move * last < 0) & (last * before < 0) & (np.abs(move) > np.abs(last) / 2)
        choice.lam = np.where(swings, np.sqrt(choice.lam) * np.sqrt(self.lam), choice.lam)
        choice.dof = np.where(swings, (choice.dof + self.dof) / 2, choice.dof)
        self._moves = np.array([np.log(choice.lam / self.lam), last])

    def _check_first_choice(self, search: Search, rule: GCV, point: Point) -> None:
        """From the first point, a small sketch can make a tiny ``lam`` look best.

        That is no reason to build a costlier model, unless the next choice agrees.
        """
        model, low = search.model, self.lam < search.model.least_trusted_lam
        if low.any():
            expected = expected_lam(self._job.summary, model, rule, point.x, search.observations)
            self.lam = np.where(low, np.maximum(expected, model.least_trusted_lam), self.lam)
            self.dof, self.sketch_too_small = model.dof(self.lam), self.sketch_too_small & ~low
            self.is_chosen = False

    def freeze(self, point: Point, step: Array, small: Array, iteration: int) -> None:
        """``step`` is the one for the new ``lam``; ``small`` marks where it is within ``tol``."""
        search = self.search
        assert search is not None
        lam, n = self.lam, max(search.observations, 1)
        residual = lam * self._weigh(point.x + step)
        # What the step takes off the objective.
        pending = dot(step, point.gradient - lam * self._weigh(point.x))
        if search.dual:
            variance, pending = (dot(residual, residual) + search.outside) / n, lam * pending
        else:
            variance = (point.rss - dot(step, point.gradient + residual)) / n
        if np.isinf(search.sketch_size):
            # An exact model is right at once, unless its prediction cancelled.
            settled = search.dual | (variance > 100 * EPS * point.rss)
        else:
            steady = self.change < (0.05 if iteration < 10 else 0.5)
            settled = steady & (pending <= 0.01 * variance)
        overdue = (iteration >= _PATIENCE) & (self.change < 0.5) | (iteration >= 3 * _PATIENCE)
        settled = settled | small | overdue
        if not search.rule.per_target:
            settled = np.full(len(lam), settled.all())
        self.frozen = self.frozen | settled
