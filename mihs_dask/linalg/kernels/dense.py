"""Kernels for dense blocks."""

import numpy as np

from mihs_dask.linalg.kernels.compiled import as_real, frozen, strict, vectorised
from mihs_dask.linalg.protocol import Array


@vectorised
def _sum_times_zero(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i] * 0.0
    return total


def all_finite(values: Array) -> bool:
    if values.dtype.kind not in "fc":
        return True
    if values.dtype != np.float64 or not values.flags.forc:
        return bool(np.isfinite(values).all())
    return bool(_sum_times_zero(frozen(values.ravel(order="K"))) == 0.0)


@vectorised
def _moments(a: Array, root: Array, sums: Array, squares: Array, sizes: Array) -> None:
    n, d = a.shape
    gap = n // 4
    for i in range(gap):
        a0, a1, a2, a3 = a[i], a[i + gap], a[i + 2 * gap], a[i + 3 * gap]
        u0, u1, u2, u3 = root[i], root[i + gap], root[i + 2 * gap], root[i + 3 * gap]
        for j in range(d):
            p0, p1, p2, p3 = a0[j], a1[j], a2[j], a3[j]
            sums[j] += u0 * p0 + u1 * p1 + u2 * p2 + u3 * p3
            squares[j] += p0 * p0 + p1 * p1 + p2 * p2 + p3 * p3
            sizes[j] += abs(p0) + abs(p1) + abs(p2) + abs(p3)
    for i in range(4 * gap, n):
        for j in range(d):
            p = a[i, j]
            sums[j] += root[i] * p
            squares[j] += p * p
            sizes[j] += abs(p)


def column_moments(a: Array, root: Array) -> tuple[Array, Array, Array]:
    """``rootᵀa``, and the sums of squares and of magnitudes of the columns."""
    real = as_real(frozen(a))
    sums, squares, sizes = np.zeros((3, real.shape[1]))
    _moments(real, frozen(root), sums, squares, sizes)
    if a.dtype.kind == "c":
        return sums.view(a.dtype), squares[::2] + squares[1::2], sizes[::2] + sizes[1::2]
    return sums, squares, sizes


@strict
def _entry(row: Array, shift: Array | None, j: int) -> float:
    # Compiled apart, so that reassociation cannot move the shift past the products.
    if shift is None:  # decided at compile time
        return row[j]
    return row[j] - shift[j]


@vectorised
def _add_eight(
    a: Array, i: int, gap: int, s: Array | None, x: Array, w: Array, r: Array, out: Array
) -> None:
    """Rows far apart are eight streams to the prefetcher; each is in cache for its second use."""
    a0, a1, a2, a3 = a[i], a[i + gap], a[i + 2 * gap], a[i + 3 * gap]
    a4, a5, a6, a7 = a[i + 4 * gap], a[i + 5 * gap], a[i + 6 * gap], a[i + 7 * gap]
    t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = 0.0
    for j in range(len(x)):
        t0 += _entry(a0, s, j) * x[j]
        t1 += _entry(a1, s, j) * x[j]
        t2 += _entry(a2, s, j) * x[j]
        t3 += _entry(a3, s, j) * x[j]
        t4 += _entry(a4, s, j) * x[j]
        t5 += _entry(a5, s, j) * x[j]
        t6 += _entry(a6, s, j) * x[j]
        t7 += _entry(a7, s, j) * x[j]
    t0, t1 = _residual(r, w, i, t0), _residual(r, w, i + gap, t1)
    t2, t3 = _residual(r, w, i + 2 * gap, t2), _residual(r, w, i + 3 * gap, t3)
    t4, t5 = _residual(r, w, i + 4 * gap, t4), _residual(r, w, i + 5 * gap, t5)
    t6, t7 = _residual(r, w, i + 6 * gap, t6), _residual(r, w, i + 7 * gap, t7)
    for j in range(len(x)):
        low = t0 * _entry(a0, s, j) + t1 * _entry(a1, s, j) + t2 * _entry(a2, s, j)
        middle = t3 * _entry(a3, s, j) + t4 * _entry(a4, s, j) + t5 * _entry(a5, s, j)
        out[j] += low + middle + t6 * _entry(a6, s, j) + t7 * _entry(a7, s, j)


@vectorised
def _add_one(a: Array, i: int, s: Array | None, x: Array, w: Array, r: Array, out: Array) -> None:
    row, t = a[i], 0.0
    for j in range(len(x)):
        t += _entry(row, s, j) * x[j]
    t = _residual(r, w, i, t)
    for j in range(len(x)):
        out[j] += t * _entry(row, s, j)


@strict
def _residual(r: Array, w: Array, i: int, fitted: float) -> float:
    r[i] -= fitted
    return w[i] * r[i]


@strict
def _gradient(a: Array, shift: Array | None, x: Array, w: Array, r: Array) -> Array:
    n, d = a.shape
    total, lost, part, gap = np.zeros(d), np.zeros(d), np.zeros(d), n // 8
    for i in range(8 * gap, n):
        _add_one(a, i, shift, x, w, r, total)
    # Short sums, added with compensation: a long plain sum would cost digits that QR keeps.
    for first in range(0, gap, 8):
        for i in range(first, min(first + 8, gap)):
            _add_eight(a, i, gap, shift, x, w, r, part)
        for j in range(d):
            term = part[j] - lost[j]
            new = total[j] + term
            lost[j] = (new - total[j]) - term
            total[j] = new
            part[j] = 0.0
    return total


def fused_gradient(a: Array, shift: Array, x: Array, w: Array, r: Array) -> Array:
    """Turn ``r`` from ``b`` into ``b − (a − shift)·x`` and return ``(a − shift)ᵀ(w·r)``."""
    return _gradient(frozen(a), frozen(shift) if shift.any() else None, frozen(x), frozen(w), r)
