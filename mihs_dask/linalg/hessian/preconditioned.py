"""AAb_Solver with a preconditioner: the sketch's rows, folded once more and factored."""

import numpy as np
import scipy.linalg

from mihs_dask.linalg.hessian.cholesky import power_iteration
from mihs_dask.linalg.hessian.conjugate_gradients import ConjugateGradients
from mihs_dask.linalg.hessian.model import Model, Unresolved, signs
from mihs_dask.linalg.kernels.threads import blas_threads, side_by_side
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.protocol import EPS, Array, dot

_MULTIPLE = 2.5  # folded rows for each degree of freedom
_MOST_SHARE = 0.7  # of the folded rows that the statistical dimension may take
_FLOAT32_CONDITION = 1e6  # up to which rows stored in float32 keep the preconditioner positive
_MOST_STEPS = 200


def _folded(rows: Array, size: int, unit: float) -> Array:
    """Add up runs of ``size`` rows with random signs. A sketch's rows are alike already."""
    flips = signs(len(rows), 1) / unit
    out = flips[:size] * rows[:size]
    for i in range(size, len(rows)):
        out[i % size] += flips[i] * rows[i]
    return out


class _Rows:
    """``RᴴR·v`` in one read of ``R``, which is what such a product waits for."""

    def __init__(self, rows: Array) -> None:
        cores = blas_threads() if rows.size > 2**21 else 1
        self._parts = [Dense(part) for part in np.array_split(rows, cores)]

    def normal_times(self, v: Array) -> Array:
        def product(part: Dense) -> Array:
            residual = np.zeros((part.shape[0], v.shape[1]), v.dtype)
            return part.gradient(np.zeros(len(v)), v, np.ones(len(residual)), residual)

        return -np.sum(side_by_side(product, self._parts), axis=0)


class Preconditioned(Model):
    """Each solve ends when the residual's energy has fallen to ``forcing``.

    The preconditioner is close to the sketch in every direction, so an early end leaves out no
    weak one, and the step still estimates the error. Inside, ``lam`` is the unit of ``H``.
    """

    def __init__(self, rows: Array, lam: Array, forcing: float) -> None:
        self._forcing, self.order, self._lam = forcing, rows.shape[1], float(lam[0])
        most, root = min(rows.shape) // 2, self._lam**0.5
        if not most or (lam != lam[0]).any():
            raise Unresolved("there is no smaller sketch that suits every lam")
        size = min(most, max(64, most // 4))
        while True:
            small = _folded(rows, size, root)
            factor, condition = self._factor(small)
            if size == most or _MULTIPLE * self._degrees <= 1.25 * size:
                break
            size = int(min(most, 1.15 * _MULTIPLE * self._degrees))
        if self._degrees > _MOST_SHARE * size:
            raise Unresolved("the statistical dimension is too large for a smaller sketch")
        # With C = L⁻¹·small, Woodbury's identity makes the preconditioner's inverse I − CᴴC.
        solve = scipy.linalg.get_blas_funcs("trsm", (small,))
        small = solve(1.0, factor, small.T, side=1, lower=1, trans_a=1, overwrite_b=1).T
        self._unit = 1.0
        if condition < _FLOAT32_CONDITION and rows.dtype == float:
            rows = np.multiply(rows, 1 / root, out=np.empty(rows.shape, np.float32))
            small, self._unit = small.astype(np.float32), self._lam
        self._sketch, self._small = _Rows(rows), _Rows(small)

    def _factor(self, small: Array) -> tuple[Array, float]:
        """``L`` with ``LLᴴ = small·smallᴴ + I``, and the largest eigenvalue. Sets the dimension."""
        name, turn = ("herk", 2) if small.dtype.kind == "c" else ("syrk", 1)
        gram = scipy.linalg.get_blas_funcs(name, (small,))(1.0, small.T, trans=turn, lower=1).conj()
        gram[np.diag_indices(len(gram))] += 1
        factor, info = scipy.linalg.get_lapack_funcs("potrf", (gram,))(gram, lower=1, overwrite_a=1)
        trmv = scipy.linalg.get_blas_funcs("trmv", (factor,))
        largest = power_iteration(
            lambda v: trmv(factor, trmv(factor, v[:, 0], lower=1, trans=2), lower=1)[:, None],
            factor,
        )
        if info or 1e3 * EPS * largest > 1:  # I − CᴴC cancels by this ratio
            raise Unresolved("lam is too small for a preconditioner")
        probes = scipy.linalg.solve_triangular(factor, signs(len(factor), 16), lower=True)
        self._degrees = len(factor) - float(dot(probes, probes).mean())
        return factor, largest

    def solve(self, g: Array, lam: Array) -> Array:
        cg = ConjugateGradients(
            lambda p, _: self._unit * self._sketch.normal_times(p) + self._lam * p,
            lambda r, _: self.rough_solve(r, lam),
            g,
        )
        while (active := ~cg.reduced_by(self._forcing)).any():
            if len(cg.alphas) == _MOST_STEPS:
                raise Unresolved("the sketch is too ill-conditioned for AAb_Solver")
            cg.step(active)
        return cg.x

    def rough_solve(self, g: Array, lam: Array) -> Array:
        return (g - self._small.normal_times(g)) / self._lam

    def _dof(self, lam: float) -> float:
        return min(self.order, 1.1 * self._degrees)  # each sketch makes it a little smaller
