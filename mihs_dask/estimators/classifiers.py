"""What the classifiers share, and ridge regression on signs."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self

import dask
import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import type_of_target

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources import frames
from mihs_dask.data.sources.shuffles import separate_runs
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError
from mihs_dask.estimators.base import Estimator
from mihs_dask.estimators.class_labels import as_labels, classes_in, mapped
from mihs_dask.estimators.inputs import one_target
from mihs_dask.linalg.protocol import Array


def _signs(classes: Array, y: Array) -> Array:
    present = y == classes[-1] if len(classes) <= 2 else y[:, None] == classes
    return np.where(present, 1.0, -1.0)


def _looked_up(classes: Array, values: Array, y: Array) -> Array:
    return values[np.searchsorted(classes, y)]


def _decided(classes: Array, scores: Array) -> Array:
    if np.isnan(scores).any():
        raise InputError("X has a NaN or a masked value, so a row has no class.")
    return classes[(scores > 0) * (len(classes) - 1) if scores.ndim == 1 else scores.argmax(axis=1)]


@dataclass(kw_only=True, eq=False, repr=False)
class Classifier(ClassifierMixin, Estimator):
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
        self, X: Any, y: Any, weights: Any, encode: Callable[[Array, Array], Array], by_weight: bool
    ) -> dict[str, Source]:
        """Sets ``classes_``. ``encode`` takes those and some labels, and gives their targets.

        Balanced classes have equal total weight if ``by_weight``.
        """
        self._require(y)
        y = one_target(as_labels(y))
        self.classes_ = classes_in(y)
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
            of_class = mapped(partial(_looked_up, self.classes_, each), y, self.classes_)
            weights = of_class if weights is None else of_class * weights
        targets = mapped(partial(encode, self.classes_), y, self.classes_)
        return self._system(X, targets, weights, fitted=False)

    def _check_classes(self) -> None:
        pass

    def decision_function(self, X: Any) -> Any:
        """With two classes, one score a row, which is positive for ``classes_[1]``."""
        return self._linear(X)

    def predict(self, X: Any) -> Any:
        """The class of each row; lazy for lazy or stored data."""
        scores = self.decision_function(X)
        example = np.zeros((1, *self._output_labels.target_shape))
        return mapped(partial(_decided, self.classes_), scores, example)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The weighted share of rows whose class is predicted."""
        if not (frames.is_dask_frame(X) and frames.is_dask_frame(y)):
            if dask.is_dask_collection(X):
                self._refuse_shuffled(X)
            return float(super().score(X, as_labels(y), sample_weight))
        hits = (self.predict(X) == y).astype(float)  # one expression, and so one run of a shuffle
        if sample_weight is None:
            return float(hits.mean().compute())
        return float(((hits * sample_weight).sum() / sample_weight.sum()).compute())

    def _refuse_shuffled(self, X: Any) -> None:
        with Dataset({"A": self._features(X)}, self.scheduler) as dataset:
            if dataset.is_shuffled:
                raise separate_runs(["X", "y"])


@dataclass(eq=False, repr=False)
class RidgeClassifier(Classifier):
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
        y, self._label_dtype = as_labels(y), None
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
            sources = self._encoded(X, y, sample_weight, _signs, by_weight=False)
        self._adopt(self._solve(sources, self.alpha))
        self.intercept_ = np.ravel(self.intercept_) if self.fit_intercept else 0.0
        return self

    def predict(self, X: Any) -> Any:
        """The class or the labels of each row; lazy for lazy or stored data."""
        if getattr(self, "_label_dtype", None) is None:
            return super().predict(X)
        return (self.decision_function(X) > 0).astype(self._label_dtype)
