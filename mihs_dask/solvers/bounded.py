"""Least squares within bounds: solved on an exact factor, and refined with true gradients."""

import contextlib

import numpy as np
import scipy.linalg
import scipy.optimize

from mihs_dask.hessian.build import factor_of
from mihs_dask.hessian.factor import RANK_CUTOFF
from mihs_dask.hessian.generalised import Generalised
from mihs_dask.hessian.model import Unresolved
from mihs_dask.hessian.penalties import PenaltyMatrix
from mihs_dask.protocol import EPS, Array, dot, norms, ratio
from mihs_dask.solvers.abilities import ANY_ROWS, GIVEN_LAM, Feature
from mihs_dask.solvers.base import Job
from mihs_dask.solvers.solution import Solution, Status
from mihs_dask.solvers.start import compressed_point

ABILITIES = ANY_ROWS | GIVEN_LAM | Feature.OPERATOR | Feature.CV | Feature.PENALTY


def _least_squares(T: Array, t: Array) -> Array:
    if not T.size:
        return np.zeros((T.shape[1], t.shape[1]))
    return scipy.linalg.lstsq(T, t, cond=RANK_CUTOFF, lapack_driver="gelsy")[0]


def _rough(T: Array, t: Array, lower: Array, upper: Array) -> Array:
    """SciPy's answer. It may stop early where the objective hardly changes."""
    x, loose = np.clip(0.0, lower, upper), lower < upper
    if not (T.size and loose.any()):
        return x
    with contextlib.suppress(RuntimeError), np.errstate(all="ignore"):
        if not lower.any() and np.isinf(upper).all():
            return np.asarray(scipy.optimize.nnls(T, t)[0])
        t, limits = t - T[:, ~loose] @ x[~loose], (lower[loose], upper[loose])
        x[loose] = np.nan_to_num(scipy.optimize.lsq_linear(T[:, loose], t, limits, "bvls").x)
    return np.clip(x, lower, upper)


def _active_set(T: Array, t: Array, x: Array, lower: Array, upper: Array) -> Array:
    """Lawson and Hanson's iteration from ``x``, for unit columns.

    A multiplier is taken from the part of its column that the free ones do not span, which keeps
    its sign right in weak directions.
    """
    free, seen = (lower < x) & (x < upper), set()
    for _ in range(20 * len(x) + 20):
        sides, step = np.column_stack([t - T @ x, T[:, ~free]]), np.zeros(len(x))
        solved = _least_squares(T[:, free], sides)
        step[free] = solved[:, 0]
        limit = np.where(step > 0, upper, lower)
        reach = np.where(step != 0, np.abs(ratio(limit - x, step)), np.inf)
        if reach.min() < 1:
            blocked = reach == reach.min()
            x = np.where(blocked, limit, np.clip(x + reach.min() * step, lower, upper))
            free = free & ~blocked
            continue
        x, rest = np.clip(x + step, lower, upper), sides - T[:, free] @ solved
        sizes, gain = norms(rest[:, 1:]), np.zeros(len(x))
        gain[~free] = rest[:, 0] @ rest[:, 1:] / np.where(sizes > 10 * RANK_CUTOFF, sizes, np.inf)
        gain = np.where(np.where(gain > 0, x < upper, x > lower), np.abs(gain), 0.0)
        # Only rounding can bring back the same bounds.
        if gain.max() <= EPS * norms(x) or (state := x[~free].tobytes() + free.tobytes()) in seen:
            return x
        seen.add(state)
        free[gain.argmax()] = True
    raise Unresolved("the active set does not settle")


def _minimise(T: Array, t: Array, x: Array | None, bounds: Array) -> Array:
    # Powers of two scale the bounds exactly.
    scale = np.ldexp(1.0, np.frexp(norms(T))[1])
    T, (lower, upper) = T / scale, bounds * scale
    return (
        _active_set(T, t, _rough(T, t, lower, upper) if x is None else x * scale, lower, upper)
        / scale
    )


def bounded(job: Job) -> Solution:
    summary, lam, bounds = job.summary, job.given_lam, job.bounds
    assert lam is not None and bounds is not None
    d, k = len(summary.scale), len(lam)
    plain = factor_of(summary, float(lam.min()), job.problem.product, try_gram=True)
    model = Generalised(plain, job.penalty or PenaltyMatrix(np.ones(d)))
    point = summary.start or compressed_point(summary, np.zeros((d, k)))
    error, dof, status = np.full(k, np.inf), np.zeros(k), Status.MAX_ITER
    done = np.zeros(k, bool)
    for iteration in range(job.max_iter):
        x, before = point.x.copy(), error.copy()
        slope = point.gradient - lam * model.weigh(x)
        for value in np.unique(lam[~done]).tolist():
            factor = model.factor(value)
            T, moves = factor.rows(), factor.whitening(0.0).T @ slope
            for j in np.flatnonzero((lam == value) & ~done):
                start = x[:, j] if iteration else None
                x[:, j] = _minimise(T, T @ x[:, j] + moves[:, j], start, bounds)
                # Where the minimiser is not unique, only its fitted values can settle.
                pair = np.column_stack([x[:, j] - point.x[:, j], x[:, j]])
                sizes = norms(pair if factor.null is None else T @ pair)
                error[j] = max(EPS, float(ratio(*sizes))) if iteration else np.inf
                free = (bounds[0] < x[:, j]) & (x[:, j] < bounds[1])
                scale = np.maximum(norms(T[:, free]), 1e-300)
                shares = _least_squares((T[:, free] / scale).T, (model.rows[:, free] / scale).T)
                dof[j] = dot(shares, shares).sum()
        image = model.rows @ (x - point.x)
        rss = np.maximum(point.rss - 2 * dot(x - point.x, point.gradient) + dot(image, image), 0.0)
        job.record(lam, error, rss)
        done |= (error <= job.tol) | (iteration > 1) & (error > before / 2)
        if done.all():
            status = Status.CONVERGED if error.max() <= job.tol else Status.ROUNDING_LIMIT
            break
        point = job.problem.gradient(x)
    if status is Status.ROUNDING_LIMIT and summary.request.kind == "gram":
        raise Unresolved("the Gram matrix is too ill-conditioned for these bounds")
    return Solution(x=x, rss=rss, lam=lam, error=error, status=status, dof=dof, model=model)
