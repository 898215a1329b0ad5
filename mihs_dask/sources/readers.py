"""Sources that a task can read at any position, and the form in which blocks leave them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mihs_dask.sources import frames


@dataclass
class ReadLog:
    """What one task remembers between its reads."""

    absent: set[tuple[str, str]] = field(default_factory=set)  # (array name, chunk key)
    last: dict[str, tuple[int, Any]] = field(default_factory=dict)


class Reader:
    shape: tuple[int, ...]
    dtype: Any
    portable = False  # workers can read it themselves
    chunk_bytes = 0  # the least that one read decodes

    def stripe(self, axis: int) -> int:
        """Reads along ``axis`` are cheapest when they start at multiples of this."""
        return 1

    def maps(self, axis: int) -> bool:
        """Whether a read within one stripe is a view, with nothing to decode or copy."""
        return False

    def seconds_per_byte(self) -> float:
        return 0.0

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        raise NotImplementedError

    def forget(self, low: int, high: int, axis: int) -> None:
        """Let the system drop what it has cached of this range."""


class ArrayReader(Reader):
    """A NumPy or SciPy array, or a pandas object, in the client's memory."""

    def __init__(self, data: Any, dtype: Any) -> None:
        self.data, self.shape, self.dtype = data, data.shape, dtype

    def maps(self, axis: int) -> bool:
        return True

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        data = self.data.iloc if frames.is_pandas(self.data) else self.data
        return data[low:high] if axis == 0 else data[:, low:high]


class OperatorReader(Reader):
    """A ``LinearOperator``: one block, which stays on the client."""

    def __init__(self, operator: Any) -> None:
        self.operator, self.shape = operator, operator.shape
        self.dtype = np.dtype(operator.dtype or float)

    def maps(self, axis: int) -> bool:
        return True

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        return self.operator


def plain(values: Any) -> Any:
    """A block as a two-dimensional NumPy or canonical CSR array, with NaN for missing entries."""
    if isinstance(values, LinearOperator):
        return values
    if frames.is_pandas(values):
        values = frames.to_numpy(values)
    elif hasattr(values, "tocsr"):
        values = sp.csr_array(
            values.reshape((-1, 1)).tocsr() if values.ndim == 1 else values.tocsr()
        )
        if values.dtype.char not in "dD" or not values.has_canonical_format:
            values = values.astype(np.result_type(values.dtype, np.float64))  # a copy
            values.sum_duplicates()
        return values
    elif np.ma.is_masked(values):
        values = values.astype(np.result_type(values.dtype, np.float64)).filled(np.nan)
    values = np.asarray(values)
    if values.dtype.char in "gG":
        values = values.astype(complex if values.dtype.kind == "c" else float)
    return values[:, None] if values.ndim == 1 else values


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
