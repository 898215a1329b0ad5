"""M-IHS, the Momentum Iterative Hessian Sketch.

Ozaslan, Pilanci and Arikan, "Regularized Momentum Iterative Hessian Sketch for Large Scale Linear
System of Equations", Algorithms 3.1 and 3.2. The dual method is the same loop on
``(AAᴴ + lam·I) ν = b``, with a sketch of ``Aᴴ``; a last pass gives ``x = Aᴴν``.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

from mihs_dask.errors import check_between, check_choice
from mihs_dask.linalg.hessian.build import aab_model
from mihs_dask.linalg.hessian.model import LamBelowNoise, Model
from mihs_dask.linalg.protocol import Array
from mihs_dask.solvers.abilities import FAMILIES, Feature, Traits
from mihs_dask.solvers.base import Iterate, Job, Sketched
from mihs_dask.solvers.driver import Driver, Gradient
from mihs_dask.solvers.lam_search import LamSearch
from mihs_dask.solvers.momentum import Fixed, Guarded, Momentum
from mihs_dask.solvers.solution import Solution


def mihs(
    x: Array, gradient: Gradient, model: Model, momentum: Momentum, lam_search: LamSearch
) -> Iterator[Iterate]:
    """The first pass has sketched ``A``, and ``model`` solves with ``(SA)ᴴ(SA) + lam·I``."""
    while True:
        point = gradient(x)  # Aᴴ(b − Ax), in one pass
        base = momentum.settle(point, lam_search.lam, model.weigh)
        lam = lam_search.choose(base)
        g = base.gradient - lam * model.weigh(base.x)
        step = model.solve(g, lam)  # ((SA)ᴴ(SA) + lam·I) Δ = g
        x = momentum.advance(base, step, lam_search.share)  # x + alpha·Δ + beta·(x − x_previous)
        yield Iterate(point, base, step, x)


@dataclass(frozen=True)
class MomentumSketch(Sketched):
    subsolver: str = "auto"
    forcing: float = 0.1
    momentum: str = "guarded"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("subsolver", self.subsolver, ("auto", "factor", "aab", "plain-aab"))
        check_between("forcing", self.forcing, 0, 1)
        check_choice("momentum", self.momentum, ("guarded", "fixed"))

    @property
    def _traits(self) -> Traits:
        guarded = self.momentum == "guarded"
        return replace(
            super()._traits, guarded=guarded, gives_way=guarded, subsolver=self.subsolver
        )

    def _momentum(self) -> Momentum:
        return Guarded() if self.momentum == "guarded" else Fixed()

    def _model(self, job: Job) -> Model:
        if job.design.aab:
            lam, preconditioned = job.given_lam, job.design.preconditioned
            return job.model_of_rows(lambda B: aab_model(B, lam, self.forcing, preconditioned))
        return job.factored_model(job.design.ill_conditioned)

    def _drive(self, job: Job, model: Model) -> Solution:
        patience = 1 if self.momentum == "guarded" else 3
        return Driver(job, model, self._momentum(), patience).run(mihs, job.best)

    def _run(self, job: Job) -> Solution:
        searching = job.given_lam is None and not (job.design.aab or job.design.inner_size)
        if searching and (quick := job.quick_path_model()):
            with contextlib.suppress(LamBelowNoise):
                return self._drive(job, quick)
            del quick
            job.restore = job.restore if job.best is None else None
            job.design = replace(job.design, ill_conditioned=True)  # the Gram matrix was singular
        return self._drive(job, self._model(job))


@dataclass(frozen=True)
class MIHS(MomentumSketch):
    """Momentum Iterative Hessian Sketch, for tall problems.

    One pass sketches ``A``; each further pass shrinks the error by ``√(dof / sketch_size)``,
    whatever the condition number.

    Parameters
    ----------
    sketch : {"sparse", "countsketch", "gaussian", "ros"}
    sketch_size : int, optional
        Rows of the sketch. By default the planner weighs its cost against the passes it saves.
    subsolver : {"auto", "factor", "aab", "plain-aab"}
        Factor the sketch once, or solve with it inexactly by AAb_Solver: with a preconditioner
        where one fits, or as in the papers. Where a rule chooses ``lam``, the last two select the
        bidiagonal form in place of the SVD.
    forcing : float
        The relative residual at which AAb_Solver stops.
    momentum : {"guarded", "fixed"}
        Measure the step weights from the gradients, or use the papers' values, which can diverge.

    Examples
    --------
    >>> MIHS(sketch_size=4000).momentum
    'guarded'
    """

    name: ClassVar[str] = "mihs"

    @property
    def _traits(self) -> Traits:
        traits = super()._traits
        if "aab" in self.subsolver:  # a matrix L has no standard form without a factor
            return replace(traits, abilities=traits.abilities & ~Feature.PENALTY_MATRIX)
        return replace(traits, abilities=traits.abilities | FAMILIES, by_slabs=True)


@dataclass(frozen=True)
class DualMIHS(MomentumSketch):
    """Dual M-IHS, for wide problems: it folds over column blocks. The options are `MIHS`'s.

    Examples
    --------
    >>> DualMIHS(subsolver="aab").forcing
    0.1
    """

    name: ClassVar[str] = "dual"

    @property
    def _traits(self) -> Traits:
        by_rows = Feature.ROWS_ONLY | Feature.UNKNOWN_ROWS | Feature.SHUFFLED
        traits, primal = (
            super()._traits,
            by_rows | Feature.PRECISE | Feature.STATS | Feature.PENALTY_MATRIX,
        )
        return replace(traits, abilities=traits.abilities & ~primal, forms=("dual",))
