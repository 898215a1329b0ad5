"""The dense Gaussian sketch: the reference for the theory, at ``m`` operations an entry."""

from dataclasses import dataclass
from typing import Any

from mihs_dask.protocol import Array
from mihs_dask.sketches.groups import groups

_GROUP = 256


@dataclass(frozen=True)
class GaussianSketch:
    size: int
    seed: int

    def add(self, out: Array, rows: Any, start: int) -> None:
        for generator, in_group, in_block in groups(start, rows.shape[0], _GROUP, self.seed):
            columns = generator.standard_normal((in_group.stop, self.size))[in_group]
            out += (columns.T / self.size**0.5) @ rows[in_block]
