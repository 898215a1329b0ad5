"""R² of given coefficients on new data."""

from dataclasses import replace

import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array, ratio


class Residuals(Accumulator):
    """The weighted squares of the residuals, and of the targets about their mean."""

    def __init__(self, x: Array, intercept: Array, missing: str = "raise") -> None:
        self.x, self.intercept, self.missing = x, intercept, missing
        self.weight, self.spread, self.rss = np.zeros((3, x.shape[1]))
        self.mean = np.zeros(x.shape[1])

    def add(self, block: Block) -> None:
        known = np.isfinite(self.x[0]) & np.isfinite(self.intercept)  # a target without rows is not
        fitted = block.a.times(np.where(known, self.x, 0)) + np.where(known, self.intercept, 0)
        gaps = np.isnan(block.b) & (self.missing == "per-target")
        block = replace(block, a=Dense(fitted)).with_columns(b=np.where(gaps, 0, block.b))
        block = block.screened(self.missing != "raise")[0]
        w, b = block.weights[:, None] * ~gaps, block.b.astype(np.result_type(block.b, float))
        b = b - block.columns.get("offset", 0.0)
        weight, fitted = w.sum(axis=0), block.a.to_array()
        # A row of weight zero may hold anything, and its square may overflow.
        b, fitted = np.where(w > 0, b, 0), np.where(w > 0, fitted, 0)
        anchor = np.take_along_axis(b, w.argmax(axis=0)[None], 0)[0]  # exact for a constant target
        mean = anchor + (w * (b - anchor)).sum(axis=0) / np.where(weight > 0, weight, 1.0)
        self.rss += np.where(known, (w * np.abs(b - fitted) ** 2).sum(axis=0), np.nan)
        self._pool(weight, mean, (w * np.abs(b - mean) ** 2).sum(axis=0))

    def merge(self, other: "Residuals") -> None:
        self.rss += other.rss
        self._pool(other.weight, other.mean, other.spread)

    def _pool(self, weight: Array, mean: Array, spread: Array) -> None:
        share = ratio(weight, self.weight + weight)
        self.spread += spread + np.abs(mean - self.mean) ** 2 * self.weight * share
        self.mean, self.weight = self.mean + share * (mean - self.mean), self.weight + weight

    def r_squared(self) -> Array:
        """For each target. A constant one scores 1 if it is met exactly and 0 if not."""
        if not self.weight.any():
            raise InputError("Nothing is left to score: there is no row of positive weight.")
        scores = np.where(self.spread > 0, 1 - ratio(self.rss, self.spread), self.rss == 0)
        return np.where((self.weight > 0) & ~np.isnan(self.rss), scores, np.nan)
