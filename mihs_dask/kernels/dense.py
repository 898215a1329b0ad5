"""Kernels for dense blocks."""

import numpy as np

from mihs_dask.kernels.compiled import as_real, frozen, strict, vectorised
from mihs_dask.protocol import Array


@vectorised
def _poison(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i] * 0.0
    return total


def all_finite(values: Array) -> bool:
    if values.dtype.kind not in "fc":
        return True
    if values.dtype != np.float64 or not values.flags.forc:
        return bool(np.isfinite(values).all())
    return bool(_poison(frozen(values.ravel(order="K"))) == 0.0)


@vectorised
def _moments(a: Array, root: Array, sums: Array, squares: Array, sizes: Array) -> None:
    n, d = a.shape
    for i in range(0, n - 1, 2):
        first, second, u, v = a[i], a[i + 1], root[i], root[i + 1]
        for j in range(d):
            p, q = first[j], second[j]
            sums[j] += u * p + v * q
            squares[j] += p * p + q * q
            sizes[j] += abs(p) + abs(q)
    if n % 2:
        for j in range(d):
            p = a[n - 1, j]
            sums[j] += root[n - 1] * p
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


@vectorised
def _gradient_rows(a: Array, shift: Array, x: Array, w: Array, r: Array, out: Array) -> None:
    n, d = a.shape
    whole = n - n % 4
    # Four rows at a time: each is read from memory once and is in cache for its second use.
    for i in range(0, whole, 4):
        a0, a1, a2, a3 = a[i], a[i + 1], a[i + 2], a[i + 3]
        t0 = t1 = t2 = t3 = 0.0
        for j in range(d):
            s, v = shift[j], x[j]
            t0 += _minus(a0[j], s) * v
            t1 += _minus(a1[j], s) * v
            t2 += _minus(a2[j], s) * v
            t3 += _minus(a3[j], s) * v
        r[i] -= t0
        r[i + 1] -= t1
        r[i + 2] -= t2
        r[i + 3] -= t3
        t0, t1 = w[i] * r[i], w[i + 1] * r[i + 1]
        t2, t3 = w[i + 2] * r[i + 2], w[i + 3] * r[i + 3]
        for j in range(d):
            s = shift[j]
            out[j] += (t0 * _minus(a0[j], s) + t1 * _minus(a1[j], s)) + (
                t2 * _minus(a2[j], s) + t3 * _minus(a3[j], s)
            )
    for i in range(whole, n):
        t0 = 0.0
        for j in range(d):
            t0 += _minus(a[i, j], shift[j]) * x[j]
        r[i] -= t0
        for j in range(d):
            out[j] += w[i] * r[i] * _minus(a[i, j], shift[j])


@strict
def _minus(value: float, shift: float) -> float:
    # Compiled apart, so that reassociation cannot move the shift past the products.
    return value - shift


@strict
def _gradient(a: Array, shift: Array, x: Array, w: Array, r: Array) -> Array:
    d = a.shape[1]
    total, lost, part = np.zeros(d), np.zeros(d), np.zeros(d)
    # Short sums, added with compensation: a long plain sum would cost digits that QR keeps.
    for i in range(0, len(a), 64):
        _gradient_rows(a[i : i + 64], shift, x, w[i : i + 64], r[i : i + 64], part)
        for j in range(d):
            term = part[j] - lost[j]
            new = total[j] + term
            lost[j] = (new - total[j]) - term
            total[j] = new
            part[j] = 0.0
    return total


def fused_gradient(a: Array, shift: Array, x: Array, w: Array, r: Array) -> Array:
    """Turn ``r`` from ``b`` into ``b − (a − shift)·x`` and return ``(a − shift)ᵀ(w·r)``."""
    return _gradient(frozen(a), frozen(shift), frozen(x), frozen(w), r)
