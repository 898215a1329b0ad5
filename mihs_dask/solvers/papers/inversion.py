"""Stochastic inversion of a positive definite matrix.

Gower, Hanzely, Richtárik and Stich, "Accelerated Stochastic Matrix Inversion: General Theory and
Speeding up BFGS Rules for Faster Second-Order Optimization", Algorithm 2.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator

from mihs_dask import errors
from mihs_dask.errors import InputError, warn_unconverged
from mihs_dask.linalg.protocol import Array
from mihs_dask.solvers.papers.acceleration import Accelerated, check_parameters

_BATCH = 256


@dataclass(frozen=True)
class InverseResult:
    """``residual`` is ``‖H·inverse − I‖ / ‖I‖``; ``history`` has it as (iteration, residual)."""

    inverse: Array
    converged: bool
    n_iter: int
    residual: float
    history: tuple[tuple[int, float], ...]
    mu: float
    nu: float


def update_inverse(Y: Array, S: Array, HS: Array, symmetric: bool = True) -> Array:
    """The matrix nearest to ``Y`` with ``Sᴴ·H·X = Sᴴ``. For one column this is the BFGS update."""
    core = S.conj().T @ HS
    T = np.linalg.solve(core, S.conj().T)
    miss = HS.conj().T @ Y - S.conj().T
    if not symmetric:
        return Y - T.conj().T @ miss
    half = T.conj().T @ (miss - (miss @ HS) @ T / 2)
    return Y - (half + half.conj().T)


def _matrix(H: Any) -> Array:
    """An operator is applied once to each unit vector: its inverse is as large anyway."""
    shape = H.shape if isinstance(H, LinearOperator) else np.shape(H)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"H has shape {shape}; it must be square.")
    if isinstance(H, LinearOperator):
        d = shape[0]
        H = np.hstack([H.matmat(np.eye(d, min(_BATCH, d - j), -j)) for j in range(0, d, _BATCH)])
    H = H.toarray() if hasattr(H, "toarray") else np.asarray(H)
    if H.dtype.kind not in "iufc" or not np.isfinite(H).all():
        raise InputError("H must hold finite numbers.")
    H = H.astype(np.result_type(H.dtype, float))
    if np.abs(H - H.conj().T).max() > 1e-8 * np.abs(H).max():
        raise InputError("H is not symmetric.")
    if not (np.diagonal(H).real > 0).all():
        raise InputError("H is not positive definite: its diagonal has an entry ≤ 0.")
    return H


def _parameters(
    H: Array, sketch: str, width: int, mu: float | str, nu: float | None
) -> tuple[float, float]:
    """Equation 16. To sample uniformly is to sample H, scaled to a unit diagonal, by that."""
    if sketch in ("uniform", "block"):
        root = np.sqrt(np.diagonal(H).real)
        H = H / np.outer(root, root)
    diagonal = np.diagonal(H).real
    nu = nu or max(1.0, diagonal.sum() / diagonal.min() / width)
    if mu == "exact":
        smallest = scipy.linalg.eigvalsh(H, subset_by_index=[0, 0])[0]
        if smallest <= 0:
            raise InputError(f"H is not positive definite: it has the eigenvalue {smallest:.2g}.")
        mu = min(width * smallest / diagonal.sum(), 1 / nu)
    return (1 / (100 * nu) if mu == "heuristic" else float(mu)), float(nu)


def invert_spd(
    H: Any,
    *,
    sketch: str = "coordinate",
    block_size: int | None = None,
    symmetric: bool = True,
    accelerated: bool = True,
    mu: float | str = "exact",
    nu: float | None = None,
    tol: float = 1e-8,
    max_iter: int | None = None,
    seed: int = 0,
) -> InverseResult:
    """Invert a symmetric positive definite matrix by random low-rank updates.

    Parameters
    ----------
    H : (d, d) array, sparse matrix or LinearOperator
    sketch : {"coordinate", "uniform", "block", "gaussian"}
        One coordinate, drawn in proportion to the diagonal or uniformly; several; or Gaussian.
    block_size : int, optional
        Columns of a "block" (by default ``√d``) or "gaussian" (by default 1) sketch.
    symmetric : bool
        Keep the iterates symmetric.
    accelerated : bool
    mu : float, "exact" or "heuristic"
        "exact" is the paper's equation 16, which takes the least eigenvalue of ``H``.
        "heuristic" is ``1 / (100·nu)``.
    nu : float, optional
        By default from equation 16.
    tol : float
        Stop at this ``‖H·X − I‖ / ‖I‖``, in the Frobenius norm.
    max_iter : int, optional
        By default, 2000 times the iterations that visit ``d`` directions.
    seed : int

    Examples
    --------
    >>> invert_spd([[2.0, 1.0], [1.0, 2.0]]).inverse.round(6)
    array([[ 0.666667, -0.333333],
           [-0.333333,  0.666667]])
    """
    errors.check_choice("sketch", sketch, ("coordinate", "uniform", "block", "gaussian"))
    errors.check_count("block_size", block_size)
    errors.check_count("max_iter", max_iter)
    errors.check_count("seed", seed, least=0, optional=False)
    errors.check_flag("symmetric", symmetric)
    errors.check_flag("accelerated", accelerated)
    errors.check_between("tol", tol, 0, 1)
    if isinstance(mu, str):
        errors.check_choice("mu", mu, ("exact", "heuristic"))
    check_parameters(None if isinstance(mu, str) else mu, nu)
    if block_size not in (None, 1) and sketch in ("coordinate", "uniform"):
        raise InputError(f"sketch={sketch!r} draws one coordinate; for more use sketch='block'.")
    H = _matrix(H)
    d, generator = len(H), np.random.default_rng(seed)
    width = min(d, block_size or (round(d**0.5) if sketch == "block" else 1))
    chances = np.diagonal(H).real / np.trace(H).real if sketch == "coordinate" else None
    parameters = _parameters(H, sketch, width, mu, nu) if accelerated else (1.0, 1.0)
    iterates, identity = Accelerated(np.zeros_like(H), *parameters), np.eye(d)
    epoch, history = -(-d // width), [(0, 1.0)]
    limit = max_iter or 2000 * epoch
    for iteration in range(1, limit + 1):
        if sketch == "gaussian":
            S = generator.standard_normal((d, width))
            HS = H @ S
        else:
            picked = generator.choice(d, width, replace=False, p=chances)
            S, HS = identity[:, picked], H[:, picked]
        try:
            iterates.step(partial(update_inverse, S=S, HS=HS, symmetric=symmetric))
        except np.linalg.LinAlgError:
            raise InputError("H is not positive definite: it is singular.") from None
        if iteration % epoch == 0 or iteration == limit:
            history.append((iteration, float(np.linalg.norm(H @ iterates.x - identity)) / d**0.5))
            if not tol < history[-1][1] < 1e30:
                break
    n_iter, residual = history[-1]
    if not residual <= tol:
        warn_unconverged(
            f"invert_spd stopped at a residual of {residual:.1e} after {n_iter} iterations. Raise "
            f"max_iter or block_size; if it grew, H is indefinite, or mu or nu does not suit it."
        )
    return InverseResult(iterates.x, residual <= tol, n_iter, residual, tuple(history), *parameters)
