"""Kernels for CSR blocks, at a cost that follows the nonzeros."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mihs_dask.kernels.compiled import frozen, strict
from mihs_dask.protocol import Array


def csr_parts(a: Any) -> tuple[Array, Array, Array]:
    return frozen(a.indptr), frozen(a.indices), frozen(a.data)


@strict
def _add_gram(indptr: Array, indices: Array, data: Array, gram: Array) -> None:
    for i in range(len(indptr) - 1):
        for p in range(indptr[i], indptr[i + 1]):
            row, value = gram[indices[p]], np.conj(data[p])
            for q in range(p, indptr[i + 1]):
                row[indices[q]] += value * data[q]


def add_sparse_gram(gram: Array, a: Any) -> None:
    """Add ``aᴴa`` to the upper triangle of ``gram``; ``a`` has sorted, distinct indices."""
    _add_gram(*csr_parts(a), gram)


@strict
def _moments(
    indptr: Array, indices: Array, data: Array, root: Array, sums: Array, sizes: Array
) -> None:
    for i in range(len(root)):
        for p in range(indptr[i], indptr[i + 1]):
            j, size = indices[p], abs(data[p])
            sums[j] += root[i] * data[p]
            sizes[0, j] += size * size
            sizes[1, j] += size


def sparse_column_moments(a: Any, root: Array) -> tuple[Array, Array, Array]:
    """As ``column_moments``."""
    sums, sizes = np.zeros(a.shape[1], dtype=a.dtype), np.zeros((2, a.shape[1]))
    _moments(*csr_parts(a), frozen(root), sums, sizes)
    return sums, sizes[0], sizes[1]


def scale_rows(a: Any, factors: Array) -> Any:
    data = a.data * np.repeat(factors, np.diff(a.indptr))
    return sp.csr_array((data, a.indices, a.indptr), shape=a.shape)


def subtract_row(a: Any, shift: Array) -> Any:
    """``a − shift`` for a shift that is zero in all but a few columns."""
    if not shift.any():
        return a
    ones = sp.csr_array(np.ones((a.shape[0], 1)))
    return (a - ones @ sp.csr_array(shift[None, :])).sorted_indices()
