"""BFGS with an accelerated update of the inverse Hessian.

Gower, Hanzely, Richtárik and Stich, "Accelerated Stochastic Matrix Inversion: General Theory and
Speeding up BFGS Rules for Faster Second-Order Optimization", Algorithm 3, with a line search.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from mihs_dask.errors import InputError, check_between, check_count, warn_unconverged
from mihs_dask.linalg.protocol import Array
from mihs_dask.solvers.papers.acceleration import Accelerated, check_parameters
from mihs_dask.solvers.papers.inversion import update_inverse


@dataclass(frozen=True)
class BFGSResult:
    """``history`` has the value at the start and after each iteration."""

    x: Array
    fun: float
    gradient_norm: float
    converged: bool
    n_iter: int
    n_evaluations: int
    n_restarts: int
    inverse_hessian: Array
    history: tuple[float, ...]


class _CachedFunction:
    """Remembers the last point, since the line search asks for value and gradient apart."""

    def __init__(self, function: Callable[[Array], tuple[float, ArrayLike]]) -> None:
        self._function, self.calls = function, 0
        self._x: Array | None = None

    def __call__(self, x: Array) -> tuple[float, Array]:
        if self._x is None or not np.array_equal(x, self._x):
            value, gradient = self._function(x.copy())
            self._x, self._last = x.copy(), (float(value), np.array(gradient, dtype=float))
            self.calls += 1
        return self._last

    def search(self, x: Array, direction: Array, value: float, gradient: Array) -> float | None:
        """A step length that meets the Wolfe conditions, or None."""
        # Near the minimum, values differ by rounding only, and the slope has to decide.
        new_value, new_gradient = self(x + direction)
        flatter = abs(new_gradient @ direction) <= 0.9 * abs(gradient @ direction)
        if flatter and new_value <= value + 1e-13 * abs(value):
            return 1.0
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*line search")
            length = scipy.optimize.line_search(
                lambda z: np.nan_to_num(self(z)[0], nan=np.inf), lambda z: self(z)[1],
                x, direction, gradient, value, maxiter=40,
            )[0]  # fmt: skip
        if length is not None:
            return float(length)
        shorter = 0.1 ** np.arange(1, 20)
        return next((t for t in shorter if self(x + t * direction)[0] < value), None)


def minimize_bfgs(
    fun_and_grad: Callable[[Array], tuple[float, ArrayLike]],
    x0: ArrayLike,
    *,
    inverse_hessian: ArrayLike | None = None,
    mu: float = 1.0,
    nu: float = 1.0,
    tol: float = 1e-8,
    max_iter: int = 1000,
) -> BFGSResult:
    """Minimise a smooth function of a real vector.

    Parameters
    ----------
    fun_and_grad : callable
        Maps a (d,) array to the value and the (d,) gradient.
    x0 : (d,) array
    inverse_hessian : (d, d) array, optional
        The first estimate; by default the identity.
    mu, nu : float
        The acceleration's parameters, ``1 ≤ nu ≤ 1/mu``. With ``mu·nu = 1``, as by default, the
        update is the classic one. When acceleration loses descent, it starts afresh.
    tol : float
        Stop when no entry of the gradient is larger.
    max_iter : int

    Examples
    --------
    >>> minimize_bfgs(lambda x: (((x - 3) ** 2).sum(), 2 * (x - 3)), [0.0]).x.round(6)
    array([3.])
    """
    check_parameters(mu, nu)
    check_between("tol", tol, 0)
    check_count("max_iter", max_iter, optional=False)
    x, objective = np.array(x0), _CachedFunction(fun_and_grad)
    if x.ndim != 1 or not x.size or x.dtype.kind not in "iuf":
        raise InputError(f"x0 has shape {x.shape} and dtype {x.dtype}; give a real vector.")
    x = x.astype(float)
    first = np.eye(len(x)) if inverse_hessian is None else np.array(inverse_hessian, dtype=float)
    if first.shape != (len(x), len(x)) or not np.isfinite(first).all():
        raise InputError(f"inverse_hessian must be a finite matrix of shape {(len(x), len(x))}.")
    value, gradient = objective(x)
    if gradient.shape != x.shape or not np.isfinite([value, *gradient.ravel()]).all():
        raise InputError("fun_and_grad(x0) must give a finite value and a gradient shaped like x0.")
    estimate, history = Accelerated((first + first.T) / 2, mu, nu), [value]
    fallback, restarts, fresh = estimate.x, 0, True
    while np.abs(gradient).max() > tol and len(history) <= max_iter:
        direction = -estimate.x @ gradient
        descends = gradient @ direction < 0
        length = objective.search(x, direction, value, gradient) if descends else None
        if length is None:
            if fresh:
                break
            estimate, fresh = Accelerated(fallback, mu, nu), True
            restarts += 1
            continue
        step, before = length * direction, gradient
        x, fresh = x + step, False
        value, gradient = objective(x)
        history.append(value)
        if step @ (gradient - before) > 0:
            update = partial(update_inverse, S=step[:, None], HS=(gradient - before)[:, None])
            estimate.step(update)
            fallback = fallback if estimate.plain else update(fallback)  # stays positive definite
    size = float(np.abs(gradient).max())
    if not size <= tol:
        cause = "max_iter was reached" if len(history) > max_iter else "no step lowers the value"
        warn_unconverged(f"minimize_bfgs stopped with a gradient of size {size:.1e}: {cause}.")
    return BFGSResult(
        x=x,
        fun=value,
        gradient_norm=size,
        converged=size <= tol,
        n_iter=len(history) - 1,
        n_evaluations=objective.calls,
        n_restarts=restarts,
        inverse_hessian=estimate.x,
        history=tuple(history),
    )
