"""Sketch-and-project on random row blocks: block Kaczmarz, plain or accelerated."""

from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np
from scipy.optimize import brentq

from mihs_dask.errors import check_count, check_flag
from mihs_dask.linalg.hessian.build import factor_of, spectrum_of
from mihs_dask.linalg.hessian.spectrum import Spectrum
from mihs_dask.linalg.protocol import EPS, Point, RowAccess, norms, ratio
from mihs_dask.solvers.abilities import ANY_ROWS, Feature, Traits
from mihs_dask.solvers.base import Job, Method
from mihs_dask.solvers.papers.acceleration import Accelerated, check_parameters
from mihs_dask.solvers.solution import Solution, Status
from mihs_dask.solvers.start import compressed_point, compressed_solution

_CHECK_EVERY = 10


@dataclass(frozen=True)
class SketchProject(Method):
    """Project onto the solutions of a few random rows at a time. For ``Ax = b`` exactly solvable.

    An iteration reads one block. A first pass checks the data and sketches it, which tells
    whether the system is consistent and how far each iterate is off; a last pass confirms.

    Parameters
    ----------
    block_size : int, optional
        Rows in a projection, all from one block; by default half the number of columns.
    accelerated : bool
    mu, nu : float, optional
        The acceleration's parameters, ``1 ≤ nu ≤ 1/mu``; by default estimated from the sketch.

    Examples
    --------
    >>> SketchProject(block_size=32, accelerated=False).block_size
    32
    """

    name: ClassVar[str] = "sketch-project"
    block_size: int | None = None
    accelerated: bool = True
    mu: float | None = None
    nu: float | None = None

    def __post_init__(self) -> None:
        check_count("block_size", self.block_size)
        check_flag("accelerated", self.accelerated)
        check_parameters(self.mu, self.nu)

    def _parameters(self, model: Spectrum, rows: int) -> tuple[float, float]:
        if not self.accelerated or rows >= model.width:
            return 1.0, 1.0
        # For Gaussian rows, the mean projection is near H·(H + γ·I)⁻¹ with a trace of `rows`.
        low, high = np.log([model.lowest_lam, 1e9 * model.largest])
        gamma = np.exp(brentq(lambda t: model.dof(np.exp([t]))[0] - rows, low, high))
        nu = self.nu or 2 * model.width / rows
        mu = self.mu or model.smallest / (model.smallest + gamma)
        return mu, nu

    @property
    def _traits(self) -> Traits:
        abilities = ANY_ROWS | Feature.COMPLEX | Feature.NO_RIDGE | Feature.STATS
        return Traits(abilities=abilities, max_iter=5000)

    def _run(self, job: Job) -> Solution:
        problem, summary, lam = cast(RowAccess, job.problem), job.summary, job.given_lam
        assert lam is not None
        model = spectrum_of(summary, factor_of(summary, None, problem.product, try_gram=True))
        zero = np.zeros((model.order, len(lam)), summary.matrix.dtype)
        x = model.project(zero if job.x0 is None else job.x0)

        def judged(point: Point, status: Status) -> Solution:
            step = model.solve(point.gradient, lam)
            error = np.maximum(ratio(2 * norms(step), norms(point.x + step)), EPS)
            dof = model.dof(lam)
            return Solution(
                x=point.x, rss=point.rss, lam=lam, error=error, status=status, dof=dof, model=model
            )

        best = compressed_point(summary, compressed_solution(summary, model, lam, summary.length))
        size = summary.target_scale + norms(summary.scale[:, None] * best.x)
        if (np.sqrt(best.rss) > max(job.tol, 1e3 * EPS) * size).any():
            return judged(problem.gradient(x), Status.INCONSISTENT)
        rows = self.block_size or max(1, model.order // 2)
        iterates = Accelerated(x, *self._parameters(model, rows))
        generator, nearest = np.random.default_rng(job.design.request.seed), np.inf
        for iteration in range(1, job.max_iter + 1):
            iterates.step(lambda y: y + problem.project(y, rows, generator))
            guess = judged(compressed_point(summary, iterates.x), Status.MAX_ITER)
            job.record(lam, guess.error, guess.rss)
            nearest = min(nearest, guess.error.max())
            if guess.error.max() > 1e3 * nearest:  # mu or nu was too large for these rows
                iterates = Accelerated(iterates.x)
            due = iteration % _CHECK_EVERY == 0 or rows >= model.width
            if due and guess.error.max() <= job.tol / 2:
                solution = judged(problem.gradient(iterates.x), Status.CONVERGED)
                if solution.error.max() <= job.tol:
                    return solution
        return judged(problem.gradient(iterates.x), Status.MAX_ITER)
