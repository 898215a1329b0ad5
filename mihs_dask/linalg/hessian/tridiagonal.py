"""A large model in tridiagonal form: the first step of an eigendecomposition.

That is enough to solve for any ``lam`` in linear time. The eigenvectors are never formed.
"""

import numpy as np
import scipy.linalg

from mihs_dask.linalg.hessian.cholesky import power_iteration, smallest_eigenvalue, times
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.hessian.spectrum import BasisModel
from mihs_dask.linalg.kernels.lapack import absorb_rows, reflect, tridiagonalise
from mihs_dask.linalg.protocol import EPS, Array, dot

_NOISE = 2 * EPS  # of the largest eigenvalue; negative ones show where it is more
_CLEAR, _TRUSTED = 300, 4  # multiples of the noise: for an eigenvalue, and for lam
_FILLED_DECADES = 5
# Shares of the largest eigenvalue: μ, and the least that then keeps two digits.
_SHIFT_SHARE, _LEAST_SHARE = 1e-12, 1e-20


class _Reduced(BasisModel):
    """A Hermitian matrix as ``Q·T·Qᴴ``, with the reflections of ``Q`` in its place."""

    def _reduce(self, packed: Array) -> Array:
        """From its lower triangle, in Fortran order. Return the eigenvalues, ascending."""
        self._packed = packed
        self._diagonal, self._beside, self._scalars = tridiagonalise(packed)
        return scipy.linalg.eigvalsh_tridiagonal(
            self._diagonal, self._beside, lapack_driver="sterf"
        )

    def _rotate(self, v: Array, adjoint: bool = False) -> Array:
        return reflect(self._packed, self._scalars, v, adjoint)

    def _times(self, c: Array) -> Array:
        product = self._diagonal[:, None] * c
        product[1:] += self._beside[:, None] * c[:-1]
        product[:-1] += self._beside[:, None] * c[1:]
        return product

    def _solve(self, c: Array, weight: Array | float, shift: Array | float) -> Array:
        """``(weight·T + shift·I)⁻¹·c``, with a weight and a shift for each column."""
        steps = np.empty(c.shape[::-1], c.dtype)
        solve = scipy.linalg.get_lapack_funcs("ptsv", (c,))
        for j, (_, w, s) in enumerate(np.broadcast(steps[:, 0], weight, shift)):
            steps[j] = solve(w * self._diagonal + s, w * self._beside, c[:, j])[2]
        return steps.T


class Tridiagonal(_Reduced):
    """The form of a Gram matrix.

    It cannot resolve eigenvalues below the rounding noise. It accepts them only as the end of a
    spectrum that falls without a gap, and only for a ``lam`` above them: a rule that stops there
    has seen many weaker directions, and found nothing in them.
    """

    def __init__(self, gram: Array, inherited: float = 0.0) -> None:
        """``inherited`` is the noise in the eigenvalues from the rounding of the rows."""
        values = self._reduce(np.conjugate(gram, out=gram).T)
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

    def _solve_inside(self, c: Array, lam: Array) -> Array:
        return self._solve(c, 1.0, lam)

    def energy(self, c: Array) -> Array:
        return dot(c, self._times(c))


class InverseTridiagonal(_Reduced):
    """The form of ``μ·(RᴴR + μ·I)⁻¹``, in which the weak directions are the large ones.

    So it resolves eigenvalues that a Gram matrix loses. The strongest keep only three digits, which
    is enough for a sketch.
    """

    def __init__(self, R: Array) -> None:
        """``R`` is an upper triangle in Fortran order, which is consumed."""
        largest = power_iteration(lambda v: times(R, times(R, v), adjoint=True), R)
        if smallest_eigenvalue(R) < _LEAST_SHARE * largest:
            raise Unresolved("the weakest direction is lost in the rounding of the inverse")
        self._shift = _SHIFT_SHARE * largest
        R /= self._shift**0.5
        absorb_rows(R, np.eye(len(R), dtype=R.dtype), triangular=True)
        inverse = scipy.linalg.get_lapack_funcs("potri", (R,))(R, overwrite_c=1)[0]
        shares = self._reduce(np.asfortranarray(inverse.conj().T))
        if not 0 < shares[0] <= shares[-1] < 1:
            raise Unresolved("the inverse is singular to rounding")
        self._values = self._shift * ((1 - shares) / shares)[:, None]
        super().__init__(R.shape, self._values.max(), self._values.min(), 0.0)
        self.rank = self.order

    def _solve_inside(self, c: Array, lam: Array) -> Array:
        # The model is μ·(T⁻¹ − I).
        return self._solve(self._times(c), lam - self._shift, self._shift)

    def energy(self, c: Array) -> Array:
        return self._shift * dot(c, self._solve(c - self._times(c), 1.0, 0.0))
