"""From the arguments of a generalised linear model to its `Fit`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.families import FAMILIES
from mihs_dask.forms.primal import RowProblem
from mihs_dask.forms.summarise import data_digest, first_rows_digest
from mihs_dask.glm.newton import Newton, Result
from mihs_dask.inference.statistics import statistics
from mihs_dask.planning.options import Options
from mihs_dask.planning.plan import Plan
from mihs_dask.protocol import Array, Request
from mihs_dask.report import Answer, Report
from mihs_dask.results.checkpoint import Checkpoint
from mihs_dask.results.coefficients import INTERCEPT
from mihs_dask.results.fit import Fit
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.solvers.base import Outcome
from mihs_dask.sources.labels import listed

_USUAL_PASSES = 10


def plan_of(newton: Newton) -> Plan:
    """Newton's method makes about ten passes, a third of them with a summary."""
    plan, why = newton.plan, "Newton's method renews that summary whenever it pays."
    passes = (
        plan.passes * _USUAL_PASSES if plan.summary == "diagonal" else plan.passes + _USUAL_PASSES
    )
    return replace(plan, passes=passes, seconds=4 * plan.seconds, reasons=(*plan.reasons, why))


def fit(dataset: Dataset, options: Options) -> Fit:
    report, checkpoint, start = Report(dataset, options), None, options.x0
    if options.checkpoint is not None:
        checkpoint = Checkpoint(dataset.sources, options)
    newton = Newton(dataset, options)
    if checkpoint is not None:
        checkpoint.check_data(data_digest(dataset), partial(first_rows_digest, dataset))
        start = checkpoint.restore_iterate(start, dataset.sources["A"].width)

    def record(result: Result) -> None:
        if checkpoint is not None:
            checkpoint.save_iterate(np.vstack([result.x, result.intercept]))
        report.record(options.lam, np.array([result.error]), np.array([result.deviance]))

    result = newton.minimise(float(options.lam[0]), record, start)
    rank, extras = None, {"dof": np.array([np.nan])}
    if result.status.converged and options.stats:
        rank, extras = _statistics(dataset, options, newton, result)
    elif result.status.converged and not newton.curvature.iterates:
        rank, extras = newton.curvature.model.rank, {"dof": newton.curvature.model.dof(options.lam)}
    deviance, error = np.array([max(result.deviance, 0.0)]), np.array([result.error])
    answer = Answer(result.x, result.intercept, options.lam, deviance, error, result.status, extras)
    answer.rank, answer.rows = rank, (int(newton.counts[0]), int(newton.counts[1]))
    answer.sizes, answer.target_sizes = newton.sizes, np.sqrt(newton.counts[2:])
    if result.escape is not None:
        answer.remark = f"They are: {_escaping(dataset, newton, result.escape[:, 0])}."
    return report.fit(answer, plan_of(newton))


def _escaping(dataset: Dataset, newton: Newton, direction: Array) -> str:
    A = dataset.sources["A"]
    names = [*(A.feature_names or (f"x{j}" for j in range(A.width))), INTERCEPT]
    effects = np.abs(direction) * np.append(newton.sizes, newton.counts[2] ** 0.5)
    columns = np.flatnonzero(effects[:-1] > 1e-4 * effects.max())
    return listed([names[j] for j in columns[np.argsort(-effects[columns])]] or names[-1:], 10)


def _statistics(
    dataset: Dataset, options: Options, newton: Newton, result: Result
) -> tuple[int | None, dict[str, Any]]:
    """Those of the weighted least squares problem at the solution, whose own solution is zero.

    As in statsmodels, classical errors take the expected information, and robust ones the observed.
    """
    robust = options.cov != "classical" or "clusters" in dataset.sources
    with dataset.transformed(newton.working(expected=not robust)):
        problem = RowProblem(dataset, options.spec(dataset), None, None)
        summary = problem.summarise(Request("gram"))
        assert summary.start is not None
        pearson, zero = summary.start.rss, 0 * result.x
        outcome = Outcome(zero, pearson, options.lam, pearson, result.status, options.lam)
        dispersion = FAMILIES[options.family].dispersion
        rank, extras = statistics(problem, summary, outcome, options, newton.plan, dispersion)
    return rank, extras | {"r2": None, "_test_dof": np.array([np.inf])}
