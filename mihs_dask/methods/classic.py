"""The variants of the Iterative Hessian Sketch that came before M-IHS."""

import itertools
from dataclasses import dataclass, replace
from typing import ClassVar

from mihs_dask.hessian.build import build_model
from mihs_dask.hessian.model import Model
from mihs_dask.methods.base import Job, Outcome, Sketched
from mihs_dask.methods.loop import Loop
from mihs_dask.methods.momentum import Fixed, Guarded
from mihs_dask.protocol import Array


def _first_model(job: Job) -> Model:
    return build_model(job.summary, job.given_lam, job.problem.product)


class _UnitStep(Fixed):
    def tune(self, share: Array) -> None:
        pass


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

    def _run(self, job: Job) -> Outcome:
        problem, request = job.problem, job.design.request
        seeds = itertools.count(request.seed + 1)
        first = _first_model(job)

        def step(g: Array, lam: Array) -> Array:
            summary = problem.summarise(replace(request, seed=next(seeds)))
            return first.project(build_model(summary, lam, problem.product).solve(g, lam))

        return Loop(job, first, _UnitStep(), guide=step, patience=3).run()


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
    _default_max_iter: ClassVar[int] = 1000

    def _run(self, job: Job) -> Outcome:
        return Loop(job, _first_model(job), Fixed(damped=True), patience=5).run()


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

    def _run(self, job: Job) -> Outcome:
        return Loop(job, _first_model(job), Guarded()).run()
