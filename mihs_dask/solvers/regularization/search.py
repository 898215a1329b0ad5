"""The search over ``lam``, on what the model predicts for the step from one point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mihs_dask.linalg.hessian.model import PathModel
from mihs_dask.linalg.protocol import EPS, Array, Point, dot, norms
from mihs_dask.solvers.regularization.grids import rule_grid
from mihs_dask.solvers.regularization.minimum import (
    Choice,
    interpolated_minimum,
    is_flat_below,
    last_minimum,
)
from mihs_dask.solvers.regularization.rules import Rule, score, target_groups

_ROUNDOFF = 30 * EPS
_TRUSTED_DROP = 0.05  # a sketch cannot foresee a residual smaller than this share of the current


@dataclass
class Search:
    rule: Rule
    model: PathModel
    observations: float
    dual: bool
    sketch_size: float  # infinite for an exact model
    outside: Array  # the squared residual that the dual problem has set aside
    compressed: bool = False  # the points are those of the sketched problem itself

    def __post_init__(self) -> None:
        self._standardise = self.model.in_standard_form
        self.model = self.model.standard
        grid = np.log(rule_grid(self.model.lowest_lam, self.model.largest, self.model.grid[0]))
        resolved = self.model.dof(np.exp(grid)) <= self.sketch_size / 2 + 1e-6
        resolved[-2:] = True
        self._grid = grid[resolved]
        self.sketch_too_small = not resolved.all()
        self._projected = self.rule.projected and not self.dual

    def _unbias(self, shift: Array) -> tuple[Array, Array]:
        """``lam`` and ``width − dof`` for which ``(M + shift·I)⁻¹`` stands in for the true inverse.

        The inverse of a sketched Hessian is too large on average: it behaves like that of
        ``γ·(H + lam·I)`` with ``γ = 1 − dof/m`` and ``lam = shift/γ``.
        """
        slack = self.model.slack(shift)
        if self.compressed:
            return shift, slack
        return shift / np.maximum(1 - (self.model.width - slack) / self.sketch_size, 0.25), slack

    def _predictor(self, point: Point, j: int) -> Callable[[Array, Array], Array]:
        solve = self.model.solve_restricted
        both = self.model.restrict(np.column_stack([point.gradient[:, j], point.x[:, j]]))
        g, x = np.hsplit(both, 2)
        width = self.model.width
        trusted = np.isinf(self.sketch_size) or self.compressed
        size = self.model.largest**0.5 / self.model.grading
        least = point.rss[j] * (100 * EPS if trusted else _TRUSTED_DROP)

        def predict(lam: Array, shift: Array) -> Array:
            step = solve(g - lam * x, shift) * (shift / lam)
            residual = lam * (x + step)  # in the dual form; in the primal, Aᴴ times it
            if self.dual:  # for a lam far above the point's own, x + step is all cancellation
                return (norms(residual) + _ROUNDOFF * lam * norms(x)) ** 2 + self.outside[j]
            if self._projected:
                inverse = solve(residual, np.full(len(lam), self.model.lowest_lam))
                return dot(residual[:width], inverse[:width])
            drop = 2 * (g.conj().T @ step)[0].real - self.model.energy(step) * (lam / shift)
            # Where few degrees of freedom are left, a residual that is only rounding noise would
            # score as a minimum. So each prediction is as large as its rounding allows.
            moved, reached = (size * np.linalg.norm(v, axis=0) for v in (step, x + step))
            noise = moved * (abs(point.rss[j]) ** 0.5 + moved * self.model.squared)
            noise = _ROUNDOFF * (noise + _ROUNDOFF * reached**2)
            if self.model.costly:  # an iteration without a factor loses the condition number
                noise += 10 * _ROUNDOFF * np.abs(drop) * self.model.largest / shift
            return np.maximum(point.rss[j] - drop, least) + noise

        return predict

    def choose(
        self, point: Point, wanted: Array | None = None, floor: Array | None = None
    ) -> Choice:
        """The best ``lam`` above ``floor`` for each target, or for the ``wanted`` ones."""
        point, k = self._standardise(point), point.x.shape[1]
        at_limit, too_small = np.zeros((2, k), dtype=bool)
        curve = np.zeros((2, len(self._grid), k))
        choice = Choice(np.ones(k), np.zeros(k), at_limit, too_small, curve)
        for group in target_groups(self.rule, k):
            if wanted is None or wanted[group].any():
                self._choose_for(point, group, 0.0 if floor is None else floor[group[0]], choice)
        return choice

    def _choose_for(self, point: Point, group: list[int], floor: float, choice: Choice) -> None:
        predictors = [self._predictor(point, j) for j in group]
        width = self.model.width
        n = width if self._projected else self.observations

        def scores(logs: Array) -> Array:
            lam, slack = self._unbias(np.exp(logs))
            # A step for each lam is as long as the model is wide.
            parts = np.array_split(
                np.arange(len(lam)), min(len(lam), 1 + len(lam) * width // 2**21)
            )
            rss = np.concatenate(
                [sum(predict(lam[i], np.exp(logs[i])) for predict in predictors) for i in parts]
            )
            spare = n - self.model.unpenalised - width + slack
            return score(self.rule, group[0], rss, spare, n)[:, None]

        grid = self._grid
        coarse = scores(grid)
        values = np.where(np.exp(grid)[:, None] > floor, coarse, np.inf)
        best, exact = last_minimum(values), np.isinf(self.sketch_size)
        if (
            best < len(grid) - 1
            and is_flat_below(values, best)
            and (exact or self.sketch_too_small)
        ):
            best[:] = 0
        at_low, at_high = best[0] == 0, best[0] == len(grid) - 1
        _, zooms, points = self.model.grid
        for _ in range(0 if exact and (at_low or at_high) else zooms):
            low, high = grid[np.clip(best + np.array([-1, 1]), 0, len(grid) - 1)]
            grid = np.linspace(low, high, points)
            values = scores(grid)
            best = last_minimum(values)
        lam, slack = self._unbias(np.exp(interpolated_minimum(self.rule, grid, values, best)))
        choice.lam[group] = lam
        choice.dof[group] = max(width - slack[0], 0.0) + self.model.unpenalised
        choice.at_limit[group] = at_low or at_high
        choice.sketch_too_small[group] = at_low and self.sketch_too_small
        choice.curve[0][:, group] = self._unbias(np.exp(self._grid))[0][:, None]
        choice.curve[1][:, group] = coarse
