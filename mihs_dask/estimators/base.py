"""What all the estimators share."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import dask
import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.csv.reader import with_rows_counted
from mihs_dask.data.sources.door import take_columns
from mihs_dask.data.sources.labels import match_columns
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.system import open_system, rows_first
from mihs_dask.data.sources.xarray.points import is_dataset
from mihs_dask.errors import InputError
from mihs_dask.estimators.inputs import advice_for_estimators, open_input
from mihs_dask.fitting import pipeline
from mihs_dask.fitting.arguments import Arguments, check_arguments
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.rows import TotalWeight
from mihs_dask.passes.families import GAUSSIAN, Family
from mihs_dask.results.asking import asked
from mihs_dask.results.fit import Fit
from mihs_dask.results.labels import Labels
from mihs_dask.results.linear import Coefficients
from mihs_dask.results.predict import predict
from mihs_dask.solvers.base import Method

# All are solved as by "auto". Only "liblinear" has another objective; see `LogisticRegression`.
_THEIR_SOLVERS = (
    "svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga", "lbfgs", "liblinear", "newton-cg",
    "newton-cholesky",
)  # fmt: skip


@dataclass(kw_only=True, eq=False, repr=False)
class Estimator(BaseEstimator):
    _repeats: ClassVar[bool] = False

    fit_intercept: bool = True
    solver: str | Method = "auto"
    tol: float = 1e-9
    max_iter: int | None = None
    random_state: int | np.random.RandomState | None = None
    memory: str | float | None = None
    scheduler: Any = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def _family(self) -> Family:
        return GAUSSIAN

    @property
    def _output_labels(self) -> Labels:
        """Their targets are the rows of ``coef_``."""
        return self.fit_._labels

    @advice_for_estimators()
    def _features(self, X: Any) -> Source:
        """The fitted columns of new data."""
        labels = self.fit_._labels
        A = open_input("A", labels.rows_first(X))
        if not (A.names and labels.feature_names) and A.shape[1:] not in ((), (labels.features,)):
            raise InputError(
                f"X has {A.width} features, but {type(self).__name__} is expecting "
                f"{labels.features} features as input."
            )
        return labels.features_of(A)

    def _require(self, y: Any) -> None:
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )

    @advice_for_estimators()
    def _system(
        self, X: Any, y: Any, weights: Any, fitted: bool, **others: Any
    ) -> dict[str, Source]:
        self._require(y)
        X, y, weights = rows_first(X, y, weights)
        A, b = self._features(X) if fitted else open_input("A", X), open_input("b", y)
        if len(A.numeric().shape) != 2:
            raise InputError(
                "Expected a 2-dimensional container for X; reshape it into one column."
            )
        if len(b.shape) > 2:
            raise InputError(f"y has shape {b.shape}; it needs one axis or two.")
        if fitted and b.width == len(self.fit_._labels.target_names or ()) > 1:
            b = take_columns(b, match_columns("y", b.names, self.fit_._labels.target_names))
        if np.isscalar(weights) and b.shape[0] is not None:
            weights = np.full(b.shape[0], weights)
        weights = None if weights is None else open_input("weights", weights)
        return open_system(A, b, weights, None, lenient=True, **others)

    def _arguments(self, sources: dict[str, Source], lam: Any, **others: Any) -> Arguments:
        state = self.random_state
        given = {
            "intercept": self.fit_intercept,
            "family": self._family,
            "repeats": self._repeats,
            "bounds": (0, None) if getattr(self, "positive", False) else None,
            "method": "auto" if self.solver in _THEIR_SOLVERS else self.solver,
            "tol": 1e-16 if self.tol == 0 else self.tol,
            "max_iter": self.max_iter,
            "seed": 0 if state is None else check_random_state(state).randint(2**31),
            "memory": self.memory,
            "scheduler": self.scheduler,
            "progress": False,
        }
        return check_arguments(sources, lam, **given | others)

    @advice_for_estimators()
    def _solve(self, sources: dict[str, Source], lam: Any, **others: Any) -> Fit:
        return pipeline.fit(sources, self._arguments(sources, lam, **others))

    def _total_weight(self, sources: dict[str, Source]) -> float:
        rows = sources.get("weights", sources["b"])
        if "weights" not in sources and rows.shape[0] is not None:
            return float(rows.shape[0])
        alone = {"A": rows} | {n: s for n, s in sources.items() if n == "weights"}
        with Dataset(alone, self.scheduler) as dataset:
            return float(dataset.fold(TotalWeight, label="total weight").weight)

    def _dense_coef(self) -> Array:
        coef: Any = self.coef_
        return np.asarray(coef.toarray() if sp.issparse(coef) else coef)

    def _warm_start(self, *shape: int) -> Array | None:
        """The last ``coef_``, if it suits an ``x`` of this shape."""
        if not (getattr(self, "warm_start", False) and hasattr(self, "coef_")):
            return None
        last = self._dense_coef().T
        suits = last.size == np.prod(shape) and len(last) == shape[0]
        return last.reshape(shape) if suits else None

    def _adopt(self, fit: Fit) -> Self:
        self.fit_, self.coef_ = fit, fit.x.T
        self.intercept_: Any = np.asarray(fit.intercept)[()]
        self.solver_ = self.solver if self.solver in _THEIR_SOLVERS else fit.plan.method
        self.n_iter_, self.rank_, self.n_features_in_ = fit.n_iter, fit.rank, len(fit.x)
        self.__dict__.pop("feature_names_in_", None)
        if fit.feature_names not in (None, tuple(map(str, range(len(fit.x))))):
            self.feature_names_in_ = np.array(fit.feature_names, dtype=object)
        return self

    def _linear(self, X: Any) -> Any:
        """It follows ``coef_`` and ``intercept_``, which a user may have set."""
        check_is_fitted(self, "fit_")
        labels, A = self._output_labels, with_rows_counted(self._features(X))
        x = np.reshape(self._dense_coef().T, (-1, *labels.target_shape))
        model = Coefficients(x, np.resize(self.intercept_, labels.target_shape))
        lazy = dask.is_dask_collection(X) and not is_dataset(X)
        values = predict(X if lazy else A, model, asked(labels, None, linear=True), None)
        if isinstance(values, np.ndarray) and not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(f"X has a NaN, an infinity or a masked value in row {row}.")
        return values
