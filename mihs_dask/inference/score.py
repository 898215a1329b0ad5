"""R² of given coefficients on new data."""

from dataclasses import replace

import numpy as np

from mihs_dask.accumulators import Accumulator
from mihs_dask.errors import InputError
from mihs_dask.matrices.base import Dense
from mihs_dask.matrices.block import Block
from mihs_dask.protocol import Array, ratio


class Residuals(Accumulator):
    """The weighted squares of the residuals, and of the targets about their mean."""

    def __init__(self, x: Array, intercept: Array, drop: bool = False) -> None:
        self.x, self.intercept, self.weight, self.drop = x, intercept, 0.0, drop
        self.mean, self.spread, self.rss = np.zeros((3, x.shape[1]))

    def add(self, block: Block) -> None:
        fitted = block.a.times(self.x) + self.intercept
        block = replace(block, a=Dense(fitted)).screened(self.drop)[0]
        w, fitted = block.weights, block.a.to_array()
        if w.any():
            mean = Dense(block.b).centre(w, np.result_type(block.b, float))
            self.rss += w @ np.abs(block.b - fitted) ** 2
            self._pool(w.sum(), mean, w @ np.abs(block.b - mean) ** 2)

    def merge(self, other: "Residuals") -> None:
        self.rss += other.rss
        if other.weight:
            self._pool(other.weight, other.mean, other.spread)

    def _pool(self, weight: float, mean: Array, spread: Array) -> None:
        share = weight / (self.weight + weight)
        self.spread += spread + np.abs(mean - self.mean) ** 2 * self.weight * share
        self.mean, self.weight = self.mean + share * (mean - self.mean), self.weight + weight

    def r_squared(self) -> Array:
        """For each target. A constant one scores 1 if it is met exactly and 0 if not."""
        if not self.weight:
            raise InputError("Nothing is left to score: there is no row of positive weight.")
        return np.where(self.spread > 0, 1 - ratio(self.rss, self.spread), self.rss == 0)
