"""Refinement to the last digit, with gradients in double-double arithmetic."""

from dataclasses import replace
from typing import Any

import numpy as np

from mihs_dask.protocol import EPS, norms, ratio
from mihs_dask.solvers.base import Job, Outcome
from mihs_dask.solvers.driver import Driver
from mihs_dask.solvers.mihs import mihs
from mihs_dask.solvers.momentum import Guarded


def refine(job: Job, outcome: Outcome, correction: Any, max_iter: int) -> Outcome:
    """Solve for the correction to ``outcome.x``, which is the ``x`` of the result.

    Kept apart from ``x``, it has digits that a rounded iterate would lose.
    """
    assert outcome.model is not None
    scale = np.where(job.summary.scale > 0, job.summary.scale, 1.0)[:, None]
    # Every coefficient is to be exact, down to those that add next to nothing to the fit.
    whole = np.maximum(norms(scale * outcome.x), EPS * job.summary.target_scale)
    units = np.abs(outcome.x) + 1e-6 * np.where(whole > 0, whole, 1.0) / scale
    design = replace(job.design, replaceable=False)
    job = replace(job, problem=correction, design=design, lam=outcome.lam, tol=2 * EPS)
    job.save, job.restore, job.max_iter = None, None, max_iter
    found = Driver(job, outcome.model, Guarded(), units=units).run(mihs, np.zeros_like(outcome.x))
    relative = ratio(found.error * np.max(units, axis=0), norms(outcome.x + found.x))
    error = np.maximum(np.minimum(relative, found.error), EPS)
    return replace(outcome, x=found.x, rss=found.rss, error=error, status=found.status)
