"""Exact fitting in batches: all rows so far, as one triangular factor."""

import contextlib
import copy
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask import engine
from mihs_dask.errors import InputError
from mihs_dask.fit import Fit
from mihs_dask.folds.first_pass import FirstPass
from mihs_dask.methods.direct import Direct
from mihs_dask.passes.cache import CachePolicy
from mihs_dask.passes.first import summary_bytes
from mihs_dask.passes.progress import Progress
from mihs_dask.passes.runner import find_executor
from mihs_dask.passes.setup import aligned, executor_for, open_problem
from mihs_dask.planning.options import Options
from mihs_dask.planning.planner import Planner
from mihs_dask.predict import Labels
from mihs_dask.protocol import Request
from mihs_dask.sources.operands import Operand
from mihs_dask.sources.system import open_system


def add_batch(state: FirstPass | None, operands: dict[str, Operand], options: Options) -> FirstPass:
    """A new state with these rows as well. ``state`` is unchanged, also by an error."""
    if operands["A"].is_operator:
        raise InputError("partial_fit needs the rows of X, which a LinearOperator does not have.")
    batch = aligned(partial(_fold, operands, options))
    if state is not None:
        if state.form != batch.form:
            raise InputError(
                "This batch differs from the earlier ones in its number of columns or targets, or "
                "fit_intercept has changed. Start again with a new estimator."
            )
        batch.merge(state)
    return batch


def _fold(operands: dict[str, Operand], options: Options, pair_blocks: bool) -> FirstPass:
    cluster, request = find_executor(options.scheduler), Request("qr")
    executor = executor_for(operands["A"], cluster)
    # With stats, the plan is for the primal form even if the batch has fewer rows than columns.
    planner = Planner(operands, replace(options, method=Direct("qr"), stats=True), executor)
    executor.limit_threads(planner.first().plan.threads)
    with contextlib.ExitStack() as stack:
        runner = open_problem(
            stack, operands, executor, cluster.compute, Progress(False), CachePolicy(),
            dual=False, most_bytes=planner.most_bytes, pair_blocks=pair_blocks,
            intercept=options.intercept, drop=False, guess=None, repeats=False,
        ).runner  # fmt: skip
        make = partial(FirstPass, runner.form, request)
        folded: FirstPass = runner.sweep("QR", make, summary_bytes(request, runner.form))
        return folded


def fit_of(state: FirstPass, labels: Labels, options: Options) -> Fit:
    """The fit to all rows in ``state``."""
    summary, census = copy.deepcopy(state).finish()
    assert summary.targets is not None
    shape = labels.target_shape
    operands = open_system(summary.matrix, summary.targets.reshape(-1, *shape), None, None)
    count = census.observations(options.repeats) - options.intercept
    local = replace(options, intercept=False, method=Direct("qr"), scheduler="synchronous")
    fit = engine.run(operands, replace(local, observations=count, progress=False))
    intercept = census.centre.intercept(fit.x.reshape(len(fit.x), -1)).reshape(shape)
    intercept = (intercept if options.intercept else np.zeros_like(intercept))[()]
    return replace(fit, intercept=intercept, n_rows=census.rows, _labels=labels)
