"""A-optimal IHS.

Zhang, Zhang and Yin, "Adaptive Iterative Hessian Sketch via A-Optimal Subsampling", Algorithms 2
and 3, with ``lam`` added to the objective and to the preconditioner.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np

from mihs_dask.errors import check_between, check_count
from mihs_dask.linalg.hessian.build import penalised_model
from mihs_dask.linalg.hessian.factor import from_rows
from mihs_dask.linalg.hessian.generalised import Generalised
from mihs_dask.linalg.hessian.model import Model
from mihs_dask.linalg.protocol import Array, RowAccess, norms
from mihs_dask.solvers.abilities import DRIVEN, RULES, Feature, Traits
from mihs_dask.solvers.base import Iterate, Job, Method
from mihs_dask.solvers.driver import Driver, Gradient
from mihs_dask.solvers.lam_search import LamSearch
from mihs_dask.solvers.momentum import Guarded, Momentum
from mihs_dask.solvers.solution import Solution
from mihs_dask.solvers.start import compressed_solution


@dataclass(frozen=True)
class AOptimalIHS(Method):
    """Precondition with the rows of largest norm and a ridge term; search each line exactly.

    Fast on well-conditioned data only: the ridge term makes the steps tiny in weak directions.
    Such steps say little about the error, so a sketch with a fixed seed judges when to stop.

    Parameters
    ----------
    sample_size : int, optional
        How many rows to keep; by default ``max(1000, 10·d)``.
    ridge_share : float
        The preconditioner's ridge term over ``‖A‖²`` (Frobenius); it is not ``lam``. The paper
        advises 0.1 for concentrated data and 0.4 for heavy tails.

    Examples
    --------
    >>> AOptimalIHS(ridge_share=0.4).sample_size is None
    True
    """

    name: ClassVar[str] = "aopt"
    sample_size: int | None = None
    ridge_share: float = 0.1

    def __post_init__(self) -> None:
        check_count("sample_size", self.sample_size)
        if self.ridge_share != 0:
            check_between("ridge_share", self.ridge_share, 0)

    @property
    def _traits(self) -> Traits:
        abilities = (DRIVEN | Feature.PENALTY) & ~(RULES | Feature.OPERATOR)
        return Traits(abilities=abilities, max_iter=1000, sketch_judges=True, model_copies=3)

    def _run(self, job: Job) -> Solution:
        problem, lam = cast(RowAccess, job.problem), job.given_lam
        assert lam is not None
        sketched = job.factored_model()  # estimates the error
        n, d = job.summary.length, sketched.order
        rows, targets, total = problem.largest_rows(min(n, self.sample_size or max(1000, 10 * d)))
        stretch = (n / len(rows)) ** 0.5
        sample = replace(job.summary, matrix=stretch * rows, targets=stretch * targets)
        sample.scale = norms(sample.matrix)
        ridge, start = max(self.ridge_share, 1e-14) * total or 1.0, job.x0
        if sketched.penalty is None:
            if start is None:
                sampled = from_rows(sample.matrix, sample.scale, 0.0, None)
                start = compressed_solution(sample, sampled, lam, n)
            shift = lam + ridge
            preconditioner = penalised_model(sample, shift)
        else:  # the ridge term is not of the penalty's form, so it joins the rows
            rows, shift = np.vstack([sample.matrix, ridge**0.5 * np.eye(d)]), lam
            preconditioner = Generalised(from_rows(rows, norms(rows), 0.0, None), sketched.penalty)

        def aopt(
            x: Array, gradient: Gradient, model: Model, search: Momentum, lam_search: LamSearch
        ) -> Iterator[Iterate]:
            while True:
                point = gradient(x)
                base = search.settle(point, lam, model.weigh)  # the exact minimum on the last line
                step = preconditioner.solve(base.gradient - lam * model.weigh(base.x), shift)
                x = search.advance(base, model.project(step), lam_search.share)
                yield Iterate(point, base, None, x)

        line_search = Guarded(momentum=False, alpha=np.ones(len(lam)))
        return Driver(job, sketched, line_search, patience=20).run(aopt, start)
