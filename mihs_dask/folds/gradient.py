"""The pass of an iteration: residual first, then ``Aᴴr``, in one sweep."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mihs_dask.folds.first_pass import Centre, Form
from mihs_dask.kernels.block import Block
from mihs_dask.kernels.dense import fused_gradient
from mihs_dask.kernels.double_double import add_precise_gradient, add_scaled
from mihs_dask.kernels.sparse import subtract_row
from mihs_dask.protocol import Array, adjoint_times, dot

_FUSED = (np.dtype(np.float32), np.dtype(np.float64))
_CACHED_BYTES = 2**19  # a tile is used twice, and should stay in the core's own cache


def dense_gradient(a: Array, shift: Array, x: Array, w: Array, r: Array) -> Array:
    """Subtract ``(a − shift)·x`` from ``r``, and return ``(a − shift)ᴴ·w·r``."""
    if x.shape[1] == 1 and x.dtype == float and a.dtype in _FUSED and a.flags.c_contiguous:
        return fused_gradient(a, shift, x[:, 0], w, r[:, 0])[:, None]
    step, total = int(np.clip(_CACHED_BYTES // (8 * a.shape[1]), 128, 512)), np.zeros_like(x)
    for i in range(0, len(a), step):
        tile = a[i : i + step].astype(x.dtype, copy=False)
        if shift.any():
            tile = tile - shift
        residual = r[i : i + step]
        residual -= (x.T @ tile.T).T  # BLAS is faster with the long side last
        total += adjoint_times(tile, w[i : i + step, None] * residual)
    return total


class Gradient:
    """Accumulates ``(A − shift)ᴴ·w·r``, ``Σw·r`` and ``Σw·|r|²``; with ``b`` taken as 0 if bare."""

    def __init__(self, form: Form, centre: Centre, x: Array, screen: bool, bare: bool) -> None:
        self.form, self.centre, self.x, self.screen, self.bare = form, centre, x, screen, bare
        self.gradient = np.zeros(x.shape, x.dtype)
        self.total = np.zeros(x.shape[1], x.dtype)
        self.rss = np.zeros(x.shape[1])

    def add(self, block: Block) -> None:
        if self.screen:
            block, _ = block.screened(drop=True)
        centre, r = self.centre, np.zeros((block.rows, self.x.shape[1]), self.x.dtype)
        if not self.bare:
            np.subtract(block.b, centre.shift_b, out=r)
        if self.form.intercept:
            r += centre.offset_a @ self.x - (0 if self.bare else centre.offset_b)
        w = block.weights
        self._sweep(block, w, r)
        weighted = r if block.w is None else w[:, None] * r
        if self.form.intercept:
            self.total += weighted.sum(axis=0)
        self.rss += dot(r, weighted)

    def _sweep(self, block: Block, w: Array, r: Array) -> None:
        a, x, shift = block.a, self.x, self.centre.shift_a
        if isinstance(a, LinearOperator):
            r -= a.matmat(x) - shift @ x
            weighted = w[:, None] * r
            self.gradient += a.rmatmat(weighted) - np.outer(shift.conj(), weighted.sum(axis=0))
        elif sp.issparse(a):
            a = subtract_row(a.astype(x.dtype, copy=False), shift)
            r -= a @ x
            self.gradient += adjoint_times(a, w[:, None] * r)
        else:
            self.gradient += dense_gradient(a, shift, x, w, r)

    def pack(self) -> None:
        """Drop the inputs, so that only the sums travel back."""
        del self.x, self.centre

    def merge(self, other: "Gradient") -> None:
        self.gradient += other.gradient
        self.total += other.total
        self.rss += other.rss


class PreciseGradient:
    """``[A, 1]ᴴ·w·(b − [A, 1]·x)`` in double-double, on the values as stored.

    ``x`` has the axes (target, high or low part, coefficient). A complex problem is taken as a real
    one of twice the size, with the real parts of the coefficients first.
    """

    def __init__(self, form: Form, x: Array) -> None:
        self.form, self.x = form, x
        self.gradient = np.zeros_like(x)
        self.rss = np.zeros(len(x))

    def add(self, block: Block) -> None:
        for tile in block.tiles():
            tile, _ = tile.screened(drop=True)
            stored: Any = sp.csr_array(tile.a.astype(self.form.dtype))
            a = sp.hstack([stored, sp.csr_array(np.ones((tile.rows, 1)))], format="csr")
            b, w = tile.b.astype(self.form.dtype), tile.weights
            if b.dtype.kind == "c":
                a = sp.block_array([[a.real, -a.imag], [a.imag, a.real]], format="csr")
                b, w = np.vstack([b.real, b.imag]), np.tile(w, 2)
            for j, (x, out) in enumerate(zip(self.x, self.gradient, strict=True)):
                self.rss[j] += add_precise_gradient(a, b[:, j], w, np.array(x), out)

    def merge(self, other: "PreciseGradient") -> None:
        for ours, theirs in zip(self.gradient, other.gradient, strict=True):
            add_scaled(ours, np.ones(ours.shape[1]), np.array(theirs))
        self.rss += other.rss
