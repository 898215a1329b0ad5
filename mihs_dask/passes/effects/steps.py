"""What a step of Newton's method does to the rows of a model with absorbed effects."""

from dataclasses import dataclass

import numpy as np

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array, ratio
from mihs_dask.passes.accumulators.likelihood import ROW_VECTORS, Predictor, Working
from mihs_dask.passes.effects.rows import LevelValues
from mihs_dask.passes.families import Family

# A row with next to no curvature has a huge working residual, which would take the digits of the
# others. More curvature there changes the step a little, and the solution not at all.
_MOST_RESIDUAL = 1e7


@dataclass(frozen=True, repr=False)
class Linear:
    """``a·x`` plus the effects."""

    x: Array
    effects: LevelValues

    def moved(self, step: "Linear", length: float = 1.0) -> "Linear":
        effects = self.effects.values + length * step.effects.values
        return Linear(self.x + length * step.x, LevelValues(effects, self.effects.order))

    def of_rows(self, block: Block) -> Array:
        return block.a.times(self.x) + self.effects.of_rows(block)

    def term_sizes(self, block: Block) -> Array:
        sizes = LevelValues(np.abs(self.effects.values), self.effects.order)
        return np.asarray(abs(block.a.to_csr()) @ np.abs(self.x) + sizes.of_rows(block))


def working_rows(family: Family, point: Linear, expected: bool, block: Block) -> Block:
    """As `Working`."""
    predictor = Predictor(family, np.zeros(len(point.x)), np.vstack([point.x, [0.0]]))
    return Working(predictor, False, expected, _MOST_RESIDUAL)(point.effects.as_offset(block))


class StepOutcome(Accumulator):
    """The deviance at ``point``. ``toward`` and ``against`` are as in `Likelihood`."""

    def __init__(self, family: Family, point: Linear, step: Linear) -> None:
        self._family, self._point, self._step = family, point, step
        self.deviance = self.toward = self.against = 0.0

    def add(self, block: Block) -> None:
        for tile in block.tiles(products=ROW_VECTORS):
            y = tile.b.astype(float, copy=False)
            eta = self._point.of_rows(tile) + tile.columns.get("offset", 0.0)
            self.deviance += float(tile.weights @ self._family.terms(y, eta).deviance[:, 0])
            change = self._step.of_rows(tile)
            size, is_against = np.abs(change), change * self._family.escape(y) <= 0
            self.toward = max(self.toward, size.max(initial=0.0))
            self.against = max(self.against, (size * is_against).max(initial=0.0))

    def pack(self) -> None:
        del self._point, self._step

    def merge(self, other: "StepOutcome") -> None:
        self.deviance += other.deviance
        self.toward, self.against = max(self.toward, other.toward), max(self.against, other.against)


class Escape(Accumulator):
    """The rows that a direction improves by over ``least``; and the most that it worsens one, as
    a ``share`` of that row's terms.
    """

    def __init__(self, family: Family, direction: Linear, least: float) -> None:
        self._family, self._direction, self._least = family, direction, least
        self.rows, self.share = 0, 0.0

    def add(self, block: Block) -> None:
        change = self._direction.of_rows(block)
        gain = change * self._family.escape(block.b)
        shares = ratio(np.abs(change) * (gain <= 0), self._direction.term_sizes(block))
        self.rows += int(np.count_nonzero(gain > self._least))
        self.share = max(self.share, shares.max(initial=0.0))

    def pack(self) -> None:
        del self._direction

    def merge(self, other: "Escape") -> None:
        self.rows += other.rows
        self.share = max(self.share, other.share)
