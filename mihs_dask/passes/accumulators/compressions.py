"""The compressions of ``[A, b]`` that a first pass can build.

Each can ``move``: add ``√w ⊗ delta`` to the rows it has already seen. That lets every task shift
by a mean of its own, and brings the results to a common shift afterwards. ``sums`` are the
weighted column sums before the move; like ``delta``, they cover the columns of ``A``, then ``b``.
"""

import mmap
from dataclasses import replace
from typing import Protocol, Self

import numpy as np
from numpy.typing import DTypeLike

from mihs_dask.linalg.kernels.lapack import absorb_rows, add_outer, mirror
from mihs_dask.linalg.kernels.qr import TILE_ROWS, GrowingFactor
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.sketches import draw
from mihs_dask.linalg.protocol import Array, Request


class Compression(Protocol):
    matrix: Array
    side: Array
    least_rows: int  # that it should be given at a time

    def add(self, a: Matrix, b: Array, root: Array, start: int) -> None: ...

    def move(self, delta: Array, sums: Array, weight: float) -> None: ...

    def merge(self, other: Self) -> None: ...

    def result(self) -> tuple[Array, Array]: ...


class GramSum:
    """``AᴴA`` (upper triangle), without the ``eliminated`` columns, and ``Aᴴb``."""

    def __init__(self, d: int, k: int, dtype: DTypeLike, eliminated: range) -> None:
        self.least_rows, self._kept = 512, np.r_[: eliminated.start, eliminated.stop : d]
        self.matrix, self.side = np.zeros((d, len(self._kept)), dtype), np.zeros((d, k), dtype)

    def add(self, a: Matrix, b: Array, root: Array, start: int) -> None:
        a.add_gram(self.matrix)
        self.side += a.adjoint_times(b)

    def move(self, delta: Array, sums: Array, weight: float) -> None:
        d = len(self.matrix)
        for target, part in ((self.matrix, self._kept), (self.side, slice(d, None))):
            add_outer(target, delta[:d].conj(), sums[part] + weight * delta[part])
            add_outer(target, sums[:d].conj(), delta[part])

    def merge(self, other: "GramSum") -> None:
        self.matrix += other.matrix
        self.side += other.side

    def result(self) -> tuple[Array, Array]:
        whole = len(self._kept) == len(self.matrix)
        square = self.matrix if whole else self.matrix[self._kept]
        mirror(square)
        if not whole:
            self.matrix[self._kept] = square
        return self.matrix, self.side


class CrossSum(GramSum):
    """``Aᴴb`` alone."""

    def __init__(self, d: int, k: int, dtype: DTypeLike) -> None:
        super().__init__(d, k, dtype, range(d))

    def add(self, a: Matrix, b: Array, root: Array, start: int) -> None:
        self.side += a.adjoint_times(b)


class SketchSum:
    """``SA``, and ``S[b, √w]``."""

    def __init__(self, d: int, k: int, dtype: DTypeLike, request: Request) -> None:
        self.sketch = draw(request)
        self.least_rows = self.sketch.least_rows
        kept = np.dtype(np.float32 if request.float32 else dtype)
        # NumPy would ask for huge pages. Virtual machines return free ones to their host, and
        # getting them back can take longer than the sketch.
        pages = mmap.mmap(-1, max(1, request.size * d * kept.itemsize), access=mmap.ACCESS_COPY)
        self.matrix = np.ndarray((request.size, d), kept, pages)
        self.side = np.zeros((request.size, k + 1), dtype)

    def add(self, a: Matrix, b: Array, root: Array, start: int) -> None:
        a.add_sketch(self.matrix, self.sketch, start)
        self.sketch.add(self.side, np.column_stack([b, root]), start)

    def move(self, delta: Array, sums: Array, weight: float) -> None:
        d = self.matrix.shape[1]
        with np.errstate(over="ignore", invalid="ignore"):  # no model accepts what left float32
            add_outer(self.matrix, self.side[:, -1], delta[:d])
        add_outer(self.side[:, :-1], self.side[:, -1], delta[d:])

    def merge(self, other: "SketchSum") -> None:
        # An array that came over a socket may be unaligned, and every product would copy it.
        out = self.matrix if self.matrix.flags.aligned else None
        self.matrix = np.add(self.matrix, other.matrix, out=out)
        self.side += other.side

    def result(self) -> tuple[Array, Array]:
        return np.require(self.matrix, requirements="A"), self.side[:, :-1]


