"""Sums of products carried in two float64 numbers, about 32 digits.

Dekker, "A floating-point technique for extending the available precision". These kernels depend
on the exact order of their operations, so they are compiled without reassociation.
"""

from mihs_dask.linalg.kernels.compiled import strict
from mihs_dask.linalg.protocol import Array


@strict
def _halves(a: float) -> tuple[float, float]:
    spread = 134217729.0 * a
    high = spread - (spread - a)
    return high, a - high


@strict
def _add_product(high: float, low: float, a: float, b: float, tail: float) -> tuple[float, float]:
    """``(high + low) + a·(b + tail)``."""
    product = a * b
    a1, a2 = _halves(a)
    b1, b2 = _halves(b)
    error = ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2 + a * tail
    total = high + product
    virtual = total - high
    error += (high - (total - virtual)) + (product - virtual) + low
    high = total + error
    return high, error - (high - total)


@strict
def add_precise_gradient(
    indptr: Array, indices: Array, data: Array, b: Array, w: Array, x: Array, out: Array
) -> float:
    """Add ``aᵀ·w·(b − a·x)`` to ``out`` and return the weighted rss. ``a`` is real CSR."""
    rss = 0.0
    for i in range(len(b)):
        high, low = b[i], 0.0
        for p in range(indptr[i], indptr[i + 1]):
            high, low = _add_product(high, low, -data[p], x[0, indices[p]], x[1, indices[p]])
        rss += w[i] * high * high
        high, low = _add_product(0.0, 0.0, w[i], high, low)
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            out[0, j], out[1, j] = _add_product(out[0, j], out[1, j], data[p], high, low)
    return rss


@strict
def add_scaled(total: Array, factor: Array, value: Array) -> None:
    """``total += factor·value``; ``total`` and ``value`` hold high and low parts in two rows."""
    for j in range(total.shape[1]):
        total[0, j], total[1, j] = _add_product(
            total[0, j], total[1, j], factor[j], value[0, j], value[1, j]
        )
