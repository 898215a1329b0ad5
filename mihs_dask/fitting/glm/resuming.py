"""How Newton's method starts from a checkpoint, and leaves its iterates there."""

from functools import partial

import numpy as np

from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.forms.summarise import data_digest, first_rows_digest
from mihs_dask.solvers.solution import Solution


def start_of(problem: Problem) -> Array | None:
    """The checkpoint's iterate, if it is of these data; or else ``x0``."""
    checkpoint, dataset = problem.checkpoint, problem.dataset
    if checkpoint is None:
        return problem.settings.x0
    checkpoint.check_data(data_digest(dataset), partial(first_rows_digest, dataset))
    return checkpoint.restore_iterate(problem.settings.x0, problem.A.width, problem.vectors)


def record(problem: Problem, found: Solution) -> None:
    """In the history, and in any checkpoint."""
    if problem.checkpoint is not None and found.intercept is not None:
        problem.checkpoint.save_iterate(np.vstack([found.x, found.intercept]))
    problem.history.record(found.lam, found.error, found.rss)
