"""The log-likelihood of a perfect fit, from which the deviance is counted."""

import numpy as np

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.effects.rows import LevelValues
from mihs_dask.passes.families import Family


class Saturated(Accumulator):
    """For each target, over its rows of positive weight, which it also counts."""

    def __init__(
        self, family: Family, dispersion: Array, missing: str, effects: LevelValues | None
    ) -> None:
        self._family, self._dispersion = family, dispersion
        self._missing, self._effects = missing, effects
        self.total, self.rows = np.zeros((2, len(dispersion)))

    def add(self, block: Block) -> None:
        for tile in block.tiles(products=8 * block.b.shape[1]):
            gaps = np.isnan(tile.b) & (self._missing == "per-target")
            tile = tile.with_columns(b=np.where(gaps, 0, tile.b)).screened(drop=True)[0]
            counts = (tile.weights[:, None] > 0) & ~gaps
            if self._effects is not None:  # they are NaN at a level that was dropped
                counts &= ~np.isnan(self._effects.of_rows(tile))
            y = np.where(counts, tile.b, self._family.mean(np.zeros(1)))
            precision = np.where(counts, tile.weights[:, None], 1.0) / self._dispersion
            self.total += np.where(counts, self._family.saturated(y, precision), 0.0).sum(axis=0)
            self.rows += counts.sum(axis=0)

    def pack(self) -> None:
        del self._effects

    def merge(self, other: "Saturated") -> None:
        self.total += other.total
        self.rows += other.rows
