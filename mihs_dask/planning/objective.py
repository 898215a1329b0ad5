"""What is minimised."""

from dataclasses import dataclass, replace

import numpy as np

from mihs_dask.families import GAUSSIAN, Family
from mihs_dask.hessian.penalties import PenaltyMatrix
from mihs_dask.protocol import Array
from mihs_dask.regularization.rules import Rule, Validation


@dataclass(frozen=True, eq=False)
class Objective:
    """The weighted deviance of the rows that count, plus ``lam`` times the penalty."""

    lam: Array  # for each target; zero while a rule has yet to choose it
    rule: Rule | Validation | None = None
    intercept: bool = False
    family: Family = GAUSSIAN
    penalty: PenaltyMatrix | None = None  # None is ‖x‖²
    bounds: Array | None = None  # (lower or upper, column)
    missing: str = "raise"
    repeats: bool = False  # whole-number weights count as repeated rows

    @property
    def is_gaussian(self) -> bool:
        return type(self.family) is Family

    @property
    def searching(self) -> bool:
        return self.rule is not None

    @property
    def has_ridge(self) -> bool:
        return self.searching or bool((self.lam > 0).all())

    @property
    def least_lam(self) -> float | None:
        """What the penalty adds to every eigenvalue; None if a rule decides."""
        if self.penalty is not None:
            return 0.0
        return None if self.searching else float(self.lam.min())

    @property
    def needs_factor(self) -> bool:
        """Whether a dense model must be a factor of the whole primal Hessian."""
        return self.penalty is not None or self.bounds is not None or not self.is_gaussian

    @property
    def penalised(self) -> bool:
        """Whether a model may rely on ``lam`` in the directions that it lacks."""
        return self.has_ridge and not self.needs_factor

    def with_lam(self, lam: Array | float) -> "Objective":
        return replace(self, lam=np.broadcast_to(lam, self.lam.shape).astype(float), rule=None)

    def of_targets(self, targets: Array) -> "Objective":
        rule = self.rule and self.rule._of_targets(targets)
        return replace(self, lam=self.lam[targets], rule=rule)
