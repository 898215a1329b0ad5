"""Least squares and ridge regression."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from mihs_dask.api.summaries import Summary
from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.labels import listed
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError
from mihs_dask.estimators.base import Estimator
from mihs_dask.estimators.inputs import advice_for_estimators, open_input
from mihs_dask.fitting import pipeline
from mihs_dask.fitting.summaries import making, matching, solving
from mihs_dask.passes.accumulators.residuals import Residuals
from mihs_dask.results.fit import Fit
from mihs_dask.solvers.regularization.rules import GCV

_FEW_TARGETS = 64  # the triangle has a column for each, which counts from so many
_CHEAP_QR = 1e9  # operations up to which `fit` keeps what `partial_fit` needs to go on


class Regressor(MultiOutputMixin, RegressorMixin, Estimator):
    def predict(self, X: Any) -> Any:
        """A NumPy array for data in memory; a lazy collection for lazy or stored data."""
        return self._linear(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the targets, in one pass over data of any kind."""
        check_is_fitted(self, "fit_")
        sources = self._system(X, y, sample_weight, fitted=True)
        x = self.coef_.T.reshape(self.n_features_in_, -1)
        if sources["b"].width != x.shape[1]:
            raise InputError(f"y has {sources['b'].width} target(s), and the fit has {x.shape[1]}.")
        with Dataset(sources, self.scheduler) as dataset:
            scores = dataset.fold(partial(Residuals, x, self.intercept_), label="score").r_squared()
        return float(scores.mean()) if sources["A"].shape[0] != 1 else np.nan


@dataclass(kw_only=True, eq=False, repr=False)
class _SolvingRegressor(Regressor):
    copy_X: bool = True

    def _lam(self) -> ArrayLike | GCV:
        return 0.0

    @advice_for_estimators()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to ``X`` (n, d) and ``y`` (n,) or (n, k), of any kind that `solve` takes."""
        sources = self._system(X, y, sample_weight, fitted=False)
        A, arguments = sources["A"], self._arguments(sources, self._lam())
        width = A.width + max(0, sources["b"].width - _FEW_TARGETS)
        cheap = A.shape[0] is not None and (A.shape[0] + width) * width**2 <= _CHEAP_QR
        keeps_summary = cheap and arguments.settings.method is None and A.profile.has_rows
        self._summary: Summary | None = None
        with Dataset(sources, self.scheduler, reused=keeps_summary) as dataset:
            fit, solution = pipeline.fit_dataset(dataset, arguments)
            if solution.triangle is not None:
                self._summary = Summary(*making.of_first_pass(solution.triangle, fit._labels))
            elif keeps_summary:
                self._summary = Summary(*making.of_dataset(dataset, arguments))
        return self._adopt(fit)

    @advice_for_estimators()
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a batch. The result is that of one fit to all batches; the state is O(d²)."""
        fitted = hasattr(self, "fit_")
        sources = self._system(X, y, sample_weight, fitted)
        earlier = None
        if fitted:
            earlier = self._summary
            if earlier is None:
                raise InputError(
                    "fit kept no summary of its rows, so partial_fit cannot add to them. "
                    "Use partial_fit for the first batch too."
                )
            if self.fit_._labels.has_intercept != self.fit_intercept:
                raise InputError(
                    "These rows differ from the earlier ones in having an intercept, so they "
                    "cannot be added."
                )
            self._refuse_further_columns(open_input("A", self.fit_._labels.rows_first(X)))
        arguments = self._arguments(sources, self._lam())
        with Dataset(sources, self.scheduler) as dataset:
            batch = Summary(*making.of_dataset(dataset, arguments))
        summary = batch if earlier is None else earlier + matching.shaped_like(earlier, batch)
        self._adopt(solving.solve(summary._parts, summary._labels, arguments))
        self._summary = summary
        return self

    def _refuse_further_columns(self, given: Source) -> None:
        first = self.fit_._labels
        if given.width != first.features:
            extra = [name for name in given.names or () if name not in (first.feature_names or ())]
            raise InputError(f"X has columns that earlier batches lack: {listed(extra)}.")


@dataclass(kw_only=True, eq=False, repr=False)
class LinearRegression(_SolvingRegressor):
    """Ordinary least squares; of several solutions, the shortest.

    Parameters
    ----------
    fit_intercept : bool
    solver : str or method object
        `solve`'s ``method``. The names of scikit-learn's solvers mean "auto".
    positive : bool
        Keep the coefficients at or above zero.
    copy_X, n_jobs
        They have no effect: ``X`` is never changed, and the scheduler sets the threads.
    tol, max_iter, memory, scheduler
        As in `solve`.
    random_state : int, RandomState or None
        Seeds the sketch; None is a fixed seed.

    Attributes
    ----------
    coef_, intercept_, n_iter_, rank_, n_features_in_, feature_names_in_
        As in scikit-learn.
    fit_ : Fit

    Examples
    --------
    >>> LinearRegression().fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0]).coef_.round(8)
    array([2.])
    """

    positive: bool = False
    n_jobs: int | None = None


@dataclass(eq=False, repr=False)
class Ridge(_SolvingRegressor):
    """Minimise ``‖y − Xw‖² + alpha·‖w‖²``. Other parameters are as in `LinearRegression`.

    Examples
    --------
    >>> Ridge(alpha=2.0).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0]).coef_.round(8)
    array([1.])
    """

    alpha: ArrayLike = 1.0
    positive: bool = field(default=False, kw_only=True)

    def _lam(self) -> ArrayLike | GCV:
        return self.alpha


@dataclass(kw_only=True, eq=False, repr=False)
class RidgeGCV(_SolvingRegressor):
    """Ridge regression whose penalty ``alpha_`` is chosen by generalised cross-validation.

    ``alpha_per_target`` chooses one for each target. Sample weights that are all whole numbers
    count as repeated rows. The other parameters are `LinearRegression`'s.

    Examples
    --------
    >>> model = RidgeGCV().fit([[0.0], [1.0], [2.0], [3.0]], [1.1, 2.9, 5.2, 6.8])
    >>> 0 < model.alpha_ < 1
    True
    """

    _repeats: ClassVar[bool] = True
    alpha_per_target: bool = False

    def _lam(self) -> ArrayLike | GCV:
        return GCV(per_target=self.alpha_per_target)

    def _adopt(self, fit: Fit) -> Self:
        self.alpha_ = fit.lam if self.alpha_per_target else float(np.ravel(fit.lam)[0])
        return super()._adopt(fit)
