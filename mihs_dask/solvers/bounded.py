"""Least squares within bounds: solved on an exact factor, and refined with true gradients."""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.optimize

from mihs_dask.linalg.hessian.build import factor_of
from mihs_dask.linalg.hessian.factor import RANK_CUTOFF, Factor, Product
from mihs_dask.linalg.hessian.generalised import Generalised
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.hessian.penalties import Penalty, PenaltyMatrix
from mihs_dask.linalg.protocol import EPS, Array, HessianSummary, dot, norms, ratio
from mihs_dask.solvers.abilities import ANY_ROWS, FAMILIES, GIVEN_LAM, Feature
from mihs_dask.solvers.base import Job
from mihs_dask.solvers.solution import Solution, Status, status_at
from mihs_dask.solvers.start import compressed_point

ABILITIES = ANY_ROWS | GIVEN_LAM | FAMILIES | Feature.OPERATOR | Feature.CV | Feature.PENALTY
ABILITIES |= Feature.GROUPS | Feature.ABSORB | Feature.L1 | Feature.MULTINOMIAL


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
    T = T / scale
    lower, upper = bounds * scale
    start = _rough(T, t, lower, upper) if x is None else x * scale
    return _active_set(T, t, start, lower, upper) / scale


def moved(x: Array, step: Array, bounds: Array) -> Array:
    """``x + step``, exactly on any bound that the step was computed to reach."""
    lower, upper = bounds[:, :, None]
    inside = np.clip(x + step, lower, upper)
    return np.select([step <= lower - x, step >= upper - x], [lower, upper], inside)


class ActiveSet:
    """Minimises the quadratic of an exact summary within bounds. Targets are columns."""

    def __init__(
        self,
        summary: HessianSummary,
        lam: Array,
        product: Product,
        penalty: Penalty | None,
        bounds: Array,
    ) -> None:
        plain = factor_of(summary, float(lam.min()), product, try_gram=True)
        self.model = Generalised(plain, penalty or PenaltyMatrix(np.ones(plain.order)))
        self._bounds = bounds

    def _by_lam(self, lam: Array) -> Iterator[tuple[Factor, Array]]:
        for value in np.unique(lam).tolist():
            yield self.model.factor(value), np.flatnonzero(lam == value)

    def minimiser(self, x: Array, slope: Array, lam: Array, warm: bool) -> Array:
        """From the ``slope`` at ``x``, which is within the bounds if the start is ``warm``."""
        found = np.empty_like(x)
        for factor, targets in self._by_lam(lam):
            T = factor.rows()
            sides = T @ x[:, targets] + factor.whitening(0.0).T @ slope[:, targets]
            for j, side in zip(targets, sides.T, strict=True):
                found[:, j] = _minimise(T, side, x[:, j] if warm else None, self._bounds)
        return found

    def change(self, before: Array, x: Array, lam: Array) -> Array:
        """Relative to ``x``. Where the minimiser is not unique, only fitted values can settle."""
        step, changes = x - before, np.empty(len(lam))
        for factor, targets in self._by_lam(lam):
            pair = step[:, targets], x[:, targets]
            sizes = [norms(v if factor.null is None else factor.rows() @ v) for v in pair]
            changes[targets] = ratio(*sizes)
        return changes

    def dof(self, x: Array, lam: Array) -> Array:
        """Of the coefficients that are not on a bound."""
        dof = np.empty(len(lam))
        for factor, targets in self._by_lam(lam):
            T = factor.rows()
            for j in targets:
                free = (self._bounds[0] < x[:, j]) & (x[:, j] < self._bounds[1])
                scale = np.maximum(norms(T[:, free]), 1e-300)
                rows = self.model.rows[:, free] / scale
                shares = _least_squares((T[:, free] / scale).T, rows.T)
                dof[j] = dot(shares, shares).sum()
        return dof


def bounded(job: Job) -> Solution:
    summary, lam = job.summary, job.given_lam
    assert lam is not None and job.bounds is not None
    d, k = len(summary.scale), len(lam)
    active_set = ActiveSet(summary, lam, job.problem.product, job.problem.penalty, job.bounds)
    model = active_set.model
    point = summary.start or compressed_point(summary, np.zeros((d, k)))
    error = np.full(k, np.inf)
    left = np.ones(k, bool)
    status = Status.MAX_ITER
    for iteration in range(job.max_iter):
        x, before = point.x.copy(), error.copy()
        slope = point.gradient - lam * model.weigh(x)
        x[:, left] = active_set.minimiser(x[:, left], slope[:, left], lam[left], warm=iteration > 0)
        if iteration:
            error[left] = np.maximum(active_set.change(point.x, x, lam)[left], EPS)
        image = model.rows @ (x - point.x)
        rss = np.maximum(point.rss - 2 * dot(x - point.x, point.gradient) + dot(image, image), 0.0)
        job.record(lam, error, rss)
        stalled = (iteration > 1) & (error > before / 2)
        left &= ~((error <= job.tol) | stalled)
        if not left.any():
            status = status_at(error, job.tol)
            break
        point = job.problem.gradient(x)
    if status is Status.ROUNDING_LIMIT and summary.request.kind == "gram":
        raise Unresolved("the Gram matrix is too ill-conditioned for these bounds")
    dof = active_set.dof(x, lam)
    return Solution(x=x, rss=rss, lam=lam, error=error, status=status, dof=dof, model=model)
