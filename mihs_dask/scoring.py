"""R² of given coefficients on new data, in one pass."""

import contextlib
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.folds.residuals import Residuals
from mihs_dask.passes.cache import CachePolicy
from mihs_dask.passes.progress import Progress
from mihs_dask.passes.runner import find_executor
from mihs_dask.passes.setup import aligned, executor_for, open_problem
from mihs_dask.protocol import Array, ratio
from mihs_dask.sources.operands import Operand

_BLOCK_BYTES = 2**27


def r_squared(operands: dict[str, Operand], x: Array, intercept: Any, scheduler: Any) -> Array:
    """For each target. A constant one scores 1 if it is met exactly and 0 if not."""
    x, cluster = x.reshape(len(x), -1), find_executor(scheduler)
    if operands["b"].width != x.shape[1]:
        raise InputError(f"y has {operands['b'].width} target(s), and the fit has {x.shape[1]}.")

    def fold(pair_blocks: bool) -> Any:
        with contextlib.ExitStack() as stack:
            return open_problem(
                stack, operands, executor_for(operands["A"], cluster), cluster.compute,
                Progress(False), CachePolicy(), dual=False, most_bytes=_BLOCK_BYTES,
                pair_blocks=pair_blocks, intercept=False, drop=False, guess=None, repeats=False,
            ).runner.sweep("residuals", partial(Residuals, x, intercept))  # fmt: skip

    sums = aligned(fold)
    if not sums.weight:
        raise InputError("Nothing is left to score: there is no row of positive weight.")
    return np.where(sums.spread > 0, 1 - ratio(sums.rss, sums.spread), sums.rss == 0)
