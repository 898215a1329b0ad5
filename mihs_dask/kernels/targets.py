"""The gradient of a dense block for several targets, as many small matrix products.

BLAS copies the operands of a large product into a layout of its own, which with few targets takes
as long as the arithmetic. It multiplies small ones where they lie, and they stay in cache for the
second product. That takes more calls than Python can make, so they are made from compiled code.
"""

from typing import Any

import numpy as np

from mihs_dask.kernels.compiled import frozen, strict
from mihs_dask.kernels.dense import fused_gradient
from mihs_dask.kernels.lapack import routine
from mihs_dask.protocol import Array

MOST_TARGETS = 128  # with more, large products are as fast
_TILE, _SINGLE_TILE = (24, 256), (64, 128)
_SHORT_SUM = 384  # rows, a multiple of either tile's
_PLAIN, _TURNED = (np.array(list(flags), np.uint8) for flags in (b"NN", b"NT"))


@strict
def _add_product(gemm: Any, sizes: Array, factors: Array, flags: Array, u: Any, v: Any, out: Any,
                 m: int, n: int, inner: int, stride: int) -> None:  # fmt: skip
    """``out += factors[0]·u·v`` on addresses, in column-major terms; ``flags`` may transpose."""
    sizes[0], sizes[1], sizes[2], sizes[3] = m, n, inner, stride
    at = sizes.ctypes.data
    gemm(
        flags.ctypes.data, flags[1:].ctypes.data, at, sizes[1:].ctypes.data, sizes[2:].ctypes.data,
        factors.ctypes.data, u, at, v, sizes[3:].ctypes.data, factors[1:].ctypes.data, out, at,
    )  # fmt: skip


@strict
def _subtract(a: Array, shift: Array, out: Array) -> None:
    for p in range(len(a)):
        row, target = a[p], out[p]
        for j in range(len(shift)):
            target[j] = row[j] - shift[j]


@strict
def _sweep(gemm: Any, a: Array, shift: Array, x: Array, w: Array, r: Array, total: Array) -> None:
    (n, d), k = a.shape, x.shape[1]
    height, breadth = _SINGLE_TILE if r.itemsize == 4 else _TILE
    sizes, minus, plus = np.zeros(4, np.intc), np.array([-1, 1], r.dtype), np.ones(2, r.dtype)
    plain, turned = _PLAIN.copy(), _TURNED.copy()
    copied = a.itemsize != r.itemsize or shift.any()
    copy, weighted = np.empty((height, d), r.dtype), np.empty((height, k), r.dtype)
    part, word = np.zeros((d, k), r.dtype), r.itemsize
    for i in range(0, n, height):
        rows = min(height, n - i)
        if copied:
            _subtract(a[i : i + rows], shift, copy)
        tile = copy.ctypes.data if copied else a[i:].ctypes.data
        for j in range(0, d, breadth):
            u, v, width = x[j:].ctypes.data, tile + np.uintp(word * j), min(breadth, d - j)
            _add_product(gemm, sizes, minus, plain, u, v, r[i:].ctypes.data, k, rows, width, d)
        for p in range(rows):
            for t in range(k):
                weighted[p, t] = w[i + p] * r[i + p, t]
        for j in range(0, d, breadth):
            u, v, width = weighted.ctypes.data, tile + np.uintp(word * j), min(breadth, d - j)
            _add_product(gemm, sizes, plus, turned, u, v, part[j:].ctypes.data, k, width, rows, d)
        if (i + rows) % _SHORT_SUM == 0 or i + rows == n:
            total += part
            part[:] = 0.0


def dense_gradient(a: Array, shift: Array, x: Array, w: Array, r: Array) -> Array:
    """As ``fused_gradient``, with a column for each target in ``x`` and the C-ordered ``r``.

    With several targets, the products are in the precision of those two.
    """
    if x.shape[1] == 1:
        return fused_gradient(a, shift, x[:, 0], w, r[:, 0])[:, None]
    total, gemm = np.zeros(x.shape), routine("blas", "sgemm" if r.itemsize == 4 else "dgemm", 13)
    _sweep(gemm, frozen(a), frozen(shift), frozen(x), frozen(w), r, total)
    return total
