"""Classifiers: ridge regression on signs, and logistic regression."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_expit
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets, type_of_target

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources import frames
from mihs_dask.data.sources.door import is_data_array, open_source
from mihs_dask.data.sources.shuffles import separate_runs
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, check_between
from mihs_dask.estimators.base import Estimator
from mihs_dask.estimators.inputs import one_target
from mihs_dask.fitting.arguments import Arguments
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.families import Binomial, Family


def _mapped(function: Callable[[Array], Array], values: Any, example: Array) -> Any:
    """``function`` of the rows, in the same container and on the same run of its graph."""
    meta = function(example)
    if frames.is_dask_frame(values):
        from dask.dataframe.utils import make_meta

        each = partial(_mapped, function, example=example)
        return values.map_partitions(each, meta=each(make_meta(values)))
    if frames.is_pandas(values):
        import pandas as pd

        found = function(values.to_numpy()) if len(values) else meta[:0]
        return (pd.Series if found.ndim == 1 else pd.DataFrame)(found, values.index)
    if is_data_array(values):
        found, rows = _mapped(function, values.data, example), values.dims[0]
        coords = {name: c for name, c in values.coords.items() if c.dims == (rows,)}
        return type(values)(found, coords, (rows, "class")[: found.ndim])
    if isinstance(values, da.Array):
        axes = {"k": meta.shape[1]} if meta.ndim > 1 else {}
        given = "ij"[: values.ndim]
        return da.blockwise(
            function,
            "ik"[: meta.ndim],
            values,
            given,
            new_axes=axes,
            concatenate=True,
            meta=meta[:0],
        )
    return function(values)


def _labels(y: Any) -> Any:
    """Lazy and labelled targets stay so; the others become an array."""
    if dask.is_dask_collection(y) or frames.is_pandas(y) or is_data_array(y):
        return y
    if sp.issparse(y):
        return y.toarray()
    if np.ma.is_masked(y):
        raise InputError("y has masked labels. Remove those rows.")
    if isinstance(y, str) or hasattr(y, "__fspath__") or frames.is_instance(y, "zarr", "Array"):
        source = open_source("b", y).numeric()
        values = source.data.read_alone(0, source.shape[0]).to_array()
        return values[:, 0] if source.width == 1 else values
    return np.asarray(y)


def _classes(y: Any) -> Array:
    if frames.is_dask_frame(y):
        y = y.drop_duplicates().compute()
    elif dask.is_dask_collection(y):
        y = da.unique(y.data if is_data_array(y) else y).compute()
    y = check_array(np.asarray(y), dtype=None, ensure_2d=False, input_name="y")
    check_classification_targets(y)
    return np.unique(y)


def _indicators(classes: Array, absent: float, y: Array) -> Array:
    present = y == classes[-1] if len(classes) <= 2 else y[:, None] == classes
    return np.where(present, 1.0, absent)


def _looked_up(classes: Array, values: Array, y: Array) -> Array:
    return values[np.searchsorted(classes, y)]


def _decided(classes: Array, scores: Array) -> Array:
    if np.isnan(scores).any():
        raise InputError("X has a NaN or a masked value, so a row has no class.")
    return classes[(scores > 0) * (len(classes) - 1) if scores.ndim == 1 else scores.argmax(axis=1)]


def _both_classes(function: Callable[[Array], Array], scores: Array) -> Array:
    return np.column_stack([function(-scores), function(scores)])


@dataclass(kw_only=True, eq=False, repr=False)
class _Classifier(ClassifierMixin, Estimator):
    class_weight: dict[Any, float] | str | None = None

    def _class_weights(self, y: Any, weights: Any) -> Array:
        if isinstance(self.class_weight, dict):
            unknown = self.class_weight.keys() - set(self.classes_.tolist())
            if unknown and set(self.classes_.tolist()) - self.class_weight.keys():
                raise InputError(f"class_weight names classes that y lacks: {sorted(unknown)}.")
            return np.array([self.class_weight.get(label, 1.0) for label in self.classes_.tolist()])
        if self.class_weight != "balanced":
            raise InputError(f"class_weight is {self.class_weight!r}; give a dict or 'balanced'.")
        weights = 1.0 if weights is None else weights
        totals = np.array(
            dask.compute(
                *(((y == label).astype(float) * weights).sum() for label in self.classes_)
            ),
            float,
        )
        return totals.sum() / (len(totals) * np.where(totals > 0, totals, np.inf))

    def _encoded(
        self, X: Any, y: Any, weights: Any, absent: float, by_weight: bool
    ) -> dict[str, Source]:
        """Sets ``classes_``. Balanced classes have equal total weight if ``by_weight``."""
        self._require(y)
        y = one_target(_labels(y))
        self.classes_ = _classes(y)
        self._check_classes()
        if self.class_weight is not None:
            if weights is not None and not (
                dask.is_dask_collection(weights) or frames.is_pandas(weights)
            ):
                weights = np.asarray(weights, float)
                if weights.shape not in ((), y.shape) and not dask.is_dask_collection(y):
                    raise InputError(f"sample_weight has shape {weights.shape} and y {y.shape}.")
            if frames.is_pandas(weights) and frames.is_pandas(y):
                self._system(X, y == y, weights, fitted=False)  # pandas would align them silently
                weights = weights.to_numpy()
            each = self._class_weights(y, weights if by_weight else None)
            of_class = _mapped(partial(_looked_up, self.classes_, each), y, self.classes_)
            weights = of_class if weights is None else of_class * weights
        targets = _mapped(partial(_indicators, self.classes_, absent), y, self.classes_)
        return self._system(X, targets, weights, fitted=False)

    def _check_classes(self) -> None:
        pass

    def decision_function(self, X: Any) -> Any:
        """With two classes, one score a row, which is positive for ``classes_[1]``."""
        return self._linear(X)

    def predict(self, X: Any) -> Any:
        """The class of each row; lazy for lazy or stored data."""
        scores = self.decision_function(X)
        example = np.zeros((1, *self.fit_._labels.target_shape))
        return _mapped(partial(_decided, self.classes_), scores, example)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The weighted share of rows whose class is predicted."""
        if not (frames.is_dask_frame(X) and frames.is_dask_frame(y)):
            if dask.is_dask_collection(X):
                self._refuse_shuffled(X)
            return float(super().score(X, _labels(y), sample_weight))
        hits = (self.predict(X) == y).astype(float)  # one expression, and so one run of a shuffle
        if sample_weight is None:
            return float(hits.mean().compute())
        return float(((hits * sample_weight).sum() / sample_weight.sum()).compute())

    def _refuse_shuffled(self, X: Any) -> None:
        with Dataset({"A": self._features(X)}, self.scheduler) as dataset:
            if dataset.is_shuffled:
                raise separate_runs(["X", "y"])


