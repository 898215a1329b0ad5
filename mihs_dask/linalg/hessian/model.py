"""What every model of the Hessian offers."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from mihs_dask.linalg.hessian.penalties import Penalty
from mihs_dask.linalg.protocol import Array, Point, dot


class Unresolved(Exception):
    """The model cannot give the answer; a stronger one has to take over. Says why."""


class NeedsFloat64(Unresolved):
    def __init__(self) -> None:
        super().__init__("the summary needs more digits than float32 holds")


class LamBelowNoise(Exception):
    """A rule wants a ``lam`` below the model's ``least_trusted_lam``."""


class Model:
    """An approximation ``M`` of ``H``, and the penalty ``P = LᴴL`` that it was built with.

    ``lam`` has one entry for each column of a vector.
    """

    order: int
    penalty: Penalty | None = None  # None is ‖x‖²
    rank: int | None = None  # None where the model cannot tell
    null: Array | None = None  # an orthonormal basis of the null space; with a penalty, of both
    projects = False  # the steps along a null space rest on `project`, and may leave a tiny lam out
    inexact = False  # its solves may be far too small until this is set to False
    mixes_scales = False  # its rounding errors follow the largest column, not each one
    least_trusted_lam = 0.0  # a rule that goes below this needs a model with less rounding noise

    @cached_property
    def penalty_scale(self) -> Array | float:
        """The column norms of ``L``, where there is one."""
        return 0.0 if self.penalty is None else np.sqrt(self.penalty.diagonal)[:, None]

    def weigh(self, x: Array) -> Array:
        """``P·x``."""
        return x if self.penalty is None else self.penalty.weigh(x)

    def standard_scale(self, scale: Array) -> Array:
        """The column norms ``scale`` as a rule sees them, where the penalty is ``‖x‖²``."""
        return scale

    def solve(self, g: Array, lam: Array) -> Array:
        """``(M + lam·P)⁻¹·g``."""
        raise NotImplementedError

    def rough_solve(self, g: Array, lam: Array) -> Array:
        """The same to a small factor, for estimates."""
        return self.solve(g, lam)

    def dof(self, lam: Array) -> Array:
        """The statistical dimension ``tr(M·(M + lam·P)⁻¹)``."""
        values, inverse = np.unique(lam, return_inverse=True)
        return np.array([self._dof(float(value)) for value in values])[inverse]

    def _dof(self, lam: float) -> float:
        raise NotImplementedError

    def project(self, v: Array) -> Array:
        """Remove the part in the null space; twice, since that part may dwarf the rest."""
        if self.null is not None:
            for _ in range(2):
                v = v - self.null @ (self.null.conj().T @ v)
        return v


class PathModel(Model):
    """A model that solves for many values of ``lam`` cheaply, so that a rule can search."""

    largest: float  # eigenvalue
    lowest_lam: float  # below it, the model is rounding noise or lam has no effect
    width: int  # how many eigenvalues it holds
    grading = 1.0  # the ratio of the column norms, where rounding errors follow each column
    squared = False  # it comes from a Gram matrix, whose errors are of the size of eigenvalues
    costly = False  # each value of lam takes an iteration of its own
    grid = (4, 3, 17)  # that a search can afford: points a decade, zooms, points a zoom
    unpenalised = 0  # degrees of freedom outside the model

    @property
    def standard(self) -> "PathModel":
        """The model that a rule searches on, whose penalty is ``‖x‖²``."""
        return self

    def in_standard_form(self, point: Point) -> Point:
        return point

    def slack(self, lam: Array) -> Array:
        """``width − dof``, without the cancellation."""
        raise NotImplementedError

    def dof(self, lam: Array) -> Array:
        return np.maximum(self.width - self.slack(lam), 0.0)

    def restrict(self, vectors: Array) -> Array:
        """``vectors`` in the orthonormal coordinates that the next two methods work in."""
        return vectors

    def solve_restricted(self, c: Array, lam: Array) -> Array:
        raise NotImplementedError

    def energy(self, c: Array) -> Array:
        """``cᴴ·M·c`` for each column."""
        raise NotImplementedError


def signs(rows: int, columns: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (rows, columns))


def hutchinson_dof(
    solve: Callable[[Array], Array], order: int, lam: float | Array, dtype: DTypeLike
) -> float:
    """``order − tr(lam·(M + lam)⁻¹)`` from random signs; ``lam`` is a number or a diagonal.

    Özaslan, "Fast and Robust Solution Techniques for Large Scale Linear Least Squares Problems",
    Algorithm 6. Its variance is below ``2·dof`` divided by the number of probes.
    """
    probes = (signs(order, 16) * np.sqrt(lam).reshape(-1, 1)).astype(dtype)
    return max(0.0, order - float(dot(probes, solve(probes)).mean()))
