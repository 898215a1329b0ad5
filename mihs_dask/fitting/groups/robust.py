"""Robust standard errors in each group, from one more pass."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.fitting.groups.least_squares import GroupFits, Values, joined
from mihs_dask.fitting.inference.covariance import BLIND_SHARE, LEVERAGE_POWERS
from mihs_dask.fitting.inference.sandwich import LEAST_SPARE
from mihs_dask.linalg.protocol import Array
from mihs_dask.linalg.small_systems import adjoints, squares
from mihs_dask.passes.groups.likelihood import GroupPredictors
from mihs_dask.passes.groups.meats import GroupBases, GroupMeats
from mihs_dask.passes.groups.tiles import GroupBatch


def with_robust_errors(
    values: Values,
    fits: GroupFits,
    kind: str,
    weight: Array,
    batch: GroupBatch,
    fold: Callable[..., Any],
    predictors: GroupPredictors | None = None,
) -> Values:
    """``values`` has the bases, which the errors replace."""
    values = dict(values)
    whitening = np.ascontiguousarray(np.moveaxis(values.pop("whitening"), -1, 0))
    mean_a, mean_b = values.pop("mean_a")[:, :, 0], values.pop("mean_b")
    x = np.nan_to_num(np.moveaxis(values["x"], -1, 0))
    power, constant = LEVERAGE_POWERS.get(kind, 0.0), fits.constant(weight)
    bases = GroupBases(whitening, x, mean_a, mean_b, constant, power, predictors)
    found: GroupMeats = fold(partial(GroupMeats, batch, bases), label="covariance")
    errors = []
    for j, (W, meats, blind) in enumerate(zip(whitening, found.meats, found.blind, strict=True)):
        spare = values["test_dof"][:, j]
        spare = np.where(spare > LEAST_SPARE, spare, np.nan)
        rows = spare + values["dof"][:, j] + fits.objective.intercept
        factors = rows / spare if kind == "HC1" else spare / spare
        bread = fits.bread(W, mean_a, weight)
        covariances = factors[:, None, None] * (bread @ meats @ adjoints(bread))
        if power:  # at leverage 1 the formula is 0/0, for each coefficient that the row bears on
            shares = np.diagonal(bread @ blind @ adjoints(bread), axis1=1, axis2=2).real
            unknown = shares > BLIND_SHARE * squares(bread, 2)
            covariances[unknown[:, :, None] | unknown[:, None]] = np.nan
        errors.append({name: v[..., None] for name, v in fits.errors(covariances).items()})
    return values | joined(errors, axis=-1)
