"""From the triangles of a summary to a `Fit`. Their rows take the road that any others take."""

from dataclasses import replace
from typing import Any

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.libraries import pa
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.system import open_system
from mihs_dask.errors import InputError
from mihs_dask.fitting import choice
from mihs_dask.fitting.arguments import Arguments
from mihs_dask.fitting.groups.solver import as_solution, group_fits
from mihs_dask.fitting.inference import statistics
from mihs_dask.fitting.inference.likelihood import with_likelihood
from mihs_dask.fitting.pipeline import Pipeline
from mihs_dask.fitting.planning.objective import Objective
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.planning.settings import Settings
from mihs_dask.fitting.preparation import folds_of
from mihs_dask.fitting.report import make_fit
from mihs_dask.fitting.triangle_rows import problem_of_rows
from mihs_dask.linalg.hessian.penalties import PenaltyMatrix
from mihs_dask.linalg.protocol import HessianSummary, Request, norms
from mihs_dask.linalg.small_systems import Systems, squares
from mihs_dask.linalg.triangles import ROWS
from mihs_dask.passes.accumulators.first_pass import Centre, RowCounts
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.passes.groups.parts import Parts
from mihs_dask.results.fit import Fit
from mihs_dask.results.labels import Labels
from mihs_dask.results.plan import qr_plan
from mihs_dask.solvers.regularization.minimum import Choice
from mihs_dask.solvers.regularization.rules import CV
from mihs_dask.solvers.solution import Solution

_REASON = "A summary holds the triangles, so no row is read."


def described(parts: Parts, labels: Labels) -> dict[str, Source]:
    """Sources without data, against which the arguments are checked."""
    dtype, d = parts.triangles.factor.dtype, parts.triangles.columns
    names, k = labels.feature_names or None, parts.triangles.targets
    sources = {
        "A": Source("A", None, (None, d), dtype, names, decoder=parts.levels or labels.encoding),
        "b": Source(
            "b",
            None,
            (None, k),
            dtype,
            labels.target_names,
            grid=labels.grid,
            formula=labels.formula,
        ),
    }
    return sources if parts.groups is None else sources | {"by": Source("by", None, (None,), dtype)}


def solve(parts: Parts, labels: Labels, arguments: Arguments, folds: Parts | None = None) -> Fit:
    """``folds`` has the same rows in groups, for `CV`."""
    if not parts.triangles.weight.any():
        raise InputError("Nothing is left to fit: the summary has no row of positive weight.")
    objective, settings = arguments.resolved(described(parts, labels))
    labels = replace(labels, has_intercept=objective.intercept)
    if parts.levels is not None:
        labels = replace(labels, encoding=parts.levels.for_a_fit())
    first = Systems.of(parts.triangles.take(slice(1)), objective.intercept, objective.repeats)
    if arguments.standardizes and parts.groups is not None:
        objective = replace(objective, standardized=True)
    elif arguments.standardizes:
        centred = parts.triangles.factor[0, 1:, 1 : 1 + parts.triangles.columns]
        objective = replace(objective, penalty=PenaltyMatrix(squares(centred, 0) / first.weight))
    with problem_of_rows(*first.rows(0), objective, settings, first.observations[0]) as rows:
        if parts.groups is None:
            solution = _of_all_rows(rows, objective, parts, first, folds)
        else:
            solution = _of_each_group(rows, objective, parts)
        rows.history.entries.clear()
        rows.history.labels = labels
        plan = qr_plan(3 * parts.triangles.factor.nbytes, rows.budget, (_REASON,))
        whole = replace(rows, objective=objective)
        if _has_unit_weights(parts):
            solution = with_likelihood(whole, solution)
        elif parts.groups is None:
            solution.observations = np.full(
                len(solution.rss), first.observations[0] + objective.intercept
            )
        fit = make_fit(whole, solution, plan)
    return replace(fit, passes=0, history=(replace(fit.history[0], passes=0),))


def _has_unit_weights(parts: Parts) -> bool:
    """Otherwise the likelihood needs the sum of their logarithms, which a summary lacks."""
    rows, _, weighted, fractional, weight = parts.triangles.counts.T
    return bool(((rows == weighted) & (rows == weight) & (fractional == 0)).all())


