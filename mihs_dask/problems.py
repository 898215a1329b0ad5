"""Seeded test problems with a known solution. The dense ones are made block by block, lazily."""

import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.linalg
import scipy.sparse as sp
import zarr
from scipy.sparse.linalg import LinearOperator

from mihs_dask.errors import InputError, check_between, check_choice, check_count
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.storage import new_store

__all__ = ["TestProblem", "correlated", "deblurring", "seismic", "spectrum", "tomography"]
_PROFILES = ("geometric", "phillips", "heat", "baart")
_KERNEL_POINTS = 1024
_CHUNK_BYTES = 2**25
# Ellipses on [−1, 1]²: added brightness, centre, half-axes, rotation.
_SHAPES = (
    (0.9, 0.0, 0.0, 0.78, 0.9, 0.0),
    (-0.55, 0.0, 0.0, 0.68, 0.8, 0.0),
    (0.45, -0.25, -0.25, 0.16, 0.34, 0.4),
    (-0.3, 0.28, -0.15, 0.14, 0.3, -0.3),
    (0.55, 0.1, 0.45, 0.24, 0.13, 0.0),
)


@dataclass(frozen=True, eq=False)
class TestProblem:
    """``b = A·x + noise``, with Gaussian noise of standard deviation ``noise_std``."""

    __test__ = False  # for pytest, which collects classes by this name

    A: Any
    b: Any
    x: Array
    noise_std: float

    def to_zarr(
        self, path: str | os.PathLike[str], *, compress: bool = True, overwrite: bool = False
    ) -> None:
        """Write a group with the arrays ``A``, ``b`` and ``x``, for a problem from `correlated`."""
        if not isinstance(self.A, da.Array):
            raise InputError("Only a problem with a dense A can be written to Zarr.")
        with new_store(path, overwrite, "pass overwrite=True") as draft:
            group = zarr.create_group(draft)
            group.create_array("x", data=self.x)
            create: Any = partial(group.create_array, compressors="auto" if compress else None)
            # Each block is one whole chunk, so parallel writes cannot collide.
            targets: Any = [
                create(name, shape=v.shape, chunks=v.chunksize, dtype=v.dtype)
                for name, v in (("A", self.A), ("b", self.b))
            ]
            da.store([self.A, self.b], targets, lock=False)


def _kernel(profile: str, size: int) -> Array:
    """A first-kind integral equation by the midpoint rule, up to a constant factor."""
    t = (np.arange(size) + 0.5) / size
    if profile == "phillips":  # 1 + cos(π(s − t)/3) for |s − t| < 3, on [−6, 6]
        gap = 12 * np.subtract.outer(t, t)
        return np.where(np.abs(gap) < 3, 1 + np.cos(np.pi * gap / 3), 0.0)
    if profile == "heat":  # (s − t)^(−3/2)·exp(−1/(4(s − t))) for t < s, on [0, 1]
        return np.tril(scipy.linalg.toeplitz(t**-1.5 * np.exp(-0.25 / t)))
    return np.exp(np.outer(t * np.pi / 2, np.cos(t * np.pi)))  # exp(s·cos t), on [0, π/2] × [0, π]


def spectrum(profile: str, size: int, condition: float = 1e8) -> Array:
    """Singular values from 1 down to ``1 / condition``.

    ``profile`` is "geometric", or "phillips", "heat" or "baart" for the shape of the spectrum of
    that integral equation, raised to the power that gives the condition number.

    Examples
    --------
    >>> spectrum("geometric", 3, condition=100)
    array([1.  , 0.1 , 0.01])
    """
    check_choice("profile", profile, _PROFILES)
    check_count("size", size, optional=False)
    if condition != 1:
        check_between("condition", condition, 1)
    depth = np.linspace(0, 1, size)
    if profile != "geometric" and size > 2:
        values = scipy.linalg.svdvals(_kernel(profile, min(size, _KERNEL_POINTS)))
        logs = -np.log(np.maximum(values / values[0], 1e-16))
        depth = np.interp(depth, np.linspace(0, 1, len(logs)), logs / logs[-1])
    return np.asarray(float(condition) ** -depth)


def _dense_rows(seed: int, index: int, count: int, core: Array, total: int) -> Array:
    generator = np.random.default_rng([seed, 1, index])
    if count == total:
        return np.linalg.qr(generator.standard_normal((count, len(core))))[0] @ core
    return generator.standard_normal((count, len(core))) @ core / total**0.5


