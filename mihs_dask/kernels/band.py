"""Factors of a real symmetric band, for any shift.

A band is kept by columns: ``band[j, p]`` is entry ``(j + p, j)``.
"""

import numpy as np
from scipy.linalg import cholesky_banded

from mihs_dask.kernels.compiled import vectorised
from mihs_dask.protocol import Array

WIDTH = 16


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
