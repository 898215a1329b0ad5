"""How well each group's fit predicts that group's rows of new data."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.group_ids import GroupIds
from mihs_dask.data.sources.groups import Groups
from mihs_dask.errors import InputError
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array, ratio
from mihs_dask.passes.accumulators.likelihood import checked
from mihs_dask.passes.families import Family
from mihs_dask.results.group_rows import in_groups, places_of
from mihs_dask.results.null_deviance import FAR_LEVEL, MOST_STEPS, NO_DEVIANCE, explained_share


@dataclass(frozen=True, repr=False)
class _Scored:
    groups: Groups
    numbered: Groups | None  # the blocks hold places among these, in place of ids
    family: Family
    missing: str


class _GroupDeviances(Accumulator):
    """For each target and group: the weight, and the weighted target, deviance and derivatives."""

    def __init__(self, scored: _Scored, x: Array | None, intercept: Array) -> None:
        self._scored, self._x, self._intercept = scored, x, intercept
        self.sums = np.zeros((5, *intercept.shape), intercept.dtype)

    def add(self, block: Block) -> None:
        scored, family = self._scored, self._scored.family
        assert block.ids is not None
        ids = GroupIds.of(block.ids)
        if scored.numbered is not None:
            ids = scored.numbered.ids.rows(np.nan_to_num(block.columns["by"][:, 0]).astype(int))
        gaps, usual = np.isnan(block.b) & (scored.missing == "per-target"), family.mean(np.zeros(1))
        block = block.with_columns(b=np.where(gaps, usual, block.b))
        block = checked(family, scored.missing != "raise", block)[0]
        rows = np.flatnonzero(block.weights > 0)
        places, block = places_of(scored.groups, ids.rows(rows)), block.take(rows)
        eta = self._intercept.T[places]
        if self._x is not None:
            eta = in_groups(block.a, self._x, self._intercept, places)
        terms = family.terms(block.b + 0.0, eta + block.columns.get("offset", 0.0))
        weights = block.weights[:, None] * ~gaps[rows]
        for total, values in zip(self.sums, [1.0, block.b, *terms], strict=True):
            np.add.at(total.T, places, weights * values)

    def merge(self, other: "_GroupDeviances") -> None:
        self.sums = self.sums + other.sums


def scores_of_groups(
    dataset: Dataset, groups: Groups, family: Family, x: Array, intercept: Array, missing: str
) -> Array:
    """Against an intercept and the offset alone, in each group. NaN where it has no rows."""
    by = dataset.sources["by"]
    if len(by.id_names) != len(groups.names):
        raise InputError(f"by needs {len(groups.names)} column(s), as the fit's has.")
    scored, known = _Scored(groups, by.groups, family, missing), np.isfinite(intercept)

    def sums(x: Array | None, intercept: Array) -> Array:
        make = partial(_GroupDeviances, scored, x, intercept)
        return np.asarray(dataset.fold(make, label="score").sums)

    weight, targets, fitted, *_ = sums(np.where(known, x, 0), np.where(known, intercept, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        level = np.nan_to_num(family.link(targets / weight), posinf=FAR_LEVEL, neginf=-FAR_LEVEL)
    for _ in range(MOST_STEPS):
        *_, null, slope, curvature = sums(None, level)
        step = slope / np.maximum(curvature.real, 1e-300)
        step = step if family.is_gaussian else np.clip(step, -3, 3)
        if ((np.abs(slope * step) <= 1e-14 * null.real) | (null.real < NO_DEVIANCE)).all():
            break
        level = level + step
    if family.is_gaussian:  # Squares have the targets' units, so only 0 counts as no deviance.
        scores = np.where(null.real > 0, 1 - ratio(fitted.real, null.real), fitted == 0)
    else:
        scores = explained_share(fitted.real, null.real)
    return np.where(known & (weight.real > 0), scores, np.nan)