def correlated(
    n: int,
    d: int,
    *,
    profile: str = "geometric",
    condition: float = 1e8,
    noise: float = 0.01,
    seed: int = 0,
    chunk: int | None = None,
) -> TestProblem:
    """An ``n × d`` problem with the singular values of `spectrum`, as lazy Dask arrays.

    The singular vectors on the short side are those of the covariance ``5·0.9^|i−j|`` about a mean
    of ones, as in the M-IHS papers; on the long side they are Gaussian. The singular values are
    exact for a single block, and otherwise right to a factor of ``1 ± √(short / long)``. ``x`` is
    smooth: its components fall off with the root of the singular values.

    Parameters
    ----------
    noise : float
        The expected ``‖b − Ax‖ / ‖Ax‖``.
    chunk : int, optional
        Rows in a block (columns if ``n < d``); by default about 32 MB of them.

    Examples
    --------
    >>> correlated(1000, 20, profile="heat").A.shape
    (1000, 20)
    """
    check_count("n", n, optional=False)
    check_count("d", d, optional=False)
    check_count("chunk", chunk)
    check_count("seed", seed, least=0, optional=False)
    if not 0 <= noise < np.inf:
        raise InputError(f"noise is {noise!r}; use a finite number ≥ 0.")
    short, long = sorted((n, d))
    sigma = spectrum(profile, short, condition)
    basis = scipy.linalg.eigh(5 * scipy.linalg.toeplitz(0.9 ** np.arange(short)) + 1)[1][:, ::-1]
    # Those vectors are near sinusoids; random signs keep them from being special to a DCT.
    generator = np.random.default_rng([seed, 0])
    basis = basis * np.sign(basis[0]) * generator.choice([-1.0, 1.0], (short, 1))
    core = dask.delayed(sigma[:, None] * basis.T)
    chunk = min(long, chunk or max(1, _CHUNK_BYTES // (8 * short)))
    counts = np.diff([*range(0, long, chunk), long]).tolist()
    rows = (dask.delayed(_dense_rows)(seed, i, count, core, long) for i, count in enumerate(counts))
    blocks = [da.from_delayed(r, (m, short), float) for r, m in zip(rows, counts, strict=True)]
    tall: da.Array = da.concatenate(blocks)
    weights = generator.standard_normal(short)
    if n >= d:
        A, x = tall, basis @ (weights * sigma**0.5)
        clean = tall.map_blocks(np.matmul, x, drop_axis=1, dtype=float)
    else:
        A = tall.T
        x = tall.map_blocks(np.matmul, basis @ (weights / sigma**0.5), drop_axis=1, dtype=float)
        x, clean = dask.compute(x, A @ x)
        clean = da.from_array(clean, chunks=-1)
    std = float(noise * np.linalg.norm(weights * sigma**1.5) / n**0.5)
    errors = da.random.default_rng(seed).normal(0, std, n, chunks=clean.chunks)
    return TestProblem(A, clean + errors, x, std)


def _phantom(size: int) -> Array:
    v, u = np.meshgrid(*[(2 * np.arange(size) + 1) / size - 1] * 2, indexing="ij")
    image = np.zeros((size, size))
    for value, u0, v0, wide, high, angle in _SHAPES:
        turned = ((u - u0) + 1j * (v - v0)) * np.exp(-1j * angle)
        image += value * (np.hypot(turned.real / wide, turned.imag / high) <= 1)
    return image.ravel()


def _imaging_problem(
    A: LinearOperator | sp.csr_array, size: int, noise: float, seed: int
) -> TestProblem:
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
    return _imaging_problem(A, size, noise, seed)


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
    return _imaging_problem(sp.vstack(blocks, format="csr"), size, noise, seed)


def _ray_lengths(start: complex, ends: Array, size: int) -> sp.csr_array:
    """Straight rays between points ``column + i·row``, in pixels."""
    way, lines = (ends - start)[:, None], np.arange(size + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = np.hstack([(lines - start.real) / way.real, (lines - start.imag) / way.imag])
    t = np.sort(np.clip(np.nan_to_num(crossings), 0, 1))
    middle = start + (t[:, 1:] + t[:, :-1]) / 2 * way
    row, column = (np.minimum(part.astype(int), size - 1) for part in (middle.imag, middle.real))
    lengths = np.diff(t) * np.abs(way)
    inside = lengths > 1e-12
    places = np.nonzero(inside)[0], (row * size + column)[inside]
    return sp.csr_array((lengths[inside], places), shape=(len(ends), size**2))


def _fresnel_zones(start: complex, ends: Array, size: int, frequency: float) -> sp.csr_array:
    """Each pixel counts by its detour, in wavelengths. A row adds up to its ray's length."""
    centres = np.arange(size) + 0.5
    pixels = (centres + 1j * centres[:, None]).ravel()
    direct = np.abs(ends - start)[:, None]
    detour = (np.abs(pixels - start) + np.abs(pixels - ends[:, None]) - direct) * frequency / size
    detour -= detour.min(axis=1, keepdims=True)  # so that even a short ray has a pixel
    weights = np.where(detour < 0.25, np.cos(2 * np.pi * detour) ** 2, 0.0)
    return sp.csr_array(weights * direct / weights.sum(axis=1, keepdims=True))


def seismic(
    size: int = 40,
    *,
    sources: int | None = None,
    receivers: int | None = None,
    frequency: float | None = None,
    noise: float = 0.01,
    seed: int = 0,
) -> TestProblem:
    """Travel times through a ``size × size`` section of ground; ``x`` is each pixel's slowness.

    Waves go from sources in a borehole on the right to receivers on the surface and on the left.

    Parameters
    ----------
    sources, receivers : int, optional
        By default ``size`` and ``2·size``. ``A`` is sparse, with a row for each pair.
    frequency : float, optional
        Wavelengths across the section, for waves that feel their first Fresnel zone. By default
        they are straight rays.

    Examples
    --------
    >>> seismic(16).A.shape
    (512, 256)
    """
    check_count("size", size, optional=False)
    check_count("sources", sources)
    check_count("receivers", receivers)
    if frequency is not None:
        check_between("frequency", frequency, 0)
    sources, receivers = sources or size, receivers or 2 * size
    along = (np.arange(receivers) + 0.5) * 2 * size / receivers - size  # up the left, then the top
    ends = np.where(along < 0, -1j * along, along)
    starts = size + 1j * (np.arange(sources) + 0.5) * size / sources
    blocks = [
        _ray_lengths(start, ends, size)
        if frequency is None
        else _fresnel_zones(start, ends, size, frequency)
        for start in starts
    ]
    return _imaging_problem(sp.vstack(blocks, format="csr"), size, noise, seed)
