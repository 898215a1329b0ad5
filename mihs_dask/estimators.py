"""scikit-learn estimators that also take Dask collections and Zarr arrays."""

import os
from typing import Any, Self

import dask
import numpy as np
import zarr
from scipy.sparse.linalg import LinearOperator

from mihs_dask import batches, engine
from mihs_dask.api import prepare
from mihs_dask.errors import InputError, require
from mihs_dask.fit import Fit
from mihs_dask.predict import Labels
from mihs_dask.regularization.rules import GCV

require("sklearn", "sklearn", "mihs_dask.estimators")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["LinearRegression", "Ridge", "RidgeGCV"]

_CHEAP_QR = 1e9  # operations up to which `fit` keeps what `partial_fit` needs to go on
_ARRAYS: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def _out_of_core(value: Any) -> bool:
    kinds = (str, os.PathLike, zarr.Array, LinearOperator)
    return isinstance(value, kinds) or dask.is_dask_collection(value)


class _LinearModel(MultiOutputMixin, RegressorMixin, BaseEstimator):
    _repeats = False

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        solver: Any = "auto",
        tol: float = 1e-9,
        max_iter: int | None = None,
        random_state: Any = None,
        memory: Any = None,
        scheduler: Any = None,
    ) -> None:
        self.fit_intercept, self.solver, self.tol = fit_intercept, solver, tol
        self.max_iter, self.random_state = max_iter, random_state
        self.memory, self.scheduler = memory, scheduler

    def _lam(self) -> Any:
        return 0.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _prepare(self, X: Any, y: Any, sample_weight: Any, reset: bool) -> tuple[Any, Any]:
        lazy = _out_of_core(X) or _out_of_core(y)
        if not lazy:
            X, y = validate_data(
                self, X, y, reset=reset, multi_output=True, y_numeric=True, **_ARRAYS
            )
            if np.isscalar(sample_weight):
                sample_weight = np.full(len(y), sample_weight)
        seed = (
            0 if self.random_state is None else check_random_state(self.random_state).randint(2**31)
        )
        operands, options = prepare(
            X, y, self._lam(), weights=sample_weight, intercept=self.fit_intercept,
            method=self.solver, tol=self.tol, max_iter=self.max_iter, seed=seed,
            memory=self.memory, scheduler=self.scheduler, progress=False, repeats=self._repeats,
        )  # fmt: skip
        names = operands["A"].names
        if lazy and reset:
            self.n_features_in_ = operands["A"].width
            self.__dict__.pop("feature_names_in_", None)
            if names is not None:
                self.feature_names_in_ = np.array(names, dtype=object)
        elif lazy and names and names != tuple(getattr(self, "feature_names_in_", names)):
            raise InputError("X has other columns, or another order of them, than earlier batches.")
        return operands, options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to ``X`` (n, d) and ``y`` (n,) or (n, k), of any kind that `solve` takes."""
        operands, options = self._prepare(X, y, sample_weight, reset=True)
        A, self._state = operands["A"], None
        small = A.shape[0] is not None and (A.shape[0] + A.width) * A.width**2 <= _CHEAP_QR
        if small and options.method is None and not A.is_operator:
            return self._add(operands, options)
        return self._adopt(engine.run(operands, options))

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a batch. The result is that of one fit to all batches; the state is O(d²)."""
        first = not hasattr(self, "fit_")
        operands, options = self._prepare(X, y, sample_weight, reset=first)
        if first:
            self._state = None
        elif self._state is None:
            raise InputError(
                "fit kept no summary of its rows, so partial_fit cannot add to them. "
                "Use partial_fit for the first batch too."
            )
        return self._add(operands, options)

    def _add(self, operands: Any, options: Any) -> Self:
        state: Any = batches.add_batch(self._state, operands, options)
        fit = batches.fit_of(state, Labels.of(operands["A"], operands["b"]), options)
        self._state = state
        return self._adopt(fit)

    def _adopt(self, fit: Fit) -> Self:
        self.fit_, self.coef_, self.intercept_ = fit, fit.x.T, fit.intercept
        self.n_iter_, self.rank_ = fit.n_iter, fit.rank
        return self

    def predict(self, X: Any) -> Any:
        """A NumPy array for data in memory; a lazy collection for lazy or stored data."""
        check_is_fitted(self, "fit_")
        if _out_of_core(X):
            return self.fit_.predict(X)
        return validate_data(self, X, reset=False, **_ARRAYS) @ self.coef_.T + self.intercept_


class LinearRegression(_LinearModel):
    """Ordinary least squares; of several solutions, the shortest.

    Parameters
    ----------
    fit_intercept : bool
    solver : str or method object
        `solve`'s ``method``.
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


class Ridge(_LinearModel):
    """Minimise ``‖y − Xw‖² + alpha·‖w‖²``. The other parameters are `LinearRegression`'s.

    Examples
    --------
    >>> Ridge(alpha=2.0).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0]).coef_.round(8)
    array([1.])
    """

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        solver: Any = "auto",
        tol: float = 1e-9,
        max_iter: int | None = None,
        random_state: Any = None,
        memory: Any = None,
        scheduler: Any = None,
    ) -> None:
        super().__init__(
            fit_intercept=fit_intercept, solver=solver, tol=tol, max_iter=max_iter,
            random_state=random_state, memory=memory, scheduler=scheduler,
        )  # fmt: skip
        self.alpha = alpha

    def _lam(self) -> Any:
        return self.alpha


class RidgeGCV(_LinearModel):
    """Ridge regression whose penalty ``alpha_`` is chosen by generalised cross-validation.

    ``alpha_per_target`` chooses one for each target. Sample weights that are all whole numbers
    count as repeated rows. The other parameters are `LinearRegression`'s.

    Examples
    --------
    >>> model = RidgeGCV().fit([[0.0], [1.0], [2.0], [3.0]], [1.1, 2.9, 5.2, 6.8])
    >>> 0 < model.alpha_ < 1
    True
    """

    _repeats = True

    def __init__(
        self,
        *,
        alpha_per_target: bool = False,
        fit_intercept: bool = True,
        solver: Any = "auto",
        tol: float = 1e-9,
        max_iter: int | None = None,
        random_state: Any = None,
        memory: Any = None,
        scheduler: Any = None,
    ) -> None:
        super().__init__(
            fit_intercept=fit_intercept, solver=solver, tol=tol, max_iter=max_iter,
            random_state=random_state, memory=memory, scheduler=scheduler,
        )  # fmt: skip
        self.alpha_per_target = alpha_per_target

    def _lam(self) -> Any:
        return GCV(per_target=self.alpha_per_target)

    def _adopt(self, fit: Fit) -> Self:
        self.alpha_ = fit.lam if self.alpha_per_target else float(np.ravel(fit.lam)[0])
        return super()._adopt(fit)
