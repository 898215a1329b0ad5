"""The coded kind: columns of numbers beside categories, whose indicators are never formed."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from mihs_dask.linalg.kernels import coded as kernels
from mihs_dask.linalg.kernels.compiled import frozen
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.profiles import CodedProfile
from mihs_dask.linalg.matrices.sketches import Sketch
from mihs_dask.linalg.protocol import Array

NO_ENTRY, MISSING = -1, -2  # the codes of a reference level, and of a missing category
_TILE_ENTRIES = 2**15
_MANY_COLUMNS = 2**15  # from which the vectors of each tile cost more than its cache saves


class Coded(Matrix):
    """``codes`` has a row for each factor. The indicators' entries are ``root``, or 1."""

    profile: CodedProfile

    def __init__(
        self, profile: CodedProfile, numbers: Array, codes: Array, root: Array | None = None
    ) -> None:
        self.profile, self._numbers, self._codes, self._root = profile, numbers, codes, root
        self._places = np.array(profile.numeric, dtype=int)
        self.shape, self.dtype = (codes.shape[1], profile.width), numbers.dtype

    @property
    def _entries(self) -> Array:
        return np.ones(self.shape[0]) if self._root is None else self._root

    def levels(self) -> Array:
        """(row, factor): the place among the factor's columns, or −1 without an entry."""
        firsts = np.array([columns.start for columns in self.profile.factors], np.int32)
        return np.asarray(np.maximum(self._codes.T - firsts, NO_ENTRY))

    def rows(self, index: slice | Array) -> Matrix:
        root = None if self._root is None else self._root[index]
        return Coded(self.profile, self._numbers[index], self._codes[:, index], root)

    def to_array(self) -> Array:
        return np.asarray(self.to_csr().toarray())

    def to_csr(self) -> sp.csr_array:
        n, codes = self.shape[0], self._codes.T
        entries = np.where(codes == MISSING, np.nan, self._entries[:, None] * (codes >= 0))
        columns = np.hstack([np.tile(self._places, (n, 1)), np.maximum(codes, 0)])
        parts = np.hstack([self._numbers, entries]).ravel(), columns.ravel()
        csr = sp.csr_array((*parts, np.arange(n + 1) * columns.shape[1]), self.shape)
        csr.sum_duplicates()
        return csr

    @property
    def nbytes(self) -> int:
        return self._numbers.nbytes + self._codes.nbytes

    def without_rows(self, mask: Array) -> Matrix:
        numbers = np.where(mask[:, None], 0, self._numbers)
        return Coded(self.profile, numbers, np.where(mask, NO_ENTRY, self._codes), self._root)

    def standardised(self, dtype: DTypeLike, shift: Array, root: Array | None) -> Matrix:
        """The shift is zero for the indicators."""
        numbers = Dense(self._numbers).standardised(dtype, shift[self._places], root).to_array()
        root = self._root if root is None else root * self._entries
        return Coded(self.profile, numbers, self._codes, root)

    def times(self, x: Array) -> Array:
        out, x = np.zeros((self.shape[0], x.shape[1]), np.result_type(x, self.dtype)), frozen(x)
        for codes in self._codes:
            kernels.gather(frozen(codes), x, out)
        if self._root is not None:
            out *= self._root[:, None]
        out[self._missing()] = np.nan
        return out + self._numbers @ x[self._places]

    def _sums(self, values: Array) -> Array:
        """For each level, the sum of ``values`` over its rows."""
        out, values = np.zeros((self.shape[1], values.shape[1]), values.dtype), frozen(values)
        for codes in self._codes:
            kernels.scatter(frozen(codes), values, out)
        return out

    def adjoint_times(self, r: Array) -> Array:
        r = r.astype(np.result_type(r, self.dtype), copy=False)
        out = self._sums(r if self._root is None else self._root[:, None] * r)
        out[self._places] = Dense(self._numbers).adjoint_times(r)
        return out

    def gradient(self, shift: Array, x: Array, w: Array, r: Array) -> Array:
        if self._root is not None:
            return super().gradient(shift, x, w, r)
        out = np.zeros(x.shape, x.dtype)
        slopes, x = x[self._places], frozen(x)
        step = max(256, _TILE_ENTRIES // (x.shape[1] + len(self._places)))
        for rows in (slice(i, i + step) for i in range(0, len(r), step)):
            numbers = self._numbers[rows] - shift[self._places]
            r[rows] -= numbers @ slopes
            kernels.add_gradient(frozen(self._codes[:, rows]), x, frozen(w[rows]), r[rows], out)
            out[self._places] += (numbers.conj().T * w[rows]) @ r[rows]
        return out

    def add_gram(self, gram: Array) -> None:
        """A ``gram`` that is not square lacks the columns of the eliminated factor."""
        gone = self.profile.eliminated if gram.shape[1] < len(gram) else range(0)
        kept = np.r_[: gone.start, gone.stop : len(gram)]
        if len(self._places):
            cross, places = self.adjoint_times(self._numbers), np.searchsorted(kept, self._places)
            gram[:, places] += cross
            cross[self._places] = 0
            gram[self._places] += cross[kept].conj().T
        w, factors = frozen(self._entries**2), self.profile.factors
        for j, (levels, columns) in enumerate(zip(factors, self._codes, strict=True)):
            skipped = len(gone) if levels.start >= gone.stop else 0
            for i, rows in enumerate(self._codes):
                # The upper triangle, and all of the eliminated factor's rows.
                if levels != gone and (i <= j or (gone and factors[i] == gone)):
                    kernels.count_pairs(frozen(rows), frozen(columns), skipped, w, gram)

    def add_sketch(self, out: Array, sketch: Sketch, start: int) -> None:
        sketch.add_sparse(out, self.to_csr(), start)

    def moments(self, root: Array) -> tuple[Array, Array, Array]:
        # The first pass scales the rows by `root`, so the sum of an indicator is its square too.
        totals = self._sums((root * self._entries)[:, None])[:, 0]
        sums, squares, sizes = totals.astype(self.dtype), totals.copy(), np.sqrt(totals)
        if len(self._places):
            found = Dense(self._numbers).moments(root)
            sums[self._places], squares[self._places], sizes[self._places] = found
        return sums, squares, sizes

    def centre(self, w: Array, dtype: DTypeLike) -> Array:
        mean = np.zeros(self.shape[1], dtype)
        mean[self._places] = Dense(self._numbers).centre(w, dtype)
        return mean

    def row_norms(self) -> Array:
        levels = np.sqrt((self._codes >= 0).sum(axis=0))
        return np.hypot(Dense(self._numbers).row_norms(), self._entries * levels)

    def _missing(self) -> Array:
        if self._codes.min(initial=0) > MISSING:
            return np.zeros(self.shape[0], bool)
        return np.asarray((self._codes == MISSING).any(axis=0))

    def is_finite(self) -> bool:
        return Dense(self._numbers).is_finite() and self._codes.min(initial=0) > MISSING

    def rows_where(self, test: Callable[[Array], Array]) -> Array:
        return Dense(self._numbers).rows_where(test) | (self._missing() & test(np.array(np.nan)))

    def bad_columns(self, row: int) -> list[int]:
        """By their place in the table, where each factor is one column."""
        starts = [*self._places, *(levels.start for levels in self.profile.factors)]
        bad = [*~np.isfinite(self._numbers[row]), *(self._codes[:, row] == MISSING)]
        return np.flatnonzero(np.array(bad)[np.argsort(starts, kind="stable")]).tolist()

    def tile_width(self) -> float:
        return 0 if self.shape[1] > _MANY_COLUMNS else len(self._places) + len(self._codes) / 2
