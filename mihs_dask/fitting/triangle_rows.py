"""A problem on the few rows of a triangle, which stand in for all the rows that it came from."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.system import open_system
from mihs_dask.fitting.planning.objective import Objective
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.planning.settings import Settings
from mihs_dask.linalg.protocol import Array
from mihs_dask.solvers.direct import Direct


@contextlib.contextmanager
def problem_of_rows(
    a: Array, b: Array, objective: Objective, settings: Settings, observations: float
) -> Iterator[Problem]:
    """Any intercept has been taken out of them."""
    with Dataset(open_system(a, b, None, None), "synchronous") as dataset:
        dataset.log_level = logging.DEBUG  # these are not the user's rows
        centred, exact = replace(objective, intercept=False), replace(settings, method=Direct("qr"))
        yield replace(Problem.of(dataset, centred, exact), observations=observations)
