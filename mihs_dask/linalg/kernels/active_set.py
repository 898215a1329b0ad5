"""Kernels for a quadratic with an L1 penalty."""

import numpy as np

from mihs_dask.linalg.kernels.compiled import strict
from mihs_dask.linalg.protocol import Array

_NO_CURVATURE = 1e-10  # of a unit column, what centring may leave of a constant one


@strict
def descend(gram: Array, terms: Array, x: Array, gradient: Array, noise: float, most: int) -> None:
    """Sweeps of coordinate descent, until two in a row leave the zeros and bounds as they are.

    ``terms`` has the rows ridge, l1, lower and upper. ``x`` and ``gradient`` are updated.
    """
    quiet = 0
    for _ in range(most):
        quiet += 1
        for j in range(len(x)):
            ridge, l1, lower, upper = terms[0, j], terms[1, j], terms[2, j], terms[3, j]
            curvature = gram[j, j] + ridge
            if curvature < _NO_CURVATURE:
                continue
            pull = gradient[j] + gram[j, j] * x[j]
            best = min(max(np.sign(pull) * max(abs(pull) - l1, 0.0) / curvature, lower), upper)
            step = best - x[j]
            if abs(step) * curvature <= noise:
                continue
            if x[j] == 0 or best == 0 or x[j] in (lower, upper) or best in (lower, upper):
                quiet = 0
            x[j] = best
            for i in range(len(x)):
                gradient[i] -= step * gram[j, i]
        if quiet >= 2:
            return


@strict
def restore_triangle(rows: Array, places: Array) -> None:
    """``rows`` has the columns at ``places`` of a triangle. Rotations make it one again."""
    width = len(places)
    for j in range(width):
        for i in range(places[j], j, -1):
            size = np.hypot(rows[i - 1, j], rows[i, j])
            if size == 0:
                continue
            cosine, sine = rows[i - 1, j] / size, rows[i, j] / size
            above, below = rows[i - 1, j:], rows[i, j:]
            for k in range(width - j):
                first, second = above[k], below[k]
                above[k] = cosine * first + sine * second
                below[k] = cosine * second - sine * first
            rows[i, j] = 0.0
