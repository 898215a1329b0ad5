"""The values of a fit, which its printed forms, its plot and its file are made from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mihs_dask.data.sources.libraries import pd
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.labels import Labels
from mihs_dask.results.plan import Plan
from mihs_dask.solvers.marks import GroupMarks
from mihs_dask.solvers.solution import Status

# A number for one target, and else an array with the further axes of b. A union would make each
# caller tell the type checker which of the two it has.
PerTarget = Any


@dataclass(frozen=True)
class Iteration:
    """One entry of `Fit.history`. ``lam`` and ``residual_norm`` have a value for each target."""

    iteration: int
    passes: int
    seconds: float
    lam: PerTarget
    error_estimate: float
    residual_norm: PerTarget


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitRecord:
    x: Array
    intercept: PerTarget
    lam: PerTarget
    lam_at_limit: PerTarget
    status: Status
    error_estimate: float
    residual_norm: PerTarget
    rank: Any  # a number or None; with groups, an array
    dof: PerTarget
    n_iter: int
    passes: int
    n_rows: int
    n_dropped: int
    history: tuple[Iteration, ...]
    plan: Plan
    stderr: Array | None = None
    intercept_stderr: PerTarget = None
    r2: PerTarget = None
    covariance: Array | None = None
    r2_within: PerTarget = None
    path: Array | None = None
    _effects: Array | None = None  # of the levels of all absorbed factors; NaN where one is dropped
    _dropped: tuple[int, ...] = ()  # as `Solution.dropped`
    log_likelihood: PerTarget = None
    aic: PerTarget = None
    bic: PerTarget = None
    _observations: PerTarget = None  # the rows of positive weight
    _level_covariance: Array | None = None  # as in `Solution`, as are the next two
    _centre: Array | None = None
    _clusters: Array | None = None
    _spread: Array | None = None  # the standard error of each of `scores`, over the folds
    _test_dof: PerTarget = None  # of the t distribution, per target
    _identified: Array | None = None  # like x, with a last row for the intercept
    _labels: Labels
    _curve: Array | None = None  # (lam or score, grid point, target)
    _marks: GroupMarks | None = None

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def family(self) -> str:
        return self._labels.family.name

    @property
    def deviance(self) -> PerTarget:
        return self.residual_norm**2

    @property
    def lams(self) -> Array | None:
        return None if self._curve is None else self._curve[0, :, 0]

    @property
    def scores(self) -> Array | None:
        if self._curve is None or self._curve.shape[2] != np.size(self.lam):
            return None
        return self._curve[1].reshape(-1, *np.shape(self.lam))

    @property
    def classes(self) -> Array | None:
        return None if self._labels.classes is None else np.array(self._labels.classes)

    @cached_property
    def groups(self) -> "pd.Index | None":
        return None if self._labels.groups is None else self._labels.groups.index()

    @cached_property
    def effects(self) -> "dict[str, pd.Series | pd.DataFrame] | None":
        factors, found = self._labels.factors, {}
        if factors is None or self._effects is None:
            return None
        for name, levels, span in zip(factors.names, factors.levels, factors.spans, strict=True):
            values = self._effects[span.start : span.stop].reshape(len(span), -1)
            frame = pd.DataFrame(values, levels.index(), self._labels.target_names, copy=True)
            frame = frame.dropna(how="all")
            found[name] = frame if self._labels.target_shape else frame.iloc[:, 0].rename("effect")
        return found

    @property
    def group_rows(self) -> Array | None:
        return None if self._marks is None else self._marks.rows

    @cached_property
    def feature_names(self) -> tuple[str, ...] | None:
        encoding = self._labels.encoding
        return self._labels.feature_names if encoding is None else encoding.feature_names()
