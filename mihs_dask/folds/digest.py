"""A fingerprint of a few rows, to tell one data set from another."""

import hashlib

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mihs_dask.kernels.block import Block, dense


class Digest:
    """Hashes the rows with these keys."""

    def __init__(self, keys: list[int]) -> None:
        self.keys = keys
        self.hashes: dict[int, bytes] = {}

    def add(self, block: Block) -> None:
        for key in self.keys:
            i = key - block.start
            if 0 <= i < block.rows:
                if isinstance(block.a, LinearOperator):
                    row = block.a.rmatvec(np.eye(1, block.rows, i)[0])
                else:
                    row = dense(block.a[i : i + 1])
                w = [1.0] if block.w is None else block.w[i : i + 1]
                self.hashes[key] = hash_values(row, block.b[i], w)

    def merge(self, other: "Digest") -> None:
        self.hashes.update(other.hashes)


def hash_values(*arrays: object) -> bytes:
    values = np.concatenate([np.ravel(np.asarray(array, dtype="<c16")) for array in arrays])
    return hashlib.sha256(np.where(np.isnan(values), np.inf, values).tobytes()).digest()
