"""The pass of an iteration: residual first, then ``Aᴴr``, in one sweep."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.kernels.compiled import csr_parts, frozen
from mihs_dask.linalg.kernels.double_double import add_precise_gradient, add_scaled
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.matrices.sketches import row_signs
from mihs_dask.linalg.protocol import Array, dot
from mihs_dask.passes.accumulators.first_pass import Centre, Spec


class Gradient(Accumulator):
    """``(A − shift)ᴴ·w·r``, ``Σw·r`` and ``Σw·|r|²``, for ``r = b − Ax`` or just ``−Ax``."""

    def __init__(self, centre: Centre, x: Array, with_target: bool) -> None:
        self.centre, self.x, self.with_target = centre, x, with_target
        self.gradient = np.zeros(x.shape, x.dtype)
        self.total = np.zeros(x.shape[1], x.dtype)
        self.rss = np.zeros(x.shape[1])
        self._offset = centre.offset_a @ x - (centre.offset_b if with_target else 0)

    def add(self, block: Block) -> None:
        centre, w = self.centre, block.weights
        r = np.zeros((block.rows, self.x.shape[1]), self.x.dtype)
        if self.with_target:
            np.subtract(block.b, centre.shift_b, out=r)
        r += self._offset
        self.gradient += block.a.gradient(centre.shift_a, self.x, w, r)
        weighted = w[:, None] * r if "weights" in block.columns else r
        self.total += weighted.sum(axis=0)
        self.rss += dot(r, weighted)

    def pack(self) -> None:
        del self.x, self.centre

    def merge(self, other: "Gradient") -> None:
        self.gradient += other.gradient
        self.total += other.total
        self.rss += other.rss


class NoiseGradient(Gradient):
    """The same at ``x = 0`` for targets that are random signs once they are weighted."""

    def __init__(self, centre: Centre, count: int, seed: int) -> None:
        zero = np.zeros(count, centre.shift_a.dtype)
        x = np.zeros((len(centre.shift_a), count), zero.dtype)
        super().__init__(replace(centre, shift_b=zero, offset_b=zero), x, True)
        self.seed = seed

    def add(self, block: Block) -> None:
        root = np.sqrt(block.weights)[:, None]
        signs = row_signs(self.seed, block.start, block.rows, self.x.shape[1])
        b = signs / np.where(root > 0, root, np.inf)
        super().add(replace(block, columns=block.columns | {"b": b}))


class PreciseGradient(Accumulator):
    """``[A, 1]ᴴ·w·(b − [A, 1]·x)`` in double-double, on the values as stored.

    ``x`` has the axes (target, high or low part, coefficient). A complex problem is taken as a real
    one of twice the size, with the real parts of the coefficients first.
    """

    def __init__(self, form: Spec, x: Array) -> None:
        self.form, self.x = form, x
        self.gradient = np.zeros_like(x)
        self.rss = np.zeros(len(x))

    def add(self, block: Block) -> None:
        for tile in block.tiles():
            stored = tile.a.to_csr().astype(self.form.dtype)
            a = sp.hstack([stored, sp.csr_array(np.ones((tile.rows, 1)))], format="csr")
            b, w = tile.b.astype(self.form.dtype), tile.weights
            if b.dtype.kind == "c":
                a = sp.block_array([[a.real, -a.imag], [a.imag, a.real]], format="csr")
                b, w = np.vstack([b.real, b.imag]), np.tile(w, 2)
            for j, (x, out) in enumerate(zip(self.x, self.gradient, strict=True)):
                inputs = map(frozen, (b[:, j], w, x))
                self.rss[j] += add_precise_gradient(*csr_parts(a), *inputs, out)

    def merge(self, other: "PreciseGradient") -> None:
        for ours, theirs in zip(self.gradient, other.gradient, strict=True):
            add_scaled(ours, np.ones(ours.shape[1]), np.array(theirs))
        self.rss += other.rss
