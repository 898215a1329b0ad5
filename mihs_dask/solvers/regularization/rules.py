"""The rules. Each scores the residual and the degrees of freedom that a ``lam`` would give."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mihs_dask.errors import InputError, check_count, check_flag
from mihs_dask.linalg.protocol import Array, ratio


class _Rule:
    per_target = True
    projected = False

    def _of_targets(self, targets: Array) -> Self:
        return self


@dataclass(frozen=True)
class GCV(_Rule):
    """Generalised cross-validation: minimise ``‖b − Ax‖² / (n − dof)²``. Needs no noise level.

    Parameters
    ----------
    per_target : bool
        Choose a ``lam`` for each target, or one for the summed residuals of all.
    projected : bool
        Count only the residual inside the range of ``A``, as Algorithm 8 of Özaslan's thesis does.
        That suits ill-posed problems, and regularises well-conditioned ones far too much.

    Examples
    --------
    >>> GCV(per_target=False)
    GCV(per_target=False, projected=False)
    """

    per_target: bool = True
    projected: bool = False

    def __post_init__(self) -> None:
        check_flag("per_target", self.per_target)
        check_flag("projected", self.projected)


@dataclass(frozen=True)
class _KnownNoise(_Rule):
    noise_std: Any

    def __post_init__(self) -> None:
        levels = np.asarray(self.noise_std)
        real = levels.dtype.kind in "iuf" and levels.ndim <= 1 and levels.size
        if not real or not (np.isfinite(levels) & (levels > 0)).all():
            raise InputError(
                f"noise_std is {self.noise_std!r}; give a positive number, or one for each target."
            )
        hashable = tuple(levels.tolist()) if levels.ndim else float(levels)
        object.__setattr__(self, "noise_std", hashable)

    def _of_targets(self, targets: Array) -> Self:
        each = isinstance(self.noise_std, tuple)
        return replace(self, noise_std=np.array(self.noise_std)[targets]) if each else self


@dataclass(frozen=True)
class UPRE(_KnownNoise):
    """The unbiased predictive risk estimate: minimise ``‖b − Ax‖² + 2·noise_std²·dof``.

    ``noise_std`` is the standard deviation of the noise in a row of weight 1: one number, or one
    for each target. Without it, a first solve estimates it from its residual: at ``lam = 0``, or at
    GCV's ``lam`` where that would leave no residual or needs too much.

    Examples
    --------
    >>> UPRE(0.1).noise_std
    0.1
    """

    noise_std: Any = None

    def __post_init__(self) -> None:
        if self.noise_std is not None:
            super().__post_init__()


@dataclass(frozen=True)
class Discrepancy(_KnownNoise):
    """The discrepancy principle: choose ``lam`` so that ``‖b − Ax‖² = n·noise_std²``.

    ``noise_std`` is as for `UPRE`.

    Examples
    --------
    >>> Discrepancy([0.1, 0.2]).noise_std
    (0.1, 0.2)
    """


def _candidates(lams: Any) -> tuple[float, ...]:
    values = np.atleast_1d(lams)
    real = values.dtype.kind in "iuf" and values.ndim == 1 and values.size
    if not real or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"lams is {lams!r}; give a list of finite numbers ≥ 0.")
    return tuple(values.astype(float).tolist())


@dataclass(frozen=True)
class CV(_Rule):
    """Cross-validation: the ``lam`` with the least pooled error (or deviance) on held-out folds.

    Parameters
    ----------
    n_folds : int
        The rows are dealt evenly and at random, unless ``folds=`` gives each row's fold.
    lams : list of float, optional
        By default, a range that suits the scale of ``A``.
    per_target : bool
        Choose a ``lam`` for each target, or one for the summed errors of all.

    Examples
    --------
    >>> CV(10, [1, 100])
    CV(n_folds=10, lams=(1.0, 100.0), per_target=True)
    """

    n_folds: int = 5
    lams: Any = None
    per_target: bool = True

    def __post_init__(self) -> None:
        check_count("n_folds", self.n_folds, least=2, optional=False)
        check_flag("per_target", self.per_target)
        object.__setattr__(self, "lams", None if self.lams is None else _candidates(self.lams))


@dataclass(frozen=True)
class LOO(_Rule):
    """Exact leave-one-out cross-validation over ``lams``. ``per_target`` is as for `CV`.

    Examples
    --------
    >>> LOO([0.1, 1.0]).lams
    (0.1, 1.0)
    """

    lams: Any
    per_target: bool = True

    def __post_init__(self) -> None:
        check_flag("per_target", self.per_target)
        object.__setattr__(self, "lams", _candidates(self.lams))


Rule = GCV | UPRE | Discrepancy
Validation = CV | LOO


def target_groups(rule: Rule, k: int) -> list[list[int]]:
    """The targets that share a ``lam``."""
    return [[j] for j in range(k)] if rule.per_target else [list(range(k))]


def score(rule: Rule, target: int | Array, rss: Array, spare: Array, n: Array | float) -> Array:
    """Smaller is better. ``spare`` is ``n − dof``."""
    if isinstance(rule, GCV):
        return np.where(spare > 0, ratio(n * rss, spare**2), np.inf)
    levels = rule.noise_std
    variance = (np.array(levels)[target] if isinstance(levels, tuple) else levels) ** 2
    if isinstance(rule, UPRE):
        return (rss + 2 * variance * (n - spare)) / np.maximum(n, 1)
    return np.abs(rss / np.maximum(n, 1) - variance)
