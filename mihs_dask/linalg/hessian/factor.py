"""Triangular factors that reveal the rank, and give minimum-norm steps."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import get_lapack_funcs

from mihs_dask.linalg.hessian import cholesky
from mihs_dask.linalg.hessian.cholesky import smallest_eigenvalue, triangular_solve
from mihs_dask.linalg.hessian.model import Model, Unresolved
from mihs_dask.linalg.kernels.lapack import absorb_rows
from mihs_dask.linalg.kernels.qr import TILE_ROWS, GrowingFactor
from mihs_dask.linalg.kernels.threads import blas_threads, side_by_side
from mihs_dask.linalg.protocol import EPS, GRADED_RATIO, Array, Point, dot, grading, norms, probes

# On columns of unit norm, whatever the number of rows. NIST's Filip needs it below 1e-10.
RANK_CUTOFF = 2e-13
_MOST_CHECKED = 64  # null vectors of a Gram matrix in one pass, where each is one more target
_MIXTURES = 4  # that stand for more null vectors than that
_NEGLIGIBLE_CORRECTION = 1e-11
Product = Callable[[Array], Point]


class Factor(Model):
    """``A[:, basic] = Q·R``, and each other column is a combination of the basic ones.

    ``R`` and ``combinations`` are for columns divided by ``scale``, ``order`` lists the basic
    columns first, and ``lowest_lam`` is the least penalty under which ``R`` may be used.
    """

    lowest_lam = 0.0

    def __init__(
        self, R: Array, scale: Array, order: Array, combinations: Array | None = None
    ) -> None:
        self.order, self.rank = len(scale), len(R)
        graded = grading(scale) > GRADED_RATIO
        if graded and combinations is not None and combinations.size:
            R, order, combinations = _with_large_basis(R, scale, order, combinations)
        self._basic, self._others = np.split(order, [len(R)])
        self._combinations = combinations
        self._R = np.asfortranarray(R * scale[self._basic])
        self._penalised: dict[float, Array] = {}
        self.scale = scale
        if combinations is not None and combinations.shape[1]:
            # Rounding noise in them would be amplified by columns of very different scales.
            noise = 100 * EPS / smallest_eigenvalue(R) ** 0.5 * np.maximum(norms(combinations), 1)
            combinations = np.where(np.abs(combinations) < np.minimum(noise, 1e-9), 0, combinations)
            self._combinations = combinations if graded else self._combinations
            vectors = _null_vectors(combinations, scale, order)
            support = np.flatnonzero(vectors.any(axis=1))
            support = support[np.argsort(scale[support], kind="stable")]  # large entries first
            self.null = np.zeros_like(vectors)
            self.null[support] = np.linalg.qr(vectors[support] / norms(vectors))[0]

    def _lift(self, y: Array) -> Array:
        x = np.zeros((self.order, y.shape[1]), y.dtype)
        x[self._basic] = y
        return self.project(x)

    def _for(self, lam: float) -> Array:
        if lam == 0 or not len(self._R):
            return self._R
        if lam not in self._penalised:
            if len(self._penalised) * self._R.nbytes > max(2**26, self._R.nbytes):
                self._penalised.clear()
            factor, unit = self._R.copy(order="F"), np.eye(len(self._R), dtype=self._R.dtype)
            plain = self.null is None
            absorb_rows(factor, lam**0.5 * (unit if plain else self._lift(unit)), triangular=plain)
            self._penalised[lam] = factor
        return self._penalised[lam]

    def solve(self, g: Array, lam: Array) -> Array:
        y = g[self._basic]
        for value in np.unique(lam):
            y[:, lam == value] = cholesky.normal_solve(self._for(float(value)), y[:, lam == value])
        return self._lift(y)

    def _dof(self, lam: float) -> float:
        if lam == 0 or not len(self._R):
            return float(len(self._R))
        if self.null is None:
            return max(0.0, len(self._R) - lam * float(cholesky.inverse_rows(self._for(lam)).sum()))
        shares = triangular_solve(self._for(lam), self._R.conj().T, adjoint=True)
        return float(dot(shares, shares).sum())

    @property
    def is_triangle(self) -> bool:
        """Whether `rows` is a square upper triangle."""
        return bool(np.array_equal(self._basic, np.arange(self.order)))

    def unit_triangle(self) -> Array:
        return np.asfortranarray(self._R / self.scale[self._basic])

    def response(self, lam: float) -> Array:
        """The map from ``Qᴴb`` to the solution."""
        factor, unit = self._for(lam), np.eye(len(self._R), dtype=self._R.dtype)
        inner = triangular_solve(factor, self._R.conj().T, adjoint=True) if lam else unit
        return self._lift(triangular_solve(factor, inner))

    def whitening(self, lam: float) -> Array:
        """``W`` with ``W·Wᴴ = (H + lam·I)⁻¹``, outside the null space."""
        return self._lift(
            triangular_solve(self._for(lam), np.eye(len(self._R), dtype=self._R.dtype))
        )

    def rows(self) -> Array:
        """A matrix of full row rank whose Gram matrix is the model."""
        rows = np.zeros((len(self._R), self.order), self._R.dtype)
        rows[:, self._basic] = self._R
        if self.null is not None:
            others = self.unit_triangle() @ self._combinations
            rows[:, self._others] = others * self.scale[self._others]
        return rows


def _with_large_basis(
    R: Array, scale: Array, order: Array, combinations: Array
) -> tuple[Array, Array, Array]:
    """Make the large columns basic. Small ones would need huge coefficients, which then cancel."""
    # The weights span nine decades at most, so that rounding noise outweighs no small column.
    weights = (scale[order] / scale.max()) ** min(1, 9 / np.log10(grading(scale)))
    T, pivots = scipy.linalg.qr(np.hstack([R, R @ combinations]) * weights, mode="r", pivoting=True)
    T /= weights[pivots]
    basic = np.asfortranarray(T[:, : len(R)])
    if smallest_eigenvalue(basic) < RANK_CUTOFF**2:
        return R, order, combinations
    return basic, order[pivots], triangular_solve(basic, T[:, len(R) :])


def _null_vectors(combinations: Array, scale: Array, order: Array) -> Array:
    vectors = np.empty((len(scale), combinations.shape[1]), combinations.dtype)
    vectors[order] = np.vstack([-combinations, np.eye(combinations.shape[1])])
    return vectors / scale[:, None]


def from_gram(gram: Array, sizes: Array, noise: float, product: Product) -> Factor:
    """From the Gram matrix of unit columns, which it consumes.

    A Gram matrix cannot tell a dependent column from a nearly dependent one, so a pass over the
    data checks each null vector, and refines it.
    """
    scale = cholesky.ridge_scale(sizes, 0.0)
    pivoted = get_lapack_funcs("pstrf", (gram,))
    packed, order, rank, _ = pivoted(gram.conj().T, tol=noise, overwrite_a=1)
    order = order - 1
    rank = rank if abs(packed[0, 0]) ** 2 > noise else 0  # LAPACK always accepts the first pivot
    R = np.asfortranarray(np.triu(packed[:rank, :rank]))
    if (weakest := smallest_eigenvalue(R)) < noise:
        raise Unresolved("the Gram matrix is singular to rounding")
    combinations = triangular_solve(R, packed[:rank, rank:])

    def correction(vectors: Array) -> Array:
        """What the combinations of these null vectors lack. Raises if they are not null."""
        total = np.zeros((rank, vectors.shape[1]), vectors.dtype)
        for _ in range(3):
            point = product(vectors)
            fixable = triangular_solve(R, (-point.gradient / scale[:, None])[order[:rank]], True)
            # What the refinement leaves, allowing for the error of R in that prediction.
            left = point.rss - dot(fixable, fixable) * (1 - noise / weakest)
            large = left > (RANK_CUTOFF * norms(vectors * scale[:, None])) ** 2
            step = triangular_solve(R, fixable)
            total += step
            if not large.any():
                return total
            if (dot(fixable, fixable) < point.rss / 2)[large].any():
                break
            vectors[order[:rank]] -= step / scale[order[:rank], None]
        raise Unresolved("the Gram matrix is singular to rounding, and A is not")

    doubtful = np.flatnonzero(sizes[order[rank:]])  # a zero column needs no check
    vectors = _null_vectors(combinations, scale, order)
    if len(doubtful) > _MOST_CHECKED:
        # A nested factor has one for each level. Random mixtures of them show a fault of any.
        mixtures = vectors[:, doubtful] @ probes(len(doubtful), _MIXTURES)
        if np.linalg.norm(correction(mixtures)) < _NEGLIGIBLE_CORRECTION:
            return Factor(R, scale, order, combinations)
    for start in range(0, len(doubtful), _MOST_CHECKED):
        batch = doubtful[start : start + _MOST_CHECKED]
        combinations[:, batch] += correction(vectors[:, batch])
    return Factor(R, scale, order, combinations)


def triangle_of(rows: Array, scale: Array) -> Array:
    """The R factor of ``rows / scale``."""
    d = len(scale)
    if len(rows) >= d and not np.tril(rows[:d], -1).any() and not rows[d:].any():
        return np.divide(rows[:d], scale, order="F")
    # LAPACK's own threads gain little on so narrow a matrix, so each core takes some of the rows.
    cores = min(blas_threads(), len(rows) // (8 * len(scale))) if rows.size > 2**20 else 1
    parts = np.array_split(rows, max(1, cores))
    R, *others = side_by_side(lambda part: _triangle_of(part, scale), parts)
    for other in others:
        absorb_rows(R, other, triangular=True)
    return np.asarray(R)


def _triangle_of(rows: Array, scale: Array) -> Array:
    d = rows.shape[1]
    factor = GrowingFactor(np.zeros((d, d), rows.dtype, order="F"))
    for i in range(0, len(rows), TILE_ROWS):
        factor.add(rows[i : i + TILE_ROWS] / scale)
    return factor.settled()


def from_rows(rows: Array, sizes: Array, lam: float | None, product: Product | None) -> Factor:
    """From a sketch or an R factor. ``lam`` is the least penalty to come, None if not known.

    ``product`` is for a sketch, whose null vectors need not be those of ``A``.
    """
    scale = cholesky.ridge_scale(sizes, 0.0)
    R, order = triangle_of(rows, scale), np.arange(len(scale))
    if smallest_eigenvalue(R) > (30 * RANK_CUTOFF) ** 2:
        return Factor(R, scale, order)
    R, order = scipy.linalg.qr(R, mode="r", pivoting=True, overwrite_a=True, check_finite=False)
    pivots = np.abs(np.diagonal(R))
    rank = int(np.count_nonzero(pivots > RANK_CUTOFF))
    # Measured by the largest of graded columns, every lam that suits the others would be too small.
    size = scale.min() if grading(scale) > GRADED_RATIO else scale.max()
    safe_lam = float(100 * RANK_CUTOFF * size) ** 2
    if rank and pivots[rank - 1] < 1e3 * RANK_CUTOFF and (lam is None or lam > safe_lam):
        # The spectrum fades with no gap. Cutting it would move the answer; the penalty does not.
        whole = Factor(R, scale, order)
        whole.rank, whole.lowest_lam = rank, safe_lam
        return whole
    kept = np.asfortranarray(R[:rank, :rank])
    combinations = triangular_solve(kept, R[:rank, rank:])
    if product is not None and sizes[order[rank:]].any():
        mixtures = np.random.default_rng(0).standard_normal((combinations.shape[1], 2))
        vectors = _null_vectors(combinations, scale, order) @ mixtures
        if (product(vectors).rss > (10 * RANK_CUTOFF * norms(vectors * scale[:, None])) ** 2).any():
            raise Unresolved("the sketch lost a direction of A")
    return Factor(kept, scale, order, combinations)
