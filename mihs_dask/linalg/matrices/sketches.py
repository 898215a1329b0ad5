"""Random maps ``S`` from the rows of the data to ``size`` rows, with ``E[SᴴS] = I``.

Column ``i`` of ``S`` depends on the seed and on the key of row ``i`` alone, so any split of the
rows into blocks, in any order, adds up to the same ``SA``.

To add a sketch, subclass `Sketch` and list it in ``SKETCHES``; docs/internals.md has the rest.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.sparse as sp

from mihs_dask.linalg.kernels.compiled import as_real, csr_parts, frozen, strict, vectorised
from mihs_dask.linalg.protocol import Array, Request

_GAUSSIAN_GROUP_ROWS = 256
_COLUMNS = 64  # that one DCT call transforms


class Sketch:
    least_rows = 1  # that it should be given at a time

    def __init__(self, request: Request) -> None:
        self.size, self.seed = request.size, request.seed
        self.nonzeros = min(request.nonzeros, request.size)

    def add(self, out: Array, rows: Array, start: int) -> None:
        """Add the sketch of ``rows``, whose first key is ``start``, to ``out``."""
        raise NotImplementedError

    def add_sparse(self, out: Array, rows: sp.csr_array, start: int) -> None:
        self.add(out, rows, start)

    def as_csr(self, count: int) -> sp.csr_array | None:
        """``S`` for rows 0 to ``count``, or None if it is dense."""

    def _groups(
        self, start: int, count: int, length: int
    ) -> Iterator[tuple[np.random.Generator, slice, slice]]:
        """For each group of keys: its generator, and the rows' place in it and in the block."""
        for group in range(start // length, -(-(start + count) // length)):
            first = group * length
            low, high = max(start, first), min(start + count, first + length)
            generator = np.random.default_rng([self.seed, group])
            yield generator, slice(low - first, high - first), slice(low - start, high - start)


@strict
def _mix(z: np.uint64) -> np.uint64:
    """The output function of the SplitMix64 generator."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@strict
def _entries(seed: int, start: int, count: int, size: int, nonzeros: int) -> tuple[Array, Array]:
    places = np.empty((count, nonzeros), dtype=np.int64)
    values = np.empty((count, nonzeros))
    gamma = np.uint64(0x9E3779B97F4A7C15)
    stream = _mix(np.uint64(seed) + gamma)
    value = 1.0 / np.sqrt(nonzeros)
    for k in range(nonzeros):
        # One nonzero in each band of the sketch keeps a column's nonzeros distinct.
        low = k * size // nonzeros
        band = np.uint64((k + 1) * size // nonzeros - low)
        for i in range(count):
            bits = _mix(stream + np.uint64((start + i) * nonzeros + k) * gamma)
            places[i, k] = low + np.int64(((bits >> np.uint64(32)) * band) >> np.uint64(32))
            values[i, k] = value * (1.0 - 2.0 * np.float64(bits & np.uint64(1)))
    return places, values


def row_integers(seed: int, start: int, count: int, limit: int) -> Array:
    """For rows with these keys, random integers from 0 to below a ``limit`` of at most 2³²."""
    return np.asarray(_entries(seed, start, count, limit, 1)[0][:, 0])


def row_signs(seed: int, start: int, count: int, columns: int) -> Array:
    """Random signs for rows with these keys. The rows of each ``columns`` are orthogonal."""
    keys = (start + np.arange(count))[:, None] & np.arange(columns)
    return _entries(seed, start, count, 1, 1)[1] * (1.0 - 2.0 * (np.bitwise_count(keys) & 1))


@vectorised
def _add_dense(out: Array, rows: Array, places: Array, values: Array) -> None:
    nonzeros = places.shape[1]
    for i in range(len(rows)):
        row = rows[i]
        # Four targets at once keep four memory streams in flight.
        for k in range(0, nonzeros - 3, 4):
            t0, t1 = out[places[i, k]], out[places[i, k + 1]]
            t2, t3 = out[places[i, k + 2]], out[places[i, k + 3]]
            v0, v1, v2, v3 = values[i, k], values[i, k + 1], values[i, k + 2], values[i, k + 3]
            for j in range(len(row)):
                entry = out.dtype.type(row[j])
                t0[j] += v0 * entry
                t1[j] += v1 * entry
                t2[j] += v2 * entry
                t3[j] += v3 * entry
        for k in range(nonzeros - nonzeros % 4, nonzeros):
            t0, v0 = out[places[i, k]], values[i, k]
            for j in range(len(row)):
                t0[j] += v0 * out.dtype.type(row[j])


@strict
def _add_sparse(
    out: Array, indptr: Array, indices: Array, data: Array, places: Array, values: Array
) -> None:
    for i in range(len(places)):
        for k in range(places.shape[1]):
            target, value = out[places[i, k]], values[i, k]
            for p in range(indptr[i], indptr[i + 1]):
                target[indices[p]] += value * data[p]


class SignSketch(Sketch):
    """The sparse sign sketch; with one nonzero a column it is CountSketch."""

    def add(self, out: Array, rows: Array, start: int) -> None:
        places, values = _entries(self.seed, start, len(rows), self.size, self.nonzeros)
        _add_dense(as_real(out), as_real(frozen(rows)), places, values.astype(out.real.dtype))

    def add_sparse(self, out: Array, rows: sp.csr_array, start: int) -> None:
        entries = _entries(self.seed, start, rows.shape[0], self.size, self.nonzeros)
        _add_sparse(out, *csr_parts(rows), *entries)

    def as_csr(self, count: int) -> sp.csr_array:
        places, values = _entries(self.seed, 0, count, self.size, self.nonzeros)
        indptr = np.arange(count + 1) * self.nonzeros
        return sp.csc_array((values.ravel(), places.ravel(), indptr), (self.size, count)).tocsr()


class GaussianSketch(Sketch):
    """The reference for the theory, at ``size`` operations an entry."""

    def add(self, out: Array, rows: Array, start: int) -> None:
        groups = self._groups(start, rows.shape[0], _GAUSSIAN_GROUP_ROWS)
        for generator, in_group, in_block in groups:
            columns = generator.standard_normal((in_group.stop, self.size))[in_group]
            out += (columns.T / self.size**0.5) @ rows[in_block]


class OrthonormalSketch(Sketch):
    """Random signs and a DCT on each group of about ``2·size`` rows, so that rows never move.

    A random ``size`` of a group's outputs, with fresh signs, are added to the sketch.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.least_rows = 2 * self.size

    def add(self, out: Array, rows: Array, start: int) -> None:
        length = scipy.fft.next_fast_len(2 * self.size, real=True)
        for generator, in_group, in_block in self._groups(start, len(rows), length):
            before = generator.choice([-1.0, 1.0], (length, 1))[in_group]
            # Scattered positions: neighbouring rows alone would excite smooth modes only.
            places = generator.permutation(length)[in_group]
            kept = generator.permutation(length)[: self.size]
            after = generator.choice([-1.0, 1.0], (self.size, 1)) * (length / self.size) ** 0.5
            for j in range(0, rows.shape[1], _COLUMNS):
                part = rows[in_block, j : j + _COLUMNS]
                padded = np.zeros((length, part.shape[1]), dtype=out.dtype)
                padded[places] = before * part
                mixed = scipy.fft.dct(padded, axis=0, norm="ortho", overwrite_x=True)
                out[:, j : j + _COLUMNS] += after * mixed[kept]


SKETCHES: dict[str, type[Sketch]] = {
    "sparse": SignSketch,
    "countsketch": SignSketch,
    "gaussian": GaussianSketch,
    "ros": OrthonormalSketch,
}


def draw(request: Request) -> Sketch:
    return SKETCHES[request.kind](request)
