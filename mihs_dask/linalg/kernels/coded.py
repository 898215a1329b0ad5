"""Kernels for one factor's codes. A code is a column of ``A``; a negative one is no entry."""

from mihs_dask.linalg.kernels.compiled import strict
from mihs_dask.linalg.protocol import Array


@strict
def gather(codes: Array, x: Array, out: Array) -> None:
    for i in range(len(codes)):
        if codes[i] >= 0:
            for j in range(x.shape[1]):
                out[i, j] += x[codes[i], j]


@strict
def scatter(codes: Array, values: Array, out: Array) -> None:
    for i in range(len(codes)):
        if codes[i] >= 0:
            for j in range(values.shape[1]):
                out[codes[i], j] += values[i, j]


@strict
def count_pairs(rows: Array, columns: Array, skipped: int, w: Array, table: Array) -> None:
    """``skipped`` columns of ``A``, all before those in ``columns``, are not in the table."""
    for i in range(len(rows)):
        if rows[i] >= 0 and columns[i] >= 0:
            table[rows[i], columns[i] - skipped] += w[i]


@strict
def add_gradient(codes: Array, x: Array, w: Array, r: Array, out: Array) -> None:
    """For all factors at once: take their effects off ``r``, and add ``w·r`` to their levels."""
    for i in range(codes.shape[1]):
        for j in range(x.shape[1]):
            residual = r[i, j]
            for f in range(len(codes)):
                if codes[f, i] >= 0:
                    residual -= x[codes[f, i], j]
            r[i, j] = residual
            for f in range(len(codes)):
                if codes[f, i] >= 0:
                    out[codes[f, i], j] += w[i] * residual
