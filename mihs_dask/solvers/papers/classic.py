"""The variants of the Iterative Hessian Sketch that came before M-IHS."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

from mihs_dask.linalg.hessian.build import build_model
from mihs_dask.linalg.hessian.model import Model
from mihs_dask.linalg.protocol import Array
from mihs_dask.solvers.abilities import Traits
from mihs_dask.solvers.base import Iterate, Job, Sketched
from mihs_dask.solvers.driver import Driver, Gradient
from mihs_dask.solvers.lam_search import LamSearch
from mihs_dask.solvers.mihs import mihs
from mihs_dask.solvers.momentum import Fixed, Guarded, Momentum
from mihs_dask.solvers.solution import Solution


@dataclass(frozen=True)
class IHS(Sketched):
    """A fresh sketch and a unit step in each iteration, so two passes for each.

    Pilanci and Wainwright's method, as Algorithm 1 of Zhang, Zhang and Yin, "Adaptive Iterative
    Hessian Sketch via A-Optimal Subsampling", states it. The options are as for `MIHS`.

    Examples
    --------
    >>> IHS(sketch="ros").sketch
    'ros'
    """

    name: ClassVar[str] = "ihs"

    @property
    def _traits(self) -> Traits:
        plain = replace(super()._traits, guarded=False, momentum=False, least_multiple=24)
        return replace(plain, sketches_again=True, model_copies=3)

    def _run(self, job: Job) -> Solution:
        problem, request = job.problem, job.design.request

        def ihs(
            x: Array, gradient: Gradient, model: Model, _: Momentum, lam_search: LamSearch
        ) -> Iterator[Iterate]:
            for seed in itertools.count(request.seed):
                point = gradient(x)
                lam = lam_search.choose(point)
                if seed != request.seed:
                    summary = problem.summarise(replace(request, seed=seed))
                    model = build_model(summary, lam, problem.product, penalty=model.penalty)
                x = point.x + model.solve(point.gradient - lam * model.weigh(point.x), lam)
                yield Iterate(point, point, None, x)

        return Driver(job, job.factored_model(), Fixed(), patience=3).run(ihs)


@dataclass(frozen=True)
class DampedIHS(Sketched):
    """One sketch and the fixed step ``(1 − r)² / (1 + r)``, ``r = dof / sketch_size``.

    It contracts by ``2·√r / (1 + r)``: Ozaslan, Pilanci and Arikan, "Iterative Hessian Sketch
    with Momentum", section 2.1. The options are as for `MIHS`.

    Examples
    --------
    >>> DampedIHS(sketch_size=800).sketch_size
    800
    """

    name: ClassVar[str] = "damped-ihs"

    @property
    def _traits(self) -> Traits:
        plain = replace(super()._traits, guarded=False, momentum=False, least_multiple=8)
        return replace(plain, max_iter=1000)

    def _run(self, job: Job) -> Solution:
        return Driver(job, job.factored_model(), Fixed(damped=True), patience=5).run(mihs)


@dataclass(frozen=True)
class AcceleratedIHS(Sketched):
    """Conjugate gradients preconditioned by one sketch. The options are as for `MIHS`.

    It is computed from true residuals, which makes it `MIHS` with a factor and guarded momentum.

    Examples
    --------
    >>> AcceleratedIHS().sketch
    'sparse'
    """

    name: ClassVar[str] = "acc-ihs"

    def _run(self, job: Job) -> Solution:
        return Driver(job, job.factored_model(), Guarded()).run(mihs)
