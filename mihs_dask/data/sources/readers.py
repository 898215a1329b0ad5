"""Sources that a task can read at any position, and the form in which blocks leave them."""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Protocol, TypeAlias

import distributed
import numpy as np
import scipy.sparse as sp

from mihs_dask.data.sources import frames
from mihs_dask.data.sources.categories import Decoder
from mihs_dask.data.sources.files import File, changed, for_each
from mihs_dask.data.sources.group_ids import GroupIds
from mihs_dask.data.sources.packing import packing_of
from mihs_dask.errors import ClusterError, InputError
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.sparse import Sparse
from mihs_dask.linalg.protocol import Array

_MOST_ABSENT = 1000  # chunks of one array that a task lists
_MOST_VERSIONS = 2**16
_file_lock = threading.Lock()  # the HDF5 and netCDF libraries are not thread-safe

Values: TypeAlias = Array | Matrix | sp.sparray  # what a read gives, and `as_matrix` takes


class KeptBytes(Protocol):
    def read(
        self, key: Hashable, start: int, stop: int, download: Callable[[int, int], bytes]
    ) -> bytes:
        """A range of the file ``key``, of which only what is not kept yet is downloaded."""


@dataclass
class ReadLog:
    """What one task remembers between its reads."""

    absent: set[tuple[str, str]] = field(default_factory=set)  # (array name, chunk key)
    last: dict[Hashable, Any] = field(default_factory=dict)  # where each reader left off
    stop: int = 0  # the row up to which it will read, and so may fetch ahead
    downloads: KeptBytes | None = None
    files: set[File] = field(default_factory=set)  # that it has read since the last check
    versions: dict[str, Hashable] = field(default_factory=dict)
    _counts: Counter[str] = field(default_factory=Counter)

    def check_files(self) -> None:
        """After the reads, since a file may be replaced while it is read."""
        files, self.files = list(self.files), set()
        if files:
            for_each(File.check_unchanged, files, files[0].fs)

    def note_version(self, name: str, stamp: Hashable) -> None:
        """Of a part that was not listed at the start. All passes must find the same."""
        merge_versions(self.versions, {name: stamp})

    def note_absent(self, name: str, keys: Iterable[str]) -> None:
        """Only the first are kept, since a store may lack billions."""
        before = len(self.absent)
        self.absent.update((name, key) for key in islice(keys, _MOST_ABSENT - self._counts[name]))
        self._counts[name] += len(self.absent) - before


def merge_versions(known: dict[str, Hashable], found: dict[str, Hashable]) -> None:
    for name, stamp in found.items():
        if known.get(name, stamp) != stamp:
            raise changed(name)
        if len(known) < _MOST_VERSIONS:
            known[name] = stamp


def warn_absent(absent: set[tuple[str, str]]) -> None:
    """On a worker, the warning also goes to the client."""
    for name, count in sorted(Counter(name for name, _ in absent).items()):
        warn_of_chunks(name, f"{'at least ' if count >= _MOST_ABSENT else ''}{count} chunk(s)")


def warn_of_chunks(name: str, how_many: str) -> None:
    distributed.warn(
        f"{name}: {how_many} are absent from the store and read as its fill value. "
        f"Zarr omits chunks that hold nothing else; an interrupted write looks the same.",
        stacklevel=3,
    )


REMOTE_SECONDS_PER_BYTE = 5e-9  # from an object store, until it is timed


class Reader:
    shape: tuple[int, ...]
    dtype: np.dtype
    portable = False  # workers can read it themselves
    is_store = False  # it outlives the caller's handles, so results can be lazy
    is_remote = False  # each read is a request over a network
    reads_whole_rows = False  # a few columns cost as much as all
    most_rows: int | None = None  # of a block, so that small files make many blocks
    chunk_bytes = 0  # the least that one read decodes; 0 for data in memory

    def stripe(self, axis: int) -> int:
        """Reads along ``axis`` are cheapest when they start at multiples of this."""
        return 1

    def maps(self, axis: int) -> bool:
        """Whether a read within one stripe is a view, with nothing to decode or copy."""
        return not self.chunk_bytes

    def seconds_per_byte(self) -> float:
        return 1e-9

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        raise NotImplementedError

    def read_columns(self, low: int, high: int, first: int, last: int, log: ReadLog) -> Values:
        """A range of rows, and of the second axis."""
        return as_matrix(self.read(low, high, 0, log)).columns(slice(first, last))

    def read_alone(self, low: int, high: int, axis: int = 0) -> Matrix:
        """A read outside any pass, which warns of absent chunks by itself."""
        log = ReadLog()
        values = as_matrix(self.read(low, high, axis, log))
        log.check_files()
        log.last.clear()
        warn_absent(log.absent)
        return values

    def look_ahead(self) -> None:
        """Warn now of what a very long pass would only report at its end."""

    def check_unchanged(self) -> None:
        """Raise if a file that the client has mapped was rewritten. It is called around a pass."""

    def note_mapped(self, low: int, high: int, axis: int, log: ReadLog) -> None:
        """Note the versions of the files behind a mapped block, which shows any write to them."""

    def forget(self, low: int, high: int, axis: int) -> None:
        """Let the system drop what it has cached of this range."""


