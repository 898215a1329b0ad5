"""The pass that finds the variance of each column."""

from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.accumulators.first_pass import FirstPass
from mihs_dask.planning.problem import Problem
from mihs_dask.protocol import Array, Request


def variances(problem: Problem, exact: bool = False) -> tuple[Array, float]:
    """The weighted variance of each column, and the total weight.

    An operator's are estimates, unless they must be ``exact``, which takes its Gram matrix.
    """
    dataset, form = problem.dataset, replace(problem.spec, intercept=True)
    if problem.objective.missing == "per-target":
        dataset = dataset.view({n: s for n, s in dataset.sources.items() if n != "b"}, plain=True)
        form = replace(form, targets=0)
    dataset.arrange(0, (problem.settings.memory or dataset.executor.resources.worker_memory) / 64)
    request = Request("gram" if exact and not problem.A.profile.has_rows else "diagonal")
    found = dataset.fold(partial(FirstPass, form, request), label="variances")
    found.finish()
    return np.maximum(found.squares[: form.columns], 0.0) / found.weight, found.weight
