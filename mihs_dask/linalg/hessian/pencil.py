"""A basis in which the Hessian and the penalty are both diagonal."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mihs_dask.linalg.hessian.factor import Factor
from mihs_dask.linalg.hessian.spectrum import NEGLIGIBLE, Spectrum
from mihs_dask.linalg.protocol import Array, adjoint_times, dot

_LEAST_LAM = 1e-20  # of the balance; below it, rounding hides the penalty in a null space of A


@dataclass(frozen=True)
class Pencil:
    """``basisᴴ·H·basis = diag(fit)``, ``basisᴴ·LᴴL·basis = diag(penalty)``; both are columns."""

    basis: Array
    fit: Array
    penalty: Array
    lowest_lam: float

    @classmethod
    def of_factor(cls, factor: Factor, by_gram: bool) -> "Pencil":
        spectrum = Spectrum.of_factor(factor, by_gram)
        basis, values = spectrum.eigenpairs
        return cls(basis, values, np.ones_like(values), spectrum.lowest_lam)

    @classmethod
    def of_pair(cls, R: Array, L: Array, whitening: Array, balance: float) -> "Pencil":
        """The generalised SVD, given the whitening of ``RᴴR + balance·LᴴL``."""
        basis = whitening @ scipy.linalg.svd(R @ whitening, full_matrices=False)[2].conj().T
        # That SVD cannot tell apart the directions with a small penalty, but one of L can.
        strong = dot(R @ basis, R @ basis) > 0.5
        if strong.any() and len(L):
            right = np.linalg.svd(L @ basis[:, strong], len(L) < strong.sum())[2]
            basis[:, strong] = basis[:, strong] @ right.conj().T
        fit, penalty = (dot(image, image) for image in (R @ basis, L @ basis))
        penalty[np.argsort(penalty)[: max(0, whitening.shape[1] - len(L))]] = 0
        least = np.min(fit[penalty > 0] / penalty[penalty > 0], initial=balance)
        lowest = max(NEGLIGIBLE * least, _LEAST_LAM * min(balance, least / _LEAST_LAM**0.5))
        return cls(basis, fit[:, None], penalty[:, None], max(lowest, balance * 1e-60))

    @property
    def eigenvalues(self) -> Array:
        """Of the penalised directions."""
        return self.fit[self.penalty > 0] / self.penalty[self.penalty > 0]

    def coordinates(self, g: Array) -> Array:
        return adjoint_times(self.basis, g)

    def inverse(self, lam: Array) -> Array:
        """The diagonal of ``(H + lam·LᴴL)⁻¹`` in the basis, with a column for each ``lam``."""
        return 1 / np.maximum(self.fit + lam * self.penalty, 1e-300)

    def left_in_residual(self, lam: Array) -> Array:
        """The share of each direction that the fit leaves out."""
        return lam * self.penalty * self.inverse(lam)

    def growth(self, lam: Array, reference: float) -> Array:
        """``(inverse(reference) − inverse(lam))``, without the cancellation."""
        return (
            (lam - reference) * self.penalty * self.inverse(lam) * self.inverse(np.array(reference))
        )

    def dof(self, lam: Array) -> Array:
        return self.fit[:, 0] @ self.inverse(lam)
