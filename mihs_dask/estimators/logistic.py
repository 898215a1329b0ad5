"""Logistic regression, for two classes or more."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.utils.validation import check_is_fitted

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, check_between, check_choice
from mihs_dask.estimators import liblinear
from mihs_dask.estimators.class_labels import mapped
from mihs_dask.estimators.classifiers import Classifier
from mihs_dask.estimators.inputs import advice_for_estimators
from mihs_dask.fitting import classes
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.families import Binomial, Family, Multinomial
from mihs_dask.results.fit import Fit
from mihs_dask.results.labels import Labels

_NEVER = -1e10  # the intercept of a class without weight: finite, and of probability zero


def _places(classes: Array, y: Array) -> Array:
    return np.searchsorted(classes, y).astype(float)


def _both_classes(function: Callable[[Array], Array], scores: Array) -> Array:
    return np.column_stack([function(-scores), function(scores)])


@dataclass(eq=False, repr=False)
class LogisticRegression(Classifier):
    """Minimise ``C`` times the log loss, plus ``r·‖w‖₁ + (1 − r)/2·‖w‖²``.

    ``r`` is ``l1_ratio``, or 1 with ``penalty="l1"``. ``penalty=None`` or an infinite ``C`` leaves
    the penalty out. Three classes or more get the multinomial loss. ``class_weight`` is a dict or
    "balanced", and ``warm_start`` begins at the last ``coef_``. As in scikit-learn,
    ``solver="liblinear"`` takes two classes, and penalises ``intercept/intercept_scaling`` too.
    ``dual``, ``n_jobs`` and ``verbose`` have no effect. The others are as in `LinearRegression`.

    Examples
    --------
    >>> model = LogisticRegression().fit([[0.0], [1.0], [4.0], [5.0]], list("aabb"))
    >>> model.predict_proba([[2.5]]).round(6)
    array([[0.5, 0.5]])
    """

    penalty: str | None = "l2"
    _: KW_ONLY
    C: float = 1.0
    l1_ratio: float | None = 0.0
    dual: bool = False
    intercept_scaling: float = 1
    warm_start: bool = False
    n_jobs: int | None = None
    verbose: int = 0

    @property
    def _family(self) -> Family:
        return Binomial() if len(self.classes_) == 2 else Multinomial()

    @property
    def _output_labels(self) -> Labels:
        """The fit lacks any class without weight."""
        labels = self.fit_._labels
        if not labels.family.has_classes:
            return labels
        return replace(labels, target_shape=self.classes_.shape, target_names=None)

    def _check_classes(self) -> None:
        if len(self.classes_) < 2:
            raise InputError("y holds only one class; logistic regression needs two.")
        if len(self.classes_) > 2 and self.solver == "liblinear":
            raise InputError(
                f"solver='liblinear' takes two classes, and y has {len(self.classes_)}. Leave "
                f"solver out for a multiclass fit, or use scikit-learn's OneVsRestClassifier."
            )

    def _penalty(self) -> tuple[float, float]:
        """``lam`` and ``l1_ratio``."""
        if np.inf != self.C:
            check_between("C", self.C, 0)
        if self.penalty is None:
            return 0.0, 0.0
        if self.penalty != "deprecated":  # scikit-learn's default since 1.8
            check_choice("penalty", self.penalty, ("l1", "l2", "elasticnet"))
        if self.penalty == "elasticnet" and self.l1_ratio is None:
            raise InputError("penalty='elasticnet' needs an l1_ratio; give a number from 0 to 1.")
        return 1 / self.C, 1.0 if self.penalty == "l1" else self.l1_ratio or 0.0

    @advice_for_estimators()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to ``X`` (n, d), of any kind that `solve` takes, and classes ``y`` (n,)."""
        lam, ratio = self._penalty()
        sources = self._encoded(X, y, sample_weight, _places, by_weight=True)
        if "weights" in sources and sources["b"].reader and sources["weights"].reader:
            n = sources["b"].shape[0]
            b, w = (sources[name].data.read_alone(0, n).to_array() for name in ("b", "weights"))
            if len(np.unique(b[w != 0])) == 1:
                raise InputError("Only one class has any weight; logistic regression needs two.")
        if len(self.classes_) == 2:
            self._adopt(self._fit_two(sources, lam, ratio))
            self.coef_, self.intercept_ = self.coef_[None], np.ravel(self.intercept_)
        else:
            self._fit_many(sources, lam, ratio)
        self.n_iter_ = np.ravel(self.n_iter_)  # type: ignore[assignment]
        return self

    def _fit_two(self, sources: dict[str, Source], lam: float, ratio: float) -> Fit:
        x0 = self._warm_start(sources["A"].width)
        if self.solver != "liblinear" or not self.fit_intercept:
            level = None if x0 is None else self.intercept_
            return self._solve(sources, lam, l1_ratio=ratio, x0=x0, intercept0=level)
        arguments = self._arguments(sources, lam, l1_ratio=ratio, x0=x0)
        return liblinear.fit(sources, arguments, self.intercept_scaling)

    def _fit_many(self, sources: dict[str, Source], lam: float, ratio: float) -> None:
        d, count = sources["A"].width, len(self.classes_)
        x0 = self._warm_start(d, count)
        level = None if x0 is None or (self.intercept_ == _NEVER).any() else self.intercept_
        if x0 is not None and "weights" in sources:
            places = self._places_with_weight(sources)
            x0, level = x0[:, places], None if level is None else level[places]
        fit = self._solve(sources, lam, l1_ratio=ratio, x0=x0, intercept0=level)
        self._adopt(fit)
        places = np.array(fit.classes, int)
        self.coef_, self.intercept_ = np.zeros((count, d)), np.full(count, _NEVER)
        self.coef_[places], self.intercept_[places] = fit.x.T, fit.intercept

    def _places_with_weight(self, sources: dict[str, Source]) -> Array:
        with Dataset(sources, self.scheduler) as dataset:
            return np.array(classes.find(dataset, self._arguments(sources, 0.0)), int)

    def sparsify(self) -> Self:
        """Keep ``coef_`` as a sparse matrix, which suits an L1 penalty."""
        check_is_fitted(self, "fit_")
        self.coef_ = sp.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Undo `sparsify`."""
        check_is_fitted(self, "fit_")
        self.coef_ = self._dense_coef()
        return self

    def _chances(self, X: Any, of_two: Callable[..., Array], of_many: Callable[..., Array]) -> Any:
        scores = self.decision_function(X)
        if len(self.classes_) == 2:
            return mapped(partial(_both_classes, of_two), scores, np.zeros(1))
        return mapped(partial(of_many, axis=1), scores, np.zeros((1, len(self.classes_))))

    def predict_proba(self, X: Any) -> Any:
        """A column for each of ``classes_``."""
        return self._chances(X, expit, softmax)

    def predict_log_proba(self, X: Any) -> Any:
        """The logarithm of `predict_proba`, which does not underflow."""
        return self._chances(X, log_expit, log_softmax)
