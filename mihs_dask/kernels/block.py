"""A block of rows, and the one place where missing values, shifts and weights meet it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from mihs_dask.kernels.dense import all_finite
from mihs_dask.kernels.sparse import scale_rows, subtract_row
from mihs_dask.protocol import Array

TILE_BYTES = 2**22


class BadRow(Exception):
    """Carries the array's name, the row's key (see ``Block.start``) and what was found there."""


@dataclass(frozen=True)
class Block:
    a: Any  # a NumPy or CSR array, in its stored dtype
    b: Array
    w: Array | None
    start: int  # key of the first row: its global index where the block sizes are known

    @property
    def rows(self) -> int:
        return int(self.a.shape[0])

    @property
    def weights(self) -> Array:
        return np.ones(self.rows) if self.w is None else self.w.astype(np.float64, copy=False)

    def part(self, low: int, high: int) -> "Block":
        if low == 0 and high >= self.rows:
            return self
        w = None if self.w is None else self.w[low:high]
        return Block(self.a[low:high], self.b[low:high], w, self.start + low)

    def tiles(self, least: int = 1, size: int = TILE_BYTES) -> Iterator["Block"]:
        """Parts of at least ``least`` rows whose float64 copies stay in cache."""
        width = self.a.shape[1]
        if sp.issparse(self.a):
            width = self.a.nnz // max(1, self.rows) // 4
        step = max(least, size // (8 * (width + self.b.shape[1] + 1)))
        step = -(-self.rows // max(1, round(self.rows / step))) or 1
        for low in range(0, self.rows, step):
            yield self.part(low, low + step)

    def screened(self, drop: bool) -> tuple["Block", int]:
        """Raise ``BadRow``, or zero the rows to drop (keeping their keys) and count them."""
        arrays = {"A": self.a, "b": self.b, "weights": self.weights[:, None]}
        values = (v.data if sp.issparse(v) else v for v in arrays.values())
        if all(map(all_finite, values)) and (self.w is None or not (self.w < 0).any()):
            return self, 0
        missing = {name: rows_where(np.isnan, v) for name, v in arrays.items()}
        gone = np.logical_or.reduce(list(missing.values()))
        faults = [(rows_where(np.isinf, v), name, "an infinity") for name, v in arrays.items()]
        faults.append((self.weights < 0, "weights", "a negative value"))
        if not drop:
            faults += [(rows, name, "a NaN or masked value") for name, rows in missing.items()]
        found = [(int(rows.argmax()), name, what) for rows, name, what in faults if rows.any()]
        if found:
            row, name, what = min(found)
            raise BadRow(name, self.start + row, what)
        if sp.issparse(self.a):
            a = self.a.copy()
            a.data[np.repeat(gone, np.diff(a.indptr))] = 0
        else:
            a = np.where(gone[:, None], 0, self.a)
        b, w = np.where(gone[:, None], 0, self.b), np.where(gone, 0.0, self.weights)
        return replace(self, a=a, b=b, w=w), int(gone.sum())

    def standard(self, dtype: Any, shift_a: Array, shift_b: Array) -> tuple[Any, Array, Array]:
        """``√w·(a − shift_a)``, ``√w·(b − shift_b)`` and ``√w``, in working precision."""
        root = np.sqrt(self.weights)
        b = (self.b.astype(dtype) - shift_b) * root[:, None]
        if sp.issparse(self.a):
            a = subtract_row(self.a.astype(dtype, copy=False), shift_a)
            return (a if self.w is None else scale_rows(a, root)), b, root
        if not shift_a.any() and self.w is None:
            return np.ascontiguousarray(self.a, dtype=dtype), b, root
        a = np.subtract(self.a, shift_a, dtype=dtype, order="C")
        if self.w is not None:
            a *= root[:, None]
        return a, b, root


def rows_where(test: Any, values: Any) -> Array:
    """Which rows of a dense or CSR array hold an entry that passes ``test``."""
    if not sp.issparse(values):
        return np.asarray(test(values).any(axis=1))
    owners = np.repeat(np.arange(values.shape[0]), np.diff(values.indptr))
    return np.bincount(owners[test(values.data)], minlength=values.shape[0]) > 0


def dense(values: Any) -> Array:
    return values.toarray() if sp.issparse(values) else np.asarray(values)