@dataclass(eq=False, repr=False)
class RidgeClassifier(_Classifier):
    """Ridge regression on targets of ±1, one for each class or label.

    ``class_weight`` is a dict or "balanced". The other parameters are as in `Ridge`.

    Examples
    --------
    >>> RidgeClassifier().fit([[0.0], [1.0], [4.0], [5.0]], list("aabb")).predict([[3.0]]).tolist()
    ['b']
    """

    alpha: Any = 1.0
    _: KW_ONLY
    copy_X: bool = True
    positive: bool = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """``y`` holds a class for each row, or a column of 0 and 1 for each label."""
        self._require(y)
        y, self._label_dtype = _labels(y), None
        if y.ndim == 2 and y.shape[1] != 1:
            y = np.asarray(y)
            if type_of_target(y, "y") != "multilabel-indicator":
                raise InputError("y has several columns, so it must hold only 0 and 1.")
            self.classes_, self._label_dtype = np.arange(y.shape[1]), y.dtype
            if self.class_weight is not None:
                given = 1.0 if sample_weight is None else np.asarray(sample_weight)
                sample_weight = given * compute_sample_weight(self.class_weight, y)
            sources = self._system(X, np.where(y > 0, 1.0, -1.0), sample_weight, fitted=False)
        else:
            sources = self._encoded(X, y, sample_weight, -1.0, by_weight=False)
        self._adopt(self._solve(sources, self.alpha))
        self.intercept_ = np.ravel(self.intercept_) if self.fit_intercept else 0.0
        return self

    def predict(self, X: Any) -> Any:
        """The class or the labels of each row; lazy for lazy or stored data."""
        if getattr(self, "_label_dtype", None) is None:
            return super().predict(X)
        return (self.decision_function(X) > 0).astype(self._label_dtype)