def _of_each_group(rows: Problem, objective: Objective, parts: Parts) -> Solution:
    triangles, settings = parts.triangles, rows.settings
    assert parts.groups is not None
    entries = len(triangles) * triangles.columns**2 * triangles.targets
    values = group_fits(objective, settings, entries, rows.budget, Pipeline).of(triangles)
    return as_solution(
        values, parts.groups, triangles.counts[:, ROWS], parts.n_dropped, settings.tol
    )


def _of_all_rows(
    rows: Problem, objective: Objective, parts: Parts, system: Systems, folds: Parts | None
) -> Solution:
    chosen = None
    if isinstance(objective.rule, CV):
        assert folds is not None
        chosen = _cross_validated(folds, objective, objective.rule, rows.settings)
        rows = rows.with_lam(chosen.lam)
    pipeline = Pipeline(rows.using(stats=False))
    solution, d = pipeline.solve(), parts.triangles.columns
    shift, offset = system.shift[0], system.offset[0]
    centre = Centre(shift[:d], shift[d:], offset[:d], offset[d:])
    solution = replace(
        solution,
        intercept=centre.intercept(solution.x),
        n_rows=parts.n_rows,
        n_dropped=parts.n_dropped,
    )
    if chosen is not None:
        solution = replace(solution, at_limit=chosen.at_limit, curve=chosen.curve, path=chosen.path)
    if not (rows.settings.stats and solution.status.converged):
        return solution
    # The errors need the means and the weight of the true rows, for those of the intercept.
    spec, (a, b) = replace(rows.spec, intercept=objective.intercept), system.rows(0)
    form = RowProblem(rows.dataset, spec, None, rows.observations)
    *counts, weight = parts.triangles.counts[0].tolist()
    kept, dropped, weighted, fractional = map(int, counts)
    form.row_counts = RowCounts(kept, dropped, weighted, fractional, weight, centre)
    form.column_sizes = norms(a)
    exact = HessianSummary(Request("qr"), a, b, norms(a), norms(b), form.row_counts.weighted)
    return statistics.infer(rows, form, exact, solution, pipeline.plan)


def _cross_validated(folds: Parts, objective: Objective, rule: CV, settings: Settings) -> Choice:
    """On a few rows for each group that have its weight, its mean and its spread.

    They are the mean plus and minus each row of its centred triangle, suitably scaled.
    """
    assert folds.groups is not None
    used = np.flatnonzero(folds.triangles.weight)
    if len(used) < 2:
        raise InputError("CV takes the groups of a summary as its folds, and needs at least two.")
    groups = Systems.of(folds.triangles.take(used), intercept=True)
    d, weight = folds.triangles.columns, groups.weight
    spread = np.pad(np.concatenate([groups.R, groups.z], axis=2), ((0, 0), (0, 1), (0, 0)))
    spread[:, -1, d:] = np.sqrt(groups.rest)
    spread *= np.sqrt((d + 1) / weight)[:, None, None]
    origin = groups.shift[weight.argmax()] * objective.intercept
    means = ((groups.shift - origin) + groups.offset)[:, None]
    rows = np.concatenate([means + spread, means - spread], axis=1).reshape(-1, means.shape[2])
    each, levels = np.repeat(used, 2 * (d + 1)), folds.groups.levels
    # With their own ids, many groups are dealt into the folds that `solve` gives them.
    has_ids = len(levels) == 1 and not pa.types.is_floating(levels[0].type)
    ids: Any = levels[0].take(each) if has_ids else each
    weights = folds.triangles.weight[each] / (2 * (d + 1))
    sources = open_system(rows[:, :d], rows[:, d:], weights, None, folds=ids)
    with Dataset(sources, "synchronous") as dataset:
        problem = Problem.of(dataset, objective, replace(settings, method=None, stats=False))
        problem = replace(problem, folds=folds_of(problem, rule))
        return choice.choose(problem, choice.chooser_for(problem, Pipeline))
