"""The bidiagonal form of a sketch, for the hybrid methods without an SVD.

Özaslan, "Fast and Robust Solution Techniques for Large Scale Linear Least Squares Problems",
appendix C. Householder reflections take the place of the reorthogonalised Golub–Kahan recurrence.
"""

import numpy as np
from scipy.linalg import cho_solve_banded

from mihs_dask.linalg.hessian.factor import RANK_CUTOFF, triangle_of
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.hessian.spectrum import BasisModel
from mihs_dask.linalg.kernels.compiled import strict
from mihs_dask.linalg.kernels.lapack import bidiagonalise
from mihs_dask.linalg.protocol import Array, dot, norms


@strict
def _penalise(diagonal: Array, upper: Array, lam: float) -> tuple[Array, Array]:
    """The bidiagonal ``C`` with ``CᵀC = BᵀB + lam·I``, by rotations."""
    rho, theta = np.empty_like(diagonal), np.zeros_like(diagonal)
    carried = 0.0
    for i in range(len(diagonal)):
        penalty = np.sqrt(lam + carried * carried)
        rho[i] = np.hypot(diagonal[i], penalty)
        if i < len(upper):
            theta[i] = upper[i] * (diagonal[i] / rho[i])
            carried = upper[i] * (penalty / rho[i])
    return rho, theta


@strict
def inverse_trace(diagonal: Array, upper: Array, lam: Array) -> Array:
    """``tr((BᵀB + lam·I)⁻¹)``: the squared row norms of ``C⁻¹``, each from the one below it."""
    traces = np.zeros(len(lam))
    for j in range(len(lam)):
        rho, theta = _penalise(diagonal, upper, lam[j])
        row = 0.0
        for i in range(len(rho) - 1, -1, -1):
            row = (1.0 + theta[i] ** 2 * row) / rho[i] ** 2
            traces[j] += row
    return traces


class Bidiagonal(BasisModel):
    def __init__(self, rows: Array) -> None:
        m, d = rows.shape
        if m < d:
            outer, square = np.linalg.qr(rows.conj().T)
            self._diagonal, self._upper, basis = bidiagonalise(square.conj().T)
            basis = outer @ basis
        else:
            self._diagonal, self._upper, basis = bidiagonalise(triangle_of(rows, np.ones(d)))
        largest = float(np.abs(self._diagonal).max() + np.abs(self._upper).max(initial=0.0)) ** 2
        if not largest:
            raise Unresolved("the sketch is zero")
        noise = largest * (100 * RANK_CUTOFF) ** 2
        smallest = 1 / inverse_trace(self._diagonal, self._upper, np.array([noise / 1e3]))[0]
        sizes = norms(rows[:256])
        if m >= d and smallest < noise and sizes.max() > 1e6 * sizes.min():
            raise Unresolved("the columns differ too much in scale for a bidiagonal form")
        self._basis = basis
        super().__init__(basis.shape, largest, smallest, noise)

    def _solve_inside(self, c: Array, lam: Array) -> Array:
        steps = np.empty_like(c)
        for j, shift in enumerate(lam):
            rho, theta = _penalise(self._diagonal, self._upper, shift)
            bands = np.array([np.roll(theta, 1), rho])
            steps[:, j] = cho_solve_banded((bands, False), c[:, j], check_finite=False)
        return steps

    def slack(self, lam: Array) -> Array:
        return lam * inverse_trace(self._diagonal, self._upper, np.array(lam))

    def energy(self, c: Array) -> Array:
        image = self._diagonal[:, None] * c[: self.width]
        image[:-1] += self._upper[:, None] * c[1 : self.width]
        return dot(image, image)
