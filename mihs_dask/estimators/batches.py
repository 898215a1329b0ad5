"""Exact fitting in batches: all rows so far, as one triangular factor."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask import routes
from mihs_dask.accumulators.first_pass import FirstPass
from mihs_dask.errors import InputError
from mihs_dask.forms.summarise import first_pass
from mihs_dask.planning.options import Options
from mihs_dask.planning.planner import Planner
from mihs_dask.protocol import Request
from mihs_dask.results.fit import Fit
from mihs_dask.results.labels import Labels
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.solvers.direct import Direct
from mihs_dask.sources.system import open_system

FEW_TARGETS = 64  # the triangle has a column for each, which counts from so many


def add_batch(state: FirstPass | None, dataset: Dataset, options: Options) -> FirstPass:
    """A new state with these rows as well. ``state`` is unchanged, also by an error."""
    if not dataset.sources["A"].profile.has_rows:
        raise InputError("partial_fit needs the rows of X, which a LinearOperator does not have.")
    form, request = options.spec(dataset), Request("qr")
    if state is not None and state.form != form:
        raise InputError(
            "This batch differs from the earlier ones in its number of columns or targets, or "
            "fit_intercept has changed. Start again with a new estimator."
        )
    planner = Planner(dataset, replace(options, method=Direct("qr"), primal=True))
    planner.first().apply(dataset)
    dataset.arrange(0, planner.block_limit)
    batch = first_pass(dataset, partial(FirstPass, form, request), None, request, form, None)
    if state is not None:
        batch.merge(state)
    return batch


def fit_of(state: FirstPass, labels: Labels, options: Options) -> Fit:
    """The fit to all rows in ``state``."""
    summary, row_counts = copy.deepcopy(state).finish()
    assert summary.targets is not None
    shape = labels.target_shape
    sources = open_system(summary.matrix, summary.targets.reshape(-1, *shape), None, None)
    count = row_counts.observations(state.form)
    local = replace(options, intercept=False, method=Direct("qr"), scheduler="synchronous")
    fit = routes.run(sources, replace(local, observations=count, progress=False))
    intercept = row_counts.centre.intercept(fit.x.reshape(len(fit.x), -1)).reshape(shape)
    intercept = (intercept if options.intercept else np.zeros_like(intercept))[()]
    return replace(fit, intercept=intercept, n_rows=row_counts.rows, _labels=labels)
