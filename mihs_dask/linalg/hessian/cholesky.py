"""Cholesky factors for one ``lam``: the fastest models, where the Gram matrix keeps enough."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from mihs_dask.linalg.hessian.model import Model, Unresolved, hutchinson_dof
from mihs_dask.linalg.hessian.penalties import Penalty
from mihs_dask.linalg.kernels.lapack import in_precision
from mihs_dask.linalg.protocol import EPS, Array, adjoint_times, norms

_EXACT_TRACE_ORDER = 2000  # above this, inverting the factor costs as much as several passes


def gram_rounding(length: int) -> float:
    """The error of an entry of a unit-diagonal Gram matrix of that many rows, in roundoffs."""
    return 4 + (length / 256) ** 0.5


def triangular_solve(factor: Array, v: Array, adjoint: bool = False) -> Array:
    """Solve with an upper triangular matrix in Fortran order."""
    if not v.size:
        return v
    if v.shape[1] <= 2:  # the matrix routine copies the factor first, which is most of its time
        solve = get_blas_funcs("trsv", (factor,))
        return np.column_stack([solve(factor, column, trans=2 * adjoint) for column in v.T])
    return scipy.linalg.solve_triangular(factor, v, trans=2 * adjoint, check_finite=False)


def normal_solve(factor: Array, v: Array) -> Array:
    """``(RᴴR)⁻¹·v``, in the precision of ``R``."""
    size = np.maximum(np.abs(v).max(axis=0, initial=0.0), 1e-300)
    v = (v / size).astype(factor.dtype)
    return triangular_solve(factor, triangular_solve(factor, v, adjoint=True)) * size


def power_iteration(apply: Callable[[Array], Array], like: Array) -> float:
    """The largest eigenvalue of ``apply``, a little too small. ``like`` gives order and dtype."""
    v = np.random.default_rng(0).standard_normal((len(like), 1)).astype(like.dtype)
    with np.errstate(all="ignore"):
        for _ in range(4):
            v = apply(v / (norms(v)[0] or 1))
        return float(np.nan_to_num(norms(v)[0], nan=np.inf, posinf=np.inf))


def smallest_eigenvalue(factor: Array) -> float:
    """Of ``RᴴR``: a little too large, never too small."""
    if not len(factor) or not np.diagonal(factor).all():
        return 0.0 if len(factor) else np.inf
    return 1 / power_iteration(lambda v: normal_solve(factor, v), factor)


def gram_noise(gram: Array, length: int) -> float:
    """The size of the rounding error in the eigenvalues of a Gram matrix of unit columns."""
    order = len(gram)
    if gram.dtype.char in "dD":
        return 10 * EPS * gram_rounding(length) * order**0.5
    size = power_iteration(gram.dot, gram) + 4 * np.linalg.norm(gram) / order**0.5
    return 3 * 2.0**-24 * float(size)


def upper_factor(gram: Array, noise: float) -> Array:
    """``R`` with ``RᴴR = gram``, in its place. Refuses what rounding has made singular."""
    # The transpose is in Fortran order, and is the conjugate of a Hermitian matrix.
    if gram.dtype.kind == "c":
        np.conjugate(gram, out=gram)
    factor, info = get_lapack_funcs("potrf", (gram,))(gram.T, overwrite_a=1)
    if info or smallest_eigenvalue(factor) < noise:
        raise Unresolved("the Gram matrix is singular to rounding")
    return np.asarray(factor)


def inverse_rows(factor: Array) -> Array:
    """The squared row norms of ``R⁻¹``: the diagonal of ``(RᴴR)⁻¹``."""
    inverse = get_lapack_funcs("trtri", (factor,))(factor)[0]
    return np.einsum("ij,ij->i", inverse.conj(), inverse, dtype=np.result_type(inverse, float)).real


class Cholesky(Model):
    """Of ``gram + lam·P``, with ``gram`` (which it consumes) scaled by ``scale`` on both sides.

    ``inherited`` is the noise that its eigenvalues have from the rounding of the rows.
    ``penalty`` must be diagonal.
    """

    def __init__(
        self,
        gram: Array,
        scale: Array,
        lam: float,
        length: int,
        inherited: float = 0.0,
        penalty: Penalty | None = None,
    ) -> None:
        self.order, self._scale = len(gram), scale[:, None]
        self.penalty = penalty
        self._ridge = lam if penalty is None else lam * penalty.diagonal
        self._shares = self._ridge / scale**2
        gram[np.diag_indices(self.order)] += self._shares
        noise = gram_noise(gram, length) + inherited
        self.factor = upper_factor(gram, noise)
        # The penalty may hide a null space, unless the factor shows that there is room for it.
        if lam == 0 or smallest_eigenvalue(self.factor) > 4 * (self._shares.max() + noise):
            self.rank = self.order

    def solve(self, g: Array, lam: Array | float) -> Array:
        return normal_solve(self.factor, g / self._scale) / self._scale

    def _dof(self, lam: float) -> float:
        if not self._shares.any():
            return float(self.order)
        if self.order > _EXACT_TRACE_ORDER:
            return hutchinson_dof(lambda v: self.solve(v, lam), self.order, self._ridge, float)
        return max(0.0, self.order - float(self._shares @ inverse_rows(self.factor)))


def ridge_scale(scale: Array, lam: float | Array) -> Array:
    """The column norms of ``[A; √lam·I]``, with 1 for a zero column. Each may have its ``lam``."""
    scale = np.hypot(scale, lam**0.5)
    return np.where(scale > 0, scale, 1.0)


class Woodbury(Model):
    """For a sketch ``B`` of fewer rows than columns: factors ``BBᴴ + lam·I``."""

    def __init__(self, rows: Array, lam: float, float32: bool) -> None:
        self.order, self._lam = rows.shape[1], lam
        self._size = float(ridge_scale(norms(rows[:64].T).astype(float), lam).max())
        dtype = in_precision(rows, float32)
        if float32:
            self._rows = np.multiply(rows, 1 / self._size, out=np.empty(rows.shape, dtype))
        else:
            self._rows, self._size = rows.astype(dtype, copy=False), 1.0
        gram = self._rows @ self._rows.conj().T
        shift = lam / self._size**2
        # The step is a difference that cancels by the ratio of the largest eigenvalue to lam.
        if shift < 300 * float(np.finfo(gram.dtype).eps) * power_iteration(gram.dot, gram):
            raise Unresolved("lam is too small for a sketch of fewer rows than columns")
        scale = ridge_scale(np.sqrt(np.diagonal(gram).real.astype(float)), shift)
        gram /= scale.astype(gram.real.dtype)
        gram /= scale.astype(gram.real.dtype)[:, None]
        self._inner = Cholesky(gram, scale, shift, self.order)

    def solve(self, g: Array, lam: Array) -> Array:
        size = np.maximum(np.abs(g).max(axis=0), 1e-300)
        z = self._inner.solve(times(self._rows, (g / size).astype(self._rows.dtype)), lam)
        back = times(self._rows, z.astype(self._rows.dtype), adjoint=True)
        return (g - back * size) / self._lam

    def dof(self, lam: Array) -> Array:
        return self._inner.dof(lam)


def times(matrix: Array, v: Array, adjoint: bool = False) -> Array:
    """A product with few columns goes column by column, which BLAS does at memory speed."""
    if v.shape[1] == 2:
        return np.hstack([times(matrix, v[:, [j]], adjoint) for j in range(2)])
    return adjoint_times(matrix, v) if adjoint else matrix @ v
