"""Dual M-IHS: solve ``(AAᴴ + lam·I) ν = b``. A last pass gives ``x = Aᴴν``.

Ozaslan, Pilanci and Arikan, "Regularized Momentum Iterative Hessian Sketch for Large Scale Linear
System of Equations", Algorithm 3.2.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from mihs_dask.hessian.model import Model
from mihs_dask.protocol import Array
from mihs_dask.solvers.base import Iterate
from mihs_dask.solvers.driver import Gradient
from mihs_dask.solvers.mihs import MomentumSketch
from mihs_dask.solvers.momentum import Momentum
from mihs_dask.solvers.penalty import Penalty


def dual_mihs(
    nu: Array, gradient: Gradient, model: Model, momentum: Momentum, penalty: Penalty
) -> Iterator[Iterate]:
    """The first pass has sketched ``Aᴴ``, and ``model`` solves with ``(SAᴴ)ᴴ(SAᴴ) + lam·I``."""
    while True:
        point = gradient(nu)  # b − AAᴴν, in one pass over the columns
        base = momentum.settle(point, penalty.lam)
        lam = penalty.choose(base)
        step = model.solve(base.gradient - lam * base.x, lam)  # ((SAᴴ)ᴴ(SAᴴ) + lam·I) Δν = g
        nu = momentum.advance(base, step, penalty.share)  # ν + alpha·Δν + beta·(ν − ν_previous)
        yield Iterate(point, base, step, nu)


@dataclass(frozen=True)
class DualMIHS(MomentumSketch):
    """Dual M-IHS, for wide problems: it folds over column blocks. The options are `MIHS`'s.

    Examples
    --------
    >>> DualMIHS(subsolver="aab").forcing
    0.1
    """

    name: ClassVar[str] = "dual"
    _iterates: ClassVar[Any] = staticmethod(dual_mihs)
