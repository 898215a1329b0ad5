"""Random maps ``S`` from the rows of the data to ``size`` rows, with ``E[SᴴS] = I``.

Column ``i`` of ``S`` depends on the seed and on the key of row ``i`` alone, so any split of the
rows into blocks, in any order, adds up to the same ``SA``.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mihs_dask.protocol import Array, Request


class Sketch:
    least_rows = 1  # that it should be given at a time

    def __init__(self, request: Request) -> None:
        self.size, self.seed = request.size, request.seed
        self.nonzeros = min(request.nonzeros, request.size)

    def add(self, out: Array, rows: Any, start: int) -> None:
        """Add the sketch of ``rows``, whose first key is ``start``, to ``out``."""
        raise NotImplementedError

    def add_sparse(self, out: Array, rows: Any, start: int) -> None:
        self.add(out, rows, start)

    def as_csr(self, count: int) -> Any:
        """``S`` for rows 0 to ``count``, or None if it is dense."""

    def _groups(self, start: int, count: int, length: int) -> Iterator[tuple[Any, slice, slice]]:
        """For each group of keys: its generator, and the rows' place in it and in the block."""
        for group in range(start // length, -(-(start + count) // length)):
            first = group * length
            low, high = max(start, first), min(start + count, first + length)
            generator = np.random.default_rng([self.seed, group])
            yield generator, slice(low - first, high - first), slice(low - start, high - start)
