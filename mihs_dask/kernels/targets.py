"""The gradient of a dense block for several targets, as many small matrix products."""

from typing import Any

import numpy as np

from mihs_dask.kernels.compiled import frozen, strict
from mihs_dask.kernels.dense import fused_gradient
from mihs_dask.kernels.products import OWN_KERNEL, PLAIN, TURNED, add_product, gemm_for, padded
from mihs_dask.kernels.threads import blas_threads, side_by_side
from mihs_dask.protocol import Array

MOST_TARGETS = 128  # with more, large products are as fast
_TILE, _SINGLE_TILE = ((24, 252), (48, 126)) if OWN_KERNEL else ((24, 256), (64, 128))
_SHORT_SUM = 384  # rows, a multiple of either tile's
_LEAST_SHARE = 2**22  # entries for a thread of their own


@strict
def _subtract(a: Array, shift: Array, out: Array) -> None:
    for p in range(len(a)):
        row, target = a[p], out[p]
        for j in range(len(shift)):
            target[j] = row[j] - shift[j]


@strict
def _drain(part: Array, total: Array) -> None:
    for j in range(len(total)):
        source, target = part[j], total[j]
        for t in range(len(target)):
            target[t] += source[t]
    part.ravel()[:] = 0.0


@strict
def _sweep(gemm: Any, a: Array, shift: Array, x: Array, w: Array, r: Array, total: Array) -> None:
    (n, d), k = a.shape, x.shape[1]
    height, breadth = _SINGLE_TILE if r.itemsize == 4 else _TILE
    sizes, minus, plus = np.zeros(7, np.intc), np.array([-1, 1], r.dtype), np.ones(2, r.dtype)
    copied, fitted = a.itemsize != r.itemsize or shift.any(), d if x.any() else 0
    copy, weighted = np.empty((height, d), r.dtype), np.empty((height, k), r.dtype)
    part, word = np.zeros((d, k), r.dtype), r.itemsize
    for i in range(0, n, height):
        rows = min(height, n - i)
        if copied:
            _subtract(a[i : i + rows], shift, copy)
        tile = copy.ctypes.data if copied else a[i:].ctypes.data
        for j in range(0, fitted, breadth):
            u, v = (x[j:].ctypes.data, k), (tile + np.uintp(word * j), d)
            shape = k, rows, min(breadth, d - j)
            add_product(gemm, sizes, minus, PLAIN, shape, u, v, (r[i:].ctypes.data, k))
        for p in range(rows):
            for t in range(k):
                weighted[p, t] = w[i + p] * r[i + p, t]
        for j in range(0, d, breadth):
            u, v = (weighted.ctypes.data, k), (tile + np.uintp(word * j), d)
            shape = k, min(breadth, d - j), rows
            column = rows * a.itemsize
            ahead = a[i + rows :].ctypes.data + np.uintp(j * column), shape[1] * column
            add_product(gemm, sizes, plus, TURNED, shape, u, v, (part[j:].ctypes.data, k), ahead)
        if (i + rows) % _SHORT_SUM == 0 or i + rows == n:
            _drain(part, total)


def add_gradient(a: Array, shift: Array, wide_x: Array, w: Array, r: Array, total: Array) -> None:
    """Add the result of ``dense_gradient`` to ``total``, for an ``x`` that is `padded` already."""
    wide_r = padded(r, wide_x.dtype)
    _sweep(gemm_for(wide_x), frozen(a), frozen(shift), frozen(wide_x), frozen(w), wide_r, total)
    r[:] = wide_r[:, : r.shape[1]]


def dense_gradient(a: Array, shift: Array, x: Array, w: Array, r: Array) -> Array:
    """As ``fused_gradient``, with a column for each target in ``x`` and ``r``.

    With several targets, the products are in the precision of ``x``.
    """
    if x.shape[1] == 1:
        return fused_gradient(a, shift, x[:, 0], w, r[:, 0])[:, None]
    total = np.zeros(x.shape)
    add_gradient(a, shift, padded(x, x.dtype), w, r, total)
    return total


def shared_gradient(a: Array, x: Array, r: Array) -> Array:
    """As ``dense_gradient`` without shift or weights, on all cores."""
    cores, shift = max(1, min(blas_threads(), a.size // _LEAST_SHARE)), np.zeros(a.shape[1])

    def gradient(rows: Array, residual: Array) -> Array:
        return dense_gradient(rows, shift, x, np.ones(len(rows)), residual)

    parts = side_by_side(gradient, np.array_split(a, cores), np.array_split(r, cores))
    return np.asarray(sum(parts))
