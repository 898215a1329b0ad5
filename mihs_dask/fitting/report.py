"""From a `Solution` to its `Fit`, and the warnings about it."""

from dataclasses import replace

import numpy as np

from mihs_dask.data.sources.groups import title_of
from mihs_dask.data.sources.labels import listed
from mihs_dask.errors import quoted, warn, warn_unconverged
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.protocol import GRADED_RATIO, Array, grading, norms
from mihs_dask.results.fit import Fit
from mihs_dask.results.plan import Plan
from mihs_dask.solvers.marks import Outcome
from mihs_dask.solvers.solution import Solution

_NO_DIGITS = 0.1  # an error from which even the best possible answer deserves a warning
_GROUP_FINDINGS = {
    Outcome.SEPARATED: "no finite coefficients maximise their likelihood. Set lam > 0.",
    Outcome.UNCONVERGED: "they did not converge. Raise max_iter, or set lam > 0.",
}


def make_fit(problem: Problem, solution: Solution, plan: Plan) -> Fit:
    history, k = problem.history, len(solution.rss)
    if solution.groups is not None:
        history.labels = replace(history.labels, groups=solution.groups)
    if not history.entries:  # its solver takes one step, or solves it in parts
        history.record(solution.lam, solution.error, solution.rss)
    rule, spread, level = problem.objective.rule, problem.settings.spread, solution.level_covariance
    rule_name = None if rule is None else type(rule).__name__
    history.labels = replace(
        history.labels,
        cov=problem.settings.cov,
        rule=rule_name,
        l1_ratio=problem.objective.l1_ratio,
    )
    shaped = history.labels.shaped
    columns = slice(None if history.labels.features else 0)
    with_intercept = slice(0 if history.labels.features else 1, None)
    intercept = solution.intercept if problem.objective.intercept else np.zeros_like(solution.x[0])
    stderr, covariance, identified = solution.stderr, solution.covariance, _identified(solution)
    rank = None if solution.rank is None else int(solution.rank)
    fit = Fit(
        x=shaped(solution.x[columns]),
        intercept=shaped(intercept),
        lam=shaped(solution.lam.copy()),
        lam_at_limit=shaped(np.zeros(k, bool) if solution.at_limit is None else solution.at_limit),
        status=solution.status,
        error_estimate=float(solution.error.max()),
        residual_norm=shaped(np.sqrt(solution.rss)),
        rank=rank if solution.marks is None else solution.marks.rank,
        dof=shaped(solution.dof),
        n_iter=len(history.entries),
        passes=problem.dataset.passes,
        n_rows=solution.n_rows,
        n_dropped=solution.n_dropped,
        history=tuple(history.entries),
        plan=plan,
        stderr=None if stderr is None else shaped(stderr[columns]),
        intercept_stderr=shaped(solution.intercept_stderr),
        r2=shaped(solution.r2),
        covariance=None if covariance is None else shaped(covariance[columns, columns]),
        r2_within=shaped(solution.r2_within),
        path=None if solution.path is None else shaped(solution.path[columns]),
        _effects=shaped(solution.effects),
        _dropped=solution.dropped,
        log_likelihood=shaped(solution.log_likelihood),
        aic=shaped(solution.aic),
        bic=shaped(solution.bic),
        _observations=shaped(solution.observations),
        _level_covariance=None if level is None else shaped(level[with_intercept]),
        _centre=None if solution.centre is None else shaped(solution.centre[columns]),
        _clusters=shaped(solution.clusters),
        _spread=None
        if spread is None or solution.curve is None
        else spread.at(solution.curve[0, :, 0]),
        _test_dof=shaped(solution.test_dof),
        _identified=None if identified is None else shaped(identified[with_intercept]),
        _labels=history.labels,
        _curve=solution.curve,
        _marks=solution.marks,
    )
    _warn_of_groups(fit)
    _warn_of_ambiguity(fit, solution)
    sizes = solution.column_sizes if len(solution.column_sizes) else np.ones(len(solution.x))
    _warn(fit, _is_meaningless(solution, sizes), sizes, solution.remark)
    return fit


def _identified(solution: Solution) -> Array | None:
    if solution.ambiguous is None or not solution.ambiguous.any():
        return solution.identified
    is_unique = np.pad(~solution.ambiguous, ((0, 1), (0, 0)), constant_values=True)
    return is_unique if solution.identified is None else is_unique & solution.identified


def _warn_of_ambiguity(fit: Fit, solution: Solution) -> None:
    if solution.ambiguous is None or not (fit.converged and solution.ambiguous[: len(fit.x)].any()):
        return
    names = fit.feature_names or [f"x{j}" for j in range(len(fit.x))]
    columns = listed([names[j] for j in np.flatnonzero(solution.ambiguous.any(axis=1))], 10)
    warn(
        f"The solution is not unique: other coefficients of {columns} give the same fitted values "
        f"and the same penalty. A penalty on all columns, with l1_ratio below 1, makes it unique."
    )


def _warn_of_groups(fit: Fit) -> None:
    groups, marks = fit._labels.groups, fit._marks
    if groups is None or marks is None or not fit.converged:
        return
    outcome = marks.outcome.reshape(-1, len(groups))
    for kind, finding in _GROUP_FINDINGS.items():
        if len(found := np.flatnonzero((outcome == kind).any(axis=0))):
            first = title_of(groups.ids, found[0])
            warn(f"{len(found)} of {len(groups)} groups, first {first}, give NaN: {finding}")


def _is_meaningless(solution: Solution, sizes: Array) -> bool:
    """Where ``b`` has nothing in the range of ``A``, x is zero and its error means nothing."""
    poor = solution.error >= _NO_DIGITS
    if not poor.any():
        return False
    least = 0.0 if solution.target_sizes is None else 1e-10 * solution.target_sizes
    return bool((poor & (norms(sizes[:, None] * solution.x) > least)).any())


def _warn(fit: Fit, meaningless: bool, sizes: Array, remark: str) -> None:
    if not fit.converged:
        message = f"Not converged. {fit.status.value}"
    elif meaningless:
        message = "The problem is too ill-conditioned for float64; set lam > 0 or lam='gcv'."
    else:
        return
    message += f" {remark or f'The estimated relative error is {fit.error_estimate:.1e}.'}"
    if not remark and grading(sizes) > GRADED_RATIO:
        j = int(sizes.argmax())
        name = quoted(fit.feature_names[j]) if fit.feature_names else f"{j} (counting from 0)"
        message += (
            f" Column {name} is about {grading(sizes):.0e} times as large as the smallest; put "
            f"the columns in comparable units."
        )
    warn_unconverged(message)
