"""scikit-learn estimators that also take Dask collections and Zarr arrays."""

import contextlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import dask
import numpy as np
import scipy.sparse as sp

from mihs_dask import engine
from mihs_dask.errors import InputError, require
from mihs_dask.estimators import batches
from mihs_dask.inference.score import Residuals
from mihs_dask.planning.options import Options
from mihs_dask.regularization.rules import GCV
from mihs_dask.results.fit import Fit
from mihs_dask.results.labels import Labels
from mihs_dask.results.predict import predict
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.sources.door import UnknownContainer, open_source, take_columns
from mihs_dask.sources.frames import is_pandas
from mihs_dask.sources.labels import listed, match_columns
from mihs_dask.sources.source import Source
from mihs_dask.sources.system import open_system, rows_first

require("sklearn", "sklearn", "mihs_dask.estimators")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils import check_array, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["LinearRegression", "Ridge", "RidgeGCV"]

_CHEAP_QR = 1e9  # operations up to which `fit` keeps what `partial_fit` needs to go on


def _open_input(name: str, value: Any) -> Source:
    """`open_source`, with the conversions and messages that scikit-learn's users expect."""
    if _is_plain(value):
        options = {"ensure_2d": name == "A", "input_name": {"A": "X", "b": "y"}.get(name, name)}
        value = check_array(value, "csr", dtype=[np.float64, np.float32], **options)
    dtypes = np.ravel(value.dtypes) if is_pandas(value) else [getattr(value, "dtype", None)]
    kinds = {getattr(dtype, "kind", "") for dtype in dtypes}
    if "O" in kinds and not kinds & set("mM") and not dask.is_dask_collection(value):
        with contextlib.suppress(TypeError, ValueError):  # numbers kept as objects or categories
            value = value.astype(float)
    try:
        return open_source(name, value)
    except UnknownContainer:
        if not hasattr(value, "__array__"):
            raise
        return _open_input(name, np.asanyarray(value))


def _is_plain(value: Any) -> bool:
    """Whether ``value`` has no masks and no labels to lose."""
    if isinstance(value, list | tuple):
        return not any(np.ma.isMaskedArray(row) or is_pandas(row) for row in value)
    is_array = isinstance(value, np.ndarray | sp.sparray | sp.spmatrix)
    return is_array and not np.ma.isMaskedArray(value)


@dataclass(kw_only=True, eq=False, repr=False)
class _LinearModel(MultiOutputMixin, RegressorMixin, BaseEstimator):
    _repeats: ClassVar[bool] = False
    fit_intercept: bool = True
    solver: Any = "auto"
    tol: float = 1e-9
    max_iter: int | None = None
    random_state: Any = None
    memory: Any = None
    scheduler: Any = None

    def _lam(self) -> Any:
        return 0.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _features(self, X: Any) -> Source:
        """The fitted columns of new data."""
        labels = self.fit_._labels
        A = _open_input("A", labels.rows_first(X))
        if not (A.names and labels.feature_names) and A.shape[1:] not in ((), (labels.features,)):
            raise InputError(
                f"X has {A.width} features, but {type(self).__name__} is expecting "
                f"{labels.features} features as input."
            )
        return labels.features_of(A)

    def _system(self, X: Any, y: Any, weights: Any, fitted: bool) -> dict[str, Source]:
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X, y, weights = rows_first(X, y, weights)
        A, b = self._features(X) if fitted else _open_input("A", X), _open_input("b", y)
        if len(A.numeric().shape) != 2:
            raise InputError(
                "Expected a 2-dimensional container for X; reshape it into one column."
            )
        if fitted and b.width == len(self.fit_._labels.target_names or ()) > 1:
            b = take_columns(b, match_columns("y", b.names, self.fit_._labels.target_names))
        if np.isscalar(weights) and b.shape[0] is not None:
            weights = np.full(b.shape[0], weights)
        weights = None if weights is None else _open_input("weights", weights)
        return open_system(A, b, weights, None, lenient=True)

    def _options(self, sources: dict[str, Source]) -> Options:
        state = self.random_state
        seed = 0 if state is None else check_random_state(state).randint(2**31)
        options = Options(
            self._lam(), intercept=self.fit_intercept, method=self.solver, tol=self.tol,
            max_iter=self.max_iter, seed=seed, memory=self.memory, scheduler=self.scheduler,
            progress=False, repeats=self._repeats,
        )  # fmt: skip
        options.check(sources)
        return options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to ``X`` (n, d) and ``y`` (n,) or (n, k), of any kind that `solve` takes."""
        sources = self._system(X, y, sample_weight, fitted=False)
        A, options = sources["A"], self._options(sources)
        self._state: Any = None
        small = A.shape[0] is not None and (A.shape[0] + A.width) * A.width**2 <= _CHEAP_QR
        keeps_state = small and options.method is None and A.profile.has_rows
        with Dataset(sources, self.scheduler, reused=keeps_state) as dataset:
            if keeps_state:
                self._state = batches.add_batch(None, dataset, options)
            return self._adopt(engine.solve(dataset, options))

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a batch. The result is that of one fit to all batches; the state is O(d²)."""
        fitted = hasattr(self, "fit_")
        sources = self._system(X, y, sample_weight, fitted)
        labels = Labels.of(sources["A"], sources["b"], self.fit_intercept)
        if not fitted:
            self._state = None
        elif self._state is None:
            raise InputError(
                "fit kept no summary of its rows, so partial_fit cannot add to them. "
                "Use partial_fit for the first batch too."
            )
        else:
            labels = self._same_columns(_open_input("A", self.fit_._labels.rows_first(X)), labels)
        options = self._options(sources)
        with Dataset(sources, self.scheduler) as dataset:
            state = batches.add_batch(self._state, dataset, options)
        fit, self._state = batches.fit_of(state, labels, options), state
        return self._adopt(fit)

    def _same_columns(self, given: Source, labels: Labels) -> Labels:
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
        model, A = (self.coef_.T, self.intercept_, None), self._features(X)
        values = predict(X if dask.is_dask_collection(X) else A, model, self.fit_._labels, None)
        if isinstance(values, np.ndarray) and not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(f"X has a NaN, an infinity or a masked value in row {row}.")
        return values

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the targets, in one pass over data of any kind."""
        check_is_fitted(self, "fit_")
        sources = self._system(X, y, sample_weight, fitted=True)
        x = self.coef_.T.reshape(self.n_features_in_, -1)
        if sources["b"].width != x.shape[1]:
            raise InputError(f"y has {sources['b'].width} target(s), and the fit has {x.shape[1]}.")
        with Dataset(sources, self.scheduler) as dataset:
            scores = dataset.fold(partial(Residuals, x, self.intercept_)).r_squared()
        return float(scores.mean()) if sources["A"].shape[0] != 1 else np.nan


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


@dataclass(eq=False, repr=False)
class Ridge(_LinearModel):
    """Minimise ``‖y − Xw‖² + alpha·‖w‖²``. The other parameters are `LinearRegression`'s.

    Examples
    --------
    >>> Ridge(alpha=2.0).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0]).coef_.round(8)
    array([1.])
    """

    alpha: Any = 1.0

    def _lam(self) -> Any:
        return self.alpha


@dataclass(kw_only=True, eq=False, repr=False)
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

    _repeats: ClassVar[bool] = True
    alpha_per_target: bool = False

    def _lam(self) -> Any:
        return GCV(per_target=self.alpha_per_target)

    def _adopt(self, fit: Fit) -> Self:
        self.alpha_ = fit.lam if self.alpha_per_target else float(np.ravel(fit.lam)[0])
        return super()._adopt(fit)
