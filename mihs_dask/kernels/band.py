"""A real symmetric matrix as a band, and solves with that band for any shift.

LAPACK's tridiagonal reduction reads the whole matrix for each column, which is slow once that
outgrows the cache. The way to a band is all matrix products: Bischof, Lang and Sun, "A Framework
for Symmetric Band Reduction". A band is kept by columns: ``band[j, p]`` is entry ``(j + p, j)``.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.linalg import cholesky_banded

from mihs_dask.kernels.compiled import strict, vectorised
from mihs_dask.kernels.lapack import call
from mihs_dask.kernels.products import PLAIN, TURNED, add_product, aligned_zeros, gemm_for
from mihs_dask.kernels.threads import blas_threads, one_blas_thread
from mihs_dask.protocol import Array

WIDTH = 16
_TILE, _DOWN = 48, 192


@strict
def _sweep(gemm: Any, square: Array, low: int, left: Array, right: Array, U: Array, step: int,
           turn: int, X: Array) -> None:  # fmt: skip
    """Take ``left·rightᵀ`` off the corner from ``low``, and put what remains times ``U`` in ``X``.

    It works on the lower tiles, in every ``step``-th column of them, and reads each once.
    """
    n, X[low:] = len(square), 0.0
    sizes, minus, plus = np.zeros(7, np.intc), np.array([-1.0, 1.0]), np.ones(2)
    for column in range(low - low % _TILE + turn * _TILE, n, step * _TILE):
        j = max(column, low)
        across = min(column + _TILE, n) - j
        right_j = right[j:].ctypes.data, 2 * WIDTH
        U_j, X_j = (U[j:].ctypes.data, WIDTH), (X[j:].ctypes.data, WIDTH)
        i, down = j, across
        while i < n:
            tile, left_i = (square[i:, j:].ctypes.data, n), (left[i:].ctypes.data, len(left))
            U_i, X_i = (U[i:].ctypes.data, WIDTH), (X[i:].ctypes.data, WIDTH)
            add_product(gemm, sizes, minus, PLAIN, (down, across, 2 * WIDTH), left_i, right_j, tile)
            add_product(gemm, sizes, plus, PLAIN, (WIDTH, across, down), U_i, tile, X_j)
            if i != j:
                add_product(gemm, sizes, plus, TURNED, (WIDTH, down, across), U_j, tile, X_i)
            i += down
            down = min(_DOWN, n - i)


def to_band(square: Array) -> tuple[Array, Array]:
    """The ``B`` in ``square = Q·B·Qᵀ``, and the scalars of the reflections that make up ``Q``.

    Their vectors replace the Fortran-ordered ``square`` below the band.
    """
    n, threads = len(square), blas_threads()
    band, scalars = np.zeros((n, WIDTH + 1)), np.zeros(max(0, n - WIDTH))
    # The reflections of one panel change the rest by left·rightᵀ, which waits for the next panel.
    # The columns of `left` are an odd number of cache lines apart, and so do not evict each other.
    left, right = aligned_zeros(2 * WIDTH, (n // 8 + 1 | 1) * 8).T, aligned_zeros(n, 2 * WIDTH)
    U, *parts = (aligned_zeros(n, WIDTH) for _ in range(1 + threads))
    T, work = np.zeros((2, WIDTH, WIDTH))
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        for j in range(0, n, WIDTH):
            low, k = j + WIDTH, int(np.clip(n - j - WIDTH, 0, WIDTH))
            square[j:, j:low] -= (right[j:low] @ left[j:n].T).T
            if k:
                panel = square[low:, j:low]
                call("lapack", "geqrt", square, n - low, WIDTH, k, panel, n, T, WIDTH, work, 0)
                factor, V = np.triu(T.T[:k, :k]), U[low:, :k]
                scalars[j : j + k], V[:] = np.diagonal(factor), panel[:, :k]
                V[:k] = np.tril(V[:k], -1) + np.eye(k)
                sweep = partial(_sweep, gemm_for(square), square, low, left, right, U, threads)
                list(pool.map(sweep, range(threads), parts))
                W = reduce(np.add, (X[low:, :k] for X in parts)) @ factor
                W -= V @ (factor.T @ (V.T @ W) / 2)
                left[low:n, :k], left[low:n, k : 2 * k], left[:, 2 * k :] = V, W, 0.0
                right[low:, :k], right[low:, k : 2 * k] = W, V
    for p in range(min(n, WIDTH + 1)):
        band[: n - p, p] = np.diagonal(square, -p)
    return band, scalars


@vectorised
def pivots(band: Array, shift: complex) -> Array:
    """``D`` in ``band + shift·I = L·D·Lᵀ``. Nothing is conjugated, and no row is exchanged."""
    n = len(band)
    LD = np.zeros((n + WIDTH, WIDTH + 1), np.complex128)
    LD[:n] = band
    LD[:n, 0] += shift
    flat, column = LD.ravel(), np.zeros(2 * WIDTH, np.complex128)
    for j in range(n):
        for p in range(WIDTH):
            column[p] = LD[j, p + 1]
        inverse = 1 / LD[j, 0]
        for p in range(WIDTH):
            factor, at = column[p] * inverse, (j + 1 + p) * (WIDTH + 1)
            # Unsigned indices and a constant length (the column ends in zeros) let this unroll.
            for q in range(WIDTH):
                flat[np.uintp(at + q)] -= factor * column[np.uintp(p + q)]
    return LD[:n, 0].copy()


def shifted_factor(band: Array, shift: float) -> Array:
    """The Cholesky factor of ``band + shift·I``, as ``cho_solve_banded`` takes a lower one."""
    shifted = band.copy()
    shifted[:, 0] += shift
    return cholesky_banded(shifted.T, overwrite_ab=True, lower=True, check_finite=False)
