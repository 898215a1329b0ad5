"""The null space of a Hessian, under a penalty for each column."""

import numpy as np
import scipy.linalg

from mihs_dask.linalg.hessian.factor import triangle_of
from mihs_dask.linalg.protocol import Array, adjoint_times, norms

_UNPENALISED = 1e-9  # the share of a null vector in penalised columns that is only rounding


class NullSpace:
    """The data say nothing of ``x`` along it, so the solution has the least penalty there.

    Steps that are kept so need no ``lam`` large enough to lift it above the rounding.
    """

    def __init__(self, vectors: Array, scale: Array, weights: Array | None) -> None:
        """It consumes ``vectors``. ``weights`` is None for the penalty ``‖x‖²``."""
        self.dimension = vectors.shape[1]
        self._weights = None if weights is None else weights[:, None]
        self.shared = vectors  # with the penalty's own null space; orthonormal
        self._penalised = vectors[:, :0]  # the rest, orthonormal under the weights
        if weights is not None and self.dimension:
            self._split(vectors, np.where(scale > 0, scale, 1.0)[:, None], weights)
        self.shared = _orthonormal(self.shared)

    def _split(self, vectors: Array, scale: Array, weights: Array) -> None:
        vectors *= scale
        basis, ones = _orthonormal(vectors), np.ones(self.dimension)
        _, shares, turn = np.linalg.svd(triangle_of(basis[weights > 0], ones))
        basis /= scale
        self.shared = basis @ turn[shares <= _UNPENALISED].conj().T
        self.shared[weights > 0] = 0
        penalised = basis @ turn[shares > _UNPENALISED].conj().T
        if penalised.size:
            weighted = np.multiply(
                penalised, weights[:, None] ** 0.5, out=basis[:, : len(penalised.T)]
            )
            R = triangle_of(weighted, ones[: penalised.shape[1]])
            self._penalised = scipy.linalg.solve_triangular(
                R, penalised.T, trans="T", overwrite_b=True
            ).T

    def project(self, x: Array) -> Array:
        """Move along the null space to the least penalty, and then to the least norm."""
        for _ in range(2):  # the part to remove may dwarf the rest
            if self._weights is not None:
                x = x - self._penalised @ adjoint_times(self._penalised, self._weights * x)
            x = x - self.shared @ adjoint_times(self.shared, x)
        return x

    def project_gradient(self, g: Array) -> Array:
        """The adjoint of `project`."""
        for _ in range(2):
            g = g - self.shared @ adjoint_times(self.shared, g)
            if self._weights is not None:
                g = g - self._weights * (self._penalised @ adjoint_times(self._penalised, g))
        return g


def _orthonormal(vectors: Array) -> Array:
    if not vectors.size:
        return vectors
    vectors /= norms(vectors)
    return np.asarray(scipy.linalg.qr(vectors, mode="economic", overwrite_a=True)[0])
