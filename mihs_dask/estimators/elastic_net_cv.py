"""The lasso and the elastic net, with the penalty chosen as scikit-learn's ``LassoCV`` does."""

import numbers
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags, check_scalar

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.door import open_source
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, check_between, check_count, quoted
from mihs_dask.estimators.elastic_net import L1Regressor
from mihs_dask.estimators.inputs import advice_for_estimators, one_target
from mihs_dask.estimators.splits import (
    Split,
    as_folds,
    consecutive_folds,
    count_of_rows,
    splits_of,
)
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.folds import MOST_FOLDS
from mihs_dask.results.fit import Fit
from mihs_dask.solvers.regularization.grids import PATH_POINTS
from mihs_dask.solvers.regularization.rules import CV

_USUAL_EPS, _USUAL_FOLDS = 1e-3, 5  # `CV` has this range without being told
# Only with an L1 part does `CV` scale lam to each fold's weight. One so small changes no digit.
_LEAST_RATIO = 1e-100
_LEAST_ALPHA = 1e-15  # for a target that no column explains


@dataclass(frozen=True)
class _Path:
    alphas: Array
    errors: Array  # (alpha, split)
    weight: float  # of all rows
    fit: Fit | None = None  # to all rows, at the least pooled error


@dataclass(frozen=True)
class _Folds:
    count: int
    ids: Array | None = None  # None deals the rows evenly


