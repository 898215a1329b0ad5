"""M-IHS and Dual M-IHS, which differ only in the form of the problem they are given.

Ozaslan, Pilanci and Arikan, "Regularized Momentum Iterative Hessian Sketch for Large Scale Linear
System of Equations", Algorithms 3.1 and 3.2.
"""

import contextlib
from dataclasses import dataclass
from typing import ClassVar

from mihs_dask.errors import check_between, check_choice
from mihs_dask.hessian.build import build_model, quick_path_model
from mihs_dask.hessian.model import Model, TooShallow
from mihs_dask.methods.base import Job, Outcome, Sketched
from mihs_dask.methods.loop import Loop
from mihs_dask.methods.momentum import Fixed, Guarded, Stepper


@dataclass(frozen=True)
class MomentumSketch(Sketched):
    subsolver: str = "auto"
    forcing: float = 0.1
    momentum: str = "guarded"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("subsolver", self.subsolver, ("auto", "factor", "aab"))
        check_between("forcing", self.forcing, 0, 1)
        check_choice("momentum", self.momentum, ("guarded", "fixed"))

    def _stepper(self) -> Stepper:
        return Guarded() if self.momentum == "guarded" else Fixed()

    def _model(self, job: Job) -> Model:
        product, aab, hard = job.problem.product, job.design.aab, job.design.hard
        return build_model(job.summary, job.given_lam, product, aab, self.forcing, hard)

    def _loop(self, job: Job, model: Model) -> Loop:
        return Loop(job, model, self._stepper(), patience=1 if self.momentum == "guarded" else 3)

    def _run(self, job: Job) -> Outcome:
        searching = job.given_lam is None and not (job.design.aab or job.design.inner_size)
        if searching and (quick := quick_path_model(job.summary)):
            before = job.problem.passes
            with contextlib.suppress(TooShallow):
                return self._loop(job, quick).run()
            del quick
            job.max_iter -= max(0, job.problem.passes - before - 1)  # the last one was cut short
            job.restore = job.restore if job.best is None else None
        return self._loop(job, self._model(job)).run(job.best)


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
    subsolver : {"auto", "factor", "aab"}
        Factor the sketch once, or solve with it inexactly by AAb_Solver. Where a rule chooses
        ``lam``, "aab" selects the bidiagonal form in place of the SVD.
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


@dataclass(frozen=True)
class DualMIHS(MomentumSketch):
    """Dual M-IHS, for wide problems: it folds over column blocks. The options are `MIHS`'s.

    Examples
    --------
    >>> DualMIHS(subsolver="aab").forcing
    0.1
    """

    name: ClassVar[str] = "dual"