class ArrayReader(Reader):
    """A NumPy or pydata/sparse array in the client's memory."""

    def __init__(self, data: Any, dtype: np.dtype) -> None:
        self.data, self.shape, self.dtype = data, tuple(data.shape), dtype

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        return self.data[low:high] if axis == 0 else self.data[:, low:high]

    def read_columns(self, low: int, high: int, first: int, last: int, log: ReadLog) -> Values:
        return self.data[low:high, first:last]


class FrameReader(ArrayReader):
    """A frame or series in the client's memory."""

    decoder: Decoder | None = None

    def maps(self, axis: int) -> bool:
        return not (self.decoder and self.decoder.is_worth_caching)

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        data = self.data.iloc if frames.is_pandas(self.data) else self.data
        part = data[low:high] if axis == 0 else data[:, low:high]
        return self.decoder(frames.columns_of(part)) if self.decoder else frames.values_of(part)


class MatrixReader(ArrayReader):
    """A matrix of any kind in the client's memory."""

    read_columns = Reader.read_columns

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        if high - low == self.shape[axis]:
            return self.data
        return (self.data.columns if axis else self.data.rows)(slice(low, high))


class OpenFileReader(ArrayReader):
    """An array in an open file that gives any slice on demand, such as h5py's or netCDF4's."""

    def __init__(self, name: str, dataset: Any) -> None:
        self.name = name
        self._netcdf = frames.is_instance(dataset, "netCDF4", "Variable")
        if self._netcdf:
            attrs, chunks = dict(dataset.__dict__), dataset.chunking()
        else:
            attrs, chunks = dict(getattr(dataset, "attrs", {})), getattr(dataset, "chunks", None)
        attrs |= {k: v.decode(errors="replace") for k, v in attrs.items() if isinstance(v, bytes)}
        self.packing = packing_of(name, attrs, dataset.dtype)
        super().__init__(dataset, np.result_type(dataset.dtype, float))
        regular = isinstance(chunks, tuple | list) and all(isinstance(c, int) for c in chunks)
        self.chunks = tuple(chunks) if regular else (1,) * len(self.shape)
        self.chunk_bytes = int(np.prod(self.chunks)) * self.dtype.itemsize
        self._unwritten = 0
        if regular and frames.is_instance(dataset, "h5py", "Dataset"):
            counts = -(-np.array(self.shape) // self.chunks)
            self._unwritten = counts.prod() - dataset.id.get_num_chunks()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"data": None}

    def stripe(self, axis: int) -> int:
        return int(self.chunks[axis])

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        return self._decoded((slice(None),) * axis + (slice(low, high),), log)

    def read_columns(self, low: int, high: int, first: int, last: int, log: ReadLog) -> Values:
        return self._decoded((slice(low, high), slice(first, last)), log)

    def _decoded(self, box: tuple[slice, ...], log: ReadLog) -> Array:
        if self.data is None:
            raise ClusterError(
                f"{self.name} is in a file that only the client has open. Use solve or Fit.predict "
                f"in place of delayed_solve, or open the file with xarray."
            )
        log.note_absent(self.name, map(str, range(self._unwritten)))
        with _file_lock:
            values = self._stored(box)
        if self.packing is not None:
            values = np.ma.array(self.packing.decode(values), mask=np.ma.getmask(values))
        return values

    def _stored(self, box: tuple[slice, ...]) -> Array:
        if not self._netcdf:
            return self.data[box]
        # netCDF4 also masks values outside the valid range. Its scaling rounds unlike xarray's.
        variable, mask, scale = self.data, self.data.mask, self.data.scale
        try:
            # With `_Unsigned`, its masking would misread the sign.
            variable.set_auto_mask("_Unsigned" not in variable.__dict__)
            variable.set_auto_scale(False)
            return variable[box]
        finally:
            variable.set_auto_mask(mask)
            variable.set_auto_scale(scale)


