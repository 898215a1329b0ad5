"""Poisson, gamma and Tweedie regression."""

from dataclasses import dataclass
from typing import Any, Self

from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.errors import InputError, check_between, check_choice
from mihs_dask.estimators.base import Estimator
from mihs_dask.estimators.inputs import one_target
from mihs_dask.passes.families import Family, Gamma, Poisson, Tweedie
from mihs_dask.results.score import explained_deviance


@dataclass(kw_only=True, eq=False, repr=False)
class _FamilyRegressor(RegressorMixin, Estimator):
    alpha: float = 1.0
    warm_start: bool = False
    verbose: int = 0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to ``X`` (n, d) and ``y`` (n,), of any kind that `solve` takes."""
        if self.alpha != 0:
            check_between("alpha", self.alpha, 0)
        family = self._family
        sources = self._system(X, one_target(y), sample_weight, fitted=False)
        lam = self.alpha and self.alpha * self._total_weight(sources)
        x0 = self._warm_start(sources["A"].width)
        level = None if x0 is None else self.intercept_
        return self._adopt(self._solve(sources, lam, family=family, x0=x0, intercept0=level))

    def predict(self, X: Any) -> Any:
        """The expected target; lazy for lazy or stored data."""
        linear = self._linear(X)
        return self.fit_._labels.family.mean(linear)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D², the share of the deviance that is explained."""
        check_is_fitted(self, "fit_")
        sources = self._system(X, y, sample_weight, fitted=True)
        family, x = self.fit_._labels.family, self.coef_.reshape(-1, 1)
        with Dataset(sources, self.scheduler) as dataset:
            return float(explained_deviance(dataset, family, x, self.intercept_)[0])


@dataclass(kw_only=True, eq=False, repr=False)
class PoissonRegressor(_FamilyRegressor):
    """Minimise half the mean Poisson deviance plus ``alpha/2·‖w‖²``, with a log link.

    ``warm_start`` begins at the last ``coef_``, and ``verbose`` has no effect. The other
    parameters are as in `LinearRegression`.

    Examples
    --------
    >>> PoissonRegressor(alpha=0).fit([[0.0], [1.0]], [2, 6]).predict([[2.0]]).round(6)
    array([18.])
    """

    @property
    def _family(self) -> Family:
        return Poisson()


@dataclass(kw_only=True, eq=False, repr=False)
class GammaRegressor(_FamilyRegressor):
    """As `PoissonRegressor`, with the gamma deviance, for targets above zero.

    Examples
    --------
    >>> GammaRegressor(alpha=0).fit([[0.0], [1.0]], [0.5, 2.0]).predict([[2.0]]).round(6)
    array([8.])
    """

    @property
    def _family(self) -> Family:
        return Gamma()


@dataclass(kw_only=True, eq=False, repr=False)
class TweedieRegressor(_FamilyRegressor):
    """As `PoissonRegressor`, with the deviance of ``Tweedie(power)``.

    ``power`` is 0, with the identity as its link, or 1 to 4, with the logarithm. ``link`` is
    "auto" or the name of that link.

    Examples
    --------
    >>> model = TweedieRegressor(power=1.5, alpha=0).fit([[0.0], [0.0], [1.0]], [0, 4, 6])
    >>> model.predict([[2.0]]).round(6)
    array([18.])
    """

    power: float = 0.0
    link: str = "auto"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = bool(self.power != 0)
        return tags

    @property
    def _family(self) -> Family:
        family = Tweedie(self.power)
        check_choice("link", self.link, ("auto", "identity", "log"))
        own = "log" if family.power else "identity"
        if self.link not in ("auto", own):
            raise InputError(
                f"link={self.link!r} does not go with power={self.power}. Use link={own!r}: power "
                f"0 has only the identity, and the others only the logarithm."
            )
        return family
