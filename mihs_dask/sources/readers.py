"""Sources that a task can read at any position, and the form in which blocks leave them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import distributed
import numpy as np
import scipy.sparse as sp

from mihs_dask.errors import InputError
from mihs_dask.matrices.base import Dense, Matrix
from mihs_dask.matrices.sparse import Sparse
from mihs_dask.sources import frames


@dataclass
class ReadLog:
    """What one task remembers between its reads."""

    absent: set[tuple[str, str]] = field(default_factory=set)  # (array name, chunk key)
    last: dict[Any, Any] = field(default_factory=dict)  # where each reader left off


def warn_absent(absent: set[tuple[str, str]]) -> None:
    """On a worker, the warning also goes to the client."""
    for name, count in sorted(Counter(name for name, _ in absent).items()):
        distributed.warn(
            f"{name}: {count} chunk(s) are absent from the store and read as its fill value. "
            f"Zarr omits chunks that hold nothing else; an interrupted write looks the same.",
            stacklevel=2,
        )


class Reader:
    shape: tuple[int, ...]
    dtype: Any
    portable = False  # workers can read it themselves
    is_store = False  # it outlives the caller's handles, so results can be lazy
    chunk_bytes = 0  # the least that one read decodes; 0 for data in memory

    def stripe(self, axis: int) -> int:
        """Reads along ``axis`` are cheapest when they start at multiples of this."""
        return 1

    def maps(self, axis: int) -> bool:
        """Whether a read within one stripe is a view, with nothing to decode or copy."""
        return not self.chunk_bytes

    def seconds_per_byte(self) -> float:
        return 1e-9

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        raise NotImplementedError

    def read_alone(self, low: int, high: int, axis: int = 0) -> Matrix:
        """A read outside any pass, which warns of absent chunks by itself."""
        log = ReadLog()
        values = as_matrix(self.read(low, high, axis, log))
        warn_absent(log.absent)
        return values

    def forget(self, low: int, high: int, axis: int) -> None:
        """Let the system drop what it has cached of this range."""


class ArrayReader(Reader):
    """A NumPy or pydata/sparse array in the client's memory."""

    def __init__(self, data: Any, dtype: Any) -> None:
        self.data, self.shape, self.dtype = data, tuple(data.shape), dtype

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        return self.data[low:high] if axis == 0 else self.data[:, low:high]


class FrameReader(ArrayReader):
    """A frame or series in the client's memory."""

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        data = self.data.iloc if frames.is_pandas(self.data) else self.data
        return frames.values_of(data[low:high] if axis == 0 else data[:, low:high])


class MatrixReader(ArrayReader):
    """A matrix of any kind in the client's memory."""

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        if high - low == self.shape[axis]:
            return self.data
        return (self.data.columns if axis else self.data.rows)(slice(low, high))


class ColumnSubset(Reader):
    """Some columns of another reader."""

    def __init__(self, whole: Reader, positions: list[int]) -> None:
        self.whole, self.positions = whole, np.array(positions)
        self.shape, self.dtype = (whole.shape[0], len(positions)), whole.dtype
        self.portable, self.chunk_bytes = whole.portable, whole.chunk_bytes
        self.is_store = whole.is_store

    def stripe(self, axis: int) -> int:
        return self.whole.stripe(0) if axis == 0 else 1

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        if axis == 1:
            wanted = self.positions[low:high]
            span = self.whole.read(wanted.min(), wanted.max() + 1, 1, log)
            return as_matrix(span).columns(wanted - wanted.min())
        # A few columns of many rows would otherwise take the memory of all columns.
        stripe = self.whole.stripe(0)
        step = stripe * max(1, 2**21 // (stripe * int(np.prod(self.whole.shape[1:]))))
        parts = [self.whole.read(i, min(i + step, high), 0, log) for i in range(low, high, step)]
        return assemble([[as_matrix(part).columns(self.positions)] for part in parts])


def as_matrix(values: Any) -> Matrix:
    """A block as a matrix of its kind, with two axes and with NaN for missing entries."""
    if isinstance(values, Matrix):
        return values
    if frames.is_instance(values, "sparse", "SparseArray"):
        if values.fill_value == 0:
            entries = values.asformat("coo")
            return Sparse(sp.coo_array((entries.data, tuple(entries.coords)), entries.shape))
        values = values.todense()
    if sp.issparse(values):
        return Sparse(values)
    if frames.is_pandas(values):
        values = frames.values_of(values)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biufc":
        found = f"{type(values).__name__} of dtype {getattr(values, 'dtype', 'object')}"
        raise InputError(f"A block is a {found}, not a NumPy or sparse array of numbers.")
    if np.ma.is_masked(values) or values.dtype.char in "gG":
        values = np.ma.filled(values.astype(complex if values.dtype.kind == "c" else float), np.nan)
    return Dense(np.asarray(values[:, None] if values.ndim == 1 else values))


def assemble(grid: list[list[Any]], low: int = 0, high: int | None = None) -> Matrix:
    """Join a grid of blocks and keep rows ``low`` to ``high``."""
    parts = [[as_matrix(block) for block in row] for row in grid]
    if len(parts) == 1 == len(parts[0]):
        whole = parts[0][0]
    elif any(isinstance(block, Sparse) for row in parts for block in row):
        whole = Sparse(sp.block_array([[block.to_csr() for block in row] for row in parts]))
    else:
        whole = Dense(np.block([[block.to_array() for block in row] for row in parts]))
    return whole if low == 0 and high in (None, whole.shape[0]) else whole.rows(slice(low, high))
