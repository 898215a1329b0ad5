"""Whether a step is a direction in which the deviance falls for ever."""

from functools import partial

import numpy as np

from mihs_dask.accumulators.likelihood import Predictor, Worsening
from mihs_dask.hessian.penalties import PenaltyMatrix
from mihs_dask.protocol import Array, dot
from mihs_dask.runtime.dataset import Dataset

_NEGLIGIBLE = 1e-5  # of the largest effect in a step: the coefficients that still converge


def escaping(
    dataset: Dataset, step: Predictor, sizes: Array, penalty: PenaltyMatrix | None, tolerance: float
) -> Array | None:
    """The part of ``step`` that is such a direction, if any. It takes a pass.

    Each row is judged against its own terms. Against the largest change of all rows, one outlier
    would make any step look harmless to the others.
    """
    effects = np.abs(step.values[:-1]) * sizes[:, None]
    x = np.where(effects > _NEGLIGIBLE * effects.max(), step.values[:-1], 0.0)
    constant = step.values[-1:]
    candidates = np.block([[x, x, 0 * x], [constant, 0 * constant, constant]])
    found = dataset.fold(partial(Worsening, Predictor(step.family, step.shift, candidates)))
    x = candidates[:-1]
    free = True if penalty is None else dot(x, penalty.weigh(x)) <= tolerance**2 * dot(x, x)
    valid = (found.share <= tolerance) & (found.gain > 0) & free
    return candidates[:, [valid.argmax()]] if valid.any() else None
