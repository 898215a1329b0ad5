"""The objective of ``solver="liblinear"``, which penalises the intercept like a coefficient."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, check_between
from mihs_dask.fitting import pipeline
from mihs_dask.fitting.arguments import Arguments
from mihs_dask.passes.accumulators.likelihood import Deviance
from mihs_dask.results.fit import Fit

_LEAST_TOL = 1e-12


def _minimising(arguments: Arguments, **changes: object) -> Arguments:
    return replace(arguments, objective=replace(arguments.objective, **changes))  # type: ignore[arg-type]


def fit(sources: dict[str, Source], arguments: Arguments, scaling: float) -> Fit:
    """The intercept is the coefficient of a column that holds ``scaling``, times that."""
    check_between("intercept_scaling", scaling, 0)
    lam, ratio = float(arguments.objective.lam[0]), arguments.objective.l1_ratio
    if ratio == 0:
        return pipeline.fit(sources, _minimising(arguments, intercept_penalty=lam / scaling**2))
    if ratio < 1:
        raise InputError("solver='liblinear' takes an l1_ratio of 0 or 1. Leave solver out.")
    with Dataset(sources, arguments.settings.scheduler, reused=True) as dataset:
        return _with_l1_intercept(dataset, arguments, lam / scaling)


def _with_l1_intercept(dataset: Dataset, arguments: Arguments, l1: float) -> Fit:
    """Newton's method takes only ``c²/u`` as a penalty on the intercept ``c``.

    That has the slope of ``2·l1·|c|``, and so the same minimiser, at the ``u`` where
    ``|c|/u = l1``. The search for it is short, since ``u/|c|`` is nearly linear in ``u``.
    """
    latest = without = pipeline.fit_dataset(dataset, _minimising(arguments, intercept=False))[0]
    family, x = arguments.objective.family, without.x[:, None]
    slope = abs(dataset.fold(partial(Deviance, family, x, np.zeros(1), False)).score[0])
    if slope <= l1 or not without.converged:
        return without
    fits: dict[float, Fit] = {0.0: without}

    def excess(u: float) -> float:
        nonlocal latest
        if u == 0:
            return float(l1 / slope - 1)
        if u not in fits:
            warm = replace(_minimising(arguments, intercept_penalty=1 / u), x0=latest.x)
            latest = fits[u] = pipeline.fit_dataset(dataset, warm)[0]
        return float(l1 * u / abs(fits[u].intercept) - 1)

    low, high = 0.0, 1 / l1
    while excess(high) < 0:
        low, high = high, 10 * high
    tol = max(arguments.settings.tol, _LEAST_TOL)
    return fits[brentq(excess, low, high, xtol=tol * _LEAST_TOL * high, rtol=tol)]
