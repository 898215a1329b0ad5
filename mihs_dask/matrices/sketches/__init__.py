"""The sketches. To add one, subclass `Sketch` and list it here."""

from mihs_dask.matrices.sketches.base import Sketch
from mihs_dask.matrices.sketches.dense import GaussianSketch, OrthonormalSketch
from mihs_dask.matrices.sketches.sign import SignSketch
from mihs_dask.protocol import Request

SKETCHES: dict[str, type[Sketch]] = {
    "sparse": SignSketch,
    "countsketch": SignSketch,
    "gaussian": GaussianSketch,
    "ros": OrthonormalSketch,
}


def draw(request: Request) -> Sketch:
    return SKETCHES[request.kind](request)
