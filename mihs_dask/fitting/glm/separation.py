"""Whether a step is a direction in which the deviance falls for ever."""

from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.protocol import Array, dot
from mihs_dask.passes.accumulators.likelihood import Predictor, Worsening

_NEGLIGIBLE = 1e-5  # of the largest effect in a step: the coefficients that still converge


def escaping(problem: Problem, step: Predictor, sizes: Array, tolerance: float) -> Array | None:
    """The part of ``step`` that is such a direction, if any. It takes a pass.

    Each row is judged against its own terms. Against the largest change of all rows, one outlier
    would make any step look harmless to the others.
    """
    objective = problem.objective
    x = step.values[:-1]
    constant = np.zeros((1, 1)) if objective.intercept_penalty else step.values[-1:]
    if objective.lam.any() and objective.penalty is None:
        x = np.zeros_like(x)
    if objective.bounds is not None:
        lower, upper = objective.bounds[:, :, None]
        x = np.where(np.isinf(np.where(x > 0, upper, lower)), x, 0.0)
    if not (x.any() or constant.any()):
        return None
    effects = np.abs(x) * sizes[:, None]
    x = np.where(effects > _NEGLIGIBLE * effects.max(), x, 0.0)
    candidates = np.block([[x, x, 0 * x], [constant, 0 * constant, constant]])
    found = problem.dataset.fold(
        partial(Worsening, replace(step, values=candidates)), label="separation"
    )
    valid = (found.share <= tolerance) & (found.gain > 0)
    if objective.penalty is not None:
        x = candidates[:-1]
        valid &= dot(x, objective.penalty.weigh(x)) <= tolerance**2 * dot(x, x)
    return candidates[:, [valid.argmax()]] if valid.any() else None
