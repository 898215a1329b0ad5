"""The CSR kind, whose costs follow the nonzeros."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from mihs_dask.linalg.kernels import sparse as kernels
from mihs_dask.linalg.kernels.compiled import csr_parts, frozen
from mihs_dask.linalg.kernels.dense import all_finite
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.profiles import SparseProfile
from mihs_dask.linalg.matrices.sketches import Sketch
from mihs_dask.linalg.protocol import Array, adjoint_times


class _SharedRows(sp.csr_array):
    """Rows that share their entries with a larger matrix."""


class Sparse(Matrix):
    def __init__(self, values: sp.sparray | sp.spmatrix) -> None:
        csr = values.reshape((-1, 1)) if values.ndim == 1 else values
        csr = csr if isinstance(csr, _SharedRows) else sp.csr_array(csr)
        if csr.dtype.char not in "dD" or not csr.has_canonical_format:
            csr = csr.astype(np.result_type(csr.dtype, np.float64))  # a copy
            csr.sum_duplicates()
        self._csr, self.shape, self.dtype = csr, csr.shape, csr.dtype
        self.profile = SparseProfile(csr.nnz / max(1, csr.shape[0] * csr.shape[1]))

    def _with_data(self, data: Array) -> sp.csr_array:
        return sp.csr_array((data, self._csr.indices, self._csr.indptr), self.shape)

    def _per_entry(self, per_row: Array) -> Array:
        return np.repeat(per_row, np.diff(self._csr.indptr))

    def rows(self, index: slice | Array) -> Matrix:
        if not isinstance(index, slice):
            return Sparse(self._csr[index])
        # SciPy's slices and its constructor would both copy the entries, in each pass.
        low, high, _ = index.indices(self.shape[0])
        whole, view = self._csr, _SharedRows((high - low, self.shape[1]), dtype=self.dtype)
        entries = slice(whole.indptr[low], whole.indptr[high])
        view.data, view.indices = whole.data[entries], whole.indices[entries]
        view.indptr = whole.indptr[low : high + 1] - entries.start
        view.has_canonical_format = True
        return Sparse(view)

    def to_array(self) -> Array:
        return np.asarray(self._csr.toarray())

    def to_csr(self) -> sp.csr_array:
        return self._csr

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in csr_parts(self._csr))

    def columns(self, index: slice | Array) -> Matrix:
        return Sparse(self._csr[:, index])

    def transposed(self) -> Matrix:
        return Sparse(self._csr.T)

    def conjugated(self) -> Matrix:
        return Sparse(self._csr.conj(copy=False))

    def without_rows(self, mask: Array) -> Matrix:
        return Sparse(self._with_data(np.where(self._per_entry(mask), 0, self._csr.data)))

    def standardised(self, dtype: DTypeLike, shift: Array, root: Array | None) -> Matrix:
        """The shift is zero in all but a few columns."""
        csr = self._csr.astype(dtype, copy=False)
        if shift.any():
            csr = csr - sp.csr_array(np.ones((self.shape[0], 1))) @ sp.csr_array(shift[None, :])
        a = self if csr is self._csr else Sparse(csr)
        return a if root is None else Sparse(a._with_data(a._csr.data * a._per_entry(root)))

    def times(self, x: Array) -> Array:
        return np.asarray(self._csr @ x)

    def adjoint_times(self, r: Array) -> Array:
        return adjoint_times(self._csr, r)

    def gradient(self, shift: Array, x: Array, w: Array, r: Array) -> Array:
        if x.shape[1] > 1 or x.dtype != float:
            return super().gradient(shift, x, w, r)
        out = np.zeros(x.shape)
        if shift.any():
            # The few shifted columns are nearly full, so they are taken as a dense matrix.
            full = np.flatnonzero(shift)
            dense = Dense(self._csr[:, full].toarray() - shift[full])
            r -= dense.times(x[full])
            x = np.where(shift[:, None] != 0, 0.0, x)
        kernels.add_gradient(*csr_parts(self._csr), frozen(x[:, 0]), frozen(w), r[:, 0], out[:, 0])
        if shift.any():
            out[full] = dense.adjoint_times(w[:, None] * r)
        return out

    def add_gram(self, gram: Array) -> None:
        kernels.add_gram(*csr_parts(self._csr), gram)

    def add_sketch(self, out: Array, sketch: Sketch, start: int) -> None:
        sketch.add_sparse(out, self._csr, start)

    def moments(self, root: Array) -> tuple[Array, Array, Array]:
        sums, sizes = np.zeros(self.shape[1], self.dtype), np.zeros((2, self.shape[1]))
        kernels.add_moments(*csr_parts(self._csr), frozen(root), sums, sizes)
        return sums, sizes[0], sizes[1]

    def centre(self, w: Array, dtype: DTypeLike) -> Array:
        """Zero for a column that is mostly empty, which a shift would fill."""
        mean = np.zeros(self.shape[1], dtype)
        full = np.bincount(self._csr.indices, minlength=len(mean)) > 0.8 * np.count_nonzero(w)
        mean[full] = Matrix.centre(self.columns(full), w, dtype)
        return mean

    def row_norms(self) -> Array:
        return np.sqrt(self._with_data(np.abs(self._csr.data) ** 2) @ np.ones(self.shape[1]))

    def is_finite(self) -> bool:
        return all_finite(self._csr.data)

    def rows_where(self, test: Callable[[Array], Array]) -> Array:
        owners = self._per_entry(np.arange(self.shape[0]))[test(self._csr.data)]
        return np.bincount(owners, minlength=self.shape[0]) > 0

    def tile_width(self) -> float:
        return 1 + self._csr.nnz // max(1, self.shape[0]) // 4
