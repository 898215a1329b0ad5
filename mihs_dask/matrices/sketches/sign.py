"""The sparse sign sketch; with one nonzero a column it is CountSketch."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mihs_dask.matrices.kernels.compiled import as_real, csr_parts, frozen, strict, vectorised
from mihs_dask.matrices.sketches.base import Sketch
from mihs_dask.protocol import Array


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
    def add(self, out: Array, rows: Any, start: int) -> None:
        places, values = _entries(self.seed, start, len(rows), self.size, self.nonzeros)
        _add_dense(as_real(out), as_real(frozen(rows)), places, values.astype(out.real.dtype))

    def add_sparse(self, out: Array, rows: Any, start: int) -> None:
        entries = _entries(self.seed, start, rows.shape[0], self.size, self.nonzeros)
        _add_sparse(out, *csr_parts(rows), *entries)

    def as_csr(self, count: int) -> Any:
        places, values = _entries(self.seed, 0, count, self.size, self.nonzeros)
        indptr = np.arange(count + 1) * self.nonzeros
        return sp.csc_array((values.ravel(), places.ravel(), indptr), (self.size, count)).tocsr()
