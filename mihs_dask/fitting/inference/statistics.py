"""Standard errors, covariances and R², from an exact summary."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from mihs_dask.errors import warn_unconverged
from mihs_dask.fitting.inference.covariance import Exact, Sandwiches
from mihs_dask.fitting.inference.sandwich import with_statistics
from mihs_dask.fitting.planning.error_costs import ErrorCosts, ErrorPlan
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.hessian.build import factor_of
from mihs_dask.linalg.hessian.cholesky import gram_rounding, smallest_eigenvalue
from mihs_dask.linalg.hessian.elimination import Elimination
from mihs_dask.linalg.hessian.factor import Factor, Product
from mihs_dask.linalg.hessian.generalised import Generalised
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.hessian.penalties import Penalty
from mihs_dask.linalg.hessian.pencil import Pencil
from mihs_dask.linalg.protocol import EPS, Array, HessianSummary, Request, dot
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.results.plan import Plan, Step
from mihs_dask.solvers.solution import Solution


def steps(problem: Problem, plan: Plan) -> list[Step]:
    """A pass for an exact factor, where there is none, is among the solve's own."""
    costs = ErrorCosts(problem, eliminates=plan.summary != "qr")
    memory = plan.memory + costs.memory(_room(plan))
    if not problem.is_robust:
        return [problem.step("standard errors", 0, memory)]
    passes = math.ceil(problem.b.width / costs.plan(_room(plan)).targets)
    return [problem.step("robust errors", passes, memory)]


def _room(plan: Plan) -> float:
    """A quarter of the budget is left for what the process holds already, if that costs little."""
    unused = plan.budget - plan.memory
    return max(unused - plan.budget / 4, min(unused, plan.budget / 2))


def infer(
    whole: Problem,
    rows: RowProblem,
    summary: HessianSummary,
    solution: Solution,
    plan: Plan,
    dispersion: float | None = None,
) -> Solution:
    """With the rank, the exact ``dof``, and the fields that ``stats=True`` gives."""
    lam = solution.lam
    penalty = whole.objective.penalty if lam.any() else None
    try:
        model, summary = _exact_model(rows, summary, solution, penalty)
    except Unresolved as failure:
        has_rows = whole.A.profile.has_rows
        advice = "Rescale or remove nearly equal columns." if has_rows else "Pass A as an array."
        what = "table" if has_rows else "LinearOperator"
        warn_unconverged(f"No standard errors for this {what}: {failure}. {advice}")
        return replace(solution, rank=None, dof=np.full(len(lam), np.nan))
    pencil = None
    if isinstance(model, Factor) and (lam != lam[0]).any():
        pencil = Pencil.of_factor(model, by_gram=False)
    error_plan = ErrorCosts(whole, isinstance(model, Elimination)).plan(_room(plan))
    solution = replace(solution, rank=model.rank, dof=(pencil or model).dof(lam))
    total = _total_squares(summary)
    return with_errors(rows, model, pencil, solution, total, error_plan, dispersion)


def with_errors(
    rows: RowProblem,
    model: Exact,
    pencil: Pencil | None,
    solution: Solution,
    total: Array,
    plan: ErrorPlan,
    dispersion: float | None = None,
) -> Solution:
    """For the targets of ``rows``. The model's pencil, if given, serves every ``lam`` at once."""
    sandwiches = Sandwiches(rows, pencil or model, solution, plan)
    return with_statistics(
        solution,
        sandwiches.each(dispersion),
        columns=sandwiches.columns,
        total=total,
        identified=_identified(rows, model, solution.lam),
        means=rows.row_counts.centre.mean_a if rows.form.intercept else None,
        covariance=plan.covariance,
    )


def _exact_model(
    rows: RowProblem, summary: HessianSummary, solution: Solution, penalty: Penalty | None
) -> tuple[Exact, HessianSummary]:
    """It takes a pass if ``summary`` is a sketch, or a Gram matrix with too few digits."""
    if isinstance(solution.model, Elimination):
        return solution.model, summary
    has_rows, least_lam = rows.dataset.sources["A"].profile.has_rows, float(solution.lam.min())
    if summary.request.exact and has_rows:
        with contextlib.suppress(Unresolved):
            return _model_of(summary, least_lam, rows.product, penalty), summary
    if has_rows or not summary.request.exact:
        by_qr = has_rows and not rows.form.eliminated
        summary = rows.summarise(Request("qr" if by_qr else "gram"))
    return _model_of(summary, least_lam, rows.product, penalty), summary


def _model_of(
    summary: HessianSummary, least_lam: float, product: Product, penalty: Penalty | None
) -> Exact:
    """Refuses a Gram matrix that keeps under eight digits of its inverse."""
    if summary.levels is not None:
        return Elimination(summary, product, least_lam, penalty)
    factor = factor_of(summary, least_lam, product, try_gram=True)
    if summary.request.kind == "gram":
        weakest = smallest_eigenvalue(factor.unit_triangle())
        if EPS * gram_rounding(summary.length) > 1e-8 * weakest:
            raise Unresolved("the Gram matrix is too ill-conditioned for standard errors")
    return factor if penalty is None else Generalised(factor, penalty)


def _identified(rows: RowProblem, model: Exact, lam: Array) -> Array:
    """Which coefficients the data and the penalty determine, with the intercept last."""
    # An elimination lists no null vector for a level without rows.
    has_data = np.append(rows.column_sizes > 0, True)
    unpenalised = model.factor(0.0) if isinstance(model, Generalised) else model
    by_data = _unmoved(rows, unpenalised.null) & has_data
    by_both = np.ones_like(by_data)
    if model.penalty is not None:
        is_penalised = np.append(model.penalty.diagonal > 0, False)
        by_both = _unmoved(rows, model.null) & (has_data | is_penalised)
    return np.where(lam > 0, by_both[:, None], by_data[:, None])


def _unmoved(rows: RowProblem, null: Array | None) -> Array:
    """Which coefficients no null vector changes, with the intercept last."""
    sizes, centre = rows.column_sizes, rows.row_counts.centre
    if null is None:
        return np.ones(len(sizes) + 1, bool)
    mean = centre.mean_a
    scaled = np.abs(null) * np.where(sizes > 0, sizes, np.abs(mean) + (mean == 0))[:, None]
    moved = (scaled > 1e-7 * scaled.max(axis=0)).any(axis=1)
    shifts = np.abs(mean @ null) > 1e-7 * (np.abs(mean) @ np.abs(null))
    return ~np.append(moved, shifts.any())


def _total_squares(summary: HessianSummary) -> Array:
    """Of the targets: about the weighted mean with an intercept, and about zero without."""
    if summary.targets is not None:
        return dot(summary.targets, summary.targets)
    start = summary.start
    assert start is not None
    image = summary.matrix @ start.x if start.x.any() else 0
    return start.rss + dot(start.x, 2 * start.gradient + image)
