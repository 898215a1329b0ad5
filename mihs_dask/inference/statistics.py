"""Standard errors, covariances and R², from an exact summary."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from mihs_dask.errors import warn_unconverged
from mihs_dask.forms.primal import RowProblem
from mihs_dask.hessian.build import factor_of
from mihs_dask.hessian.cholesky import gram_rounding, smallest_eigenvalue
from mihs_dask.hessian.elimination import Elimination
from mihs_dask.hessian.factor import Product
from mihs_dask.hessian.generalised import Generalised
from mihs_dask.hessian.model import Unresolved
from mihs_dask.inference.covariance import Covariances
from mihs_dask.planning.problem import Problem
from mihs_dask.protocol import EPS, Array, Request, Summary, dot, ratio
from mihs_dask.results.plan import Plan, Step
from mihs_dask.solvers.solution import Solution

MOST_COVARIANCE_ENTRIES = 2**25


def steps(problem: Problem, plan: Plan) -> list[Step]:
    """A pass for an exact factor, where there is none, is among the solve's own."""
    return [problem.step("robust errors", 1, plan.memory)] if problem.is_robust else []


def infer(
    whole: Problem,
    problem: RowProblem,
    summary: Summary,
    solution: Solution,
    plan: Plan,
    dispersion: float | None = None,
) -> Solution:
    """With the rank, and the fields that ``stats=True`` gives."""
    penalty = whole.objective.penalty
    has_rows, lam = problem.dataset.sources["A"].profile.has_rows, solution.lam
    factor: Any = solution.model if isinstance(solution.model, Elimination) else None
    if factor is None and summary.request.exact and has_rows:
        with contextlib.suppress(Unresolved):
            factor = exact_factor(summary, lam, problem.product)
    try:
        if factor is None and (has_rows or not summary.request.exact):
            by_qr = has_rows and not problem.form.eliminated
            summary = problem.summarise(Request("qr" if by_qr else "gram"))
        factor = factor or exact_factor(summary, lam, problem.product)
    except Unresolved as failure:
        advice = "Rescale or remove nearly equal columns." if has_rows else "Pass A as an array."
        what = "table" if has_rows else "LinearOperator"
        warn_unconverged(f"No standard errors for this {what}: {failure}. {advice}")
        return replace(solution, rank=None, dof=np.full(len(lam), np.nan))
    factor = factor if penalty is None else Generalised(factor, penalty)
    room = plan.budget / (3 * plan.threads / plan.processes + 6)  # for sums by cluster
    covariances = Covariances(problem, factor, whole.settings.cov, room)
    errors = standard_errors(problem, factor, covariances, solution, dispersion)
    return replace(solution, rank=factor.rank, r2=r_squared(summary, solution.rss), **errors)


def exact_factor(summary: Summary, lam: Array, product: Product) -> Any:
    """Refuses a Gram matrix that keeps under eight digits of its inverse."""
    if summary.levels is not None:
        return Elimination(summary, product, float(lam.min()))
    factor = factor_of(summary, float(lam.min()), product, try_gram=True)
    if summary.request.kind == "gram":
        weakest = smallest_eigenvalue(factor.unit_triangle())
        if EPS * gram_rounding(summary.length) > 1e-8 * weakest:
            raise Unresolved("the Gram matrix is too ill-conditioned for standard errors")
    return factor


def standard_errors(
    problem: RowProblem,
    factor: Any,
    covariances: Covariances,
    solution: Solution,
    dispersion: float | None,
) -> dict[str, Any]:
    """Of the coefficients and of the intercept, with the exact ``dof``. Targets come last."""
    lam, x = solution.lam, solution.x
    dof, (d, k), reported = factor.dof(lam), x.shape, covariances.reported
    spare, count = problem.observations - dof, len(np.arange(d)[reported])
    noise = np.where(spare > 1e-9, ratio(solution.rss, spare), np.nan)
    noise = noise if dispersion is None else np.full(k, dispersion)
    variances, test_dof = np.full((d + 1, k), np.nan), np.empty(k)
    kept = count**2 * k <= MOST_COVARIANCE_ENTRIES
    covariance = np.empty((count, count, k), x.dtype) if kept else None
    for value in np.unique(lam).tolist():
        which = np.flatnonzero(lam == value)
        if covariances.is_robust:
            sandwich = covariances.robust(value, x, which, spare[which[0]])
        else:
            sandwich = covariances.classical(value, noise[which], spare[which[0]])
        for place, j in enumerate(which):
            found, test_dof[j] = sandwich.variances(place), sandwich.test_dof
            variances[:d][reported, j], variances[d, j] = found[:-1], found[-1]
            if covariance is not None:
                covariance[..., j] = sandwich.covariance(place)[:-1, :-1]
    errors = np.sqrt(np.where(variances >= 0, variances, np.nan))  # two-way clusters can be below
    return {
        "dof": dof,
        "stderr": errors[:d],
        "intercept_stderr": errors[d] if problem.form.intercept else None,
        "covariance": covariance,
        "test_dof": test_dof,
        "identified": identified(problem, factor, lam),
    }


def identified(problem: RowProblem, model: Any, lam: Array) -> Array:
    """Which coefficients the data and the penalty determine, with the intercept last."""
    fixed = (lam > 0) & (not isinstance(model, Generalised))
    return _unmoved(problem, model.null)[:, None] | fixed


def _unmoved(problem: RowProblem, null: Array | None) -> Array:
    """Which coefficients no null vector changes."""
    sizes, centre = problem.column_sizes, problem.row_counts.centre
    if null is None:
        return np.ones(len(sizes) + 1, bool)
    mean = centre.mean_a
    scaled = np.abs(null) * np.where(sizes > 0, sizes, np.abs(mean) + (mean == 0))[:, None]
    moved = (scaled > 1e-7 * scaled.max(axis=0)).any(axis=1)
    shifts = np.abs(mean @ null) > 1e-7 * (np.abs(mean) @ np.abs(null))
    return ~np.append(moved, shifts.any())


def r_squared(summary: Summary, rss: Array) -> Array:
    """Against the weighted mean with an intercept, and against zero without."""
    if summary.targets is not None:
        total = dot(summary.targets, summary.targets)
    else:
        start = summary.start
        assert start is not None
        image = summary.matrix @ start.x if start.x.any() else 0
        total = start.rss + dot(start.x, 2 * start.gradient + image)
    return np.where(total > 0, 1 - ratio(rss, total), 1.0)
