"""The sketches in which every row of the data reaches every row of the result."""

from typing import Any

import numpy as np
import scipy.fft

from mihs_dask.matrices.sketches.base import Sketch
from mihs_dask.protocol import Array, Request

_GAUSSIAN_GROUP_ROWS = 256
_COLUMNS = 64  # that one DCT call transforms


class GaussianSketch(Sketch):
    """The reference for the theory, at ``size`` operations an entry."""

    def add(self, out: Array, rows: Any, start: int) -> None:
        groups = self._groups(start, rows.shape[0], _GAUSSIAN_GROUP_ROWS)
        for generator, in_group, in_block in groups:
            columns = generator.standard_normal((in_group.stop, self.size))[in_group]
            out += (columns.T / self.size**0.5) @ rows[in_block]


class OrthonormalSketch(Sketch):
    """Random signs and a DCT on each group of about ``2·size`` rows, so that rows never move.

    A random ``size`` of a group's outputs, with fresh signs, are added to the sketch.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.least_rows = 2 * self.size

    def add(self, out: Array, rows: Any, start: int) -> None:
        length = scipy.fft.next_fast_len(2 * self.size, real=True)
        for generator, in_group, in_block in self._groups(start, len(rows), length):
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
