"""The randomized orthonormal sketch, block by block so that rows never move between workers.

Each group of about ``2m`` rows gets random signs and a DCT. A random ``m`` of its outputs, with
fresh signs, are added to the sketch. Every group reaches every row of the sketch, so a group that
alone carries a direction does not lose it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from mihs_dask.protocol import Array
from mihs_dask.sketches.groups import groups

_COLUMNS = 64


@dataclass(frozen=True)
class OrthonormalSketch:
    size: int
    seed: int

    def add(self, out: Array, rows: Any, start: int) -> None:
        length = scipy.fft.next_fast_len(2 * self.size, real=True)
        for generator, in_group, in_block in groups(start, len(rows), length, self.seed):
            before = generator.choice([-1.0, 1.0], (length, 1))[in_group]
            # Scattered positions: neighbouring rows alone would excite smooth modes only.
            places = generator.permutation(length)[in_group]
            kept = generator.permutation(length)[: self.size]
            after = generator.choice([-1.0, 1.0], (self.size, 1)) * (length / self.size) ** 0.5
            for j in range(0, rows.shape[1], _COLUMNS):
                part = rows[in_block, j : j + _COLUMNS]
                padded = np.zeros((length, part.shape[1]), dtype=out.dtype)
                padded[places] = before * part
                mixed = scipy.fft.dct(padded, axis=0, norm="ortho", overwrite_x=True)
                out[:, j : j + _COLUMNS] += after * mixed[kept]
