"""The log-likelihood of a solution, and the criteria that follow from it."""

from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.effects.rows import LevelValues
from mihs_dask.passes.saturated import Saturated
from mihs_dask.results.plan import Step
from mihs_dask.solvers.solution import Solution


def _follows_from_counts(problem: Problem) -> bool:
    objective, sources = problem.objective, problem.dataset.sources
    return objective.is_gaussian and "weights" not in sources and objective.missing != "per-target"


def _needs_rows(problem: Problem) -> bool:
    if _follows_from_counts(problem) or problem.dataset.is_complex:
        return False
    has_formula = problem.objective.family.has_likelihood
    return problem.settings.stats and has_formula and "by" not in problem.dataset.sources


def _reads_all(problem: Problem) -> bool:
    """Otherwise ``A`` is left out, and the sweep is not counted as a pass."""
    reader = problem.b.reader
    return problem.spec.drop or (reader is not None and reader.reads_whole_rows)


def steps(problem: Problem) -> list[Step]:
    return [problem.step("likelihood", 1)] if _needs_rows(problem) and _reads_all(problem) else []


def _saturated(problem: Problem, solution: Solution, dispersion: Array) -> Saturated:
    dataset, effects = problem.dataset, None
    if solution.effects is not None:
        factors = len(dataset.sources["absorb"].factors.spans)
        effects = LevelValues(solution.effects, np.arange(factors))
    if not _reads_all(problem):
        read = dataset.sources.keys() & {"b", "weights", "offset", "absorb"}
        dataset = dataset.view({"A": problem.b} | {n: dataset.sources[n] for n in read}, share=0.0)
        dataset.arrange(0, problem.budget / 256)
    make = partial(
        Saturated, problem.objective.family, dispersion, problem.objective.missing, effects
    )
    found: Saturated = dataset.fold(make, label="likelihood")
    return found


def _parameters(problem: Problem, solution: Solution) -> Array:
    """As in statsmodels, the variance of the noise is not among them."""
    count = solution.dof + problem.objective.intercept
    if solution.effects is None:
        return count
    factors = len(problem.dataset.sources["absorb"].factors.spans)
    return count + np.count_nonzero(~np.isnan(solution.effects), axis=0) - factors + 1


def with_likelihood(problem: Problem, solution: Solution) -> Solution:
    family, k = problem.objective.family, len(solution.rss)
    if not solution.status.converged or problem.dataset.is_complex:
        return solution
    parameters, dispersion = _parameters(problem, solution), np.ones(k)
    with np.errstate(all="ignore"):  # an exact fit has an infinite likelihood
        if _follows_from_counts(problem):
            rows = solution.n_rows if solution.marks is None else solution.marks.rows
            rows = np.resize(rows, k).astype(float)
            saturated = -rows / 2 * np.log(2 * np.pi)
        elif _needs_rows(problem):
            if solution.dispersion is not None and not family.is_gaussian:
                dispersion = np.where(solution.dispersion > 0, solution.dispersion, np.nan)
            found = _saturated(problem, solution, dispersion)
            rows, saturated = found.rows, found.total
        else:
            return solution
        loss = solution.rss / dispersion
        if family.is_gaussian:  # at the variance that maximises the likelihood
            loss = rows * (np.log(solution.rss / rows) + 1)
        value = saturated - loss / 2
        aic, bic = (weight * parameters - 2 * value for weight in (2, np.log(rows)))
    return replace(solution, log_likelihood=value, aic=aic, bic=bic, observations=rows)