@dataclass(eq=False, repr=False)
class LogisticRegression(_Classifier):
    """Two classes: minimise ``C`` times the log loss, plus ``‖w‖²/2``.

    ``penalty=None`` or an infinite ``C`` leaves the penalty out. ``class_weight`` is a dict or
    "balanced", and ``warm_start`` begins at the last ``coef_``. As in scikit-learn,
    ``solver="liblinear"`` adds ``(intercept/intercept_scaling)²/2`` to the penalty. ``dual``,
    ``n_jobs`` and ``verbose`` have no effect. The other parameters are as in `LinearRegression`.

    Examples
    --------
    >>> model = LogisticRegression().fit([[0.0], [1.0], [4.0], [5.0]], list("aabb"))
    >>> model.predict_proba([[2.5]]).round(6)
    array([[0.5, 0.5]])
    """

    _family: ClassVar[Family] = Binomial()

    penalty: str | None = "l2"
    _: KW_ONLY
    C: float = 1.0
    l1_ratio: float | None = 0.0
    dual: bool = False
    intercept_scaling: float = 1
    warm_start: bool = False
    n_jobs: int | None = None
    verbose: int = 0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _check_classes(self) -> None:
        if len(self.classes_) < 2:
            raise InputError("y holds only one class; logistic regression needs two.")
        if len(self.classes_) > 2:
            raise InputError(
                f"Only binary classification is supported, and y has {len(self.classes_)} classes. "
                f"Wrap this in scikit-learn's OneVsRestClassifier, or use RidgeClassifier."
            )

    def _arguments(self, sources: dict[str, Source], lam: float, **others: Any) -> Arguments:
        arguments = super()._arguments(sources, lam, **others)
        if self.solver != "liblinear" or not self.fit_intercept:
            return arguments
        check_between("intercept_scaling", self.intercept_scaling, 0)
        objective = replace(arguments.objective, intercept_penalty=lam / self.intercept_scaling**2)
        return replace(arguments, objective=objective)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to ``X`` (n, d), of any kind that `solve` takes, and classes ``y`` (n,)."""
        if self.penalty not in ("l2", None, "deprecated") or self.l1_ratio:
            raise InputError("There is no L1 penalty; use penalty='l2' or None, with l1_ratio=0.")
        if np.inf != self.C:
            check_between("C", self.C, 0)
        sources = self._encoded(X, y, sample_weight, 0.0, by_weight=True)
        if "weights" in sources and sources["b"].reader and sources["weights"].reader:
            n = sources["b"].shape[0]
            b, w = (sources[name].data.read_alone(0, n).to_array() for name in ("b", "weights"))
            if len(np.unique(b[w != 0])) == 1:
                raise InputError("Only one class has any weight; logistic regression needs two.")
        lam = 0.0 if self.penalty is None else 1 / self.C
        self._adopt(self._solve(sources, lam, x0=self._warm_start(sources["A"].width)))
        self.coef_, self.intercept_ = self.coef_[None], np.ravel(self.intercept_)
        self.n_iter_ = np.ravel(self.n_iter_)  # type: ignore[assignment]
        return self

    def predict_proba(self, X: Any) -> Any:
        """A column for each of ``classes_``."""
        return _mapped(partial(_both_classes, expit), self.decision_function(X), np.zeros(1))

    def predict_log_proba(self, X: Any) -> Any:
        """The logarithm of `predict_proba`, which does not underflow."""
        return _mapped(partial(_both_classes, log_expit), self.decision_function(X), np.zeros(1))
