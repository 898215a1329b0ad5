"""The Gram matrix of rows in memory, scaled and in another precision, without a copy of them.

BLAS's own threads wait for each other, and for the thread that converts the next rows. Here each
thread converts what it needs and fills a part of the triangle alone.
"""

from typing import Any

import numpy as np

from mihs_dask.kernels.lapack import call, mirror
from mihs_dask.kernels.threads import blas_threads, side_by_side
from mihs_dask.protocol import Array

_TILE_ENTRIES = 2**22  # for the tiles of all threads together
_LEAST_ROWS = 256  # of a tile: fewer would not repay a sweep over the result
_SHARED_FROM = 2e9  # operations


def in_precision(rows: Array, single: bool) -> np.dtype[Any]:
    return np.dtype(("fd" if rows.dtype.kind == "f" else "FD")[not single])


def gram_of(rows: Array, scale: Array, single: bool) -> Array:
    """The Gram matrix of ``rows / scale``, in single or double precision."""
    dtype, d, threads = in_precision(rows, single), rows.shape[1], blas_threads()
    inverse = (1 / scale).astype(np.result_type(rows.real.dtype, np.finfo(dtype).dtype))
    gram = np.zeros((d, d), dtype)
    if threads == 1 or rows.size * d < _SHARED_FROM or threads * _LEAST_ROWS * d > _TILE_ENTRIES:
        _fill(gram, rows, inverse, 0, d, max(_LEAST_ROWS, _TILE_ENTRIES // d))
    else:
        step = _TILE_ENTRIES // (threads * d * _LEAST_ROWS) * _LEAST_ROWS
        edges = [round(d - d * (1 - share / threads) ** 0.5) for share in range(threads + 1)]
        side_by_side(lambda a, b: _fill(gram, rows, inverse, a, b, step), edges[:-1], edges[1:])
    mirror(gram)
    return gram


def _fill(gram: Array, rows: Array, inverse: Array, start: int, stop: int, step: int) -> None:
    """Rows ``start`` to ``stop`` of the upper triangle, from tiles of ``step`` rows."""
    d, one = len(gram), np.ones(1, gram.dtype)
    height, width = stop - start, d - start
    name, turned = ("herk", b"C") if gram.dtype.kind == "c" else ("syrk", b"T")
    room = np.empty((min(step, len(rows)), width), gram.dtype)
    for i in range(0, len(rows), step):
        tile = room[: len(rows) - i]
        np.multiply(rows[i : i + step, start:], inverse[start:], out=tile, casting="same_kind")
        corner, beside, n = gram[start:, start:], gram[start:, stop:], len(tile)
        call("blas", name, gram, b"L", b"N", height, n, one, tile, width, one, corner, d)
        if stop < d:
            operands = tile[:, height:], width, tile, width
            call("blas", "gemm", gram, b"N", turned, d - stop, height, n, one, *operands, one,
                 beside, d)  # fmt: skip
