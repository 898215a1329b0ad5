"""Choosing ``lam`` in the course of the iteration, at no cost in passes.

Özaslan, "Fast and Robust Solution Techniques for Large Scale Linear Least Squares Problems",
Algorithms 8 to 10. Each ``lam`` is frozen once it settles, and the iteration converges for it.
"""

from dataclasses import dataclass

import numpy as np

from mihs_dask.protocol import EPS, STEEP, Array, Point, dot
from mihs_dask.regularization.rules import GCV
from mihs_dask.regularization.search import Search

_STEEPEST_FALL = 10
_PATIENCE = 18  # iterations for lam to settle by itself


@dataclass
class Penalty:
    """The current ``lam`` of each target, given or being chosen."""

    lam: Array
    dof: Array
    frozen: Array
    at_limit: Array
    cramped: Array
    change: Array  # of log(lam), in the last update
    curve: Array | None = None
    refuted: Array | None = None  # a lam this small looked good from afar, and not when reached

    @classmethod
    def start(cls, lam: Array, dof: Array, frozen: bool) -> "Penalty":
        no = np.zeros(len(lam), dtype=bool)
        return cls(lam, dof, no | frozen, no, no, np.zeros(len(lam)))

    def update(self, search: Search, point: Point) -> None:
        choice, free = search.choose(point, ~self.frozen, self.refuted), ~self.frozen
        if self.curve is not None and np.isfinite(search.sketch_size):
            # A leap to a tiny lam stirs up errors that make the next choice leap back.
            before = np.zeros(len(free)) if self.refuted is None else self.refuted
            # Steep columns leave decades without an eigenvalue, where a short step shows nothing.
            fall = _STEEPEST_FALL * (grading**2 if (grading := search.model.grading) > STEEP else 1)
            leap = free & (choice.lam > _STEEPEST_FALL**2 * self.lam)
            self.refuted = np.where(leap, self.lam, before)
            choice.lam = np.maximum(choice.lam, self.lam / fall)
        if self.curve is not None and self.curve.shape != choice.curve.shape:
            # From a checkpoint that was written under another model, with another grid.
            places = np.linspace(0, self.curve.shape[1] - 1, choice.curve.shape[1])
            self.curve = self.curve[:, places.round().astype(int)]
        self.change = np.where(free, np.abs(np.log(choice.lam / self.lam)), 0.0)
        for name in ("lam", "dof", "at_limit", "cramped", "curve"):
            old, new = getattr(self, name), getattr(choice, name)
            setattr(self, name, new if old is None else np.where(free, new, old))

    def freeze(self, search: Search, point: Point, step: Array, small: Array, turn: int) -> None:
        """``step`` is the one for the new ``lam``; ``small`` marks where it is within ``tol``."""
        lam, n = self.lam, max(search.observations, 1)
        residual = lam * (point.x + step)
        pending = dot(step, point.gradient - lam * point.x)  # what the step takes off the objective
        if search.dual:
            variance, pending = (dot(residual, residual) + search.outside) / n, lam * pending
        else:
            variance = (point.rss - dot(step, point.gradient + residual)) / n
        if np.isinf(search.sketch_size):
            # An exact model is right at once, unless its prediction cancelled.
            settled = search.dual | (variance > 100 * EPS * point.rss)
        else:
            settled = (pending <= 0.01 * variance) & (self.change < (0.05 if turn < 10 else 0.5))
        wavering = (turn >= _PATIENCE) & (self.change < 0.5) | (turn >= 3 * _PATIENCE)
        settled = settled | small | wavering
        if isinstance(search.rule, GCV) and not search.rule.per_target:
            settled = np.full(len(lam), settled.all())
        self.frozen = self.frozen | settled
