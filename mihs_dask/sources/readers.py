"""Sources that a task can read at any position, and the form in which blocks leave them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import distributed
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mihs_dask.errors import InputError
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

    def read_alone(self, low: int, high: int, axis: int = 0) -> Any:
        """A read outside any pass, which warns of absent chunks by itself."""
        log = ReadLog()
        values = plain(self.read(low, high, axis, log))
        warn_absent(log.absent)
        return values

    def forget(self, low: int, high: int, axis: int) -> None:
        """Let the system drop what it has cached of this range."""


class ArrayReader(Reader):
    """A NumPy, SciPy or pydata/sparse array in the client's memory."""

    def __init__(self, data: Any, dtype: Any) -> None:
        self.data, self.shape, self.dtype = data, tuple(data.shape), dtype

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        return self.data[low:high] if axis == 0 else self.data[:, low:high]


class FrameReader(ArrayReader):
    """A frame or series in the client's memory."""

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        data = self.data.iloc if frames.is_pandas(self.data) else self.data
        return frames.values_of(data[low:high] if axis == 0 else data[:, low:high])


class OperatorReader(Reader):
    """A ``LinearOperator``: one block, which stays on the client."""

    def __init__(self, operator: Any) -> None:
        self.operator, self.shape = operator, operator.shape
        self.dtype = np.dtype(operator.dtype or float)

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        return self.operator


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
            return plain(span)[:, wanted - wanted.min()]
        # A few columns of many rows would otherwise take the memory of all columns.
        stripe = self.whole.stripe(0)
        step = stripe * max(1, 2**21 // (stripe * int(np.prod(self.whole.shape[1:]))))
        parts = [self.whole.read(i, min(i + step, high), 0, log) for i in range(low, high, step)]
        return assemble([[plain(part)[:, self.positions]] for part in parts])


def plain(values: Any) -> Any:
    """A block as a two-dimensional NumPy or canonical CSR array, with NaN for missing entries."""
    if isinstance(values, LinearOperator):
        return values
    if frames.is_instance(values, "sparse", "SparseArray"):
        values = _from_pydata(values)
    if frames.is_pandas(values):
        values = frames.values_of(values)
    elif sp.issparse(values):
        values = sp.csr_array(values.reshape((-1, 1)) if values.ndim == 1 else values)
        if values.dtype.char not in "dD" or not values.has_canonical_format:
            values = values.astype(np.result_type(values.dtype, np.float64))  # a copy
            values.sum_duplicates()
        return values
    elif not isinstance(values, np.ndarray):
        raise InputError(f"A block is a {type(values).__name__}, not a NumPy or sparse array.")
    elif np.ma.is_masked(values):
        values = values.astype(np.result_type(values.dtype, np.float64)).filled(np.nan)  # type: ignore[attr-defined]
    values = np.asarray(values)
    if values.dtype.kind not in "biufc":
        raise InputError(f"A block has dtype {values.dtype}; it must hold real or complex numbers.")
    if values.dtype.char in "gG":
        values = values.astype(complex if values.dtype.kind == "c" else float)
    return values[:, None] if values.ndim == 1 else values


def _from_pydata(values: Any) -> Any:
    if values.fill_value != 0:
        return values.todense()
    entries = values.asformat("coo")
    return sp.coo_array((entries.data, tuple(entries.coords)), entries.shape)


def assemble(grid: list[list[Any]], low: int = 0, high: int | None = None) -> Any:
    """Join a grid of blocks and keep rows ``low`` to ``high``."""
    parts = [[plain(block) for block in row] for row in grid]
    if len(parts) == 1 == len(parts[0]):
        whole = parts[0][0]
    elif any(sp.issparse(block) for row in parts for block in row):
        whole = plain(sp.block_array([[sp.csr_array(block) for block in row] for row in parts]))
    else:
        whole = np.block(parts)
    return whole if low == 0 and high in (None, whole.shape[0]) else whole[low:high]
