"""The interface of every kind of matrix, and the dense kind.

A new kind defines ``rows`` and ``to_array``, and overrides what it can do without a dense copy.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from mihs_dask.linalg.kernels.dense import all_finite, column_moments, fused_gradient
from mihs_dask.linalg.kernels.lapack import add_gram
from mihs_dask.linalg.matrices.profiles import Profile
from mihs_dask.linalg.matrices.sketches import Sketch
from mihs_dask.linalg.protocol import Array, adjoint_times

_CORE_CACHE_BYTES = 2**19  # a tile of a gradient is used twice, and should stay in cache


class Matrix:
    """Some rows of ``A``, in their stored dtype. No method changes them."""

    shape: tuple[int, int]
    dtype: np.dtype
    profile = Profile()

    def rows(self, index: slice | Array) -> "Matrix":
        raise NotImplementedError

    def to_array(self) -> Array:
        raise NotImplementedError

    def to_csr(self) -> sp.csr_array:
        return sp.csr_array(self.to_array().astype(np.result_type(self.dtype, float)))

    @property
    def nbytes(self) -> int:
        return int(np.prod(self.shape)) * np.dtype(self.dtype).itemsize

    def columns(self, index: slice | Array) -> "Matrix":
        return Dense(self.to_array()[:, index])

    def transposed(self) -> "Matrix":
        return Dense(self.to_array().T)

    def conjugated(self) -> "Matrix":
        return Dense(self.to_array().conj())

    def without_rows(self, mask: Array) -> "Matrix":
        """The same shape, with zeros in these rows."""
        return Dense(np.where(mask[:, None], 0, self.to_array()))

    def less_column(self, j: int, dtype: DTypeLike) -> tuple["Matrix", Array]:
        """Subtract column ``j`` from all, where that is cheap. Also return what was subtracted."""
        return self, np.zeros((self.shape[0], 1))

    def standardised(self, dtype: DTypeLike, shift: Array, root: Array | None) -> "Matrix":
        """``root·(a − shift)`` in working precision."""
        if not shift.any() and root is None:
            return Dense(np.ascontiguousarray(self.to_array(), dtype=dtype))
        a = np.subtract(self.to_array(), shift, dtype=dtype, order="C")
        return Dense(a if root is None else np.multiply(a, root[:, None], out=a))

    def times(self, x: Array) -> Array:
        return self.to_array() @ x

    def adjoint_times(self, r: Array) -> Array:
        return adjoint_times(self.to_array(), r)

    def gradient(self, shift: Array, x: Array, w: Array, r: Array) -> Array:
        """Subtract ``(a − shift)·x`` from ``r``, and return ``(a − shift)ᴴ·w·r``."""
        a = self.standardised(x.dtype, shift, None)
        r -= a.times(x)
        return a.adjoint_times(w[:, None] * r)

    def add_gram(self, gram: Array) -> None:
        """Add ``aᴴa`` to the upper triangle of ``gram``."""
        add_gram(gram, self.to_array())

    def add_sketch(self, out: Array, sketch: Sketch, start: int) -> None:
        sketch.add(out, self.to_array(), start)

    def moments(self, root: Array) -> tuple[Array, Array, Array]:
        """``rootᵀa``, and the sums of squares and of magnitudes of the columns."""
        return column_moments(self.to_array(), root)

    def centre(self, w: Array, dtype: DTypeLike) -> Array:
        """A shift near the weighted mean of each column, and exactly that of a constant one."""
        anchor = self.to_array()[w.argmax()].astype(dtype)
        return anchor + w / w.sum() @ (self.to_array() - anchor)

    def row_norms(self) -> Array:
        a = self.to_array()
        return np.sqrt(np.einsum("ij,ij->i", a.conj(), a, dtype=np.result_type(a, float)).real)

    def is_finite(self) -> bool:
        return all_finite(self.to_array())

    def rows_where(self, test: Callable[[Array], Array]) -> Array:
        """Which rows hold a stored entry that passes ``test``."""
        return np.asarray(test(self.to_array()).any(axis=1))

    def bad_columns(self, row: int) -> list[int]:
        """Where this row holds a NaN or an infinity."""
        return np.flatnonzero(~np.isfinite(self.rows(slice(row, row + 1)).to_array())).tolist()

    def tile_width(self) -> float:
        """The numbers in a row that a tile must keep in cache; 0 if it cannot be split."""
        return self.shape[1]

    def fingerprint(self, i: int) -> Array:
        """The values by which a checkpoint recognises row ``i``."""
        return self.rows(slice(i, i + 1)).to_array()


class Dense(Matrix):
    def __init__(self, values: Array) -> None:
        self._values, self.shape, self.dtype = values, values.shape, values.dtype

    def rows(self, index: slice | Array) -> Matrix:
        return Dense(self._values[index])

    def to_array(self) -> Array:
        return self._values

    def less_column(self, j: int, dtype: DTypeLike) -> tuple[Matrix, Array]:
        column = self._values[:, [j]]
        return Dense(np.subtract(self._values, column, dtype=dtype)), column

    def gradient(self, shift: Array, x: Array, w: Array, r: Array) -> Array:
        a = self._values
        one_real_target = x.shape[1] == 1 and x.dtype == float
        if one_real_target and a.dtype in ("f4", "f8") and a.flags.c_contiguous:
            return fused_gradient(a, shift, x[:, 0], w, r[:, 0])[:, None]
        step = int(np.clip(_CORE_CACHE_BYTES // (8 * a.shape[1]), 128, 512))
        total = np.zeros(x.shape, x.dtype)
        for i in range(0, len(a), step):
            tile, residual = a[i : i + step].astype(x.dtype, copy=False), r[i : i + step]
            tile = tile - shift if shift.any() else tile
            residual -= (x.T @ tile.T).T  # BLAS is faster with the long side last
            total += adjoint_times(tile, w[i : i + step, None] * residual)
        return total
