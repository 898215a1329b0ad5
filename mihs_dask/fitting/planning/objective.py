"""What is minimised."""

from dataclasses import dataclass, replace

import numpy as np

from mihs_dask.linalg.elastic_net import ColumnTerms
from mihs_dask.linalg.hessian.penalties import Penalty
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.families import GAUSSIAN, Family
from mihs_dask.solvers.regularization.rules import Rule, Validation


@dataclass(frozen=True, eq=False)
class Objective:
    """The weighted deviance of the rows that count, plus ``lam`` times the penalty."""

    lam: Array  # for each target; zero while a rule has yet to choose it
    rule: Rule | Validation | None = None
    intercept: bool = False
    family: Family = GAUSSIAN
    penalty: Penalty | None = None  # None is ‖x‖²
    standardized: bool = False  # with groups: the penalty is the variances within each
    l1_ratio: float = 0.0
    scales_columns: bool = False  # the penalty is variances, and the L1 part takes their roots
    intercept_penalty: float = 0.0  # times its square; only Newton takes it
    bounds: Array | None = None  # (lower or upper, column)
    missing: str = "raise"
    repeats: bool = False  # whole-number weights count as repeated rows

    @property
    def is_gaussian(self) -> bool:
        return self.family.is_gaussian

    @property
    def searching(self) -> bool:
        return self.rule is not None

    @property
    def has_ridge(self) -> bool:
        return self.searching or bool((self.lam > 0).all())

    @property
    def has_l1(self) -> bool:
        return self.l1_ratio > 0 and (self.searching or bool(self.lam.any()))

    @property
    def least_lam(self) -> float | None:
        """What the penalty adds to every eigenvalue; None if a rule decides."""
        if self.penalty is not None or self.l1_ratio:
            return 0.0
        return None if self.searching else float(self.lam.min())

    @property
    def free_columns(self) -> int:
        """How many columns the penalty leaves out."""
        return 0 if self.penalty is None else int(np.count_nonzero(self.penalty.diagonal == 0))

    @property
    def needs_factor(self) -> bool:
        """Whether a dense model must be a factor of the whole primal Hessian."""
        penalty = self.penalty
        if penalty is not None and not (penalty.is_diagonal and penalty.diagonal.any()):
            return True
        return self.bounds is not None or self.has_l1 or not self.is_gaussian

    @property
    def penalised(self) -> bool:
        """Whether a model may rely on ``lam`` in the directions that it lacks.

        It must still hold the `free_columns`.
        """
        return self.has_ridge and not self.needs_factor

    def unit_terms(self, columns: int, weights: Array | None = None) -> ColumnTerms:
        """At ``lam = 1``, for a penalty that has ``weights``: by default, its own."""
        if weights is None:
            weights = np.ones(columns) if self.penalty is None else self.penalty.diagonal
        sizes = np.sqrt(weights) if self.scales_columns else weights
        ends = np.outer([-np.inf, np.inf], np.ones(columns)) if self.bounds is None else self.bounds
        return ColumnTerms((1 - self.l1_ratio) * weights, self.l1_ratio * sizes, *ends)

    def with_lam(self, lam: Array | float) -> "Objective":
        return replace(self, lam=np.broadcast_to(lam, self.lam.shape).astype(float), rule=None)

    def of_targets(self, targets: Array) -> "Objective":
        rule = self.rule and self.rule._of_targets(targets)
        return replace(self, lam=self.lam[targets], rule=rule)
