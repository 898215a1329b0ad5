"""The residual of each row under the fit to all others: its own, over one less its leverage."""

from dataclasses import dataclass

import numpy as np

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array, dot
from mihs_dask.passes.accumulators.first_pass import Centre


@dataclass(frozen=True, repr=False)
class Path:
    """The solution for the ``i``-th ``lam`` is ``basis·(c·(inverse − growth[:, i]))``."""

    centre: Centre
    basis: Array
    c: Array
    inverse: Array
    growth: Array
    constant: float  # the intercept's leverage for a row of weight 1
    exact: float  # a row whose leverage without a penalty is this close to 1 is fitted exactly


class LeaveOneOut(Accumulator):
    """``errors`` has the axes (lam, target). If asked, ``rows`` keeps each row's residuals."""

    def __init__(self, path: Path, keep_rows: bool) -> None:
        self._path = path
        self._keep_rows = keep_rows
        self.errors = np.zeros((path.growth.shape[1], path.c.shape[1]))
        self.least_free = 1.0  # one less the largest leverage
        self.rows: dict[int, Array] = {}

    def add(self, block: Block) -> None:
        path, centre = self._path, self._path.centre
        mean, plain = centre.offset_a @ path.basis, path.c * path.inverse
        for tile in block.tiles(512, products=3 * path.basis.shape[1]):
            z = tile.a.standardised(path.c.dtype, centre.shift_a, None).times(path.basis) - mean
            # Weights come before squares, which could overflow in a row that does not count.
            root, kept = np.sqrt(tile.weights)[:, None], []
            squares = np.abs(root * z) ** 2
            residual = tile.b - centre.shift_b - centre.offset_b - z @ plain
            free = 1 - (squares @ path.inverse + root**2 * path.constant)
            # Both are then rounding noise, which a small lam would not outweigh.
            exact = free[:, 0] < path.exact
            residual[exact], free[exact] = 0, 0
            free = free + squares @ path.growth
            self.least_free = min(self.least_free, free.min())
            for i, growth in enumerate(path.growth.T):
                few_targets = path.c.shape[1] < len(z)
                left_out = z @ (growth[:, None] * path.c) if few_targets else (z * growth) @ path.c
                left_out += residual
                left_out /= np.where(free[:, [i]] > 0, free[:, [i]], np.inf)
                unknown = np.inf if (free[:, i] <= 0).any() else 0.0
                weighted = root * left_out
                self.errors[i] += dot(weighted, weighted) + unknown
                if self._keep_rows:
                    kept.append(left_out)
            if self._keep_rows:
                self.rows[tile.start] = np.stack(kept, axis=-1)

    def pack(self) -> None:
        del self._path

    def merge(self, other: "LeaveOneOut") -> None:
        self.errors += other.errors
        self.least_free = min(self.least_free, other.least_free)
        self.rows.update(other.rows)
