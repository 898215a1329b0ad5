"""A large Gram matrix in tridiagonal or band form: the first steps of an eigendecomposition.

That is enough to solve for any ``lam`` in linear time. The eigenvectors are never formed.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mihs_dask.hessian.model import Unresolved, signs
from mihs_dask.hessian.spectrum import BasisModel
from mihs_dask.kernels import band
from mihs_dask.kernels.band_reduction import reflect_rows, to_band
from mihs_dask.kernels.lapack import reflect, tridiagonalise
from mihs_dask.protocol import EPS, Array, dot

_NOISE = 1e4 * EPS  # relative to the largest eigenvalue
_CLEAR_DECADES = 3
_KEPT_FACTORS = 80  # each search comes back to much the same values of lam


class _Reduced(BasisModel):
    """``gram = Q·T·Qᴴ``, with the reflections of ``Q`` in the place of ``gram``.

    Eigenvalues below the rounding noise are out of its sight. It accepts them only as the end of a
    spectrum that fades without a gap, and only for a ``lam`` that is decades above them: a rule
    that stops there has seen many weaker directions, and found nothing in them.
    """

    def __init__(self, order: int, largest: float, inherited: float) -> None:
        """``inherited`` is the noise in the eigenvalues from the rounding of the rows."""
        noise = max(_NOISE * largest, inherited)
        whole = not self._count_below(noise)
        super().__init__((order, order), largest, self._least() if whole else 0.0, noise)
        if whole:
            self.rank = order
            return
        decades = noise * 10.0 ** np.arange(_CLEAR_DECADES + 1)
        if (np.diff([self._count_below(edge) for edge in decades]) < order / 100).any():
            raise Unresolved("the Gram matrix is singular to rounding")
        self.sure_lam = float(decades[-1])

    def _count_below(self, value: float) -> int:
        raise NotImplementedError

    def _least(self) -> float:
        raise NotImplementedError

    def _reflect(self, v: Array, adjoint: bool) -> Array:
        raise NotImplementedError

    def _into(self, v: Array) -> Array:
        return self._reflect(v, adjoint=True)

    def _out_of(self, c: Array) -> Array:
        return self._reflect(c, adjoint=False)


class Tridiagonal(_Reduced):
    def __init__(self, gram: Array, inherited: float = 0.0) -> None:
        if gram.dtype.kind == "c":
            np.conjugate(gram, out=gram)
        self._packed = gram.T
        self._diagonal, self._beside, self._scalars = tridiagonalise(self._packed)
        values = scipy.linalg.eigvalsh_tridiagonal(
            self._diagonal, self._beside, lapack_driver="sterf"
        )
        self._values = np.maximum(values, 0.0)[:, None]
        super().__init__(len(gram), values[-1], inherited)

    def _reflect(self, v: Array, adjoint: bool) -> Array:
        return reflect(self._packed, self._scalars, v, adjoint)

    def _count_below(self, value: float) -> int:
        return int((self._values <= value).sum())

    def _least(self) -> float:
        return float(self._values.min())

    def _solve_inside(self, c: Array, lam: Array) -> Array:
        steps = np.empty((len(lam), self.order), c.dtype)
        solve = scipy.linalg.get_lapack_funcs("ptsv", (c,))
        for j, shift in enumerate(lam):
            steps[j] = solve(self._diagonal + shift, self._beside, c[:, j])[2]
        return steps.T

    def energy(self, c: Array) -> Array:
        return dot(c, self._diagonal[:, None] * c) + 2 * dot(c[1:], self._beside[:, None] * c[:-1])


class Banded(_Reduced):
    """For real data. Quicker to reach than the tridiagonal form, and slower for each ``lam``."""

    grid = (2, 2, 7)

    def __init__(self, gram: Array, inherited: float = 0.0) -> None:
        self._packed = gram
        self._band, self._triangles = to_band(gram)
        lower = sp.dia_array((self._band.T, -np.arange(band.WIDTH + 1)), gram.shape)
        self._matrix = (lower + sp.tril(lower, -1).T).tocsr()
        self._factor = lru_cache(_KEPT_FACTORS)(partial(band.shifted_factor, self._band))
        super().__init__(len(gram), self._extreme(self._matrix.dot, 30), inherited)

    def _reflect(self, v: Array, adjoint: bool) -> Array:
        rows = np.array(v.T, dtype=float, order="C")
        reflect_rows(self._packed, self._triangles, rows, adjoint)
        return rows.T

    def _extreme(self, apply: Callable[[Array], Array], steps: int) -> float:
        """The eigenvalue that ``apply`` favours, by power iteration: a little short of it."""
        v = signs(len(self._band), 1)
        for _ in range(steps):
            v = apply(v)
            v /= np.abs(v).max()
        return float((self.energy(v) / dot(v, v))[0])

    def _count_below(self, value: float) -> int:
        return band.count_below(self._band, value)

    def _least(self) -> float:
        return self._extreme(partial(self._solve_inside, lam=np.zeros(1)), 10)

    def slack(self, lam: Array) -> Array:
        return np.array([self._factor(shift)[1] for shift in lam])

    def _solve_inside(self, c: Array, lam: Array) -> Array:
        pairs = zip(lam, np.array(c.T, dtype=float, order="C"), strict=True)
        return np.array([band.solve_factored(self._factor(shift)[0], v) for shift, v in pairs]).T

    def energy(self, c: Array) -> Array:
        return dot(c, self._matrix @ c)
