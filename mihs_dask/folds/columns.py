"""Folds of the dual form, whose blocks are rows of ``Aᵀ``: whole columns of ``A``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mihs_dask.folds import Accumulator
from mihs_dask.kernels.block import Block
from mihs_dask.protocol import Array


@dataclass(frozen=True)
class ColumnView:
    """Makes a block of ``Aᵀ`` one of ``Aᴴ``, without dropped rows and shifted for an intercept."""

    dtype: Any
    keep: Array | None
    anchor: int | None  # subtract this kept row of A from the others

    def __call__(self, block: Block) -> Block:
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


class Viewed:
    """Another accumulator, fed through a ``ColumnView``."""

    def __init__(self, view: ColumnView, make: Callable[[], Accumulator]) -> None:
        self.view, self.inner = view, make()

    def add(self, block: Block) -> None:
        self.inner.add(self.view(block))

    def pack(self) -> None:
        if hasattr(self.inner, "pack"):
            self.inner.pack()

    def merge(self, other: "Viewed") -> None:
        self.inner.merge(other.inner)

    def export(self) -> dict[str, Array]:
        return self.inner.export()  # type: ignore[attr-defined]

    def restore(self, arrays: dict[str, Array]) -> None:
        self.inner.restore(arrays)  # type: ignore[attr-defined]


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
