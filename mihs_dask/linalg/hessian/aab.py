"""AAb_Solver: ``(AᴴA + lam·I) x = b`` from products with ``A``, without a factor.

Ozaslan, Pilanci and Arikan, "Regularized Momentum Iterative Hessian Sketch for Large Scale Linear
System of Equations", Algorithm 6.1, with ``s = √lam / ρ̄`` in its line 5.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mihs_dask.errors import InputError, check_between, check_count, warn_unconverged
from mihs_dask.linalg.hessian.cholesky import times
from mihs_dask.linalg.hessian.model import Model, Unresolved, hutchinson_dof
from mihs_dask.linalg.protocol import Array, norms


@dataclass(frozen=True)
class AAbResult:
    """The solution ``x``, and its residual norm relative to that of ``b`` (the worst column's)."""

    x: Array
    converged: bool
    n_iter: int
    residual: float


def _unit(v: Array) -> tuple[Array, Array]:
    size = np.linalg.norm(v, axis=0)
    return size, v / np.where(size > 0, size, 1.0)


def _iterate(
    A: Array | LinearOperator,
    b: Array,
    lam: Array | float,
    tol: Array | float,
    max_iter: int,
    gain: float = np.inf,
) -> AAbResult:
    """Stop at the residual ``tol``, once a step adds less than ``gain`` to the energy norm of x."""
    if isinstance(A, np.ndarray):
        forward, backward = partial(times, A), partial(times, A, adjoint=True)
    else:
        forward, backward = A.matmat, A.rmatmat
    size = norms(b)
    v = b / np.where(size > 0, size, 1.0)
    x, d, p = np.zeros_like(v), np.zeros_like(v), np.zeros((A.shape[0], len(size)), v.dtype)
    theta = theta_bar = s = energy = np.zeros(len(size))
    residual = (size > 0) * 1.0  # signed, and relative to b
    active, n_iter = np.abs(residual) > tol, 0
    while active.any() and n_iter < max_iter:
        rho, p = _unit(forward(v) - theta * p)
        lam_bar = np.sqrt(lam + (s * theta) ** 2)
        rho_bar = np.hypot(rho, lam_bar)
        active &= rho_bar > 0  # breakdown: b has a part in the null space
        rho_bar[~active] = np.inf  # finished columns stand still
        c, s = rho / rho_bar, lam_bar / rho_bar
        phi = residual / rho_bar
        d = (v - theta_bar * d) / rho_bar
        x += phi * d
        theta, v = _unit(backward(p) - rho * v)
        theta_bar = c * theta
        residual = np.where(active, -phi * theta_bar, residual)
        energy = np.hypot(energy, phi)
        active &= (np.abs(residual) > tol) | (np.abs(phi) / gain > energy) & (theta > 0)
        n_iter += 1
    converged = bool((np.abs(residual) <= tol).all())
    return AAbResult(x * size, converged, n_iter, float(np.abs(residual).max()))


def aab_solve(
    A: Any, b: Any, lam: float = 0.0, *, tol: float = 1e-10, max_iter: int | None = None
) -> AAbResult:
    """Solve ``(AᴴA + lam·I) x = b`` by bidiagonalisation, without forming ``AᴴA``.

    Parameters
    ----------
    A : (m, d) NumPy array, SciPy sparse matrix or LinearOperator
    b : (d,) or (d, k) array
    lam : float
    tol : float
        Stop at this residual norm, relative to that of ``b``.
    max_iter : int, optional
        By default ``20·min(m, d) + 100``.

    Examples
    --------
    >>> aab_solve(np.diag([1.0, 2.0]), [2.0, 10.0], lam=1.0).x.round(8)
    array([1., 2.])
    """
    check_between("tol", tol, 0, 1)
    check_count("max_iter", max_iter)
    if not (np.isscalar(lam) and lam == 0):
        check_between("lam", lam, 0)
    if not (sp.issparse(A) or isinstance(A, LinearOperator)):
        A = np.asarray(A)
    b = np.asarray(b)
    if len(A.shape) != 2 or b.ndim not in (1, 2) or len(b) != A.shape[1]:
        raise InputError(f"A has shape {A.shape} and b {b.shape}; b needs a row per column of A.")
    columns = b.reshape(len(b), -1).astype(np.result_type(A.dtype, b.dtype, float))
    operator = aslinearoperator(A)
    if not np.isfinite(columns).all() or not np.isfinite(operator @ np.ones(len(b))).all():
        raise InputError("A or b has a NaN or an infinity.")
    found = _iterate(operator, columns, np.array(lam), tol, max_iter or 20 * min(A.shape) + 100)
    # The recurrence drifts from the true residual when the system is singular or nearly so.
    true = norms(columns - operator.rmatmat(operator.matmat(found.x)) - lam * found.x)
    residual = float((true / np.maximum(norms(columns), 1e-300)).max())
    converged = found.converged and residual <= max(10 * tol, 1e-13)
    if not converged:
        warn_unconverged(
            f"aab_solve stopped at a relative residual of {residual:.1e} after {found.n_iter} "
            f"iterations. Raise lam, tol or max_iter."
        )
    return AAbResult(found.x.reshape(b.shape), converged, found.n_iter, residual)


class Inexact(Model):
    """A sketch used through AAb_Solver, each solve stopped at the relative residual ``forcing``."""

    inexact = True

    def __init__(self, rows: Array, lam: Array, forcing: float) -> None:
        self._rows, self._forcing, self.order = rows, forcing, rows.shape[1]
        self._max_iter = 20 * min(rows.shape) + 100
        self._largest = float(np.vdot(rows, rows).real)  # bounds the largest eigenvalue
        self._smallest = 0.0
        if lam.min() <= 1e-8 * self._largest and len(rows) >= self.order:
            # A random vector has a part in every direction, and so finds the weakest one.
            probes = np.random.default_rng(0).standard_normal((self.order, 2)).astype(rows.dtype)
            reach = norms(self._exactly(probes, lam.min(), 1e-4)).max()
            self._smallest = 0.03 / reach
            self.rank = self.order if lam.min() == 0 else None
        if max(lam.min(), self._smallest) <= 1e-16 * self._largest:
            raise Unresolved("the sketch is too ill-conditioned for AAb_Solver")

    def _exactly(self, g: Array, lam: Array | float, tol: Array | float) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            found = _iterate(self._rows, g, lam, tol, self._max_iter)
        if not found.converged:
            raise Unresolved("the sketch is too ill-conditioned for AAb_Solver")
        return found.x

    def solve(self, g: Array, lam: Array) -> Array:
        if self.inexact:
            # The residual alone overlooks the weak directions, and would cost outer iterations.
            return _iterate(self._rows, g, lam, self._forcing, self._max_iter, self._forcing / 50).x
        # This residual leaves less than a tenth of the step, in whichever direction it lies.
        return self._exactly(g, lam, 0.1 * np.maximum(lam, self._smallest) / (self._largest + lam))

    def _dof(self, lam: float) -> float:
        if lam == 0:
            return float(self.order)

        def solve(v: Array) -> Array:
            # An early stop makes the trace too small, so the estimate errs on the safe side.
            return _iterate(self._rows, v, np.array(lam), 1e-2, self._max_iter).x

        return hutchinson_dof(solve, self.order, lam, self._rows.dtype)
