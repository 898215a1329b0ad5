"""A fingerprint of a few rows, to tell one data set from another."""

import hashlib

import numpy as np

from mihs_dask.accumulators import Accumulator
from mihs_dask.matrices.block import Block


class Digest(Accumulator):
    """Hashes the rows with these keys."""

    def __init__(self, keys: list[int]) -> None:
        self.keys = keys
        self.hashes: dict[int, bytes] = {}

    def add(self, block: Block) -> None:
        for key in self.keys:
            i = key - block.start
            if 0 <= i < block.rows:
                self.hashes[key] = hash_values(block.a.fingerprint(i), block.b[i], block.weights[i])

    def merge(self, other: "Digest") -> None:
        self.hashes.update(other.hashes)


def hash_values(*arrays: object) -> bytes:
    values = np.concatenate([np.ravel(np.asarray(array, dtype="<c16")) for array in arrays])
    return hashlib.sha256(np.where(np.isnan(values), np.inf, values).tobytes()).digest()
