"""Ridge regression with its penalty chosen as scikit-learn's ``RidgeCV`` chooses it."""

import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV
from sklearn.utils import check_scalar

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.door import open_source
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError
from mihs_dask.estimators.inputs import advice_for_estimators
from mihs_dask.estimators.regressors import Regressor, Ridge
from mihs_dask.estimators.splits import as_folds, count_of_rows, splits_of
from mihs_dask.fitting import pipeline
from mihs_dask.linalg.protocol import Array, ratio
from mihs_dask.passes.accumulators.columns import joined
from mihs_dask.results.fit import Fit
from mihs_dask.solvers.regularization.rules import CV, LOO


class _Predicted(RegressorMixin, BaseEstimator):
    """For a scorer, which is handed the predictions in place of ``X``."""

    def predict(self, predictions: Array) -> Array:
        return predictions


def _by_target(parts: Sequence[tuple[Array, ArrayLike]], axis: int) -> Array:
    """``parts`` pairs the targets of each batch with its values."""
    return np.concatenate([values for _, values in sorted(parts, key=lambda p: p[0][0])], axis)


@dataclass(eq=False, repr=False)
class RidgeCV(Regressor):
    """Ridge regression with the best of ``alphas``, by leave-one-out or by the splits of ``cv``.

    The parameters and the attributes ``alpha_``, ``best_score_`` and ``cv_results_`` are
    scikit-learn's; ``gcv_mode`` has no effect. The others are as in `LinearRegression`.

    Examples
    --------
    >>> RidgeCV([0.01, 100]).fit([[0.0], [1.0], [2.0], [3.0]], [1.1, 2.9, 5.2, 6.8]).alpha_
    0.01
    """

    alphas: Any = (0.1, 1.0, 10.0)
    _: KW_ONLY
    scoring: Any = None
    cv: Any = None
    gcv_mode: str | None = None
    store_cv_results: bool = False
    alpha_per_target: bool = False

    def _alphas(self) -> Array:
        given: Any = [self.alphas] if np.ndim(self.alphas) == 0 else self.alphas
        for i, alpha in enumerate(given):
            name, zero = f"alphas[{i}]" if len(given) > 1 else "alphas", self.cv is not None
            check_scalar(
                alpha,
                name,
                numbers.Real,
                min_val=0.0,
                include_boundaries="left" if zero else "neither",
            )
        return np.array(given, dtype=float)

    @advice_for_estimators()
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit to ``X`` (n, d) and ``y`` (n,) or (n, k). ``groups`` is for the splitter."""
        alphas, sources = self._alphas(), self._system(X, y, sample_weight, fitted=False)
        self.__dict__.pop("cv_results_", None)
        if self.cv is None:
            fit = self._left_out(sources, alphas)
        else:
            for name in ("store_cv_results", "alpha_per_target"):
                if getattr(self, name):
                    raise InputError(
                        f"cv!=None and {name}=True are incompatible; see mihs_dask.CV."
                    )
            fit = self._by_splits(sources, alphas, X, y, sample_weight, groups)
        self._adopt(fit)
        several = self.alpha_per_target and sources["b"].width > 1
        self.alpha_ = fit.lam if several else float(np.ravel(fit.lam)[0])
        self.coef_ = self.coef_.ravel() if sources["b"].width == 1 else self.coef_
        self.intercept_ = self.intercept_ if self.fit_intercept else 0.0
        return self

    def predict(self, X: Any) -> Any:
        """A NumPy array for data in memory; a lazy collection for lazy or stored data."""
        values = self._linear(X)
        return (
            values[:, 0] if isinstance(values, np.ndarray) and values.shape[1:] == (1,) else values
        )

    def _refit(self, sources: dict[str, Source], fit: Fit, alpha: Array) -> Fit:
        return fit if np.all(fit.lam == alpha) else self._solve(sources, alpha)

    def _left_out(self, sources: dict[str, Source], alphas: Array) -> Fit:
        b, by_row = sources["b"], self.scoring is not None or self.store_cv_results
        several = self.alpha_per_target and b.width > 1
        held_out: list[Any] | None = [] if by_row else None
        arguments = self._arguments(sources, LOO(alphas, per_target=several), held_out=held_out)
        with Dataset(sources, self.scheduler) as dataset:
            fit = pipeline.fit_dataset(dataset, arguments)[0]
            sides = dataset.gather() if by_row else {}
            weight = sides["weights"].sum() if "weights" in sides else self._total_weight(sources)
        scores = -np.reshape(fit.scores, (len(alphas), -1)) * weight / fit.n_rows  # type: ignore[arg-type]
        scores = scores if several else scores.mean(axis=1)
        if held_out is not None:
            residuals = _by_target([(part, joined(rows)) for part, rows in held_out], 1)
            weights = sides.get("weights", np.ones((1, 1)))[:, :, None]
            if self.scoring is None:
                results = (np.sqrt(weights) * residuals) ** 2
            else:
                results = sides["b"][:, :, None] - residuals
                scores = self._scored(results, sides, several, len(b.shape) == 1)
            if self.store_cv_results:
                self.cv_results_ = results[:, 0] if len(b.shape) == 1 else results
        self.best_score_ = scores.max(axis=0) if several else float(scores.max())
        return self._refit(sources, fit, alphas[scores.argmax(axis=0)])

    def _scored(
        self, predicted: Array, sides: dict[str, Array], several: bool, flat: bool
    ) -> Array:
        scorer = check_scoring(self, self.scoring)
        y, given = sides["b"], {}
        if "weights" in sides:
            counts = sides["weights"][:, 0] > 0
            y, predicted = y[counts], predicted[counts]
            given = {"sample_weight": sides["weights"][counts, 0]}
        parts = range(y.shape[1]) if several else [0 if flat else slice(None)]
        scores = [
            [scorer(_Predicted(), values[:, j], y[:, j], **given) for j in parts]
            for values in np.moveaxis(predicted, 2, 0)
        ]
        return np.array(scores) if several else np.array(scores)[:, 0]

    def _by_splits(
        self, sources: dict[str, Source], alphas: Array, X: Any, y: Any, weights: Any, groups: Any
    ) -> Fit:
        n = count_of_rows(sources)
        if n is None:
            raise InputError(
                "cv splits rows by their places, so their number must be known. Leave cv out, or "
                "use mihs_dask.solve(X, y, mihs_dask.CV())."
            )
        splits = splits_of(self.cv, n, y, groups)
        # R² needs each fold's mean, which only a fit with an intercept finds.
        by_r2 = self.scoring in (None, "r2") and self.fit_intercept
        folds = as_folds(splits, n) if by_r2 or self.scoring == "neg_mean_squared_error" else None
        if folds is not None and sources["A"].profile.has_rows:
            with_folds = sources | {"folds": open_source("folds", folds)}
            held_out: list[Any] = []
            fit = self._solve(with_folds, CV(lams=alphas, per_target=False), held_out=held_out)
            if held_out:
                scores = self._mean_scores(held_out)
                self.best_score_ = float(scores.max())
                return self._refit(sources, fit, alphas[scores.argmax()])
        names = (
            "fit_intercept",
            "solver",
            "tol",
            "max_iter",
            "random_state",
            "memory",
            "scheduler",
        )
        ridge = Ridge(**{name: getattr(self, name) for name in names})
        search = GridSearchCV(
            ridge, {"alpha": alphas}, scoring=self.scoring, cv=splits, refit=False
        )
        search.fit(X, y, **({} if weights is None else {"sample_weight": weights}))
        self.best_score_ = float(search.best_score_)
        return self._solve(sources, search.best_params_["alpha"])

    def _mean_scores(self, held_out: list[Any]) -> Array:
        """Over folds and targets, from the errors with the axes (fold, lam, target)."""
        errors = _by_target([(part, found) for part, found, _ in held_out], 2)
        if self.scoring == "neg_mean_squared_error":
            weights = np.array([weight for _, weight in held_out[0][2]])
            return np.asarray(-(errors / weights[:, None, None]).mean(axis=(0, 2)))
        by_batch = [(part, [spread for spread, _ in totals]) for part, _, totals in held_out]
        spreads = _by_target(by_batch, 1)[:, None]
        return np.where(spreads > 0, 1 - ratio(errors, spreads), errors == 0).mean(axis=(0, 2))