class DerivedReader(Reader):
    """The rows of another reader, with other columns."""

    def __init__(self, whole: Reader, width: int) -> None:
        self.whole = whole
        self.shape, self.dtype = (whole.shape[0], width), whole.dtype
        self.portable, self.is_store = whole.portable, whole.is_store
        self.chunk_bytes = whole.chunk_bytes

    def stripe(self, axis: int) -> int:
        return self.whole.stripe(axis)

    def look_ahead(self) -> None:
        self.whole.look_ahead()

    def check_unchanged(self) -> None:
        self.whole.check_unchanged()

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        return self.read_columns(low, high, 0, self.shape[1], log)


class ColumnSubset(DerivedReader):
    """Some columns of another reader."""

    def __init__(self, whole: Reader, positions: list[int]) -> None:
        super().__init__(whole, len(positions))
        self.positions = np.array(positions)

    def stripe(self, axis: int) -> int:
        return self.whole.stripe(0) if axis == 0 else 1

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        if axis == 1:
            wanted = self.positions[low:high]
            span = self.whole.read(wanted.min(), wanted.max() + 1, 1, log)
            return as_matrix(span).columns(wanted - wanted.min())
        # A few columns of many rows would otherwise take the memory of all columns.
        stripe = self.whole.stripe(0)
        step = stripe * max(1, 2**21 // (stripe * int(np.prod(self.whole.shape[1:]))))
        parts = [self.whole.read(i, min(i + step, high), 0, log) for i in range(low, high, step)]
        return assemble([[as_matrix(part).columns(self.positions)] for part in parts])


class OneColumn(ColumnSubset):
    """A reader of one axis, with a second."""

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        if axis == 1:
            low, high = 0, self.shape[0]
        return as_matrix(self.whole.read(low, high, 0, log))


class TableColumns(DerivedReader):
    """An array as a table, so that a decoder can read its columns."""

    decoder: Decoder | None = None

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        values = as_matrix(self.whole.read(low, high, 0, log))
        return self.decoder(list(values.to_array().T)) if self.decoder else values


class CsrReader(Reader):
    """A CSR matrix as three stored arrays, as AnnData writes it."""

    def __init__(self, shape: tuple[int, ...], data: Reader, indices: Reader, indptr: Reader):
        self._parts, self.shape, self.dtype = (data, indices, indptr), shape, data.dtype
        self.portable, self.is_store = data.portable, data.is_store
        self.chunk_bytes = data.chunk_bytes + indices.chunk_bytes

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        starts = np.asarray(self._parts[2].read(low, high + 1, 0, log)).astype(np.int64)
        span = int(starts[0]), int(starts[-1])
        try:
            if not 0 <= span[0] <= span[1] <= self._parts[0].shape[0]:
                raise ValueError("indptr does not rise within the data")
            data, indices = (
                np.array(part.read(*span, 0, log)) if span[1] > span[0] else np.zeros(0, int)
                for part in self._parts[:2]
            )
            csr = sp.csr_array((data, indices, starts - starts[0]), (high - low, self.shape[1]))
            csr.check_format()  # the kernels do not check their indices
        except ValueError as error:
            raise InputError(
                f"Rows {low} to {high} of the sparse matrix are damaged: {error}"
            ) from None
        return csr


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


def assemble(grid: Sequence[Sequence[object]], low: int = 0, high: int | None = None) -> Matrix:
    """Join a grid of blocks and keep rows ``low`` to ``high``."""
    parts = [[as_matrix(block) for block in row] for row in grid]
    if len(parts) == 1 == len(parts[0]):
        whole = parts[0][0]
    elif isinstance(parts[0][0], GroupIds):
        whole = GroupIds.stacked([row[0] for row in parts])
    elif any(isinstance(block, Sparse) for row in parts for block in row):
        whole = Sparse(sp.block_array([[block.to_csr() for block in row] for row in parts]))
    else:
        whole = Dense(np.block([[block.to_array() for block in row] for row in parts]))
    return whole if low == 0 and high in (None, whole.shape[0]) else whole.rows(slice(low, high))
