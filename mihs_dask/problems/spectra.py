"""Dense matrices with correlated columns and prescribed singular values."""

from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.linalg

from mihs_dask.errors import InputError, check_between, check_choice, check_count
from mihs_dask.problems.problem import TestProblem
from mihs_dask.protocol import Array

_PROFILES = ("geometric", "phillips", "heat", "baart")
_KERNEL_POINTS = 1024
_CHUNK_BYTES = 2**25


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


def _rows(seed: int, index: int, count: int, core: Array, total: int) -> Array:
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
    for name, value in (("n", n), ("d", d)):
        check_count(name, value, optional=False)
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
    tall: Any = da.concatenate(
        [
            da.from_delayed(dask.delayed(_rows)(seed, i, count, core, long), (count, short), float)
            for i, count in enumerate(counts)
        ]
    )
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
