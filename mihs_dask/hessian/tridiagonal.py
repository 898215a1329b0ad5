"""A large Gram matrix in tridiagonal form: the first step of an eigendecomposition.

That is enough to solve for any ``lam`` in linear time. The eigenvectors are never formed.
"""

import numpy as np
import scipy.linalg

from mihs_dask.hessian.model import Unresolved
from mihs_dask.hessian.spectrum import BasisModel
from mihs_dask.matrices.kernels.lapack import reflect, tridiagonalise
from mihs_dask.protocol import EPS, Array, dot

_NOISE = 2 * EPS  # of the largest eigenvalue; negative ones show where it is more
_CLEAR, _TRUSTED = 300, 4  # multiples of the noise: for an eigenvalue, and for lam
_FILLED_DECADES = 5


class Tridiagonal(BasisModel):
    """``gram = Q·T·Qᴴ``, with the reflections of ``Q`` in the place of ``gram``.

    It cannot resolve eigenvalues below the rounding noise. It accepts them only as the end of a
    spectrum that falls without a gap, and only for a ``lam`` above them: a rule that stops there
    has seen many weaker directions, and found nothing in them.
    """

    def __init__(self, gram: Array, inherited: float = 0.0) -> None:
        """``inherited`` is the noise in the eigenvalues from the rounding of the rows."""
        self._packed = np.conjugate(gram, out=gram).T
        self._diagonal, self._beside, self._scalars = tridiagonalise(self._packed)
        values = scipy.linalg.eigvalsh_tridiagonal(
            self._diagonal, self._beside, lapack_driver="sterf"
        )
        self._values = np.maximum(values, 0.0)[:, None]
        noise = max(_NOISE * values[-1], -2 * values[0], inherited)
        super().__init__(gram.shape, values[-1], values[0], _CLEAR * noise)
        if values[0] > _CLEAR * noise:
            self.rank = self.order
            return
        decades = max(noise, values[0]) * 10.0 ** np.arange(_FILLED_DECADES + 1)
        if (np.diff(np.searchsorted(values, decades)) < self.order / 100).any():
            raise Unresolved("the Gram matrix is singular to rounding")
        self.lowest_lam, self.least_trusted_lam = float(noise), float(_TRUSTED * noise)

    def _rotate(self, v: Array, adjoint: bool = False) -> Array:
        return reflect(self._packed, self._scalars, v, adjoint)

    def _solve_inside(self, c: Array, lam: Array) -> Array:
        steps = np.empty((len(lam), self.order), c.dtype)
        solve = scipy.linalg.get_lapack_funcs("ptsv", (c,))
        for j, shift in enumerate(lam):
            steps[j] = solve(self._diagonal + shift, self._beside, c[:, j])[2]
        return steps.T

    def energy(self, c: Array) -> Array:
        return dot(c, self._diagonal[:, None] * c) + 2 * dot(c[1:], self._beside[:, None] * c[:-1])
