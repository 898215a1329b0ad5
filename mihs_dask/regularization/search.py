"""The search over ``lam``, on what the model predicts for the step from one point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mihs_dask.hessian.model import PathModel
from mihs_dask.protocol import EPS, Array, Point, dot, norms
from mihs_dask.regularization.rules import GCV, Rule, score

HIGHEST = 1e6  # times the largest eigenvalue: the solution is zero for all practical purposes
_ROUNDOFF = 30 * EPS
_TRUSTED_DROP = 0.05  # a sketch cannot foresee a residual smaller than this share of the current


@dataclass
class Choice:
    lam: Array
    dof: Array
    at_limit: Array
    sketch_too_small: Array  # the limit is that of a sketch too small for a smaller lam
    curve: Array  # (lam or score, grid point, target)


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
        self._standardise, self.model = self.model.in_standard_form, self.model.standard
        low, high = np.log([self.model.lowest_lam, self.model.largest * HIGHEST])
        count = int(max(high - low, 1) / np.log(10) * self.model.grid[0]) + 2
        grid = np.linspace(low, max(high, low + 1), count)
        resolved = self.model.dof(np.exp(grid)) <= self.sketch_size / 2 + 1e-6
        resolved[-2:] = True
        self._grid, self.sketch_too_small = grid[resolved], not resolved.all()
        self._projected = isinstance(self.rule, GCV) and self.rule.projected and not self.dual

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
        g, x, width = both[:, :1], both[:, 1:], self.model.width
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
        shared = isinstance(self.rule, GCV) and not self.rule.per_target
        for group in [list(range(k))] if shared else [[j] for j in range(k)]:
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
            return score(self.rule, group[0], rss, n - self.model.unpenalised - width + slack, n)

        grid = self._grid
        coarse = scores(grid)
        values = np.where(np.exp(grid) > floor, coarse, np.inf)
        best = last_minimum(values)
        # A score that is flat down to the end has no minimum inside, only rounding noise.
        if best < len(grid) - 1 and values[: best + 1].max() <= values[best] * (1 + 16 * EPS):
            best = 0 if self.sketch_too_small or np.isinf(self.sketch_size) else best
        at_low, at_high = best == 0, best == len(grid) - 1
        _, zooms, points = self.model.grid
        for _ in range(zooms):
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], points)
            values = scores(grid)
            best = last_minimum(values)
        lam, slack = self._unbias(np.exp([vertex(grid, values, best)]))
        choice.lam[group] = lam
        choice.dof[group] = max(width - slack[0], 0.0) + self.model.unpenalised
        choice.at_limit[group] = at_low or at_high
        choice.sketch_too_small[group] = at_low and self.sketch_too_small
        choice.curve[0][:, group] = self._unbias(np.exp(self._grid))[0][:, None]
        choice.curve[1][:, group] = coarse[:, None]


def vertex(grid: Array, values: Array, best: int, pointed: bool = False) -> float:
    """The minimum of the parabola, or the V, through the best point and its neighbours."""
    if 0 < best < len(grid) - 1 and np.isfinite(values[best]):
        left, right = values[[best - 1, best + 1]] - values[best]
        if 0 < left + right < np.inf:
            bend = max(left, right) if pointed else left + right
            return float(grid[best] + (grid[1] - grid[0]) * (left - right) / bend / 2)
    return float(grid[best])


def last_minimum(values: Array) -> int:
    """Of equal scores, the one that regularises most."""
    return len(values) - 1 - int(np.argmin(values[::-1]))
