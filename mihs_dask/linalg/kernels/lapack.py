"""BLAS and LAPACK calls that work in place and release the GIL, which SciPy's wrappers do not."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np
from numba.extending import get_cython_function_address

from mihs_dask.linalg.protocol import Array

_TILE_ENTRIES = 2**22
_PREFIX = {"f": "s", "d": "d", "F": "c", "D": "z"}


@functools.cache
def routine(library: str, name: str, arity: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arity)(address)


@functools.cache
def integer_type() -> np.dtype:
    """That of SciPy's build. A wide buffer of ones shows how many bytes LAPACK writes into it."""
    version = np.full((3, 8), 0xFF, np.uint8)
    routine("lapack", "ilaver", 3)(*(part.ctypes.data for part in version))
    written = int((version[0] != 0xFF).sum())
    if written not in (4, 8):
        raise RuntimeError(f"SciPy's LAPACK has integers of {written} bytes, not of 4 or 8.")
    return np.dtype(f"i{written}")


def call(library: str, name: str, like: Array, *arguments: Array | int | bytes) -> None:
    boxed = [np.array(a, dtype=integer_type()) if isinstance(a, int) else a for a in arguments]
    pointers = [a if isinstance(a, bytes) else a.ctypes.data for a in boxed]
    routine(library, _PREFIX[like.dtype.char] + name, len(pointers))(*pointers)


def add_gram(gram: Array, rows: Array) -> None:
    """Add ``rowsᴴ·rows`` to the upper triangle of the C-ordered ``gram``."""
    rows = np.ascontiguousarray(rows, dtype=gram.dtype)
    n, d = rows.shape
    if n and d:
        one = np.ones(1, dtype=gram.real.dtype)
        name = "herk" if gram.dtype.kind == "c" else "syrk"
        call("blas", name, gram, b"L", b"N", d, n, one, rows, d, one, gram, d)


def in_precision(rows: Array, float32: bool) -> np.dtype:
    if rows.dtype.kind == "f":
        return np.dtype(np.float32 if float32 else np.float64)
    return np.dtype(np.complex64 if float32 else np.complex128)


def gram_of(rows: Array, scale: Array, float32: bool) -> Array:
    """The Gram matrix of ``rows / scale``, without a copy of all rows."""
    dtype, d = in_precision(rows, float32), rows.shape[1]
    inverse = (1 / scale).astype(np.result_type(rows.real.dtype, np.finfo(dtype).dtype))
    gram, step = np.zeros((d, d), dtype), max(256, _TILE_ENTRIES // d)
    room = np.empty((min(step, len(rows)), d), dtype)
    for i in range(0, len(rows), step):
        tile = room[: len(rows) - i]
        add_gram(gram, np.multiply(rows[i : i + step], inverse, out=tile, casting="same_kind"))
    mirror(gram)
    return gram


def mirror(gram: Array, step: int = 256) -> None:
    """Fill the lower triangle from the upper one, in place."""
    for i in range(0, len(gram), step):
        corner = gram[i : i + step, i : i + step]
        corner[:] = np.triu(corner) + np.triu(corner, 1).conj().T
        gram[i + step :, i : i + step] = gram[i : i + step, i + step :].conj().T


def add_outer(matrix: Array, u: Array, v: Array) -> None:
    """``matrix += u·vᵀ`` without a temporary of the matrix's size."""
    step = max(1, 2**16 // max(1, len(v)))
    for i in range(0, len(u), step):
        matrix[i : i + step] += np.outer(u[i : i + step], v)


def absorb_rows(triangle: Array, rows: Array, triangular: bool = False) -> None:
    """Replace the Fortran-ordered ``triangle`` by the R factor of it stacked on ``rows``."""
    n, d = rows.shape
    if not n or not d:
        return
    panel = min(d, 16 if d < 256 else 32 if d < 1500 else 64)
    reflectors, work = np.empty((2, panel * d), dtype=triangle.dtype)
    step = n if triangular else 1024
    for i in range(0, n, step):
        part = np.array(rows[i : i + step], dtype=triangle.dtype, order="F")
        m = len(part)
        shape = (m, d, m if triangular else 0, panel)
        call("lapack", "tpqrt", part, *shape, triangle, d, part, m, reflectors, panel, work, 0)


def absorb_beside(triangle: Array, side: Array, rows: Array, beside: Array) -> None:
    """As `absorb_rows`, with the same reflections for ``side`` stacked on ``beside``.

    All four are in Fortran order, and are overwritten.
    """
    (n, d), k = rows.shape, side.shape[1]
    panel = min(d, 32)
    reflectors, work = np.empty((2, panel * max(d, k)), dtype=triangle.dtype)
    call("lapack", "tpqrt", rows, n, d, 0, panel, triangle, d, rows, n, reflectors, panel, work, 0)
    flags = b"L", b"C" if rows.dtype.kind == "c" else b"T"
    factors = rows, n, reflectors, panel
    call("lapack", "tpmqrt", rows, *flags, n, k, d, 0, panel, *factors, side, d, beside, n, work, 0)


def bidiagonalise(square: Array) -> tuple[Array, Array, Array]:
    """Return the diagonal and superdiagonal of ``B``, and ``V``, in ``square = U·B·Vᴴ``."""
    a = np.array(square, order="F")
    n = len(a)
    diagonal, upper = np.zeros((2, n))
    left, right = np.zeros((2, n), dtype=a.dtype)
    work = np.empty(128 * n, dtype=a.dtype)
    call("lapack", "gebrd", a, n, n, a, n, diagonal, upper, left, right, work, len(work), 0)
    name = "ungbr" if a.dtype.kind == "c" else "orgbr"
    call("lapack", name, a, b"P", n, n, n, a, n, right, work, len(work), 0)
    return diagonal, upper[: n - 1], a.conj().T


def tridiagonalise(square: Array) -> tuple[Array, Array, Array]:
    """The diagonal and subdiagonal of ``T`` in ``square = Q·T·Qᴴ``, and the scalars of ``Q``.

    The Hermitian, Fortran-ordered ``square`` is replaced by the reflections of ``Q``.
    """
    n = len(square)
    diagonal, beside = np.zeros((2, n))
    scalars, work = np.zeros(n, square.dtype), np.empty(64 * n, square.dtype)
    name = "hetrd" if square.dtype.kind == "c" else "sytrd"
    call("lapack", name, square, b"L", n, square, n, diagonal, beside, scalars, work, len(work), 0)
    return diagonal, beside[: n - 1], scalars[: n - 1]


def reflect(packed: Array, scalars: Array, v: Array, adjoint: bool) -> Array:
    """``Q·v`` or ``Qᴴ·v``, for the ``Q`` that `tridiagonalise` left in ``packed``."""
    out = np.array(v, dtype=packed.dtype, order="F")
    (n, k), m = out.shape, len(out) - 1
    # With no more workspace than this, LAPACK skips a set-up that few columns would not repay.
    work = np.empty(k if k < 8 else 64 * (k + 65), packed.dtype)
    name, turned = ("unmqr", b"C") if packed.dtype.kind == "c" else ("ormqr", b"T")
    flags, vectors, rows = (b"L", turned if adjoint else b"N"), packed[1:], out[1:]
    call("lapack", name, out, *flags, m, k, m, vectors, n, scalars, rows, n, work, len(work), 0)
    return out
