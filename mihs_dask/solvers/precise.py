"""Refinement to the last digit, with gradients in double-double arithmetic."""

from dataclasses import replace
from typing import Any

import numpy as np

from mihs_dask.linalg.protocol import EPS, norms, ratio
from mihs_dask.solvers.abilities import DRIVEN, Feature
from mihs_dask.solvers.base import Job
from mihs_dask.solvers.driver import Driver
from mihs_dask.solvers.mihs import mihs
from mihs_dask.solvers.momentum import Guarded
from mihs_dask.solvers.solution import Solution

# It needs the entries of A, and takes the penalty as ‖x‖².
ABILITIES = DRIVEN & ~Feature.OPERATOR


def refine(job: Job, solution: Solution, correction: Any, max_iter: int) -> Solution:
    """Solve for the correction to ``solution.x``, which is the ``x`` of the result.

    Kept apart from ``x``, it has digits that a rounded iterate would lose.
    """
    assert solution.model is not None
    scale = np.where(job.summary.scale > 0, job.summary.scale, 1.0)[:, None]
    # Every coefficient is to be exact, down to those that add next to nothing to the fit.
    whole = np.maximum(norms(scale * solution.x), EPS * job.summary.target_scale)
    units = np.abs(solution.x) + 1e-6 * np.where(whole > 0, whole, 1.0) / scale
    design = replace(job.design, replaceable=False)
    job = replace(job, problem=correction, design=design, lam=solution.lam, tol=2 * EPS)
    job.save, job.restore, job.max_iter = None, None, max_iter
    found = Driver(job, solution.model, Guarded(), units=units).run(mihs, np.zeros_like(solution.x))
    relative = ratio(found.error * np.max(units, axis=0), norms(solution.x + found.x))
    error = np.maximum(np.minimum(relative, found.error), EPS)
    return replace(solution, x=found.x, rss=found.rss, error=error, status=found.status)
