"""Small matrix products from compiled code.

BLAS copies the operands of a large product into a layout of its own, which for a narrow one takes
as long as the arithmetic. Small ones can be multiplied where they lie, and stay in cache for a
second product. That takes more calls than Python can make. OpenBLAS does so with AVX-512, but with
AVX2 it copies them too, and there a kernel of our own takes its place.
"""

from typing import Any

import numpy as np
from llvmlite import binding

from mihs_dask.kernels.compiled import inlined
from mihs_dask.kernels.lapack import routine
from mihs_dask.kernels.registers import HEIGHT_BYTES, add_in_registers
from mihs_dask.protocol import Array

PLAIN, TURNED = b"NT"


def _only_avx2() -> bool:
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return False
    return bool(features.get("avx2") and not features.get("avx512f"))


OWN_KERNEL = _only_avx2()


def aligned_zeros(rows: int, columns: int, dtype: Any = float) -> Array:
    """It starts on a cache line, so that no vector load straddles two."""
    room = np.zeros(rows * columns + HEIGHT_BYTES, dtype)
    start = -room.ctypes.data % HEIGHT_BYTES // room.itemsize
    return room[start : start + rows * columns].reshape(rows, columns)


def padded(matrix: Array, dtype: Any) -> Array:
    """An aligned copy in C order, with the zero columns that a product needs for full speed."""
    (n, k), lanes = matrix.shape, HEIGHT_BYTES // np.dtype(dtype).itemsize
    copy = aligned_zeros(n, k + OWN_KERNEL * (-k % lanes), dtype)
    copy[:, :k] = matrix
    return copy


def gemm_for(like: Array) -> Any:
    return routine("blas", "sgemm" if like.itemsize == 4 else "dgemm", 13)


@inlined
def add_product(gemm: Any, sizes: Array, factors: Array, turn: int, shape: Any,
                u: Any, v: Any, out: Any, ahead: Any = (0, 0)) -> None:  # fmt: skip
    """``out += factors[0]·u·v``, with ``v`` transposed if ``turn`` is ``TURNED``.

    Each matrix is an address and the stride of its columns. ``shape`` is that of ``out``, then the
    inner size. ``sizes`` is room for seven C integers, and ``factors[1]`` is 1. ``ahead`` is the
    address and the bytes of memory that is needed next, and may be fetched during the arithmetic.
    """
    if OWN_KERNEL and shape[0] * factors.itemsize % HEIGHT_BYTES == 0:
        add_in_registers(factors[0], factors.itemsize, turn == TURNED, shape, u, v, out, ahead)
        return
    sizes[0], sizes[1], sizes[2] = shape
    sizes[3], sizes[4], sizes[5] = u[1], v[1], out[1]
    flags = sizes[6:].view(np.uint8)
    flags[0], flags[1] = PLAIN, turn
    gemm(
        flags.ctypes.data, flags[1:].ctypes.data,
        sizes.ctypes.data, sizes[1:].ctypes.data, sizes[2:].ctypes.data, factors.ctypes.data,
        u[0], sizes[3:].ctypes.data, v[0], sizes[4:].ctypes.data, factors[1:].ctypes.data,
        out[0], sizes[5:].ctypes.data,
    )  # fmt: skip
