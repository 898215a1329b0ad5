"""The passes of a generalised linear model in each group."""

from dataclasses import dataclass

import numpy as np

from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array
from mihs_dask.linalg.triangles import Triangles
from mihs_dask.passes.accumulators.likelihood import checked
from mihs_dask.passes.families import Family, Terms
from mihs_dask.passes.groups.tiles import ByGroup, GroupBatch

# The least curvature, beside the score and by itself. It changes the steps, and not their limit.
_LEAST_SHARE, _LEAST_CURVATURE = 1e-10, 1e-30


def _linear(a: Array, values: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", a, values[:, :-1]) + values[:, -1])


def _offset(columns: dict[str, Array]) -> Array | float:
    return columns["offset"][:, 0] if "offset" in columns else 0.0


def _floored(curvature: Array, terms: Terms) -> Array:
    least = np.maximum(_LEAST_SHARE * np.abs(terms.score), _LEAST_CURVATURE)
    return np.asarray(np.maximum(curvature, least))


@dataclass(frozen=True, repr=False)
class GroupPredictors:
    """``eta = (a − shift)·x + constant + offset``. A row of ``values`` is x, then the constant."""

    family: Family
    shift: Array
    values: Array | None  # None is the start, where each mean is close to its own target
    active: Array  # which groups are wanted
    expected: bool = False  # for standard errors: the information in place of the curvature

    def eta(self, slots: Array, shifted: Array, columns: dict[str, Array]) -> Array:
        if self.values is None:
            return self.family.link(self.family.start(columns["b"][:, 0].astype(float)))
        return _linear(shifted, self.values[slots]) + _offset(columns)

    def residual_rows(
        self, slots: Array, a: Array, columns: dict[str, Array], weights: Array
    ) -> tuple[Array, Array]:
        """The targets and the weights of the least squares problem of a step."""
        eta = self.eta(slots, a - self.shift[slots], columns)
        terms = self.family.terms(columns["b"][:, 0].astype(float), eta)
        curvature = self.family.information(terms) if self.expected else terms.curvature
        curvature = _floored(curvature, terms)
        return (terms.score / curvature)[:, None], weights * curvature


class _WithTriangles(ByGroup):
    def __init__(self, batch: GroupBatch, predictors: GroupPredictors) -> None:
        super().__init__(batch)
        self.predictors = predictors
        self.triangles = Triangles.empty(len(batch), predictors.shift.shape[1], 1, float)

    def wanted(self, slots: Array) -> Array:
        return np.where(self.predictors.active[slots], slots, -1)

    def pack(self) -> None:
        super().pack()
        del self.predictors

    def merge(self, other: "_WithTriangles") -> None:
        used = np.flatnonzero(other.triangles.weight)
        self.triangles.add(used, other.triangles.take(used))


class ResidualTriangles(_WithTriangles):
    def add_rows(self, slots: Array, a: Array, columns: dict[str, Array], weights: Array) -> None:
        self.triangles.add_rows(
            slots, a, *self.predictors.residual_rows(slots, a, columns, weights)
        )


class NewtonSums(_WithTriangles):
    """The least squares problem whose solution is the next iterate, and what ``steps`` did."""

    def __init__(self, batch: GroupBatch, predictors: GroupPredictors, steps: Array | None) -> None:
        super().__init__(batch, predictors)
        self._steps = steps
        self.deviance, self.rise = np.zeros((2, len(batch)))
        # The largest change of a row's eta, and the largest that is no escape to infinity.
        self.moved, self.against = np.zeros((2, len(batch)))

    def check(self, tile: Block) -> None:
        if self.predictors.values is None:
            checked(self.predictors.family, False, tile)

    def add_rows(self, slots: Array, a: Array, columns: dict[str, Array], weights: Array) -> None:
        predictors, y = self.predictors, columns["b"][:, 0].astype(float)
        a, family, count = a - predictors.shift[slots], predictors.family, len(self.rise)
        eta = predictors.eta(slots, a, columns)
        terms = family.terms(y, eta)
        curvature = _floored(terms.curvature, terms)
        target = eta - _offset(columns) + terms.score / curvature
        self.triangles.add_rows(slots, a, target[:, None], weights * curvature)
        if self._steps is not None:
            change, escape = _linear(a, self._steps[slots]), family.escape(y)
            before = family.terms(y, eta - change).deviance
            self.deviance += np.bincount(slots, weights * terms.deviance, count)
            self.rise += np.bincount(slots, weights * (terms.deviance - before), count)
            np.maximum.at(self.moved, slots, np.abs(change))
            np.maximum.at(self.against, slots, np.abs(change) * (escape * change <= 0))

    def pack(self) -> None:
        super().pack()
        self._steps = None

    def merge(self, other: "NewtonSums") -> None:  # type: ignore[override]
        super().merge(other)
        self.deviance, self.rise = self.deviance + other.deviance, self.rise + other.rise
        self.moved = np.maximum(self.moved, other.moved)
        self.against = np.maximum(self.against, other.against)
