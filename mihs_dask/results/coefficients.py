"""The coefficients with their tests and intervals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from mihs_dask.data.sources.groups import title_of
from mihs_dask.errors import check_between, printable, require
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.record import FitRecord
from mihs_dask.solvers.marks import NOTES, Outcome

if TYPE_CHECKING:
    import pandas as pd

INTERCEPT, NO_ERROR = "(intercept)", "no error estimated"
NORMAL_DOF = 1e18  # stands in for the infinite degrees of freedom of a normal test
_MOST_LEVELS, _FIRST_LEVELS = 100, 5  # of a factor that is shown whole; and of any other


def has_intercept(fit: FitRecord) -> bool:
    known = fit._labels.has_intercept
    return (
        bool(np.any(fit.intercept) or fit.intercept_stderr is not None) if known is None else known
    )


def terms(fit: FitRecord) -> list[str]:
    names = fit.feature_names or (f"x{j}" for j in range(len(fit.x)))
    first = INTERCEPT if fit._labels.formula is None else "Intercept"
    return [first, *names] if has_intercept(fit) else list(names)


def test_dof(fit: FitRecord) -> Array:
    """Of the t distribution, for each target."""
    dof = fit.n_rows - has_intercept(fit) - fit.dof if fit._test_dof is None else fit._test_dof
    return np.asarray(np.minimum(np.ravel(dof), NORMAL_DOF))


def target_count(fit: FitRecord) -> int:
    return math.prod(fit._labels.target_shape)


def target_names(fit: FitRecord) -> Sequence[str | int]:
    return fit._labels.target_names or range(target_count(fit))


def column_titles(fit: FitRecord, most: int) -> list[str]:
    """For the first columns of `table`."""
    targets, groups = target_names(fit), fit._labels.groups
    if groups is None:
        return [str(name) for name in targets[:most]]
    titles = []
    for column in range(min(most, len(targets) * len(groups))):
        target, group = divmod(column, len(groups))
        prefix = f"{targets[target]}, " if fit._labels.target_shape else ""
        titles.append(prefix + title_of(groups.ids, group))
    return titles


def table(fit: FitRecord, level: float) -> dict[str, Array]:
    """Each has a row for each term, and a column for each target; for each in turn, one a group."""
    check_between("level", level, 0, 1)
    d, k = len(fit.x), math.prod(fit.x.shape[1:])
    rows = slice(1 - has_intercept(fit), None)

    def joined(first: ArrayLike, others: Array) -> Array:
        return np.vstack([np.broadcast_to(np.ravel(first), k), np.reshape(others, (d, k))])[rows]

    estimate = joined(fit.intercept, fit.x)
    if fit.stderr is None and fit._identified is None:
        return {"estimate": estimate}
    error, note = np.zeros(estimate.shape), np.full(estimate.shape, "", object)
    if fit.stderr is not None:
        error = joined(np.nan if fit.intercept_stderr is None else fit.intercept_stderr, fit.stderr)
        note[np.isnan(error)] = NO_ERROR
    if fit._identified is not None:
        known = joined(fit._identified[-1], fit._identified[:-1])
        error = np.where(known, error, np.nan)
        note[~known] = "not identified"
    if fit._marks is not None:
        is_void = fit._marks.outcome != Outcome.FITTED
        note[:, is_void] = np.array(NOTES, object)[fit._marks.outcome[is_void]]
    if fit.stderr is None:
        return {"estimate": estimate, "note": note}
    dof = test_dof(fit)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimate / error
    columns = {"estimate": estimate, "std_error": error, "t": t}
    if estimate.dtype.kind != "c":
        half = error * scipy.special.stdtrit(dof, (1 + level) / 2)
        p = 2 * scipy.special.stdtr(dof, -np.abs(t))
        columns |= {"p": p, "lower": estimate - half, "upper": estimate + half}
    return columns | {"note": note}


def frame(fit: FitRecord, level: float) -> "pd.DataFrame":
    return as_frame(fit, table(fit, level))


def as_frame(fit: FitRecord, columns: "dict[Any, Array]") -> "pd.DataFrame":
    """Of arrays like those of `table`."""
    pd = require("pandas", "frames", "fit.to_frame()")
    index = pd.Index(terms(fit), name="term")
    if fit._labels.target_shape:
        index = pd.MultiIndex.from_product([target_names(fit), index], names=["target", "term"])
    groups = fit._labels.groups
    if groups is None:
        return pd.DataFrame({name: v.T.ravel() for name, v in columns.items()}, index)
    inner = index if index.nlevels > 1 else pd.MultiIndex.from_arrays([index])
    codes = [np.repeat(way, len(inner)) for way in groups.codes.T]
    codes += [np.tile(own, len(groups)) for own in inner.codes]
    index = pd.MultiIndex(
        [*groups.axes(), *inner.levels], codes, names=[*groups.names, *inner.names]
    )
    shape = -1, target_count(fit), len(groups)
    return pd.DataFrame({name: v.reshape(shape).T.ravel() for name, v in columns.items()}, index)


def shown(fit: FitRecord) -> tuple[list[int], dict[int, str]]:
    """The rows of `table` without most levels of a large factor, and a remark where they were."""
    first, encoding = int(has_intercept(fit)), fit._labels.encoding
    keep, remarks = np.ones(first + len(fit.x), bool), {}
    for name, levels in encoding.factor_columns().items() if encoding else ():
        if len(levels) > _MOST_LEVELS:
            last = first + levels.start + _FIRST_LEVELS - 1
            keep[last + 1 : first + levels.stop] = False
            remarks[last] = f"… and {len(levels) - _FIRST_LEVELS} more levels of {printable(name)}"
    return np.flatnonzero(keep).tolist(), remarks