class GrowingTriangle:
    """The R factor of ``[√w, A, b]``; the first column is zero without an intercept."""

    _growing: GrowingFactor | None = None  # while rows are being added; `matrix` then lags behind

    def __init__(self, d: int, k: int, dtype: DTypeLike, intercept: bool) -> None:
        self.least_rows = TILE_ROWS
        self.d, self.intercept = d, intercept
        self.matrix = np.zeros((1 + d + k, 1 + d + k), dtype, order="F")
        self.side = np.zeros(0, dtype)

    def add(self, a: Matrix, b: Array, root: Array, start: int) -> None:
        self._growing = self._growing or GrowingFactor(self.matrix)
        step = -(-len(b) // max(1, round(len(b) / TILE_ROWS)))
        for i in range(0, len(b), step):
            rows = slice(i, i + step)
            self._growing.add(root[rows, None] * self.intercept, a.rows(rows).to_array(), b[rows])

    def _settle(self) -> None:
        if self._growing is not None:
            self._growing.settled()
            self._growing = None

    def pack(self) -> None:
        self._settle()

    def move(self, delta: Array, sums: Array, weight: float) -> None:
        self._settle()
        self.matrix[0, 1:] += self.matrix[0, 0] * delta

    def merge(self, other: "GrowingTriangle") -> None:
        self.pack()
        other.pack()
        absorb_rows(self.matrix, other.matrix, triangular=True)

    def result(self) -> tuple[Array, Array]:
        self.pack()
        return self.matrix[1:, 1 : 1 + self.d], self.matrix[1:, 1 + self.d :]


class SlabTriangle(GrowingTriangle):
    """The R factor of a block diagonal sketch, of which one block is held at a time.

    A slab whose rows reach two accumulators becomes two blocks, which only adds to the sketch.
    """

    _open: SketchSum | None = None
    _index, _rows, _weight = -1, 0, 0.0  # of the open slab

    def __init__(self, d: int, k: int, dtype: DTypeLike, intercept: bool, request: Request) -> None:
        super().__init__(d, k, dtype, intercept)
        self._slab_rows, self._request = request.slab_rows, replace(request, size=request.slab_size)
        self.least_rows = draw(self._request).least_rows
        self.side = np.zeros(2)  # the sum and the Euclidean norm of the blocks' weights

    @property
    def rows(self) -> int:
        """Of one sketch that is as good. Blocks of unequal weight count for less."""
        total, norm = self.side
        return round(self._request.size * (total / norm) ** 2)

    def _count(self, total: float, norm: float) -> None:
        self.side = np.array([self.side[0] + total, np.hypot(self.side[1], norm)])

    def add(self, a: Matrix, b: Array, root: Array, start: int) -> None:
        low = 0
        while low < len(b):
            index = (start + low) // self._slab_rows
            high = min(len(b), (index + 1) * self._slab_rows - start)
            if index != self._index:
                self._close()
            if self._open is None:
                self._open = SketchSum(self.d, b.shape[1], self.matrix.dtype, self._request)
            part = slice(low, high)
            self._open.add(a.rows(part), b[part], root[part], start + low)
            self._index, self._rows = index, self._rows + high - low
            self._weight += float(root[part] @ root[part])
            low = high

    def _close(self) -> None:
        if self._open is None or not self._rows:
            return
        matrix, side = self._open.matrix, self._open.side
        # A few rows of data leave most rows of a sparse sketch empty.
        is_short = self._rows < len(matrix) / 4
        used = matrix.any(axis=1) | side.any(axis=1) if is_short else slice(None)
        if len(side[used]):
            self._growing = self._growing or GrowingFactor(self.matrix, rough=True)
            super().add(Dense(matrix[used]), side[used, :-1], side[used, -1], 0)
            self._growing.free_room()
        matrix[:], side[:] = 0, 0
        self._count(self._weight, self._weight)
        self._rows, self._weight = 0, 0.0

    def pack(self) -> None:
        self._close()
        self._open = None
        super().pack()

    def move(self, delta: Array, sums: Array, weight: float) -> None:
        if self._open is not None:
            self._open.move(delta, sums, weight)
        super().move(delta, sums, weight)

    def merge(self, other: GrowingTriangle) -> None:
        super().merge(other)
        self._count(*other.side)


class NoRows:
    """For a model that needs the column norms alone."""

    def __init__(self, d: int, k: int, dtype: DTypeLike) -> None:
        self.matrix, self.side = np.zeros((0, d), dtype), np.zeros((0, k), dtype)
        self.least_rows = 1

    def add(self, a: Matrix, b: Array, root: Array, start: int) -> None:
        pass

    def move(self, delta: Array, sums: Array, weight: float) -> None:
        pass

    def merge(self, other: "NoRows") -> None:
        pass

    def result(self) -> tuple[Array, Array]:
        return self.matrix, self.side


def new_compression(
    request: Request, d: int, k: int, dtype: DTypeLike, intercept: bool, eliminated: range
) -> Compression:
    if request.kind == "diagonal":
        return NoRows(d, k, dtype)
    if request.kind == "gram":
        return GramSum(d, k, dtype, eliminated)
    if request.kind == "cross":
        return CrossSum(d, k, dtype)
    if request.kind == "qr":
        return GrowingTriangle(d, k, dtype, intercept)
    if request.slab_rows:
        return SlabTriangle(d, k, dtype, intercept, request)
    return SketchSum(d, k, dtype, request)
