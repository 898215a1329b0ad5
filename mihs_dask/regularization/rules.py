"""The rules. Each scores the residual and the degrees of freedom that a ``lam`` would give."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mihs_dask.errors import InputError, check_flag
from mihs_dask.protocol import Array, ratio


@dataclass(frozen=True)
class GCV:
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
class _KnownNoise:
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


@dataclass(frozen=True)
class UPRE(_KnownNoise):
    """The unbiased predictive risk estimate: minimise ``‖b − Ax‖² + 2·noise_std²·dof``.

    ``noise_std`` is the standard deviation of the noise in a row of weight 1: one number, or one
    for each target.

    Examples
    --------
    >>> UPRE(0.1).noise_std
    0.1
    """


@dataclass(frozen=True)
class Discrepancy(_KnownNoise):
    """The discrepancy principle: choose ``lam`` so that ``‖b − Ax‖² = n·noise_std²``.

    ``noise_std`` is as for `UPRE`.

    Examples
    --------
    >>> Discrepancy([0.1, 0.2]).noise_std
    (0.1, 0.2)
    """


Rule = GCV | UPRE | Discrepancy


def score(rule: Rule, target: int, rss: Array, spare: Array, n: float) -> Array:
    """Smaller is better. ``spare`` is ``n − dof``."""
    if isinstance(rule, GCV):
        return np.where(spare > 0, ratio(n * rss, spare**2), np.inf)
    levels = rule.noise_std
    variance = (levels[target] if isinstance(levels, tuple) else levels) ** 2
    if isinstance(rule, UPRE):
        return (rss + 2 * variance * (n - spare)) / max(n, 1)
    return np.abs(rss / max(n, 1) - variance)
