"""Accumulators that pick single rows: the largest, a few to project onto, or a few to hash."""

import hashlib

import numpy as np
import scipy.linalg

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.first_pass import Centre, Spec


def _centred(block: Block, rows: Array, form: Spec, centre: Centre) -> Array:
    """The chosen rows of ``[A, b]``, weighted and centred."""
    a, b, root = block.take(rows).standardised(form.dtype, centre.shift_a, centre.shift_b)
    offsets = np.concatenate([centre.offset_a, centre.offset_b])
    return np.hstack([a.to_array(), b]) - np.outer(root, offsets)


class LargestRows(Accumulator):
    """The ``count`` rows of largest norm; of equals, the first. No chunking changes the choice."""

    def __init__(self, form: Spec, centre: Centre, count: int) -> None:
        self.form, self.centre, self.count = form, centre, count
        # A row stays in its place until a larger one takes it: sorting would copy them all.
        self._store = np.zeros((0, form.columns + form.targets), form.dtype)
        self._places = np.zeros(0, dtype=np.int64)
        self.sizes, self.keys = np.zeros(0), np.zeros(0, dtype=np.int64)
        self.total = 0.0  # of the squared norms of all rows

    @property
    def rows(self) -> Array:
        """Largest first."""
        return self._store[self._places]

    def add(self, block: Block) -> None:
        for tile in block.tiles():
            sizes = self._squared_norms(tile)
            self.total += float(sizes.sum())
            # Rounded, so that the last bits of the mean, which follow the chunking, break no tie.
            digits, exponents = np.frexp(sizes)
            sizes = np.ldexp(digits.astype(np.float32).astype(float), exponents)
            best = np.argsort(-sizes, kind="stable")[: self.count]
            if len(self.sizes) == self.count:
                best = best[sizes[best] >= self.sizes[-1]]
            self._keep(_centred(tile, best, self.form, self.centre), sizes[best], tile.start + best)

    def _squared_norms(self, tile: Block) -> Array:
        a, _, root = tile.standardised(self.form.dtype, self.centre.shift_a, self.centre.shift_b)
        offset = self.centre.offset_a
        cross = 2 * root * a.times(offset.conj()[:, None])[:, 0].real
        return a.row_norms() ** 2 - cross + root**2 * np.vdot(offset, offset).real

    def _keep(self, rows: Array, sizes: Array, keys: Array) -> None:
        sizes = np.concatenate([self.sizes, sizes])
        keys = np.concatenate([self.keys, keys])
        best = np.lexsort((keys, -sizes))[: self.count]
        if len(best) > len(self._store):
            room = min(self.count, 2 * len(best))
            self._store = np.pad(self._store, ((0, room - len(self._store)), (0, 0)))
        held, places = len(self._places), np.empty(len(best), dtype=np.int64)
        new = best >= held
        places[~new] = self._places[best[~new]]
        places[new] = np.setdiff1d(np.arange(len(best)), places[~new], assume_unique=True)
        self._store[places[new]] = rows[best[new] - held]
        self._places, self.sizes, self.keys = places, sizes[best], keys[best]

    def merge(self, other: "LargestRows") -> None:
        self._keep(other.rows, other.sizes, other.keys)
        self.total += other.total


class Projection(Accumulator):
    """The shortest step from ``x`` to the solutions of ``count`` random rows of a block."""

    def __init__(self, form: Spec, centre: Centre, x: Array, count: int, seed: int) -> None:
        self.form, self.centre, self.x, self.count, self.seed = form, centre, x, count, seed
        self.step = np.zeros_like(x)

    def add(self, block: Block) -> None:
        generator = np.random.default_rng(self.seed)
        rows = generator.choice(block.rows, min(self.count, block.rows), replace=False)
        a, b = np.hsplit(_centred(block, rows, self.form, self.centre), [self.form.columns])
        self.step += scipy.linalg.lstsq(a, b - a @ self.x, cond=1e-12, lapack_driver="gelsy")[0]

    def merge(self, other: "Projection") -> None:
        self.step += other.step


class TotalWeight(Accumulator):
    def __init__(self) -> None:
        self.weight = 0.0

    def add(self, block: Block) -> None:
        self.weight += float(block.screened(drop=False)[0].weights.sum())

    def merge(self, other: "TotalWeight") -> None:
        self.weight += other.weight


class Digest(Accumulator):
    """Hashes the rows with these keys, to tell one data set from another."""

    def __init__(self, keys: list[int]) -> None:
        self.keys = keys
        self.hashes: dict[int, bytes] = {}

    def add(self, block: Block) -> None:
        for key in self.keys:
            i = key - block.start
            if 0 <= i < block.rows:
                offset = block.columns["offset"][i] if "offset" in block.columns else ()
                row = block.a.fingerprint(i), block.b[i], block.weights[i], offset
                self.hashes[key] = hash_values(*row)

    def merge(self, other: "Digest") -> None:
        self.hashes.update(other.hashes)


def hash_values(*arrays: object) -> bytes:
    values = np.concatenate([np.ravel(np.asarray(array, dtype="<c16")) for array in arrays])
    return hashlib.sha256(np.where(np.isnan(values), np.inf, values).tobytes()).digest()
