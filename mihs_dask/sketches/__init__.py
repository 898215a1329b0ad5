"""Random maps ``S`` from the rows of the data to ``m`` rows, with ``E[SᴴS] = I``.

Column ``i`` of ``S`` depends on the seed and on the key of row ``i`` alone, so any split of the
rows into blocks, in any order, adds up to the same ``SA``.
"""

from typing import Any, Protocol

from mihs_dask.protocol import Array, Request
from mihs_dask.sketches.gaussian import GaussianSketch
from mihs_dask.sketches.ros import OrthonormalSketch
from mihs_dask.sketches.sign import SignSketch

SKETCHES = ("sparse", "countsketch", "gaussian", "ros")


class Sketch(Protocol):
    def add(self, out: Array, rows: Any, start: int) -> None:
        """Add the sketch of ``rows``, whose first key is ``start``, to ``out``."""


def draw(request: Request) -> Sketch:
    if request.kind == "gaussian":
        return GaussianSketch(request.size, request.seed)
    if request.kind == "ros":
        return OrthonormalSketch(request.size, request.seed)
    return SignSketch(request.size, min(request.nonzeros, request.size), request.seed)
