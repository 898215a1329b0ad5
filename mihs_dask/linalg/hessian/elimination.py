"""The Hessian of a table with one large factor, whose diagonal block is eliminated.

``H = [[B, C], [Cᴴ, G]]``, and the penalty ``P`` is diagonal. Centring takes a matrix of rank one
off the diagonal ``B``, so that ``B + lam·P`` has an explicit inverse. What is left to factor is
``G + lam·P − Cᴴ(B + lam·P)⁻¹C``.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from mihs_dask.linalg.hessian.cholesky import (
    gram_noise,
    normal_solve,
    ridge_scale,
    smallest_eigenvalue,
    triangular_solve,
    upper_factor,
)
from mihs_dask.linalg.hessian.factor import Product, from_gram
from mihs_dask.linalg.hessian.model import Model, PathModel, Unresolved
from mihs_dask.linalg.hessian.null_space import NullSpace
from mihs_dask.linalg.hessian.penalties import Penalty
from mihs_dask.linalg.protocol import (
    EPS,
    Array,
    HessianSummary,
    Point,
    adjoint_times,
    dot,
    grading,
    norms,
)

_TILE_ENTRIES = 2**19
_NEGLIGIBLE_LAM = 1e-9  # of the least squared column norm


class Elimination(PathModel):
    squared, grid = True, (2, 3, 7)

    def __init__(
        self,
        summary: HessianSummary,
        product: Product,
        least_lam: float | None,
        penalty: Penalty | None = None,
        earlier: Model | None = None,
    ) -> None:
        """``earlier`` is a model of the same rows with other weights, so of the same null space."""
        assert summary.levels is not None and (penalty is None or penalty.is_diagonal)
        columns, d = summary.levels.columns, len(summary.scale)
        self.order = self.width = d
        self.penalty = penalty
        self._levels = slice(columns.start, columns.stop)
        self.rest = np.r_[: columns.start, columns.stop : d]
        self._D, self._outside = summary.levels.weights[:, None], summary.levels.outside
        self._C, self._G = summary.matrix[self._levels], summary.matrix[self.rest]
        self._P = np.ones(d) if penalty is None else penalty.diagonal
        self._sizes, self._length = summary.scale[self.rest], summary.length
        self._factors: dict[float, tuple[Array, Array, float]] = {}

        self._units = _units(summary.scale, self._P)[:, None]
        scale = self.standard_scale(summary.scale)
        self._small = _NEGLIGIBLE_LAM * float(scale[scale > 0].min()) ** 2
        self.largest, self.grading = float(scale @ scale), grading(scale)
        self.lowest_lam = self._small / 10

        self._null_rest = np.zeros((len(self.rest), 0))
        lifted = bool(least_lam and self._is_regular(self._schur(least_lam)[0], margin=1e5))
        if len(self.rest) and not lifted:
            self._null_rest = self._find_null(product, earlier)
        weights = None if penalty is None else self._P
        self._null_space = NullSpace(self._null_vectors(), summary.scale, weights)
        self.null = self._null_space.shared if self._null_space.shared.size else None
        self.projects = self._null_rest.size > 0
        if not lifted:
            # An empty level is a null direction too, which no step enters.
            self.rank = d - self._null_space.dimension - int(np.count_nonzero(self._D == 0))

    def _noise(self, schur: Array) -> float:
        return 4 * gram_noise(schur, self._length)

    def _is_regular(self, schur: Array, margin: float) -> bool:
        """Whether its eigenvalues are this many times the rounding. It is consumed."""
        try:
            return not len(schur) or upper_factor(schur, margin * self._noise(schur)) is not None
        except Unresolved:
            return False

    def _inverse_parts(self, lam: float) -> tuple[Array, Array, Array]:
        """``(B + lam·P)⁻¹ = diag(first) + second·thirdᵀ``, for vectors in the range of ``B``."""
        P = self._P[self._levels, None]
        diagonal = self._D + lam * P
        inverse = (diagonal > 0) / np.where(diagonal > 0, diagonal, 1.0)
        shares = self._D * inverse
        if self._outside is None:
            return inverse, 0 * shares, shares
        if self._outside > 0:
            return inverse, shares / (self._outside + lam * (P * shares).sum()), shares
        # The levels add up to the intercept. Of all their shifts, take that of the least penalty.
        P = (self._D > 0) * (P if (P * shares).any() else 1.0)
        return inverse, shares / (P * shares).sum(), -P * inverse

    def _solve_levels(self, g: Array, lam: float) -> Array:
        inverse, left, right = self._inverse_parts(lam)
        return inverse * g + left * (right.T @ g)

    def _schur(self, lam: float) -> tuple[Array, Array, Array]:
        """The complement with unit columns, their scale, and its derivative by ``lam``."""
        inverse, left, right = self._inverse_parts(lam)
        P, slope = self._P[self._levels, None], np.diag(self._P[self.rest]).astype(self._G.dtype)
        schur, common = self._G + lam * slope, right.T @ self._C
        for rows in _tiles(len(inverse), len(self._G)):
            T = inverse[rows] * self._C[rows] + left[rows] * common
            schur -= self._C[rows].conj().T @ T
            if lam:
                slope += T.conj().T @ (P[rows] * T)
        scale = ridge_scale(self._sizes, lam * self._P[self.rest])
        return (schur + schur.conj().T) / 2 / scale / scale[:, None], scale, slope

    def _extended(self, v: Array, lam: float) -> Array:
        """With the levels that take up as much of these other columns as they can."""
        whole = np.zeros((self.order, v.shape[1]), np.result_type(v, self._C))
        whole[self.rest], whole[self._levels] = v, -self._solve_levels(self._C @ v, lam)
        return whole

    def _reduced(self, g: Array, lam: float) -> tuple[Array, Array]:
        own = self._solve_levels(g[self._levels], lam)
        return g[self.rest] - adjoint_times(self._C, own), own

    def _find_null(self, product: Product, earlier: Model | None) -> Array:
        """Of the complement: the combinations of other columns that the levels explain."""

        def reduced_product(v: Array) -> Point:
            # The complement is a difference, whose rounding leaves the levels a little off.
            point = product(self._extended(v, 0.0))
            g, own = self._reduced(point.gradient, 0.0)
            rss = point.rss - dot(own, point.gradient[self._levels])
            return Point(v, g, rss)

        schur, scale, _ = self._schur(0.0)
        if isinstance(earlier, Elimination) and earlier._null_rest.size:
            known = np.linalg.qr(earlier._null_rest * scale[:, None])[0]
            if self._is_regular(schur + known @ known.conj().T, margin=1):
                return earlier._null_rest
        null = from_gram(schur, self._sizes, self._noise(schur), reduced_product).null
        return self._null_rest if null is None else null

    def _null_vectors(self) -> Array:
        count = self._null_rest.shape[1]
        null = np.zeros((self.order, count + (self._outside == 0)), self._C.dtype, order="F")
        null[self._levels, count:] = self._D > 0  # these levels add up to the intercept
        for columns in _tiles(count, self.order):
            part = self._extended(self._null_rest[:, columns], 0.0)
            null[:, columns] = np.where(np.abs(part) < 1e-12 * np.abs(part).max(axis=0), 0, part)
        return null

    def _factor(self, lam: float) -> tuple[Array, Array, float]:
        """Of the complement: its factor and its scale. Last, ``width − dof`` of the whole."""
        if lam not in self._factors:
            if len(self._factors) * self._G.nbytes > 2**26:
                self._factors.clear()
            schur, scale, slope = self._schur(lam)
            # Where lam is lost in the rounding, any solution will do: it is projected.
            null = np.linalg.qr(self._null_rest * scale[:, None])[0]
            lifts, turn = np.linalg.eigh(adjoint_times(null, schur @ null))
            hidden = null @ turn[:, lifts < 30 * self._noise(schur)]
            schur += hidden @ hidden.conj().T
            R = upper_factor(schur, self._noise(schur)) if len(schur) else schur
            if lam < self._small and self.rank is not None:
                slack = float(self.order - self.rank)
            else:
                slack = self._slack_of_levels(lam) + hidden.shape[1]
                if len(R):
                    slope /= np.outer(scale, scale)
                    slack += lam * np.trace(scipy.linalg.cho_solve((R, False), slope)).real
            self._factors[lam] = R, scale[:, None], slack
        return self._factors[lam]

    def _slack_of_levels(self, lam: float) -> float:
        inverse, left, right = self._inverse_parts(lam)
        trace = self._P[self._levels] @ (inverse + left * right)[:, 0]
        return float(lam * trace + np.count_nonzero(inverse == 0) + (self._outside == 0))

    def project(self, v: Array) -> Array:
        return self._null_space.project(v)

    def solve(self, g: Array, lam: Array) -> Array:
        g, steps = self._null_space.project_gradient(g), np.empty_like(g)
        for value in np.unique(lam).tolist():
            (R, scale, _), which = self._factor(value), lam == value
            reduced, own = self._reduced(g[:, which], value)
            step = self._extended(normal_solve(R, reduced / scale) / scale, value)
            step[self._levels] += own
            steps[:, which] = step
        return self.project(steps)

    def standard_scale(self, scale: Array) -> Array:
        return scale / self._units[:, 0]

    def in_standard_form(self, point: Point) -> Point:
        """The free columns stay. Their ``x`` reads as zero, so that no penalty pulls at them."""
        return Point(self.weigh(point.x) / self._units, point.gradient / self._units, point.rss)

    def solve_restricted(self, c: Array, lam: Array) -> Array:
        return self._units * self.solve(self._units * c, lam)

    def slack(self, lam: Array) -> Array:
        return np.array([self._factor(float(value))[2] for value in lam])

    def energy(self, c: Array) -> Array:
        x = c / self._units
        levels, rest = x[self._levels], x[self.rest]
        own = self._D[:, 0] @ np.abs(levels) ** 2
        if self._outside is not None:
            own -= np.abs(self._D[:, 0] @ levels) ** 2 / (self._outside + self._D.sum())
        return own + 2 * dot(levels, self._C @ rest) + dot(rest, self._G @ rest)

    def _nested_whitening(self, lam: float) -> Array:
        """Whitened combinations of the levels, for those that `project` moves to other columns."""
        count = self._null_rest.shape[1]
        moved, solved = np.empty((2, len(self._D), count), self._C.dtype)
        for columns in _tiles(count, self.order):
            part = np.zeros((self.order, columns.stop - columns.start), self._C.dtype)
            part[self.rest] = self._null_rest[:, columns]
            part = self._null_space.project_gradient(part)[self._levels]
            sizes = norms(part)
            moved[:, columns] = part / np.where(sizes > 1e-10, sizes, np.inf)
            solved[:, columns] = self._solve_levels(moved[:, columns], lam)
        values, turn = np.linalg.eigh(adjoint_times(moved, solved))
        kept = values > 1e-12 * values.max(initial=0.0)
        return solved @ (turn[:, kept] / np.sqrt(values[kept]))

    def whitening(self, lam: float) -> Array:
        """``W`` for which ``W·Wᴴ`` has the columns of ``(H + lam·P)⁻¹`` that are not eliminated."""
        (R, scale, _), nested = self._factor(lam), self._nested_whitening(lam)
        W = np.zeros((self.order, len(R) + nested.shape[1]), self._C.dtype)
        inverse = triangular_solve(R, np.eye(len(R))) / scale
        for columns in _tiles(len(R), self.order):
            W[:, columns] = self._extended(inverse[:, columns], lam)
        W[self._levels, len(R) :] = nested
        for columns in _tiles(W.shape[1], self.order):
            W[:, columns] = self.project(W[:, columns])
        return W

    def keeps_digits(self, lam: float, digits: int) -> bool:
        return 10 * EPS * 10**digits < smallest_eigenvalue(self._factor(lam)[0])

    def leverages(self, lam: float) -> tuple[Array, float]:
        """What a row's leverage has beyond its share in `whitening`: by level, and for all rows."""
        inverse, nested = self._inverse_parts(lam)[0], self._nested_whitening(lam)
        by_level, common = inverse[:, 0], 0.0
        if self._outside is not None:
            shrunk = lam * self._P[self._levels] * by_level
            pivot = float(self._outside + self._D[:, 0] @ shrunk) or np.inf
            mean = self._D.T @ nested / (self._outside + self._D.sum())
            by_level = by_level + shrunk**2 / pivot
            nested -= mean
            if self._outside:  # the leverage of a row at no level
                common = 1 / pivot - float(np.linalg.norm(mean)) ** 2
        own = np.zeros((self.order, 1))
        own[self._levels, 0] = by_level - dot(nested.T, nested.T) - common
        return own, common


def _tiles(count: int, width: int) -> Iterator[slice]:
    step = max(1, _TILE_ENTRIES // max(1, width))
    return (slice(i, min(i + step, count)) for i in range(0, count, step))


def _units(scale: Array, weights: Array) -> Array:
    """Times these, the penalty is ``‖x‖²`` on its columns, and the free ones look like those."""
    root, both = np.sqrt(weights), (weights > 0) & (scale > 0)
    typical = np.median(scale[both] / root[both]) if both.any() else 1.0
    return np.where(weights > 0, root, np.where(scale > 0, scale / typical, 1.0))
