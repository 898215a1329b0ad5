"""The direct method: M-IHS with ``S = I``. One step solves; any further step is refinement."""

from dataclasses import dataclass
from typing import ClassVar

from mihs_dask.errors import check_choice
from mihs_dask.solvers.abilities import DRIVEN, FAMILIES, Feature, Traits
from mihs_dask.solvers.base import Job, Method
from mihs_dask.solvers.bounded import bounded
from mihs_dask.solvers.driver import Driver
from mihs_dask.solvers.l1 import least_squares as lasso
from mihs_dask.solvers.mihs import mihs
from mihs_dask.solvers.momentum import Fixed, Guarded
from mihs_dask.solvers.solution import Solution


@dataclass(frozen=True)
class Direct(Method):
    """Factor the exact Hessian, accumulated in one pass.

    A second pass is made only when the rounding error of the first may exceed ``tol``. A Gram
    matrix that is too ill-conditioned to be refined hands over to QR.

    Parameters
    ----------
    factorization : {"auto", "gram", "qr"}

    Examples
    --------
    >>> Direct("qr")
    Direct(factorization='qr')
    """

    name: ClassVar[str] = "direct"
    factorization: str = "auto"

    def __post_init__(self) -> None:
        check_choice("factorization", self.factorization, ("auto", "gram", "qr"))

    @property
    def _traits(self) -> Traits:
        abilities = DRIVEN | FAMILIES | Feature.PENALTY | Feature.BOUNDS | Feature.GROUPS
        abilities |= Feature.ABSORB | Feature.L1 | Feature.MULTINOMIAL
        if self.factorization == "qr":
            abilities &= ~Feature.OPERATOR
        summaries = ("qr",) if self.factorization == "qr" else ("gram", "qr")
        return Traits(abilities=abilities, summaries=summaries, forms=("primal", "dual"))

    def _run(self, job: Job) -> Solution:
        if job.elastic_net is not None:
            return lasso.run(job)
        if job.bounds is not None:
            return bounded(job)
        # After QR the plain step is right, and measured weights would only follow rounding noise.
        momentum = Fixed() if job.summary.request.kind == "qr" else Guarded()
        model = job.factored_model()
        if model.projects:
            job.verify |= job.given_lam is None or bool(job.given_lam.any())
        return Driver(job, model, momentum).run(mihs)
