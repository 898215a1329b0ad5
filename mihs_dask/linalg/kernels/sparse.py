"""Kernels for CSR blocks."""

import numpy as np

from mihs_dask.linalg.kernels.compiled import strict, vectorised
from mihs_dask.linalg.protocol import Array


@strict
def add_gram(indptr: Array, indices: Array, data: Array, gram: Array) -> None:
    for i in range(len(indptr) - 1):
        for p in range(indptr[i], indptr[i + 1]):
            row, value = gram[indices[p]], np.conj(data[p])
            for q in range(p, indptr[i + 1]):
                row[indices[q]] += value * data[q]


@strict
def add_moments(
    indptr: Array, indices: Array, data: Array, root: Array, sums: Array, sizes: Array
) -> None:
    for i in range(len(root)):
        for p in range(indptr[i], indptr[i + 1]):
            j, size = indices[p], abs(data[p])
            sums[j] += root[i] * data[p]
            sizes[0, j] += size * size
            sizes[1, j] += size


@vectorised
def add_gradient(
    indptr: Array, indices: Array, data: Array, x: Array, w: Array, r: Array, out: Array
) -> None:
    """For one real target. Unsigned indices spare the test for negative ones."""
    for i in range(len(r)):
        low, high, fitted = np.uint64(indptr[i]), np.uint64(indptr[i + 1]), 0.0
        for p in range(low, high):
            fitted += data[p] * x[np.uint64(indices[p])]
        r[i] -= fitted
        weighted = w[i] * r[i]
        for p in range(low, high):
            out[np.uint64(indices[p])] += data[p] * weighted
