"""Factors of a real symmetric band, for any shift.

A band is kept by columns: ``band[j, p]`` is entry ``(j + p, j)``.
"""

import numpy as np

from mihs_dask.kernels.compiled import vectorised
from mihs_dask.protocol import Array

WIDTH = 16
_NUDGE = 1e-9  # the imaginary part of a shift, relative to the real one


@vectorised
def _factorise(band: Array, shift: complex) -> tuple[Array, Array]:
    """``band + shift·I = L·D·Lᵀ``: the real part of ``L·D`` as a band, and ``D``.

    Nothing is conjugated, and no row is exchanged.
    """
    n, height = len(band), WIDTH + 1
    # The parts are kept apart, because complex numbers do not vectorise.
    real, imag = np.zeros((n + WIDTH) * height), np.zeros((n + WIDTH) * height)
    real[: n * height] = band.ravel()
    real[::height] += shift.real
    imag[::height] = shift.imag
    u, v, pivots = np.zeros(2 * WIDTH), np.zeros(2 * WIDTH), np.empty(n, np.complex128)
    for j in range(n):
        for p in range(WIDTH):
            u[p], v[p] = real[j * height + p + 1], imag[j * height + p + 1]
        pivots[j] = complex(real[j * height], imag[j * height])
        inverse = 1 / pivots[j]
        for p in range(WIDTH):
            factor, at = complex(u[p], v[p]) * inverse, (j + 1 + p) * height
            # Unsigned indices and a constant length (the column ends in zeros) let this unroll.
            for q in range(WIDTH):
                here, there = np.uintp(at + q), np.uintp(p + q)
                real[here] -= factor.real * u[there] - factor.imag * v[there]
                imag[here] -= factor.real * v[there] + factor.imag * u[there]
    return real[: n * height].reshape(n, height), pivots


def count_below(band: Array, value: float) -> int:
    """Of the eigenvalues, by Sylvester's law of inertia. The nudge keeps a pivot from zero."""
    return int((_factorise(band, -value * (1 + _NUDGE * 1j))[1].real <= 0).sum())


def shifted_factor(band: Array, shift: float) -> tuple[Array, float]:
    """The Cholesky factor of ``band + shift·I``, as ``cho_solve_banded`` takes a lower one.

    With it comes the derivative of ``log det`` by ``log shift``, from a complex step.
    """
    factor, pivots = _factorise(band, shift * (1 + _NUDGE * 1j))
    if not (pivots.real > 0).all():
        raise np.linalg.LinAlgError("the shifted band is not positive definite")
    factor *= pivots.real[:, None] ** -0.5
    return factor.T, float((pivots.imag / pivots.real).sum() / _NUDGE)
