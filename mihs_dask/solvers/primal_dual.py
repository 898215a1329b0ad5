"""Primal-Dual M-IHS: each subproblem is solved through its dual, by M-IHS on a second sketch.

Ozaslan, Pilanci and Arikan, "Regularized Momentum Iterative Hessian Sketch for Large Scale Linear
System of Equations", Algorithms 3.3 and 3.4. The outer iteration is `mihs`, in either form.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mihs_dask.errors import check_count
from mihs_dask.linalg.hessian.build import aab_model, penalised_model
from mihs_dask.linalg.hessian.cholesky import times
from mihs_dask.linalg.hessian.model import Model, PathModel, Unresolved
from mihs_dask.linalg.matrices.sketches import draw
from mihs_dask.linalg.protocol import EPS, Array, HessianSummary, Point, dot, norms
from mihs_dask.solvers.abilities import Feature, Traits
from mihs_dask.solvers.base import Job
from mihs_dask.solvers.mihs import MomentumSketch
from mihs_dask.solvers.momentum import Momentum

_MOST_INNER = 300
_SEARCH_FORCING = 1e-10  # for a large lam, the predicted residual is a small difference


def subproblem(
    B: Array, g: Array, lam: Array, inner: Model, momentum: Momentum, share: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Solve ``(BᴴB + lam·I) Δ = g`` for the sketch ``B``, through ``(BBᴴ + lam·I) z = Bg``.

    ``inner`` is the model from the second sketch ``WBᴴ``. It yields ``z``, ``lam·Δ`` and the
    residual of ``z``.
    """
    z = np.zeros((len(B), len(lam)), B.dtype)
    while True:
        rest = g - times(B, z, adjoint=True)  # lam·Δ = g − Bᴴz
        point = Point(z, times(B, rest), dot(rest, rest))  # Bg − BBᴴz
        yield z, rest, point.gradient - lam * z
        base = momentum.settle(point, lam)
        step = inner.solve(base.gradient - lam * base.x, lam)  # ((WBᴴ)ᴴ(WBᴴ) + lam·I) Δz = residual
        z = momentum.advance(base, step, share)  # z + alpha·Δz + beta·(z − z_previous)


@dataclass(frozen=True)
class PrimalDualMIHS(MomentumSketch):
    """Primal-Dual M-IHS, for ``lam > 0`` and a statistical dimension far below ``n`` and ``d``.

    The only matrix that is factored has the sizes of the two sketches. It sketches the rows of a
    tall problem and the columns of a wide one. The other options are `MIHS`'s.

    Parameters
    ----------
    inner_sketch_size : int, optional
        Rows of the second sketch; by default twice ``sketch_size``.
    inner_iter : int, optional
        The most inner iterations for a step. By default they run until ``forcing`` is met.

    Examples
    --------
    >>> PrimalDualMIHS(sketch_size=2000, inner_sketch_size=4000).inner_iter is None
    True
    """

    name: ClassVar[str] = "primal-dual"
    inner_sketch_size: int | None = None
    inner_iter: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("inner_sketch_size", self.inner_sketch_size)
        check_count("inner_iter", self.inner_iter)

    @property
    def _traits(self) -> Traits:
        traits = super()._traits
        # The dual of a subproblem needs the penalty's inverse.
        lacking = Feature.NO_RIDGE | Feature.PENALTY_MATRIX | Feature.PROJECTED_GCV_IF_TALL
        abilities = traits.abilities & ~lacking
        inner = self.inner_sketch_size or 0
        return replace(traits, abilities=abilities, forms=("primal", "dual"), inner_size=inner)

    def _model(self, job: Job) -> Model:
        return job.model_of_rows(lambda B: _Nested(self, job, B))


class _Nested(PathModel):
    """The sketch as a model, whose every solve is an inner iteration."""

    costly = True
    grid = (1, 2, 9)

    def __init__(self, method: PrimalDualMIHS, job: Job, B: Array) -> None:
        self._method, self._B = method, B
        self.width, self.order = B.shape
        self.inexact = method.inner_iter is not None
        request = job.design.request
        request = replace(request, size=job.design.inner_size, seed=request.seed + 1)
        second, sketch = np.zeros((request.size, len(B)), B.dtype), draw(request)
        step = max(sketch.least_rows, 2**20 // len(B))
        for j in range(0, self.order, step):
            sketch.add(second, np.ascontiguousarray(B[:, j : j + step].conj().T), j)
        self._size = request.size
        self._dofs: dict[float, float] = {}
        scale = norms(second)
        summary = HessianSummary(request, second, None, scale, scale[:0], self.order)
        lam = job.given_lam
        if job.design.aab:
            self._inner = aab_model(second, lam, method.forcing)
        else:
            self._inner = penalised_model(summary, lam)
        path = self._inner if isinstance(self._inner, PathModel) else None
        self.largest = path.largest if path else float(scale @ scale)
        self.lowest_lam = 1e4 * EPS * self.largest  # below it, g − Bᴴz is all cancellation
        if lam is not None and lam.min() < self.lowest_lam:
            raise Unresolved("lam is too small for the primal-dual method")

    def slack(self, lam: Array) -> Array:
        return self.width - self.dof(lam)

    def dof(self, lam: Array) -> Array:
        if isinstance(self._inner, PathModel):
            # Undo the second sketch's bias, as the search does for the first.
            dof = self._inner.dof(lam)
            for _ in range(3):
                dof = self._inner.dof(lam * np.maximum(1 - dof / self._size, 0.25))
            return dof
        for value in set(lam.tolist()) - set(self._dofs):
            self._dofs[value] = float(self._inner.dof(np.array([value]))[0])
        return np.array([self._dofs[value] for value in lam.tolist()])

    def solve_restricted(self, c: Array, lam: Array) -> Array:
        return self._solve(c, lam, _SEARCH_FORCING, None)

    def energy(self, c: Array) -> Array:
        return norms(times(self._B, c)) ** 2

    def solve(self, g: Array, lam: Array) -> Array:
        most = self._method.inner_iter if self.inexact else None
        return self._solve(g, lam, self._method.forcing, most)

    def _solve(self, g: Array, lam: Array, forcing: float, most: int | None) -> Array:
        step, todo, share = g / lam, np.ones(len(lam), dtype=bool), self.dof(lam) / self._size
        iterates = subproblem(self._B, g, lam, self._inner, self._method._momentum(), share)
        for z, rest, residual in itertools.islice(iterates, most or _MOST_INNER):
            step[:, todo] = (rest / lam)[:, todo]
            # The error of Δ in the energy norm is at most the inner residual over lam.
            energy = np.sqrt((dot(rest, rest) + lam * dot(z, z)) / lam)
            noise = 100 * EPS * (self.largest**0.5 * norms(g) + self.largest * norms(z))
            todo &= norms(residual) > np.maximum(forcing * lam * energy, noise)
            if not todo.any():
                return step
        if most is None:
            raise Unresolved("the inner iteration does not converge")
        return step
