"""scikit-learn estimators that also take Dask collections and Zarr arrays."""

import contextlib
from dataclasses import replace
from typing import Any, Self

import dask
import numpy as np
import scipy.sparse as sp

from mihs_dask import batches, engine, scoring
from mihs_dask.errors import InputError, require
from mihs_dask.fit import Fit
from mihs_dask.planning.options import Options
from mihs_dask.predict import Labels, predict
from mihs_dask.regularization.rules import GCV
from mihs_dask.sources.door import UnknownContainer, open_operand, take_columns
from mihs_dask.sources.frames import is_pandas
from mihs_dask.sources.labels import listed, match_columns
from mihs_dask.sources.operands import Operand
from mihs_dask.sources.system import open_system, rows_first

require("sklearn", "sklearn", "mihs_dask.estimators")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils import check_array, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["LinearRegression", "Ridge", "RidgeGCV"]

_CHEAP_QR = 1e9  # operations up to which `fit` keeps what `partial_fit` needs to go on


def _open(name: str, value: Any) -> Operand:
    """The door, with what scikit-learn's users expect besides: its conversions and its messages."""
    if getattr(getattr(value, "dtype", None), "kind", "") == "O" and not _is_plain(value):
        with contextlib.suppress(TypeError, ValueError):
            value = value.astype(float)
    try:
        operand = None if _is_plain(value) else open_operand(name, value)
    except UnknownContainer:
        if not hasattr(value, "__array__"):
            raise
        return _open(name, np.asanyarray(value))
    if operand is None:
        floats = [np.float64, np.float32]
        options = {"ensure_2d": name == "A", "input_name": {"A": "X", "b": "y"}.get(name, name)}
        return open_operand(name, check_array(value, "csr", dtype=floats, **options))
    dtypes = np.ravel(value.dtypes) if operand.refusal and is_pandas(value) else ()
    if len(dtypes) and not any(dtype.kind in "mM" for dtype in dtypes):
        with contextlib.suppress(TypeError, ValueError):  # numbers kept as objects or categories
            return open_operand(name, value.astype(float))
    return operand


def _is_plain(value: Any) -> bool:
    """Whether ``value`` has no masks and no labels to lose."""
    if isinstance(value, list | tuple):
        return not any(np.ma.isMaskedArray(row) or is_pandas(row) for row in value)
    return sp.issparse(value) or (isinstance(value, np.ndarray) and not np.ma.isMaskedArray(value))


class _LinearModel(MultiOutputMixin, RegressorMixin, BaseEstimator):
    _repeats = False
    _state: Any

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

    def _features(self, X: Any) -> Operand:
        """The fitted columns of new data."""
        labels = self.fit_._labels
        A = _open("A", labels.rows_first(X))
        if not (A.names and labels.feature_names) and A.shape[1:] not in ((), (labels.features,)):
            raise InputError(
                f"X has {A.width} features, but {type(self).__name__} is expecting "
                f"{labels.features} features as input."
            )
        return labels.features_of(A)

    def _system(self, X: Any, y: Any, weights: Any, fitted: bool) -> dict[str, Operand]:
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X, y, weights = rows_first(X, y, weights)
        A, b = self._features(X) if fitted else _open("A", X), _open("b", y)
        if fitted and b.width == len(self.fit_._labels.target_names or ()) > 1:
            b = take_columns(b, match_columns("y", b.names, self.fit_._labels.target_names))
        if np.isscalar(weights) and b.shape[0] is not None:
            weights = np.full(b.shape[0], weights)
        weights = None if weights is None else _open("weights", weights)
        return open_system(A, b, weights, None, lenient=True)

    def _options(self, operands: dict[str, Operand]) -> Options:
        seed = (
            0 if self.random_state is None else check_random_state(self.random_state).randint(2**31)
        )
        options = Options(
            self._lam(), intercept=self.fit_intercept, method=self.solver, tol=self.tol,
            max_iter=self.max_iter, seed=seed, memory=self.memory, scheduler=self.scheduler,
            progress=False, repeats=self._repeats,
        )  # fmt: skip
        options.check(operands["A"], operands["b"])
        return options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to ``X`` (n, d) and ``y`` (n,) or (n, k), of any kind that `solve` takes."""
        operands = self._system(X, y, sample_weight, fitted=False)
        A, options, self._state = operands["A"], self._options(operands), None
        small = A.shape[0] is not None and (A.shape[0] + A.width) * A.width**2 <= _CHEAP_QR
        if small and options.method is None and not A.is_operator:
            self._state = batches.add_batch(None, operands, options)
        return self._adopt(engine.run(operands, options))

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a batch. The result is that of one fit to all batches; the state is O(d²)."""
        fitted = hasattr(self, "fit_")
        operands = self._system(X, y, sample_weight, fitted)
        labels = Labels.of(operands["A"], operands["b"])
        if not fitted:
            self._state = None
        elif self._state is None:
            raise InputError(
                "fit kept no summary of its rows, so partial_fit cannot add to them. "
                "Use partial_fit for the first batch too."
            )
        else:
            labels = self._same_columns(_open("A", self.fit_._labels.rows_first(X)), labels)
        options = self._options(operands)
        state = batches.add_batch(self._state, operands, options)
        fit, self._state = batches.fit_of(state, labels, options), state
        return self._adopt(fit)

    def _same_columns(self, given: Operand, labels: Labels) -> Labels:
        """Refuse a batch with further columns, and keep the first names that any batch had."""
        first = self.fit_._labels
        if given.width != first.features:
            extra = [name for name in given.names or () if name not in (first.feature_names or ())]
            raise InputError(f"X has columns that earlier batches lack: {listed(extra)}.")
        return replace(
            labels,
            feature_names=first.feature_names or labels.feature_names,
            target_names=first.target_names or labels.target_names,
        )

    def _adopt(self, fit: Fit) -> Self:
        self.fit_, self.coef_, self.intercept_ = fit, fit.x.T, fit.intercept
        self.n_iter_, self.rank_, self.n_features_in_ = fit.n_iter, fit.rank, len(fit.x)
        self.__dict__.pop("feature_names_in_", None)
        if fit.feature_names not in (None, tuple(map(str, range(len(fit.x))))):
            self.feature_names_in_ = np.array(fit.feature_names, dtype=object)
        return self

    def predict(self, X: Any) -> Any:
        """A NumPy array for data in memory; a lazy collection for lazy or stored data."""
        check_is_fitted(self, "fit_")
        model, A = (self.coef_.T, self.intercept_), self._features(X)
        if dask.is_dask_collection(X):
            return predict(X, model, self.fit_._labels, None)
        values = predict(A, model, self.fit_._labels, None)
        if isinstance(values, np.ndarray) and not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(f"X has a NaN, an infinity or a masked value in row {row}.")
        return values

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the targets, in one pass over data of any kind."""
        check_is_fitted(self, "fit_")
        operands = self._system(X, y, sample_weight, fitted=True)
        scores = scoring.r_squared(operands, self.coef_.T, self.intercept_, self.scheduler)
        return float(scores.mean()) if operands["A"].shape[0] != 1 else np.nan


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
