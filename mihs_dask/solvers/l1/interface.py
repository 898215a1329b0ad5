"""What goes into a minimiser of a quadratic with an L1 penalty, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from mihs_dask.linalg.elastic_net import ColumnTerms
from mihs_dask.linalg.protocol import EPS, Array

SUM_ROUNDING = 16 * EPS  # of a gradient's entry, for a unit column and a unit residual
TIE = 1e3  # times the noise: a margin within which a column may be another's duplicate


@dataclass(frozen=True)
class Anchor:
    """A point and its gradient, which with the Hessian make the quadratic. For one target."""

    x: Array
    gradient: Array  # as in `Point`
    rss: float
    noise: float = 0.0  # of the gradient for unit columns, beyond that of a pass over the rows
    side: Array | None = None  # the target beside a triangle, in place of the gradient

    @property
    def total_noise(self) -> float:
        """With that of the pass."""
        return float(self.noise + SUM_ROUNDING * self.rss**0.5)


@dataclass(frozen=True)
class Verdict:
    """What is known of a minimum, once it is the last."""

    error: float  # absolute, beyond the step's
    dof: float
    ambiguous: Array = field(default_factory=lambda: np.zeros(0, int))  # columns


@dataclass(frozen=True)
class Minimum:
    x: Array
    rss: float
    judge: Callable[[], Verdict]  # call it before the next minimisation
    shortfall: float = 0.0  # an estimate of the absolute error that the minimiser has left
    step_share: float = 1.0  # the share of the step that the model's errors may have spoilt
    is_partial: bool = False  # a later call may get further from the same point


class Minimiser(Protocol):
    def minimise(self, anchor: Anchor, terms: ColumnTerms, start: Array) -> Minimum: ...
