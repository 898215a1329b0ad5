"""The distributions of a generalised linear model. ``eta`` is the linear predictor."""

import numbers
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, exprel, gammaln, softmax, xlogy

from mihs_dask.errors import InputError, check_choice, quoted
from mihs_dask.linalg.protocol import Array

_MOST_EXPONENT = 300.0  # sums of squares of its exponential stay finite
_LAST_FINITE_EXPONENT = 709.0
_MOST_POWER = 4


class Terms(NamedTuple):
    """For each row of weight 1."""

    deviance: Array
    score: Array  # minus half the deviance's derivative by eta
    curvature: Array  # half its second derivative


class Family:
    """The Gaussian one. The others override what differs."""

    name: ClassVar[str] = "gaussian"
    targets: ClassVar[str] = ""  # their range, in words
    dispersion: ClassVar[float | None] = None  # None if it is estimated
    takes_labels: ClassVar[bool] = False
    has_classes: ClassVar[bool] = False  # x has a column for each

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self.description == other.description

    def __hash__(self) -> int:
        return hash(self.description)

    @property
    def is_gaussian(self) -> bool:
        return type(self) is Family

    @property
    def is_convex(self) -> bool:
        """Whether each row's deviance is, as a function of ``eta``."""
        return True

    @property
    def is_built_in(self) -> bool:
        """Whether its name is enough to make it again."""
        return type(self) is type(FAMILIES.get(self.name))

    @property
    def description(self) -> str:
        """What tells it from any other family: the name, or else its class and parameters."""
        if self.is_built_in:
            return self.name
        parameters = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__qualname__}({parameters})"

    def mean(self, eta: Any) -> Any:
        """It also takes labelled and lazy arrays."""
        return eta

    def link(self, mean: Array) -> Array:
        return mean

    def terms(self, y: Array, eta: Array) -> Terms:
        return Terms(np.abs(y - eta) ** 2, y - eta, np.ones(eta.shape))

    @property
    def has_likelihood(self) -> bool:
        return "saturated" in vars(type(self))

    def saturated(self, y: Array, precision: Array) -> Array:
        """Each row's log-likelihood at the mean ``y``. ``precision`` is weight over dispersion."""
        return np.log(precision / (2 * np.pi)) / 2

    def information(self, terms: Terms) -> Array:
        """The expected curvature."""
        return terms.curvature

    def allows(self, y: Array) -> Array:
        return np.ones(y.shape, bool)

    def start(self, y: Array) -> Array:
        """A mean near each target, at which the link is finite."""
        return y

    def escape(self, y: Array) -> Array:
        """The sign of the direction in which a row's deviance falls for ever, or 0."""
        return np.zeros(y.shape)


class Binomial(Family):
    name, targets, dispersion = "binomial", "from 0 to 1, or two labels", 1.0
    takes_labels = True

    def mean(self, eta: Array) -> Array:
        return expit(eta)

    def link(self, mean: Array) -> Array:
        return np.log(mean) - np.log1p(-mean)

    def terms(self, y: Array, eta: Array) -> Terms:
        size, sign = np.abs(eta), np.copysign(1.0, eta)
        odds = np.exp(-size)  # of the less likely class
        chance, observed = odds / (1 + odds), (sign + 1) / 2 - sign * y
        loss = np.log1p(odds) + size * observed
        if (y * (1 - y)).any():
            loss += xlogy(y, y) + xlogy(1 - y, 1 - y)
        return Terms(2 * loss, sign * (chance - observed), chance * (1 - chance))

    def saturated(self, y: Array, precision: Array) -> Array:
        """The weight is the number of trials."""
        hits, misses = precision * y, precision * (1 - y)
        ways = gammaln(precision + 1) - gammaln(hits + 1) - gammaln(misses + 1)
        return ways + xlogy(hits, y) + xlogy(misses, 1 - y)

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def start(self, y: Array) -> Array:
        return (y + 0.5) / 2

    def escape(self, y: Array) -> Array:
        return 1.0 * (y == 1) - (y == 0)


class _LogLink(Family):
    def mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, _LAST_FINITE_EXPONENT))

    def link(self, mean: Array) -> Array:
        return np.log(mean)


class Poisson(_LogLink):
    name, targets, dispersion = "poisson", "of at least 0", 1.0

    def terms(self, y: Array, eta: Array) -> Terms:
        eta = np.minimum(eta, _MOST_EXPONENT)
        mean, excess = np.exp(eta), eta - np.log(np.maximum(y, 1e-100))
        # Unlike y·log(y/mean) − y + mean, this does not cancel for a large count.
        loss = np.where(y > 1e-100, y * (np.expm1(excess) - excess), mean)
        return Terms(2 * loss, y - mean, mean)

    def saturated(self, y: Array, precision: Array) -> Array:
        return precision * (xlogy(y, y) - y - gammaln(y + 1))

    def allows(self, y: Array) -> Array:
        return y >= 0

    def start(self, y: Array) -> Array:
        return y + 0.1

    def escape(self, y: Array) -> Array:
        return -1.0 * (y == 0)


