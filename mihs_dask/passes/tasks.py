"""What runs inside a Dask task: read blocks, fold them, report."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import dask
import numpy as np
from distributed import get_worker

from mihs_dask.errors import InputError
from mihs_dask.folds.first_pass import Form
from mihs_dask.kernels.block import BadRow, Block, dense
from mihs_dask.kernels.threads import one_blas_thread
from mihs_dask.passes.cache import CachePolicy, Lease, find_cache
from mihs_dask.sources.readers import Reader, ReadLog, assemble, plain
from mihs_dask.sources.table import Piece

KEY_BITS = 36  # where sizes are unknown, a row's key is its block << KEY_BITS plus its local row


class Misaligned(Exception):
    """Blocks of unknown length, paired one to one, turned out to differ."""


@dataclass
class Report:
    """The result of one task, or of several merged."""

    value: Any
    held: dict[int, str | None] = field(default_factory=dict)  # changes in who caches a block
    missed: list[int] = field(default_factory=list)  # needs its pieces from the graph again
    sizes: dict[int, int] = field(default_factory=dict)
    absent: set[tuple[str, str]] = field(default_factory=set)
    faults: list[tuple[int, str, str]] = field(default_factory=list)  # key, array, finding
    rows: int = 0

    def __sizeof__(self) -> int:
        """Dask places merges, and manages memory, by this."""
        return _array_bytes(self.value)

    def absorb(self, other: "Report") -> None:
        self.value.merge(other.value)
        self.held.update(other.held)
        self.missed += other.missed
        self.sizes.update(other.sizes)
        self.absent |= other.absent
        self.faults += other.faults
        self.rows += other.rows


def _array_bytes(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    if not type(value).__module__.startswith("mihs_dask.folds"):
        return sum(map(_array_bytes, value.values())) if isinstance(value, dict) else 0
    return _array_bytes(vars(value))


def merge_reports(*reports: Report) -> Report:
    total = copy.deepcopy(reports[0])
    for report in reports[1:]:
        total.absorb(report)
    return total


def worker_address() -> str:
    try:
        return str(get_worker().address)
    except ValueError:
        return ""


def take_lease(token: str) -> Lease:
    folder = get_worker().local_directory if worker_address() else None
    return Lease(token, folder or dask.config.get("temporary-directory", None))


@dataclass(frozen=True, repr=False)
class Task:
    make: Callable[[], Any]
    form: Form  # of the blocks as the accumulator gets them
    axis: int
    spans: Any  # a row for each block: its index, and its bounds or −1
    readers: dict[str, Reader]
    lazy: tuple[str, ...]
    token: str
    policy: CachePolicy
    first: bool  # report block sizes
    holder: str | None = None  # who the client believes caches these blocks
    tick: Callable[[], bool] | None = None  # called after each block; False asks to stop

    def run(self, pieces: list[dict[str, Piece]] | None = None) -> Report:
        report, log, here = Report(self.make()), ReadLog(), worker_address()
        with one_blas_thread():
            for position, (index, low, high) in enumerate(self.spans.tolist()):
                arrays, held = self._load(index, low, high, pieces and pieces[position], log)
                if (here if held else None) != self.holder:
                    report.held[index] = here if held else None
                if arrays is None:
                    report.missed.append(index)
                    continue
                try:
                    self._fold(report, arrays, index, low)
                except BadRow as fault:
                    name, key, finding = fault.args
                    report.faults.append((key, name, finding))
                    break
                del arrays  # unmap or free the block before the next one arrives
                if self.policy.streams and "A" in self.readers:
                    self.readers["A"].forget(low, high, self.axis)
                if self.tick is not None and not self.tick():
                    break
        if hasattr(report.value, "pack"):
            report.value.pack()
        report.absent = log.absent
        return report

    def _fold(self, report: Report, arrays: dict[str, Any], index: int, low: int) -> None:
        a = arrays["A"] if self.axis == 0 else plain(arrays["A"].T)
        rows = a.shape[0]
        if any(array.shape[0] != rows for name, array in arrays.items() if name != "A"):
            raise Misaligned
        b = dense(arrays["b"]) if "b" in arrays else np.zeros((rows, 0))
        w = dense(arrays["weights"])[:, 0] if "weights" in arrays else None
        for name, array, width in (("A", a, self.form.columns), ("b", b, self.form.targets)):
            if array.shape[1] != width or not np.can_cast(array.dtype, self.form.dtype):
                raise InputError(
                    f"Block {index} of {name} has shape {array.shape} and dtype {array.dtype}, "
                    f"which is not what the Dask collection declares."
                )
        report.rows += rows
        if self.first and low < 0:
            report.sizes[index] = rows
        if rows:
            report.value.add(Block(a, b, w, low if low >= 0 else index << KEY_BITS))

    def _load(
        self, index: int, low: int, high: int, pieces: Any, log: ReadLog
    ) -> tuple[dict[str, Any] | None, bool]:
        """The block's arrays, and whether this process now holds those that are dear to get."""
        arrays: dict[str, Any] = {}
        cache, held = find_cache(self.token), False
        # What a graph yields is cached as one, since another run may order its rows differently.
        for names in [self.lazy] * bool(self.lazy) + [(name,) for name in self.readers]:
            key, reader = (self.axis, index, names), self.readers.get(names[0])
            values = None if cache is None else cache.get(key)
            kept = values is not None
            if values is None:
                if reader is None and not pieces:
                    return None, False
                values = [
                    self._read(name, low, high, log) if reader else assemble(*pieces[name])
                    for name in names
                ]
                mapped = reader is not None and reader.maps(self.axis)
                wanted = self.policy.keep_a if "A" in names else not mapped
                kept = cache is not None and wanted and cache.put(key, values, self.policy, mapped)
            held |= kept and names == (self.lazy or ("A",))
            arrays.update(zip(names, values, strict=True))
        return arrays, held

    def _read(self, name: str, low: int, high: int, log: ReadLog) -> Any:
        reader = self.readers[name]
        stripe = reader.stripe(self.axis)
        if name == "A" or stripe <= high - low or reader.maps(self.axis):
            return plain(reader.read(low, high, self.axis, log))
        # A chunk of b often spans many blocks of A: decode it once for all of them.
        start, values = log.last.get(name, (0, None))
        if values is None or not start <= low <= high <= start + len(values):
            start, stop = low - low % stripe, min(reader.shape[0], high + -high % stripe)
            values = plain(reader.read(start, stop, 0, log))
            log.last[name] = start, values
        return values[low - start : high - start].copy()
