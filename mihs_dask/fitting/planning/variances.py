"""The pass that finds the spread of each column."""

from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.protocol import Array, HessianSummary, Request
from mihs_dask.passes.accumulators.first_pass import FirstPass

_MOST_EXACT_COLUMNS = 1000  # of an operator, whose diagonal is estimated beyond them
_CANCELLED = 1e-12  # of a column's sum of squares, what centring leaves of a constant one


def _moments(problem: Problem, intercept: bool, exact: bool) -> FirstPass:
    """An operator's are estimates, unless they must be ``exact``, which takes its Gram matrix."""
    dataset, spec = problem.dataset, replace(problem.spec, intercept=intercept)
    missing = problem.objective.missing
    if missing == "per-target" or (missing == "raise" and problem.b.width > 1):
        dataset = dataset.view({n: s for n, s in dataset.sources.items() if n != "b"}, plain=True)
        spec = replace(spec, targets=0)
    dataset.arrange(0, (problem.settings.memory or dataset.executor.resources.worker_memory) / 64)
    request = Request("gram" if exact and not problem.A.profile.has_rows else "diagonal")
    return dataset.fold(partial(FirstPass, spec, request), label="variances")


def variances(problem: Problem, exact: bool = False) -> tuple[Array, float]:
    """The weighted variance of each column, and the total weight."""
    found = _moments(problem, True, exact)
    found.finish()
    return np.maximum(found.squares[: problem.A.width], 0.0) / found.weight, found.weight


def hessian_diagonal(problem: Problem) -> Array:
    found = _moments(problem, problem.objective.intercept, problem.A.width <= _MOST_EXACT_COLUMNS)
    return diagonal_of(found, found.finish()[0])


def diagonal_of(finished: FirstPass, summary: HessianSummary) -> Array:
    """Of the Hessian, from a first pass of any kind."""
    squares = finished.squares[: finished.form.columns]
    return np.where(squares > _CANCELLED * summary.scale**2, squares, 0.0)
