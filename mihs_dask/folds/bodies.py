"""The three compressions of ``[A, b]`` that a first pass can build.

Each can ``move``: add ``√w ⊗ delta`` to the rows it has already seen. That lets every task shift
by a mean of its own, and brings the results to a common shift afterwards.
"""

import mmap
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from mihs_dask.kernels.block import dense
from mihs_dask.kernels.lapack import absorb_rows, add_gram, add_outer, mirror
from mihs_dask.kernels.qr import TILE_ROWS, GrowingFactor
from mihs_dask.kernels.sparse import add_sparse_gram
from mihs_dask.protocol import Array, Request, adjoint_times
from mihs_dask.sketches import draw


@dataclass(frozen=True)
class Move:
    a: Array
    b: Array
    sums_a: Array  # weighted column sums before the move
    sums_b: Array
    weight: float


class GramBody:
    """``AᴴA`` (upper triangle) and ``Aᴴb``."""

    def __init__(self, d: int, k: int, dtype: Any) -> None:
        self.least_rows = 512
        self.matrix, self.side = np.zeros((d, d), dtype), np.zeros((d, k), dtype)

    def add(self, a: Any, b: Array, root: Array, start: int) -> None:
        (add_sparse_gram if sp.issparse(a) else add_gram)(self.matrix, a)
        self.side += adjoint_times(a, b)

    def move(self, by: Move) -> None:
        for target, delta, sums in ((self.matrix, by.a, by.sums_a), (self.side, by.b, by.sums_b)):
            add_outer(target, by.a.conj(), sums + by.weight * delta)
            add_outer(target, by.sums_a.conj(), delta)

    def merge(self, other: "GramBody") -> None:
        self.matrix += other.matrix
        self.side += other.side

    def result(self) -> tuple[Array, Array]:
        mirror(self.matrix)
        return self.matrix, self.side


class SketchBody:
    """``SA``, and ``S[b, √w]``."""

    def __init__(self, d: int, k: int, dtype: Any, request: Request) -> None:
        self.least_rows = 2 * request.size if request.kind == "ros" else 1
        self.sketch = draw(request)
        kept = np.dtype(np.float32 if request.single else dtype)
        # NumPy would ask for huge pages. Virtual machines return free ones to their host, and
        # getting them back can take longer than the sketch.
        pages = mmap.mmap(-1, max(1, request.size * d * kept.itemsize), access=mmap.ACCESS_COPY)
        self.matrix = np.ndarray((request.size, d), kept, pages)
        self.side = np.zeros((request.size, k + 1), dtype)

    def add(self, a: Any, b: Array, root: Array, start: int) -> None:
        self.sketch.add(self.matrix, a, start)
        self.sketch.add(self.side, np.column_stack([b, root]), start)

    def move(self, by: Move) -> None:
        with np.errstate(over="ignore", invalid="ignore"):  # no model accepts what left float32
            add_outer(self.matrix, self.side[:, -1], by.a)
        add_outer(self.side[:, :-1], self.side[:, -1], by.b)

    def merge(self, other: "SketchBody") -> None:
        # An array that came over a socket may be unaligned, and every product would copy it.
        out = self.matrix if self.matrix.flags.aligned else None
        self.matrix = np.add(self.matrix, other.matrix, out=out)
        self.side += other.side

    def result(self) -> tuple[Array, Array]:
        return np.require(self.matrix, requirements="A"), self.side[:, :-1]


class QRBody:
    """The R factor of ``[√w, A, b]``; the first column is zero without an intercept."""

    _growing: GrowingFactor | None = None  # while rows are being added; `matrix` then lags behind

    def __init__(self, d: int, k: int, dtype: Any, intercept: bool) -> None:
        self.least_rows = TILE_ROWS
        self.d, self.intercept = d, intercept
        self.matrix = np.zeros((1 + d + k, 1 + d + k), dtype, order="F")
        self.side = np.zeros(0, dtype)

    def add(self, a: Any, b: Array, root: Array, start: int) -> None:
        self._growing = self._growing or GrowingFactor(self.matrix)
        step = -(-len(b) // max(1, round(len(b) / TILE_ROWS)))
        for i in range(0, len(b), step):
            rows = slice(i, i + step)
            self._growing.add(root[rows, None] * self.intercept, dense(a[rows]), b[rows])

    def pack(self) -> None:
        if self._growing is not None:
            self._growing.settled()
            self._growing = None

    def move(self, by: Move) -> None:
        self.pack()
        self.matrix[0, 1:] += self.matrix[0, 0] * np.concatenate([by.a, by.b])

    def merge(self, other: "QRBody") -> None:
        self.pack()
        other.pack()
        absorb_rows(self.matrix, other.matrix, triangular=True)

    def result(self) -> tuple[Array, Array]:
        self.pack()
        return self.matrix[1:, 1 : 1 + self.d], self.matrix[1:, 1 + self.d :]


def new_body(request: Request, d: int, k: int, dtype: Any, intercept: bool) -> Any:
    if request.kind == "gram":
        return GramBody(d, k, dtype)
    if request.kind == "qr":
        return QRBody(d, k, dtype, intercept)
    return SketchBody(d, k, dtype, request)
