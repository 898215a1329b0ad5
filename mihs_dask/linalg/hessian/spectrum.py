"""Models in an orthonormal basis, where a solve for another ``lam`` is very cheap."""

import numpy as np
import scipy.linalg

from mihs_dask.linalg.hessian.cholesky import smallest_eigenvalue, times
from mihs_dask.linalg.hessian.factor import Factor
from mihs_dask.linalg.hessian.model import PathModel, Unresolved
from mihs_dask.linalg.protocol import EPS, GRADED_RATIO, Array

# With lam this far below every eigenvalue, the ridge solution is the plain one to ten digits.
NEGLIGIBLE = 1e-10
GRADED = 100  # the ratio of column norms from which an SVD loses digits in the small columns


class BasisModel(PathModel):
    """``M = V·T·Vᴴ`` for a ``T`` that is cheap to invert; ``M`` is zero outside the basis ``V``."""

    mixes_scales = True
    _basis: Array
    _values: Array  # the eigenvalues of T as a column, where a subclass has them

    def __init__(
        self, shape: tuple[int, ...], largest: float, smallest: float, noise: float
    ) -> None:
        self.order, self.width = shape
        self.largest, self.smallest = float(largest) or 1.0, float(smallest)
        whole = self.width == self.order and smallest > noise
        self.lowest_lam = float(NEGLIGIBLE * smallest if whole else noise) or 1.0

    def _solve_inside(self, c: Array, lam: Array) -> Array:
        raise NotImplementedError

    def slack(self, lam: Array) -> Array:
        return (lam / (self._values + lam)).sum(axis=0)

    def _rotate(self, v: Array, adjoint: bool = False) -> Array:
        """``V·v`` or ``Vᴴ·v``."""
        return times(self._basis, v, adjoint)

    @property
    def _has_complement(self) -> bool:
        """Whether steps may leave the basis."""
        return self.width < self.order and self.null is None

    def _split(self, v: Array) -> tuple[Array, Array]:
        inside = self._rotate(v, adjoint=True)
        if not self._has_complement:
            return inside, v[:0]
        outside = v - self._rotate(inside)
        # Once more: what rounding left inside the basis would be divided by lam.
        return inside, outside - self._rotate(self._rotate(outside, adjoint=True))

    def solve(self, g: Array, lam: Array) -> Array:
        inside, outside = self._split(g)
        step = self._rotate(self._solve_inside(inside, lam))
        return step + outside / lam if self._has_complement else step

    def restrict(self, vectors: Array) -> Array:
        inside, outside = self._split(vectors)
        if not self._has_complement:
            return inside
        return np.vstack([inside, np.linalg.qr(outside, mode="r")])

    def solve_restricted(self, c: Array, lam: Array) -> Array:
        return np.vstack([self._solve_inside(c[: self.width], lam), c[self.width :] / lam])


class Spectrum(BasisModel):
    """An eigendecomposition of the model."""

    _factor: Factor | None = None

    def __init__(self, rows: Array, by_gram: bool, graded: bool = False) -> None:
        """``by_gram`` is several times faster than the SVD, and squares the condition number."""
        m, d = rows.shape
        if graded and m:
            values, basis = jacobi_svd(rows)
            values, noise = values**2, 0.0
        elif not by_gram or not m:
            _, values, right = scipy.linalg.svd(rows, full_matrices=False, check_finite=False)
            values, basis = values**2, right.conj().T
            noise = values.max(initial=0.0) * (1e3 * EPS) ** 2
        else:
            gram = rows @ rows.conj().T if m < d else rows.conj().T @ rows
            values, basis = scipy.linalg.eigh(
                gram.T, overwrite_a=True, check_finite=False, driver="evd"
            )
            basis, noise = basis.conj(), values[-1] * 1e5 * EPS
            if m < d:
                resolved = values > 100 * EPS * values[-1]
                values = values[resolved]
                basis = rows.conj().T @ (basis[:, resolved] / np.sqrt(values))
        self._basis, self._values = basis, np.maximum(values, 0.0)[:, None]
        super().__init__(basis.shape, values.max(initial=0.0), values.min(initial=np.inf), noise)

    @classmethod
    def of_factor(cls, factor: Factor, by_gram: bool) -> "Spectrum":
        rows, evenness = factor.rows(), factor.scale.min() / factor.scale.max()
        graded = evenness * GRADED_RATIO < 1
        # About the least eigenvalue over the largest.
        share = (by_gram or graded) and smallest_eigenvalue(factor.unit_triangle()) * evenness**2
        by_gram = by_gram and share > 1e-9
        spectrum = cls(rows, by_gram, graded=graded and share < 1e-18)
        if by_gram and spectrum._values.min(initial=np.inf) < 1e-9 * spectrum.largest:
            spectrum = cls(rows, by_gram=False)
        spectrum.rank, spectrum.null = factor.rank, factor.null
        smallest = spectrum._values.min(initial=1.0 if not len(rows) else np.inf)
        if factor.scale.max() > GRADED * factor.scale.min():
            spectrum._factor, spectrum.mixes_scales = factor, False
            spectrum.grading = factor.scale.max() / factor.scale.min()
        # The floor follows the smallest column, whose lam a large one must not put out of reach.
        negligible = max(NEGLIGIBLE * smallest, spectrum.largest * evenness * evenness * 1e-60)
        spectrum.lowest_lam = factor.lowest_lam or negligible
        return spectrum

    @classmethod
    def of_values(cls, values: Array, lowest_lam: float) -> "Spectrum":
        """Of a diagonal matrix."""
        spectrum = cls.__new__(cls)
        spectrum._basis, spectrum._values = np.eye(len(values)), values[:, None]
        BasisModel.__init__(
            spectrum, spectrum._basis.shape, values.max(initial=0.0), 0.0, lowest_lam
        )
        return spectrum

    @property
    def eigenpairs(self) -> tuple[Array, Array]:
        return self._basis, self._values

    def solve(self, g: Array, lam: Array) -> Array:
        return super().solve(g, lam) if self._factor is None else self._factor.solve(g, lam)

    def _solve_inside(self, c: Array, lam: Array) -> Array:
        return c / (self._values + lam)

    def energy(self, c: Array) -> Array:
        return self._values[:, 0] @ np.abs(c[: self.width]) ** 2


def jacobi_svd(rows: Array) -> tuple[Array, Array]:
    """The singular values and the right vectors of a matrix of full row rank.

    Where columns differ much in size, the usual SVD is inaccurate for the small ones.
    """
    if rows.dtype.kind == "c":
        # SciPy has only the real routine, which finds each vector v a second time as i·v.
        real = np.block([[rows.real, -rows.imag], [rows.imag, rows.real]])
        values, vectors = jacobi_svd(real)
        vectors = vectors[: rows.shape[1]] + 1j * vectors[rows.shape[1] :]
        distinct = scipy.linalg.qr(vectors, mode="r", pivoting=True)[1][: len(rows)]
        vectors = vectors[:, distinct]
        overlap = scipy.linalg.cholesky(vectors.conj().T @ vectors)
        return values[distinct], scipy.linalg.solve_triangular(overlap, vectors.T, trans="T").T
    rank, order = rows.shape
    square = np.pad(rows, ((0, order - rank), (0, 0)))
    # joba=0 keeps the small values. Asking for one set of vectors alone would cost it digits.
    values, _, vectors, work, _, info = scipy.linalg.lapack.dgejsv(square, joba=0)
    if info:
        raise Unresolved("the Jacobi SVD does not converge")
    return values[:rank] * (work[0] / work[1]), vectors[:, :rank]
