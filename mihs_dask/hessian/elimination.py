"""The Hessian of a table with one large factor, whose diagonal block is eliminated.

``H = [[B, C], [Cᴴ, G]]``. Centring takes a matrix of rank one off the diagonal ``B``, so that
``B + lam·I`` has an explicit inverse. What is left to factor is ``G + lam·I − Cᴴ(B + lam·I)⁻¹C``.
"""

import contextlib

import numpy as np
import scipy.linalg

from mihs_dask.hessian.cholesky import (
    gram_noise,
    normal_solve,
    ridge_scale,
    smallest_eigenvalue,
    triangular_solve,
    upper_factor,
)
from mihs_dask.hessian.factor import Product, from_gram
from mihs_dask.hessian.model import PathModel, Unresolved
from mihs_dask.protocol import EPS, Array, Point, Summary, adjoint_times, dot, grading, norms

_TILE_ENTRIES = 2**19
_NEGLIGIBLE_LAM = 1e-9  # of the least squared column norm


class Elimination(PathModel):
    squared, grid = True, (2, 3, 7)

    def __init__(self, summary: Summary, product: Product, least_lam: float | None) -> None:
        assert summary.levels is not None
        columns, d = summary.levels.columns, len(summary.scale)
        self.order = self.width = d
        self._levels = slice(columns.start, columns.stop)
        self.rest = np.r_[: columns.start, columns.stop : d]
        self._D, self._outside = summary.levels.weights[:, None], summary.levels.outside
        self._C, self._G = summary.matrix[self._levels], summary.matrix[self.rest]
        self._sizes, self._length = summary.scale[self.rest], summary.length
        self._factors: dict[float, tuple[Array, Array, float]] = {}
        self._null_rest = np.zeros((len(self.rest), 0))
        self._small = _NEGLIGIBLE_LAM * float(summary.scale[summary.scale > 0].min()) ** 2
        self.largest, self.grading = float(summary.scale @ summary.scale), grading(summary.scale)
        self.lowest_lam = self._small / 10
        null = np.zeros((d, int(self._outside == 0)), summary.dtype)
        null[self._levels] = 1  # all levels add up to the intercept
        if not (least_lam and self._penalty_suffices(least_lam)):
            null = np.hstack([null, self._find_null(product)])
            self.rank = d - null.shape[1]
        if null.size:
            self.null = np.linalg.qr(null / norms(null))[0]

    def _penalty_suffices(self, lam: float) -> bool:
        """Whether it lifts any null space of the other columns well clear of the rounding."""
        schur = self._schur(lam)[0]
        with contextlib.suppress(Unresolved):
            return not len(schur) or upper_factor(schur, 1e5 * self._noise(schur)) is not None
        return False

    def _inverse_parts(self, lam: float) -> tuple[Array, Array, Array]:
        """``(B + lam·I)⁻¹ = diag(first) + second·thirdᵀ``, for vectors in the range of ``B``."""
        diagonal = self._D + lam
        inverse = (diagonal > 0) / np.where(diagonal > 0, diagonal, 1.0)
        shares = self._D * inverse
        if self._outside is None:
            return inverse, 0 * shares, shares
        if self._outside == 0:
            return inverse, shares / shares.sum(), -inverse
        return inverse, shares / (self._outside + lam * shares.sum()), shares

    def _solve_levels(self, g: Array, lam: float) -> Array:
        inverse, left, right = self._inverse_parts(lam)
        return inverse * g + left * (right.T @ g)

    def _schur(self, lam: float) -> tuple[Array, Array, Array]:
        """The complement with unit columns, their scale, and ``TᴴT`` of ``T = (B + lam·I)⁻¹C``."""
        inverse, left, right = self._inverse_parts(lam)
        schur, squares = self._G + lam * np.eye(len(self._G)), np.zeros_like(self._G)
        common, step = right.T @ self._C, max(1, _TILE_ENTRIES // max(1, len(self._G)))
        for rows in (slice(i, i + step) for i in range(0, len(inverse), step)):
            T = inverse[rows] * self._C[rows] + left[rows] * common
            schur -= self._C[rows].conj().T @ T
            if lam:
                squares += T.conj().T @ T
        scale = ridge_scale(self._sizes, lam)
        return (schur + schur.conj().T) / 2 / scale / scale[:, None], scale, squares

    def _extended(self, v: Array, lam: float) -> Array:
        """With the levels that take up as much of these other columns as they can."""
        whole = np.zeros((self.order, v.shape[1]), np.result_type(v, self._C))
        whole[self.rest], whole[self._levels] = v, -self._solve_levels(self._C @ v, lam)
        return whole

    def _reduced(self, g: Array, lam: float) -> tuple[Array, Array]:
        own = self._solve_levels(g[self._levels], lam)
        return g[self.rest] - adjoint_times(self._C, own), own

    def _find_null(self, product: Product) -> Array:
        def reduced_product(v: Array) -> Point:
            # The complement is a difference, whose rounding leaves the levels a little off.
            point = product(self._extended(v, 0.0))
            g, own = self._reduced(point.gradient, 0.0)
            rss = point.rss - dot(own, point.gradient[self._levels])
            return Point(v, g, rss)

        if len(self.rest):
            schur = self._schur(0.0)[0]
            null = from_gram(schur, self._sizes, self._noise(schur), reduced_product).null
            self._null_rest = self._null_rest if null is None else null
        null = self._extended(self._null_rest, 0.0)
        null[np.abs(null) < 1e-12 * np.abs(null).max(axis=0, initial=0.0)] = 0
        return null

    def _noise(self, schur: Array) -> float:
        return 4 * gram_noise(schur, self._length)

    def _factor(self, lam: float) -> tuple[Array, Array, float]:
        """Of the complement: its factor, its scale, and lam times the whole inverse's trace."""
        if lam not in self._factors:
            if len(self._factors) * self._G.nbytes > 2**26:
                self._factors.clear()
            schur, scale, squares = self._schur(lam)
            if self._null_rest.size:
                # Where lam is lost in the rounding, any solution will do: it is projected.
                null = np.linalg.qr(self._null_rest * scale[:, None])[0]
                penalty = lam * norms(null / scale[:, None]) ** 2
                hidden = penalty < 30 * self._noise(schur)
                schur += null[:, hidden] @ null[:, hidden].conj().T
            R = upper_factor(schur, self._noise(schur)) if len(schur) else schur
            slack = float(self.order - (self.rank or self.order))
            if lam >= self._small:
                inverse, left, right = self._inverse_parts(lam)
                squares = (squares + np.eye(len(R))) / scale / scale[:, None]
                trace = np.trace(scipy.linalg.cho_solve((R, False), squares)).real if len(R) else 0
                slack = lam * (trace + inverse.sum() + (left * right).sum()) + (self._outside == 0)
                slack += hidden.sum() if self._null_rest.size else 0
            self._factors[lam] = R, scale[:, None], slack
        return self._factors[lam]

    def solve(self, g: Array, lam: Array) -> Array:
        g, steps = self.project(g), np.empty_like(g)
        for value in np.unique(lam).tolist():
            (R, scale, _), which = self._factor(value), lam == value
            reduced, own = self._reduced(g[:, which], value)
            step = self._extended(normal_solve(R, reduced / scale) / scale, value)
            step[self._levels] += own
            steps[:, which] = step
        return self.project(steps)

    def solve_restricted(self, c: Array, lam: Array) -> Array:
        return self.solve(c, lam)

    def slack(self, lam: Array) -> Array:
        return np.array([self._factor(float(value))[2] for value in lam])

    def energy(self, c: Array) -> Array:
        levels, rest = c[self._levels], c[self.rest]
        own = self._D[:, 0] @ np.abs(levels) ** 2
        if self._outside is not None:
            own -= np.abs(self._D[:, 0] @ levels) ** 2 / (self._outside + self._D.sum())
        return own + 2 * dot(levels, self._C @ rest) + dot(rest, self._G @ rest)

    def whitening(self, lam: float) -> Array:
        """``W`` for which ``W·Wᴴ`` has the columns of ``(H + lam·I)⁻¹`` that are not eliminated."""
        R, scale, _ = self._factor(lam)
        return self.project(self._extended(triangular_solve(R, np.eye(len(R))) / scale, lam))

    def keeps_digits(self, lam: float, digits: int) -> bool:
        return 10 * EPS * 10**digits < smallest_eigenvalue(self._factor(lam)[0])

    def leverages(self, lam: float) -> tuple[Array, float]:
        """What its level and the intercept add to a row's leverage: by level, and for every row."""
        inverse, _, _ = self._inverse_parts(lam)
        pivot = np.inf if self._outside is None else self._outside + lam * (self._D * inverse).sum()
        common, own = 1 / (pivot or np.inf), np.zeros((self.order, 1))
        own[self._levels] = inverse + ((lam * inverse) ** 2 - 1) * common
        return own, common
