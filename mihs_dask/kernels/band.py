"""Factors of a real symmetric band, for any shift.

A band is kept by columns: ``band[j, p]`` is entry ``(j + p, j)``.
"""

import numpy as np

from mihs_dask.kernels.compiled import strict, vectorised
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
    """The Cholesky factor of ``band + shift·I``, as a band.

    With it comes the derivative of ``log det`` by ``log shift``, from a complex step.
    """
    factor, pivots = _factorise(band, shift * (1 + _NUDGE * 1j))
    if not (pivots.real > 0).all():
        raise np.linalg.LinAlgError("the shifted band is not positive definite")
    factor *= pivots.real[:, None] ** -0.5
    return factor, float((pivots.imag / pivots.real).sum() / _NUDGE)


@strict
def solve_factored(factor: Array, c: Array) -> Array:
    """``(L·Lᵀ)⁻¹·c``. LAPACK calls BLAS for each column, which takes twice as long."""
    n, x = len(c), np.zeros(len(c) + WIDTH)
    x[:n] = c
    for j in range(n):
        entry = x[j] = x[j] * (1 / factor[j, 0])  # the division need not wait for x
        for p in range(1, WIDTH + 1):
            x[np.uintp(j + p)] -= entry * factor[j, p]
    for j in range(n - 1, -1, -1):
        entry = x[j]
        for p in range(WIDTH, 0, -1):  # the entry that was found last comes last
            entry -= factor[j, p] * x[np.uintp(j + p)]
        x[j] = entry * (1 / factor[j, 0])
    return x[:n]
