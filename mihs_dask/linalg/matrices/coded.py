"""The coded kind: columns of numbers beside categories, whose indicators are never formed."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from mihs_dask.linalg.kernels import coded as kernels
from mihs_dask.linalg.kernels.compiled import frozen
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.profiles import CodedProfile
from mihs_dask.linalg.matrices.sketches import Sketch
from mihs_dask.linalg.matrices.sparse import Sparse
from mihs_dask.linalg.protocol import Array

NO_ENTRY, MISSING = -1, -2  # the codes of a reference level, and of a missing category
_TILE_ENTRIES = 2**15
_MANY_COLUMNS = 2**15  # from which the vectors of each tile cost more than its cache saves


class Coded(Matrix):
    """``codes`` has a row for each factor. The indicators' entries are ``root``, or 1.

    Its last rows go with those of ``slopes``, which multiply their entries.
    """

    profile: CodedProfile

    def __init__(
        self,
        profile: CodedProfile,
        numbers: Array,
        codes: Array,
        root: Array | None = None,
        slopes: Array | None = None,
    ) -> None:
        self._slopes = np.zeros((0, codes.shape[1])) if slopes is None else slopes
        self._plain = codes[: len(profile.factors)]
        self.profile, self._numbers, self._codes, self._root = profile, numbers, codes, root
        self._places = np.array(profile.numeric, dtype=int)
        self.shape, self.dtype = (codes.shape[1], profile.width), numbers.dtype

    @property
    def _entries(self) -> Array:
        return np.ones(self.shape[0]) if self._root is None else self._root

    def _sloped(self) -> Iterator[tuple[Array, Array]]:
        """The codes and the entries of each row of slopes."""
        for codes, slopes in zip(self._codes[len(self._plain) :], self._slopes, strict=True):
            yield frozen(codes), slopes if self._root is None else slopes * self._root

    def levels(self) -> Array:
        """(row, factor): the place among the factor's columns, or −1 without an entry."""
        firsts = np.array([columns.start for columns in self.profile.factors], np.int32)
        return np.asarray(np.maximum(self._plain.T - firsts, NO_ENTRY))

    def rows(self, index: slice | Array) -> Matrix:
        root = None if self._root is None else self._root[index]
        return Coded(
            self.profile, self._numbers[index], self._codes[:, index], root, self._slopes[:, index]
        )

    def to_array(self) -> Array:
        return np.asarray(self.to_csr().toarray())

    def columns(self, index: slice | Array) -> Matrix:
        return Sparse(self.to_csr()).columns(index)

    def to_csr(self) -> sp.csr_array:
        n, codes = self.shape[0], self._codes.T
        entries = np.where(codes == MISSING, np.nan, self._entries[:, None] * (codes >= 0))
        entries[:, len(self._plain) :] *= self._slopes.T
        columns = np.hstack([np.tile(self._places, (n, 1)), np.maximum(codes, 0)])
        parts = np.hstack([self._numbers, entries]).ravel(), columns.ravel()
        csr = sp.csr_array((*parts, np.arange(n + 1) * columns.shape[1]), self.shape)
        csr.sum_duplicates()
        return csr

    @property
    def nbytes(self) -> int:
        return self._numbers.nbytes + self._codes.nbytes + self._slopes.nbytes

    def without_rows(self, mask: Array) -> Matrix:
        numbers = np.where(mask[:, None], 0, self._numbers)
        codes, slopes = np.where(mask, NO_ENTRY, self._codes), np.where(mask, 0, self._slopes)
        return Coded(self.profile, numbers, codes, self._root, slopes)

    def standardised(self, dtype: DTypeLike, shift: Array, root: Array | None) -> Matrix:
        """The shift is zero for the indicators."""
        numbers = Dense(self._numbers).standardised(dtype, shift[self._places], root).to_array()
        root = self._root if root is None else root * self._entries
        return Coded(self.profile, numbers, self._codes, root, self._slopes)

    def times(self, x: Array) -> Array:
        out, x = np.zeros((self.shape[0], x.shape[1]), np.result_type(x, self.dtype)), frozen(x)
        for codes in self._plain:
            kernels.gather(frozen(codes), x, out)
        if self._root is not None:
            out *= self._root[:, None]
        for codes, entries in self._sloped():
            slopes = np.zeros_like(out)
            kernels.gather(codes, x, slopes)
            out += entries[:, None] * slopes
        out[self._missing()] = np.nan
        return out + self._numbers @ x[self._places]

    def _sums(self, values: Array) -> Array:
        """For each level, the sum of ``values`` over its rows."""
        out, values = np.zeros((self.shape[1], values.shape[1]), values.dtype), frozen(values)
        for codes in self._plain:
            kernels.scatter(frozen(codes), values, out)
        return out

    def adjoint_times(self, r: Array) -> Array:
        r = r.astype(np.result_type(r, self.dtype), copy=False)
        out = self._sums(r if self._root is None else self._root[:, None] * r)
        for codes, entries in self._sloped():
            kernels.scatter(codes, frozen(entries[:, None] * r), out)
        out[self._places] = Dense(self._numbers).adjoint_times(r)
        return out

    def gradient(self, shift: Array, x: Array, w: Array, r: Array) -> Array:
        if self._root is not None or len(self._slopes):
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
        for j, (levels, columns) in enumerate(zip(factors, self._plain, strict=True)):
            skipped = len(gone) if levels.start >= gone.stop else 0
            for i, rows in enumerate(self._plain):
                # The upper triangle, and all of the eliminated factor's rows.
                if levels != gone and (i <= j or (gone and factors[i] == gone)):
                    kernels.count_pairs(frozen(rows), frozen(columns), skipped, w, gram)
        self._add_slope_pairs(gram, gone)

    def _add_slope_pairs(self, gram: Array, gone: range) -> None:
        """In both orders, since the columns of two slopes may alternate."""
        plain = [(frozen(codes), self._entries) for codes in self._plain if len(self._slopes)]
        each, spans = [*plain, *self._sloped()], [*self.profile.factors, *self.profile.slopes]
        for (i, rows), (j, columns) in itertools.product(enumerate(each), repeat=2):
            if max(i, j) >= len(plain) and spans[j] != gone:
                skipped = len(gone) if spans[j].start >= gone.stop else 0
                kernels.count_pairs(
                    rows[0], columns[0], skipped, frozen(rows[1] * columns[1]), gram
                )

    def add_sketch(self, out: Array, sketch: Sketch, start: int) -> None:
        sketch.add_sparse(out, self.to_csr(), start)

    def moments(self, root: Array) -> tuple[Array, Array, Array]:
        # The first pass scales the rows by `root`, so the sum of an indicator is its square too.
        totals = self._sums((root * self._entries)[:, None])[:, 0]
        sums, squares, sizes = totals.astype(self.dtype), totals.copy(), np.sqrt(totals)
        for codes, entries in self._sloped():
            own = np.zeros((len(sums), 3))
            kernels.scatter(codes, frozen(np.c_[root * entries, entries**2, abs(entries)]), own)
            sums, squares, sizes = sums + own[:, 0], squares + own[:, 1], sizes + own[:, 2]
        if len(self._places):
            found = Dense(self._numbers).moments(root)
            sums[self._places], squares[self._places], sizes[self._places] = found
        return sums, squares, sizes

    def centre(self, w: Array, dtype: DTypeLike) -> Array:
        mean = np.zeros(self.shape[1], dtype)
        mean[self._places] = Dense(self._numbers).centre(w, dtype)
        return mean

    def row_norms(self) -> Array:
        sloped = np.where(self._codes[len(self._plain) :] >= 0, self._slopes**2, 0)
        levels = np.sqrt((self._plain >= 0).sum(axis=0) + sloped.sum(axis=0))
        return np.hypot(Dense(self._numbers).row_norms(), self._entries * levels)

    def _missing(self) -> Array:
        if self._codes.min(initial=0) > MISSING:
            return np.zeros(self.shape[0], bool)
        return np.asarray((self._codes == MISSING).any(axis=0))

    def is_finite(self) -> bool:
        is_finite = Dense(self._numbers).is_finite() and bool(np.isfinite(self._slopes).all())
        return is_finite and self._codes.min(initial=0) > MISSING

    def rows_where(self, test: Callable[[Array], Array]) -> Array:
        found = Dense(self._numbers).rows_where(test) | test(self._slopes).any(axis=0)
        return np.asarray(found | (self._missing() & test(np.array(np.nan))))

    def bad_columns(self, row: int) -> list[int]:
        """By their place in the table, where each factor is one column."""
        spans = (*self.profile.factors, *self.profile.slopes)
        starts, coded = (
            [*self._places, *(own.start for own in spans)],
            self._codes[:, row] == MISSING,
        )
        coded[len(self._plain) :] |= ~np.isfinite(self._slopes[:, row])
        bad = [*~np.isfinite(self._numbers[row]), *coded]
        return np.flatnonzero(np.array(bad)[np.argsort(starts, kind="stable")]).tolist()

    def tile_width(self) -> float:
        return 0 if self.shape[1] > _MANY_COLUMNS else len(self._places) + len(self._codes) / 2
