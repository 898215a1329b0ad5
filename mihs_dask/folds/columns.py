"""Folds of the dual form, whose blocks are rows of ``Aᵀ``: whole columns of ``A``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mihs_dask.folds import Accumulator
from mihs_dask.kernels.block import Block, dense
from mihs_dask.kernels.sparse import scale_rows
from mihs_dask.protocol import Array, norms, probes


@dataclass(frozen=True)
class ColumnView:
    """Makes a block of ``Aᵀ`` one of ``Aᴴ``, without dropped rows and shifted for an intercept."""

    dtype: Any
    keep: Array | None
    anchor: int | None  # subtract this kept row of A from the others
    skipped: Array | None = None  # columns of A that read as zero

    def __call__(self, block: Block) -> Block:
        block = self._whole(block)
        if self.skipped is None or not len(skipped := _within(block, self.skipped)):
            return block
        mask = np.ones(block.rows)
        mask[skipped] = 0
        a = block.a
        if isinstance(a, LinearOperator):
            return replace(block, a=aslinearoperator(sp.diags_array(mask)) @ a)
        return replace(block, a=scale_rows(a, mask) if sp.issparse(a) else a * mask[:, None])

    def _whole(self, block: Block) -> Block:
        a = block.a
        if isinstance(a, LinearOperator):
            return replace(block, a=a.T.H)
        if self.keep is not None:
            a = a[:, self.keep]
        if a.dtype.kind == "c":
            a = a.conj()
        if self.anchor is not None and not sp.issparse(a):
            a = np.subtract(a, a[:, [self.anchor]], dtype=self.dtype)
        return replace(block, a=a)


def _within(block: Block, indices: Array) -> Array:
    """The places in the block of those columns that it holds."""
    return indices[(indices >= block.start) & (indices < block.start + block.rows)] - block.start


class Viewed:
    """Another accumulator, fed through a ``ColumnView``.

    With ``measure``, it also takes the norm of each column of ``A``.
    """

    def __init__(
        self, view: ColumnView, make: Callable[[], Accumulator], measure: bool = False
    ) -> None:
        self.view, self.inner, self.measure = view, make(), measure
        self.pieces: dict[int, Array] = {}

    def add(self, block: Block) -> None:
        block = self.view(block)
        self.inner.add(block)
        if self.measure:
            with np.errstate(over="ignore", invalid="ignore"):  # the first pass reports these
                self.pieces[block.start] = _row_norms(block.a)

    def pack(self) -> None:
        if hasattr(self.inner, "pack"):
            self.inner.pack()

    def merge(self, other: "Viewed") -> None:
        self.inner.merge(other.inner)
        self.pieces.update(other.pieces)

    @property
    def column_sizes(self) -> Array | None:
        return joined(self.pieces) if self.pieces else None

    @column_sizes.setter
    def column_sizes(self, sizes: Array) -> None:
        self.pieces = {0: sizes}

    def __getattr__(self, name: str) -> Any:
        if name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        own = name in ("view", "inner", "measure", "column_sizes", "pieces")
        object.__setattr__(self if own else self.inner, name, value)


def _row_norms(a: Any) -> Array:
    if isinstance(a, LinearOperator):  # an estimate will do
        return norms((a @ probes(a.shape[1], 4)).T)
    if sp.issparse(a):
        squares = sp.csr_array((np.square(abs(a.data), dtype=float), a.indices, a.indptr), a.shape)
        return np.sqrt(squares @ np.ones(a.shape[1]))
    return np.sqrt(np.einsum("ij,ij->i", a.conj(), a, dtype=np.result_type(a, float)).real)


def joined(pieces: dict[int, Array]) -> Array:
    return np.concatenate([pieces[start] for start in sorted(pieces)])


class Picked:
    """The columns of ``A`` with these sorted indices, as rows of the blocks."""

    def __init__(self, indices: Array) -> None:
        self.indices = indices
        self.pieces: dict[int, Array] = {}

    def add(self, block: Block) -> None:
        places = _within(block, self.indices)
        if isinstance(block.a, LinearOperator):
            for j in places:
                self.pieces[j] = block.a.rmatmat(np.eye(block.rows, 1, -j)).conj().T
        else:
            self.pieces[block.start] = dense(block.a[places])

    def merge(self, other: "Picked") -> None:
        self.pieces.update(other.pieces)


class BadRows:
    """Which rows of ``A`` hold a NaN, and which an infinity."""

    def __init__(self, rows: int) -> None:
        self.found = np.zeros((2, rows), dtype=bool)

    def add(self, block: Block) -> None:
        for found, test in zip(self.found, (np.isnan, np.isinf), strict=True):
            if sp.issparse(block.a):
                found[block.a.indices[test(block.a.data)]] = True
            else:
                found |= test(block.a).any(axis=0)

    def merge(self, other: "BadRows") -> None:
        self.found |= other.found


class Coefficients:
    """``x = Aᴴ·dual`` piece by piece, with the fitted values ``Ax``."""

    def __init__(self, view: ColumnView, dual: Array) -> None:
        self.view, self.dual = view, dual
        self.pieces: dict[int, Array] = {}
        self.fitted = np.zeros_like(dual)
        self.anchored = np.zeros(dual.shape[1], dual.dtype)  # what the shift took from `fitted`

    def add(self, block: Block) -> None:
        operator = isinstance(block.a, LinearOperator)
        for tile in [block] if operator else block.tiles():
            a = self.view(tile).a
            x = self.pieces[tile.start] = a @ self.dual
            self.fitted += a.rmatmat(x) if operator else a.conj().T @ x
            anchor, keep = self.view.anchor, self.view.keep
            if anchor is not None and isinstance(a, np.ndarray):
                self.anchored += tile.a[:, anchor if keep is None else keep[anchor]] @ x

    def merge(self, other: "Coefficients") -> None:
        self.pieces.update(other.pieces)
        self.fitted += other.fitted
        self.anchored += other.anchored
