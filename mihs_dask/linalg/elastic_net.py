"""The penalty with an L1 part. With the bounds, it is a sum of one function for each column."""

from dataclasses import dataclass

import numpy as np

from mihs_dask.linalg.protocol import Array, ratio


def reach_of(x: Array, step: Array, lower: Array, upper: Array) -> Array:
    """The share of ``step`` after which each coefficient meets an end."""
    return np.where(step != 0, np.abs(ratio(np.where(step > 0, upper, lower) - x, step)), np.inf)


@dataclass(frozen=True)
class ColumnTerms:
    """``Σ ridge·x² + 2·l1·|x|``, for ``x`` from ``lower`` to ``upper``. Vectors have one axis."""

    ridge: Array
    l1: Array
    lower: Array
    upper: Array

    def times(self, lam: float) -> "ColumnTerms":
        return ColumnTerms(lam * self.ridge, lam * self.l1, self.lower, self.upper)

    def of_columns(self, columns: Array) -> "ColumnTerms":
        return ColumnTerms(*(values[columns] for values in vars(self).values()))

    def scaled(self, scale: Array) -> "ColumnTerms":
        """For the variables ``scale·x``."""
        ridge = self.ridge / scale / scale
        return ColumnTerms(ridge, self.l1 / scale, self.lower * scale, self.upper * scale)

    def feasible(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    @property
    def is_undetermined(self) -> Array:
        """Which coefficients they leave open, so that only the rows can determine them."""
        return (self.l1 + self.ridge == 0) & (self.lower < self.upper)

    def is_smooth_at(self, x: Array) -> Array:
        """Which coefficients are neither on a bound nor at the corner of their penalty."""
        return (self.lower < x) & (x < self.upper) & ((x != 0) | (self.l1 == 0))

    def gains(self, x: Array, slope: Array) -> tuple[Array, Array]:
        """How fast half the objective falls along each coefficient, and in which direction.

        ``slope`` is minus half the gradient of all but the L1 part. A gain below zero is the margin
        by which the coefficient stays where it is.
        """
        up = np.where(x < self.upper, slope - np.where(x < 0, -self.l1, self.l1), -np.inf)
        down = np.where(x > self.lower, np.where(x > 0, self.l1, -self.l1) - slope, -np.inf)
        return np.maximum(up, down), np.where(up >= down, 1.0, -1.0)

    def stretch(self, signs: Array) -> tuple[Array, Array]:
        """The ends between which the penalty is smooth, for coefficients of these signs."""
        has_corner = self.l1 > 0
        lower = np.where(has_corner & (signs > 0), np.maximum(self.lower, 0.0), self.lower)
        upper = np.where(has_corner & (signs < 0), np.minimum(self.upper, 0.0), self.upper)
        return lower, upper

    def l1_rise(self, x: Array, step: Array) -> float:
        """Of ``Σ l1·|x|``. A difference of the two sums would cancel for a short step."""
        after = x + step
        keeps_sign = np.sign(x) == np.sign(after)
        return float(self.l1 @ np.where(keeps_sign, np.sign(x) * step, np.abs(after) - np.abs(x)))


@dataclass(frozen=True)
class ElasticNet:
    """The terms at ``lam = 1``, and how many columns a working set may have."""

    unit: ColumnTerms
    working_columns: int = 0
    price: float = 0.0  # of an entry of a set's Gram matrix, in passes that make a product

    def at(self, lam: float) -> ColumnTerms:
        return self.unit.times(lam)

    def least_fit(self) -> ColumnTerms:
        """Under these terms, the penalised coefficients stay where a huge ``lam`` puts them."""
        unit, zero = self.unit, np.zeros(len(self.unit.l1))
        ends = (np.where(unit.l1 > 0, unit.feasible(zero), end) for end in (unit.lower, unit.upper))
        return ColumnTerms(zero, zero, *ends)

    def largest_lam(self, x: Array, gradient: Array) -> float:
        """The least ``lam`` that keeps ``x``, the solution of `least_fit`, with that gradient."""
        unit = self.unit
        may_move = np.where(gradient > 0, x < unit.upper, x > unit.lower) & (unit.l1 > 0)
        hold = unit.l1 + unit.ridge * np.abs(x)
        return float((np.abs(gradient[may_move]) / hold[may_move]).max(initial=0.0))