@dataclass(kw_only=True, eq=False, repr=False)
class _PathRegressor(L1Regressor):
    eps: float = _USUAL_EPS
    alphas: Any = PATH_POINTS
    n_alphas: int | None = None
    precompute: Any = "auto"
    cv: Any = None
    verbose: int = 0
    n_jobs: int | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags

    def _ratios(self) -> list[float]:
        return [1.0]

    def _wanted_alphas(self) -> Array | int:
        """Falling values, or how many there shall be."""
        if self.alphas is None or isinstance(self.alphas, numbers.Integral):
            check_count("alphas", self.alphas)
            check_count("n_alphas", self.n_alphas)
            check_between("eps", self.eps, 0)
            if 0 in self._ratios():
                raise InputError(
                    "With l1_ratio=0 no alpha makes all coefficients zero, so a grid has no "
                    "start. Give a list of alphas."
                )
            return int(self.n_alphas or self.alphas or PATH_POINTS)
        if np.ndim(self.alphas) != 1 or not len(self.alphas):
            raise InputError(f"alphas is {quoted(self.alphas)}; give their number, or a list.")
        for i, alpha in enumerate(self.alphas):
            check_scalar(alpha, f"alphas[{i}]", numbers.Real, min_val=0.0)
        return np.sort(np.array(self.alphas, float))[::-1]

    def _splits(self, sources: dict[str, Source], y: Any, groups: Any) -> _Folds | list[Split]:
        """Folds where possible, since one pass serves them all."""
        n, cv = count_of_rows(sources), _USUAL_FOLDS if self.cv is None else self.cv
        if isinstance(cv, numbers.Integral):
            check_count("cv", cv, least=2)
            if groups is not None:
                raise InputError("groups needs a splitter for them, such as cv=GroupKFold().")
            if n is None or int(cv) <= MOST_FOLDS:
                return _Folds(int(cv), None if n is None else consecutive_folds(int(cv), n))
        if n is None:
            raise InputError(
                "This cv splits rows by their places, so their number must be known. Give the "
                "number of folds instead."
            )
        splits = splits_of(cv, n, y, groups)
        ids = as_folds(splits, n)
        return splits if ids is None else _Folds(len(splits), ids)

    def _held_out(
        self, sources: dict[str, Source], folds: _Folds, ratio: float, lams: Array | None
    ) -> tuple[Fit, Array, float]:
        """The fit to all rows, the mean errors of the folds that have weight, and the total."""
        if folds.ids is not None:
            sources = sources | {"folds": open_source("folds", folds.ids)}
        found: list[tuple[Array, float]] = []
        rule = CV(folds.count, lams)
        fit = self._solve(sources, rule, l1_ratio=max(ratio, _LEAST_RATIO), held_out=found)
        errors = [np.ravel(squares) / weight for squares, weight in found if weight]
        return fit, np.transpose(errors), sum(weight for _, weight in found)

    def _errors_of_split(
        self, sources: dict[str, Source], weights: Array, split: Split, ratio: float, alphas: Array
    ) -> Array:
        """As the second of two folds. The rows in neither part have no weight."""
        rows = np.arange(len(weights))
        train, test = (np.bincount(rows[part], minlength=len(rows)) for part in split)
        if (train * test).any():
            raise InputError("A split of cv tests on rows that it trains on. Keep the two apart.")
        weights = weights * (train + test)
        sources = sources | {"weights": open_source("weights", weights)}
        folds = _Folds(2, 1.0 * (test > 0))
        return self._held_out(sources, folds, ratio, alphas * weights.sum())[1][:, 1]

    def _grids(self, sources: dict[str, Source], wanted: Array | int) -> tuple[list[Array], float]:
        """The alphas for each ratio, and the total weight."""
        if not isinstance(wanted, int):
            return [wanted for _ in self._ratios()], self._total_weight(sources)
        point, weight = self._point(sources, None)
        largest = self._steepest(point.gradient).max() / weight
        if not largest:
            return [np.full(wanted, _LEAST_ALPHA) for _ in self._ratios()], weight
        steps = np.geomspace(1, self.eps, wanted)
        return [largest / ratio * steps for ratio in self._ratios()], weight

    def _paths(
        self, sources: dict[str, Source], splits: _Folds | list[Split], wanted: Array | int
    ) -> list[_Path]:
        """One for each ratio."""
        is_usual = isinstance(wanted, int) and (wanted, self.eps) == (PATH_POINTS, _USUAL_EPS)
        paths = []
        if is_usual and isinstance(splits, _Folds):  # the pass over the folds finds this grid too
            for ratio in self._ratios():
                fit, errors, weight = self._held_out(sources, splits, ratio, None)
                paths.append(_Path(np.asarray(fit.lams) / weight, errors, weight, fit))
            return paths
        grids, weight = self._grids(sources, wanted)
        for ratio, alphas in zip(self._ratios(), grids, strict=True):
            if isinstance(splits, _Folds):
                fit, errors, _ = self._held_out(sources, splits, ratio, alphas * weight)
                paths.append(_Path(alphas, errors, weight, fit if ratio else None))
            else:
                weights = self._row_weights(sources)
                each = [self._errors_of_split(sources, weights, s, ratio, alphas) for s in splits]
                paths.append(_Path(alphas, np.transpose(each), weight))
        return paths

    def _row_weights(self, sources: dict[str, Source]) -> Array:
        ones = np.ones((count_of_rows(sources) or 0, 1))
        if "weights" not in sources:
            return ones[:, 0]
        alone = {"A": open_source("A", ones), "weights": sources["weights"]}
        with Dataset(alone, self.scheduler) as dataset:
            return dataset.gather()["weights"][:, 0]

    def _fit_at(self, sources: dict[str, Source], path: _Path, place: int, ratio: float) -> Fit:
        """The least mean error of the folds is not always where their pooled error is least."""
        fit, x0 = path.fit, None
        if fit is not None:
            if fit.lam == np.asarray(fit.lams)[place]:
                return fit
            x0 = np.nan_to_num(np.asarray(fit.path)[:, place])
        return self._solve(sources, path.alphas[place] * path.weight, l1_ratio=ratio, x0=x0)

    @advice_for_estimators()
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit to ``X`` (n, d) and ``y`` (n,). ``groups`` is for the splitter."""
        wanted = self._wanted_alphas()
        y = one_target(y)
        sources, _ = self._flat_system(X, y, sample_weight)
        if sources["b"].width > 1:
            raise InputError(
                f"y has {sources['b'].width} targets, and {type(self).__name__} takes one. Use "
                f"scikit-learn's MultiOutputRegressor, or mihs_dask.solve with lam=CV()."
            )
        self._arguments(sources, CV(), l1_ratio=1.0)  # any refusal comes before the first pass
        paths = self._paths(sources, self._splits(sources, y, groups), wanted)
        errors = np.array([path.errors for path in paths])
        means = errors.mean(axis=2)
        of_ratio, of_alpha = np.unravel_index(means.argmin(), means.shape)
        best, ratio = paths[of_ratio], self._ratios()[of_ratio]
        self._adopt_with_gap(sources, self._fit_at(sources, best, int(of_alpha), ratio), ratio)
        self.alpha_, self.mse_path_ = best.alphas[of_alpha], np.squeeze(errors)
        has_many_grids = len(paths) > 1 and isinstance(wanted, int)
        self.alphas_ = np.array([path.alphas for path in paths]) if has_many_grids else best.alphas
        if isinstance(self, ElasticNetCV):
            self.l1_ratio_ = ratio
        return self


@dataclass(kw_only=True, eq=False, repr=False)
class LassoCV(_PathRegressor):
    """`Lasso` with the ``alpha_`` of least mean error over the splits of ``cv``.

    ``alphas`` is a list, or the length of a grid that falls by the factor ``eps`` from where all
    coefficients are zero; ``n_alphas`` is the older name for that length. ``alphas_`` and
    ``mse_path_`` hold the values and their errors. Rows of unknown number are dealt evenly to the
    folds. ``n_jobs`` and ``verbose`` have no effect, and the others are as in `ElasticNet`.

    Examples
    --------
    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [1.1, 2.9, 5.2, 6.8]
    >>> float(LassoCV(alphas=[0.01, 10], cv=2).fit(X, y).alpha_)
    0.01
    """


@dataclass(kw_only=True, eq=False, repr=False)
class ElasticNetCV(_PathRegressor):
    """As `LassoCV`, for `ElasticNet`. If ``l1_ratio`` is a list, ``l1_ratio_`` is its best.

    Examples
    --------
    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 5.0, 7.0]
    >>> ElasticNetCV(l1_ratio=[0.1, 0.9], cv=2).fit(X, y).l1_ratio_
    0.9
    """

    l1_ratio: Any = 0.5

    def _ratios(self) -> list[float]:
        ratios = np.atleast_1d(self.l1_ratio)
        are_numbers = ratios.dtype.kind in "iuf" and ratios.ndim == 1 and ratios.size
        if not (are_numbers and ((ratios >= 0) & (ratios <= 1)).all()):
            raise InputError(
                f"l1_ratio is {quoted(self.l1_ratio)}; give a number from 0 to 1, or a list."
            )
        return [*map(float, ratios)]
