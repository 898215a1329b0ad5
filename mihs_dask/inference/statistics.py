"""Standard errors and R², from an exact summary."""

import contextlib
from typing import Any

import numpy as np

from mihs_dask.errors import warn_unconverged
from mihs_dask.forms.primal import RowProblem
from mihs_dask.hessian.build import factor_of
from mihs_dask.hessian.cholesky import gram_rounding, smallest_eigenvalue
from mihs_dask.hessian.factor import Factor, Product
from mihs_dask.hessian.model import Unresolved
from mihs_dask.protocol import EPS, Array, Request, Summary, dot, ratio


def statistics(
    problem: RowProblem, summary: Summary, lam: Array, rss: Array
) -> tuple[int | None, dict[str, Array]]:
    """The rank, and the fields of a `Fit` that ``stats=True`` gives."""
    has_rows, factor = problem.dataset.sources["A"].profile.has_rows, None
    if summary.request.exact and has_rows:
        with contextlib.suppress(Unresolved):
            factor = exact_factor(summary, lam, problem.product)
    try:
        if factor is None and (has_rows or not summary.request.exact):
            summary = problem.summarise(Request("qr" if has_rows else "gram"))
        factor = factor or exact_factor(summary, lam, problem.product)
    except Unresolved as failure:
        message = f"No standard errors for this LinearOperator: {failure}. Pass A as an array."
        warn_unconverged(message, stacklevel=7)
        return None, {"dof": np.full(len(lam), np.nan)}
    return factor.rank, standard_errors(problem, factor, lam, rss) | {"r2": r_squared(summary, rss)}


def exact_factor(summary: Summary, lam: Array, product: Product) -> Factor:
    """Refuses a Gram matrix that keeps under eight digits of its inverse."""
    factor = factor_of(summary, float(lam.min()), product, try_gram=True)
    if summary.request.kind == "gram":
        weakest = smallest_eigenvalue(factor.unit_triangle())
        if EPS * gram_rounding(summary.length) > 1e-8 * weakest:
            raise Unresolved("the Gram matrix is too ill-conditioned for standard errors")
    return factor


def standard_errors(problem: RowProblem, factor: Factor, lam: Array, rss: Array) -> dict[str, Any]:
    """Of the coefficients and of the intercept, and the exact ``dof``.

    The covariance is ``s²·(H + lam·I)⁻¹·H·(H + lam·I)⁻¹`` with ``s² = rss / (n − dof)``.
    """
    dof, centre, weight = factor.dof(lam), problem.row_counts.centre, problem.row_counts.weight
    spare, mean = problem.observations - dof, centre.shift_a + centre.offset_a
    variance = np.where(spare > 1e-9, ratio(rss, spare), np.nan)
    coefficients, intercepts = np.empty((factor.order, len(lam))), np.empty(len(lam))
    for value in np.unique(lam):
        response = factor.response(float(value))
        coefficients[:, lam == value] = dot(response.T, response.T)[:, None]
        intercepts[lam == value] = 1 / weight + np.linalg.norm(mean @ response) ** 2
    offset = np.sqrt(intercepts * variance) if problem.form.intercept else None
    return {"dof": dof, "stderr": np.sqrt(coefficients * variance), "intercept_stderr": offset}


def r_squared(summary: Summary, rss: Array) -> Array:
    """Against the weighted mean with an intercept, and against zero without."""
    if summary.targets is not None:
        total = dot(summary.targets, summary.targets)
    else:
        start = summary.start
        assert start is not None
        total = start.rss + dot(start.x, 2 * start.gradient + summary.matrix @ start.x)
    return np.where(total > 0, 1 - ratio(rss, total), 1.0)