class Gamma(_LogLink):
    name, targets = "gamma", "above 0"

    def terms(self, y: Array, eta: Array) -> Terms:
        shortfall = np.minimum(np.log(y) - eta, _MOST_EXPONENT)
        score = np.expm1(shortfall)
        return Terms(2 * (score - shortfall), score, np.exp(shortfall))

    def information(self, terms: Terms) -> Array:
        return np.ones(terms.curvature.shape)

    def saturated(self, y: Array, precision: Array) -> Array:
        return xlogy(precision, precision) - precision - gammaln(precision) - np.log(y)

    def allows(self, y: Array) -> Array:
        return y > 0


class Tweedie(_LogLink):
    """The family whose variance is proportional to ``mean**power``, with a log link.

    A ``power`` between 1 and 2 suits amounts that are often zero, such as claims or rainfall. 1 is
    Poisson's with an estimated dispersion, 2 the gamma, and 3 the inverse Gaussian. 0 is least
    squares, without a link.

    Examples
    --------
    >>> Tweedie(1.5)
    Tweedie(power=1.5)
    """

    name = "tweedie"

    def __init__(self, power: float) -> None:
        is_number = isinstance(power, numbers.Real) and not isinstance(power, bool)
        if not (is_number and (power == 0 or 1 <= power <= _MOST_POWER)):
            raise InputError(f"power is {quoted(power)}; give 0, or 1 to {_MOST_POWER}.")
        self.power = float(power)

    def __repr__(self) -> str:
        return self.description

    @property
    def targets(self) -> str:  # type: ignore[override]
        return "of at least 0" if self.power < 2 else "above 0"

    @property
    def is_convex(self) -> bool:
        return self.power <= 2

    @property
    def is_built_in(self) -> bool:
        return type(self) is Tweedie

    @property
    def description(self) -> str:
        return f"{type(self).__qualname__}(power={self.power!r})"

    def terms(self, y: Array, eta: Array) -> Terms:
        """Above a power of 2 a row's curvature may be negative, so the expected one stands in."""
        p, is_positive = self.power, y > 0
        most, logs = _MOST_EXPONENT / max(1.0, p - 1), np.log(np.where(is_positive, y, 1.0))
        eta = np.clip(eta, -most, most)
        of_mean, of_target = np.exp((2 - p) * eta), y * np.exp((1 - p) * eta)
        # Unlike the usual three terms, this does not cancel near the powers 1 and 2.
        excess = np.clip(eta - logs, -most, most)
        loss = (
            np.exp((2 - p) * logs) * excess * (exprel((2 - p) * excess) - exprel((1 - p) * excess))
        )
        if p < 2:
            loss = np.where(is_positive, loss, of_mean / (2 - p))
        curvature = of_mean if p > 2 else (2 - p) * of_mean + (p - 1) * of_target
        return Terms(2 * loss, of_target - of_mean, curvature)

    def information(self, terms: Terms) -> Array:
        if self.power > 2:
            return terms.curvature
        return np.maximum(terms.curvature - (self.power - 1) * terms.score, 0.0)

    def allows(self, y: Array) -> Array:
        return y >= 0 if self.power < 2 else y > 0

    def start(self, y: Array) -> Array:
        return y + 0.1 * (self.power < 2)

    def escape(self, y: Array) -> Array:
        return -1.0 * (y == 0)


class Multinomial(Family):
    """Its rows have a score for each class, and passes of their own."""

    name, dispersion = "multinomial", 1.0
    takes_labels = has_classes = True

    def mean(self, eta: Array) -> Array:
        with np.errstate(invalid="ignore"):  # an infinite score gives NaN
            return softmax(eta, axis=-1)


GAUSSIAN = Family()
FAMILIES = {
    family.name: family for family in (GAUSSIAN, Binomial(), Poisson(), Gamma(), Multinomial())
}


def family_of(given: Any) -> Family:
    """From the argument ``family``: a name, or a `Family`."""
    if isinstance(given, Family):
        return GAUSSIAN if isinstance(given, Tweedie) and not given.power else given
    if isinstance(given, str) and given == Tweedie.name:
        raise InputError("The Tweedie family needs its power, such as family=mihs.Tweedie(1.5).")
    check_choice("family", given, tuple(FAMILIES))
    return FAMILIES[given]
