"""Least squares with an L1 penalty: the lasso and the elastic net."""

from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.door import take_columns
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import check_between, check_choice
from mihs_dask.estimators.regressors import Regressor
from mihs_dask.linalg.protocol import Array, Point, Request, dot, norms
from mihs_dask.passes.accumulators.first_pass import FirstPass, Spec
from mihs_dask.results.fit import Fit


@dataclass(kw_only=True, eq=False, repr=False)
class L1Regressor(Regressor):
    precompute: Any = False
    copy_X: bool = True
    positive: bool = False
    selection: str = "cyclic"

    def _flat_system(self, X: Any, y: Any, weights: Any) -> tuple[dict[str, Source], bool]:
        """A ``y`` of one column loses its second axis. The flag tells whether it had one."""
        check_choice("selection", self.selection, ("cyclic", "random"))
        sources = self._system(X, y, weights, fitted=False)
        is_column = sources["b"].shape[1:] == (1,)
        return sources | {"b": take_columns(sources["b"], 0 if is_column else None)}, is_column

    def _point(self, sources: dict[str, Source], x: Array | None) -> tuple[Point, float]:
        """``Aᵀr`` and ``‖r‖²`` at ``x`` or zero, with the best intercept; and the total weight."""
        spec = Spec(sources["A"].width, sources["b"].width, np.dtype(float), self.fit_intercept)
        with Dataset(sources, self.scheduler) as dataset:
            found = dataset.fold(partial(FirstPass, spec, Request("cross"), x), label="gradient")
        summary, counts = found.finish()
        return summary.start, counts.weight

    def _steepest(self, gradient: Array) -> Array:
        """How fast the error falls along each coefficient, in the directions that it may take."""
        return np.maximum(gradient, 0.0) if self.positive else np.abs(gradient)

    def _dual_gap(self, sources: dict[str, Source], fit: Fit, l1_ratio: float) -> Any:
        """NaN unless the data is in memory, since it takes a pass of its own."""
        in_memory = all(source.reader and not source.reader.is_store for source in sources.values())
        if not (in_memory and sources["A"].profile.has_rows and np.isrealobj(fit.x)):
            return np.full(np.shape(fit.lam), np.nan)[()]
        lam, x = float(np.max(fit.lam)), fit.x.reshape(len(fit.x), -1)
        point, weight = self._point(sources, x)
        gap = self._gap_at(point, lam * l1_ratio, lam * (1 - l1_ratio))
        return np.reshape(np.maximum(gap, 0.0) / weight, np.shape(fit.lam))[()]

    def _gap_at(self, point: Point, l1: float, ridge: float) -> Array:
        """Of ``‖r‖²/2 + l1·‖x‖₁ + ridge/2·‖x‖²``. Without a penalty, the squared gradient."""
        x, gradient = point.x, point.gradient
        if l1:
            squares, slope = point.rss + ridge * dot(x, x), gradient - ridge * x
            # The dual point is the residual, shrunk until no slope exceeds the L1 penalty.
            shrink = l1 / np.maximum(l1, self._steepest(slope).max(axis=0))
            slack = l1 * np.abs(x).sum(axis=0) - shrink * dot(x, slope)
            return np.asarray(squares * (1 - shrink) ** 2 / 2 + slack)
        steepness = norms(self._steepest(gradient)) ** 2
        if not ridge:
            return steepness
        return np.asarray((steepness / ridge + ridge * dot(x, x)) / 2 - dot(x, gradient))

    def _adopt_with_gap(self, sources: dict[str, Source], fit: Fit, l1_ratio: float) -> None:
        self._adopt(fit)
        self.intercept_ = self.intercept_ if self.fit_intercept else 0.0
        self.dual_gap_ = self._dual_gap(sources, fit, l1_ratio)


@dataclass(eq=False, repr=False)
class ElasticNet(L1Regressor):
    """Minimise half the mean squared error plus ``alpha·(r·‖w‖₁ + (1 − r)/2·‖w‖²)``.

    ``r`` is ``l1_ratio``. ``warm_start`` begins at the last ``coef_``; ``precompute`` and
    ``selection`` have no effect. The other parameters are as in `LinearRegression`. The attribute
    ``dual_gap_`` is NaN for lazy or stored data.

    Examples
    --------
    >>> ElasticNet(alpha=0.5).fit([[-1.0], [1.0]], [-2.0, 2.0]).coef_.round(8)
    array([1.4])
    """

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit to ``X`` (n, d) and ``y`` (n,) or (n, k). The input is always checked."""
        if self.alpha != 0:
            check_between("alpha", self.alpha, 0)
        sources, is_column = self._flat_system(X, y, sample_weight)
        lam = self.alpha and self.alpha * self._total_weight(sources)
        x0 = self._warm_start(sources["A"].width, *sources["b"].target_shape)
        fit = self._solve(sources, lam, l1_ratio=self.l1_ratio, x0=x0)
        self._adopt_with_gap(sources, fit, self.l1_ratio)
        if is_column and self.fit_intercept:
            self.intercept_ = np.ravel(self.intercept_)
        return self

    @property
    def sparse_coef_(self) -> sp.csr_matrix:
        """``coef_``, with a row for each target."""
        return sp.csr_matrix(self.coef_)


@dataclass(eq=False, repr=False)
class Lasso(ElasticNet):
    """Minimise half the mean squared error plus ``alpha·‖w‖₁``; an `ElasticNet` of ratio 1.

    Examples
    --------
    >>> Lasso(alpha=0.5).fit([[-1.0, 0.1], [1.0, -0.1]], [-2.0, 2.0]).coef_.round(8)
    array([1.5, 0. ])
    """

    l1_ratio: float = field(default=1.0, init=False)
