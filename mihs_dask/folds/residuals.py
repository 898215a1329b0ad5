"""How well given coefficients fit: the sums behind R²."""

from dataclasses import replace

import numpy as np

from mihs_dask.kernels.block import Block
from mihs_dask.protocol import Array


class Residuals:
    """The weighted squares of the residuals, and of the targets about their mean."""

    def __init__(self, x: Array, intercept: Array) -> None:
        self.x, self.intercept, self.weight = x, intercept, 0.0
        self.mean, self.spread, self.rss = np.zeros((3, x.shape[1]))

    def add(self, block: Block) -> None:
        block, _ = replace(block, a=block.a @ self.x + self.intercept).screened(drop=False)
        w = block.weights
        if w.any():
            anchor = block.b[w.argmax()] * 1.0  # makes the mean of a constant target exact
            mean = anchor + w @ (block.b - anchor) / w.sum()
            self.rss += w @ np.abs(block.b - block.a) ** 2
            self._pool(w.sum(), mean, w @ np.abs(block.b - mean) ** 2)

    def merge(self, other: "Residuals") -> None:
        self.rss += other.rss
        if other.weight:
            self._pool(other.weight, other.mean, other.spread)

    def _pool(self, weight: float, mean: Array, spread: Array) -> None:
        share = weight / (self.weight + weight)
        self.spread += spread + np.abs(mean - self.mean) ** 2 * self.weight * share
        self.mean, self.weight = self.mean + share * (mean - self.mean), self.weight + weight
