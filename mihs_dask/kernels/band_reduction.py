"""A real symmetric matrix as ``Q·B·Qᵀ`` with a band ``B``, and products with that ``Q``.

LAPACK's tridiagonal reduction reads the whole matrix for each column, which is slow once that
outgrows the cache. The way to a band is all matrix products: Bischof, Lang and Sun, "A Framework
for Symmetric Band Reduction".
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.kernels.band import WIDTH
from mihs_dask.kernels.compiled import strict, vectorised
from mihs_dask.kernels.lapack import call
from mihs_dask.kernels.products import PLAIN, TURNED, add_product, aligned_zeros, gemm_for
from mihs_dask.kernels.threads import blas_threads, one_blas_thread, side_by_side
from mihs_dask.protocol import Array

_STRIP = 48
_AHEAD = 12 * _STRIP * 8  # bytes: twelve rows of a strip


def _strips(square: Array, padded: int, threads: int) -> tuple[Array, Array]:
    """The lower triangle in strips of columns, one below the other, and the row where each starts.

    A sweep then reads memory in one stream, which can be fetched ahead of the arithmetic.
    """
    starts = np.cumsum([0, *range(padded, 0, -_STRIP)])
    strips = aligned_zeros(starts[-1], _STRIP)

    def copy(turn: int) -> None:
        for j in range(turn * _STRIP, padded, threads * _STRIP):
            start, strip = starts[j // _STRIP], square[j:, j : j + _STRIP]
            strips[start : start + len(strip), : strip.shape[1]] = strip

    side_by_side(copy, range(threads))
    return strips, starts


@strict
def _sweep(gemm: Any, strips: Array, starts: Array, low: int, VW: Array, U: Array, step: int,
           turn: int, X: Array) -> None:  # fmt: skip
    """Take ``V·Wᵀ + W·Vᵀ`` off the corner from ``low``, and put what remains times ``U`` in ``X``.

    It works on one in ``step`` of the strips, in square tiles. ``U`` is zero above ``low``.
    """
    n, first = len(U), low // _STRIP
    X[first * _STRIP :] = 0.0
    sizes, minus, plus = np.zeros(7, np.intc), np.array([-1.0, 1.0]), np.ones(2)
    WV, rank = np.empty((2 * WIDTH, _STRIP)), 2 * WIDTH
    for strip in range(first, n // _STRIP):
        # The strips get shorter, so they are dealt out to and fro.
        if (strip - first) % (2 * step) not in (turn, 2 * step - 1 - turn):
            continue
        j = strip * _STRIP
        for p in range(rank):
            for q in range(_STRIP):
                WV[p, q] = VW[j + q, (p + WIDTH) % rank]
        WV_j = WV.ctypes.data, _STRIP
        U_j, X_j = (U[j:].ctypes.data, WIDTH), (X[j:].ctypes.data, WIDTH)
        for i in range(j, n, _STRIP):
            tile = strips[starts[strip] + i - j :].ctypes.data, _STRIP
            VW_i = VW[i:].ctypes.data, rank
            U_i, X_i = (U[i:].ctypes.data, WIDTH), (X[i:].ctypes.data, WIDTH)
            ahead = tile[0] + np.uintp(_AHEAD), _STRIP * _STRIP * 8
            add_product(gemm, sizes, minus, PLAIN, (_STRIP, _STRIP, rank), WV_j, VW_i, tile, ahead)
            add_product(gemm, sizes, plus, TURNED, (WIDTH, _STRIP, _STRIP), U_i, tile, X_j)
            if i != j:
                add_product(gemm, sizes, plus, PLAIN, (WIDTH, _STRIP, _STRIP), U_j, tile, X_i)


@strict
def _gather_panel(gemm: Any, strip: Array, VW: Array, room: Array, rows: Array) -> None:
    """Put the first columns of ``strip``, less their part of ``V·Wᵀ + W·Vᵀ``, in ``rows``."""
    (height, n), rank = rows.shape, 2 * WIDTH
    sizes, minus, WV = np.zeros(7, np.intc), np.array([-1.0, 1.0]), np.empty((rank, WIDTH))
    for p in range(rank):
        for q in range(WIDTH):
            WV[p, q] = VW[q, (p + WIDTH) % rank]
    for i in range(0, n, _STRIP):
        count = min(_STRIP, n - i)
        for p in range(count):
            for q in range(WIDTH):
                room[p, q] = strip[i + p, q]
        operands = (WV.ctypes.data, WIDTH), (VW[i:].ctypes.data, rank), (room.ctypes.data, WIDTH)
        add_product(gemm, sizes, minus, PLAIN, (WIDTH, count, rank), *operands)
        for q in range(height):
            for p in range(count):
                rows[q, i + p] = room[p, q]


def _reduce_panel(rows: Array, band: Array) -> Array:
    """Reflect the ``rows`` of one panel, given from the diagonal on, into their part of the band.

    It leaves ``Vᵀ`` to the right of their diagonal block, and returns ``T``.
    """
    V, (T, work) = rows[:, WIDTH:], np.zeros((2, WIDTH, WIDTH))
    length, stride = V.shape[1], V.strides[0] // V.itemsize
    if length >= WIDTH:  # so narrow a panel does not repay the recursion of geqrt
        call("lapack", "geqrt2", V, length, WIDTH, V, stride, T, WIDTH, 0)
    elif length:
        call("lapack", "geqrt", V, length, WIDTH, length, V, stride, T, WIDTH, work, 0)
    _take_band(rows, band)
    return T.T


@strict
def _take_band(rows: Array, band: Array) -> None:
    """Move the band out of the ``rows``, and fill in the zeros and ones that start ``Vᵀ``."""
    for i in range(len(rows)):
        for p in range(i, min(i + WIDTH + 1, rows.shape[1])):
            band[i, p - i] = rows[i, p]
        for p in range(WIDTH, min(i + WIDTH + 1, rows.shape[1])):
            rows[i, p] = p == i + WIDTH


@strict
def _set_update(gemm: Any, V: Array, shares: Array, low: int, T: Array, VW: Array) -> None:
    """``VW = [V, X·T − V·(Tᵀ·Vᵀ·X·T)/2]`` from row ``low``; ``X`` is the sum of the shares."""
    n, X, sizes, plus = len(V), shares[0], np.zeros(7, np.intc), np.ones(2)
    inner = np.zeros((WIDTH, WIDTH))
    for i in range(low, n, _STRIP):
        count = min(_STRIP, n - i)
        for share in range(1, len(shares)):
            for p in range(i, i + count):
                for q in range(WIDTH):
                    X[p, q] += shares[share, p, q]
        operands = (X[i:].ctypes.data, WIDTH), (V[i:].ctypes.data, WIDTH)
        out = inner.ctypes.data, WIDTH
        add_product(gemm, sizes, plus, TURNED, (WIDTH, WIDTH, count), *operands, out)
    half = T.T @ inner @ T / -2
    for i in range(low, n, _STRIP):
        count = min(_STRIP, n - i)
        for p in range(i, i + count):
            for q in range(WIDTH):
                VW[p, q], VW[p, WIDTH + q] = V[p, q], 0.0
        out = VW[i:, WIDTH:].ctypes.data, 2 * WIDTH
        for tall, small in ((X, T), (V, half)):
            operands = (small.ctypes.data, WIDTH), (tall[i:].ctypes.data, WIDTH)
            add_product(gemm, sizes, plus, PLAIN, (WIDTH, count, WIDTH), *operands, out)


def to_band(square: Array) -> tuple[Array, Array]:
    """The band, and a triangle ``T`` for each panel of ``WIDTH`` reflections.

    ``Q`` is the product of the ``I − V·T·Vᵀ``. Each ``Vᵀ`` replaces its rows of the C-ordered
    ``square``, to the right of their diagonal block.
    """
    n, threads, gemm = len(square), blas_threads(), gemm_for(square)
    padded = n + -n % _STRIP
    strips, starts = _strips(square, padded, threads)
    band, triangles = np.zeros((n, WIDTH + 1)), np.zeros(((n - 1) // WIDTH, WIDTH, WIDTH))
    # The reflections of one panel change the rest by V·Wᵀ + W·Vᵀ, which waits for the next panel.
    VW, U = aligned_zeros(padded, 2 * WIDTH), aligned_zeros(padded, WIDTH)
    shares = aligned_zeros(threads * padded, WIDTH).reshape(threads, padded, WIDTH)
    room = aligned_zeros(_STRIP, WIDTH)
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        for j in range(0, n, WIDTH):
            low, (strip, at) = min(j + WIDTH, n), divmod(j, _STRIP)
            rows = square[j:low, j:]
            _gather_panel(gemm, strips[starts[strip] + at :, at : at + WIDTH], VW[j:], room, rows)
            T = _reduce_panel(rows, band[j:low])
            if low == n:
                break
            triangles[j // WIDTH], U[j:low], U[low:n] = T, 0.0, rows[:, WIDTH:].T
            sweep = partial(_sweep, gemm, strips, starts, low, VW, U, threads)
            others = pool.map(sweep, range(1, threads), shares[1:])
            sweep(0, shares[0])
            list(others)
            VW[j:low] = 0.0
            _set_update(gemm, U, shares, low, triangles[j // WIDTH], VW)
    return band, triangles


@vectorised
def reflect_rows(square: Array, triangles: Array, rows: Array, adjoint: bool) -> None:
    """Replace each of the ``rows`` by ``Q`` or ``Qᵀ`` times it, after `to_band`.

    Memory delivers four reflections side by side in half the time that LAPACK takes for them.
    """
    groups, taken = len(triangles) * WIDTH // 4, np.zeros(4)
    for group in range(groups):
        j = 4 * (group if adjoint else groups - 1 - group)
        at, low = j % WIDTH, j - j % WIDTH + WIDTH
        if j + WIDTH >= len(square):
            continue
        T = triangles[j // WIDTH]
        a, b = square[j, low:], square[j + 1, low:]
        c, d = square[j + 2, low:], square[j + 3, low:]
        for row in range(len(rows)):
            x, ax, bx, cx, dx = rows[row, low:], 0.0, 0.0, 0.0, 0.0
            for i in range(len(x)):
                ax, bx = ax + a[i] * x[i], bx + b[i] * x[i]
                cx, dx = cx + c[i] * x[i], dx + d[i] * x[i]
            for p in range(4):
                t = T[at : at + 4, at + p] if adjoint else T[at + p, at : at + 4]
                taken[p] = t[0] * ax + t[1] * bx + t[2] * cx + t[3] * dx
            ta, tb, tc, td = taken[0], taken[1], taken[2], taken[3]
            for i in range(len(x)):
                x[i] -= ta * a[i] + tb * b[i] + tc * c[i] + td * d[i]
