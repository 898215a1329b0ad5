"""Imaging problems: a matrix-free blur and sparse parallel-beam tomography."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mihs_dask.errors import check_between, check_count
from mihs_dask.problems.problem import TestProblem
from mihs_dask.protocol import Array

# Ellipses on [−1, 1]²: added brightness, centre, half-axes, rotation.
_SHAPES = (
    (0.9, 0.0, 0.0, 0.78, 0.9, 0.0),
    (-0.55, 0.0, 0.0, 0.68, 0.8, 0.0),
    (0.45, -0.25, -0.25, 0.16, 0.34, 0.4),
    (-0.3, 0.28, -0.15, 0.14, 0.3, -0.3),
    (0.55, 0.1, 0.45, 0.24, 0.13, 0.0),
)


def _phantom(size: int) -> Array:
    v, u = np.meshgrid(*[(2 * np.arange(size) + 1) / size - 1] * 2, indexing="ij")
    image = np.zeros((size, size))
    for value, u0, v0, wide, high, angle in _SHAPES:
        turned = ((u - u0) + 1j * (v - v0)) * np.exp(-1j * angle)
        image += value * (np.hypot(turned.real / wide, turned.imag / high) <= 1)
    return image.ravel()


def _observed(A: Any, size: int, noise: float, seed: int) -> TestProblem:
    if noise != 0:
        check_between("noise", noise, 0)
    x = _phantom(size)
    clean = A @ x
    std = float(noise * np.linalg.norm(clean) / len(clean) ** 0.5)
    return TestProblem(A, clean + np.random.default_rng(seed).normal(0, std, len(clean)), x, std)


def deblurring(
    size: int = 64, *, width: float = 2.0, noise: float = 0.01, seed: int = 0
) -> TestProblem:
    """A ``size × size`` image under a Gaussian blur of ``width`` pixels; ``A`` is an operator.

    Examples
    --------
    >>> deblurring(16).A.shape
    (256, 256)
    """
    check_count("size", size, optional=False)
    check_between("width", width, 0)
    gaps = np.subtract.outer(np.arange(size), np.arange(size))
    blur = np.exp(-0.5 * (gaps / width) ** 2) / (width * (2 * np.pi) ** 0.5)

    def apply(images: Array) -> Array:
        stack = np.asarray(images).T.reshape(-1, size, size)
        return (blur @ stack @ blur).reshape(-1, size * size).T

    A = LinearOperator((size**2, size**2), apply, apply, apply, float, apply)  # it is symmetric
    return _observed(A, size, noise, seed)


def tomography(
    size: int = 48, *, angles: int = 180, noise: float = 0.01, seed: int = 0
) -> TestProblem:
    """Parallel rays through a ``size × size`` image; ``A`` holds each ray's length in each pixel.

    At each of ``angles`` directions, rays one pixel apart cover the image's diagonal.

    Examples
    --------
    >>> tomography(16, angles=30).A.shape
    (690, 256)
    """
    check_count("size", size, optional=False)
    check_count("angles", angles, optional=False)
    rays = int(np.ceil(size * 2**0.5))
    offsets, lines = np.arange(rays)[:, None] - (rays - 1) / 2, np.arange(size + 1) - size / 2
    blocks = []
    for angle in (np.arange(angles) + 0.37) * np.pi / angles:  # never along a grid line
        cos, sin = np.cos(angle), np.sin(angle)
        # A ray is offset·(−sin, cos) + t·(cos, sin). Between two grid lines it is in one pixel.
        t = np.sort(np.hstack([(lines + offsets * sin) / cos, (lines - offsets * cos) / sin]))
        middle = (t[:, 1:] + t[:, :-1]) / 2
        column = np.floor(middle * cos - offsets * sin + size / 2).astype(int)
        row = np.floor(middle * sin + offsets * cos + size / 2).astype(int)
        inside = (np.minimum(row, column) >= 0) & (np.maximum(row, column) < size)
        inside &= np.diff(t) > 0
        places = np.nonzero(inside)[0], (row * size + column)[inside]
        blocks.append(sp.csr_array((np.diff(t)[inside], places), shape=(rays, size**2)))
    return _observed(sp.vstack(blocks, format="csr"), size, noise, seed)
