"""What runs inside a Dask task: read blocks, fold them, report."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from distributed import Reschedule

from mihs_dask._version import CODE_DIGEST
from mihs_dask.data.runtime.cache import CachePolicy, find_cache, find_downloads
from mihs_dask.data.runtime.table import Bounds, Piece
from mihs_dask.data.sources.readers import Reader, ReadLog, as_matrix, assemble, merge_versions
from mihs_dask.data.unstable import current_worker, task_is_cancelled
from mihs_dask.errors import ClusterError, InputError
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.kernels.threads import one_blas_thread
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.block import BadRow, Block

Transform = Callable[[Block], Block]
KEY_BITS = 36  # where sizes are unknown, a row's key is its block << KEY_BITS plus its local row


def in_turn(transforms: Sequence[Transform], block: Block) -> Block:
    for transform in transforms:
        block = transform(block)
    return block


class Misaligned(Exception):
    """Blocks of unknown length, paired one to one, turned out to differ."""


@dataclass
class TaskResult:
    """The result of one task, or of several merged."""

    value: Any
    held: dict[int, str | None] = field(default_factory=dict)  # changes in who caches a block
    missed: list[int] = field(default_factory=list)  # needs its pieces from the graph again
    sizes: dict[int, int] = field(default_factory=dict)
    absent: set[tuple[str, str]] = field(default_factory=set)
    faults: list[tuple[Any, ...]] = field(default_factory=list)  # of `BadRow`
    versions: dict[str, Hashable] = field(default_factory=dict)
    rows: int = 0

    def __sizeof__(self) -> int:
        """Dask places merges, and manages memory, by this."""
        return _array_bytes(self.value)

    def absorb(self, other: "TaskResult") -> None:
        self.value.merge(other.value)
        self.held.update(other.held)
        self.missed += other.missed
        self.sizes.update(other.sizes)
        self.absent |= other.absent
        self.faults += other.faults
        self.rows += other.rows
        merge_versions(self.versions, other.versions)


def _array_bytes(value: object) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    if type(value).__module__.startswith("mihs_dask"):
        value = vars(value)
    if isinstance(value, dict):
        value = list(value.values())
    return sum(map(_array_bytes, value)) if isinstance(value, list) else 0


def check_code(of_client: str) -> None:
    if of_client != CODE_DIGEST:
        raise ClusterError(
            f"A worker runs other mihs_dask code ({CODE_DIGEST}) than the client ({of_client}). "
            f"Install the same there, and restart it."
        )


def merge_reports(*reports: TaskResult) -> TaskResult:
    total = copy.deepcopy(reports[0])
    for report in reports[1:]:
        total.absorb(report)
    return total


@dataclass(frozen=True, repr=False)
class Task:
    name: str  # says which pass it belongs to
    make: Callable[[], Accumulator]
    transform: Transform | None
    widths: dict[str, int]  # that the inputs declare
    is_complex: bool
    axis: int
    readers: dict[str, Reader]
    lazy: tuple[str, ...]
    token: str
    policy: CachePolicy
    blocks: Sequence[int] = ()
    rows: range | None = None  # the only ones of those blocks that are this task's
    bounds: Bounds | None = (
        None  # gives the first row of each of them, and of the next; None if unknown
    )
    holder: str | None = None  # who the client believes caches these blocks
    near: str | None = None  # that worker, or the one that is likely to hold their downloads
    download_token: str = ""  # of the lease that keeps downloads
    tick: Callable[[], bool] | None = None  # called after each block; False asks to stop
    code: str = field(default_factory=lambda: CODE_DIGEST)  # of the client

    def run(self, pieces: list[dict[str, Piece]] | None = None) -> TaskResult:
        check_code(self.code)
        report, worker = TaskResult(self.make()), current_worker()
        stop = self.bounds[self.blocks[-1] + 1] if self.bounds and self.blocks else 0
        log = ReadLog(stop=0 if self.axis else stop, downloads=find_downloads(self.download_token))
        here = worker.address if worker else ""
        with one_blas_thread():
            for position, index in enumerate(self.blocks):
                if worker and task_is_cancelled(worker):
                    raise Reschedule  # unlike a partial result, it is right if the task is resumed
                low = high = -1
                if self.bounds:
                    low, high = self.bounds[index], self.bounds[index + 1]
                arrays, held = self._load(index, low, high, pieces[position] if pieces else {}, log)
                if (here if held else None) != self.holder:
                    report.held[index] = here if held else None
                if arrays is None:
                    report.missed.append(index)
                    continue
                try:
                    self._fold(report, arrays, index, low)
                except BadRow as fault:
                    report.faults.append(fault.args)
                    break
                del arrays  # unmap or free the block before the next one arrives
                if self.policy.streams and "A" in self.readers:
                    self.readers["A"].forget(low, high, self.axis)
                if self.tick is not None and not self.tick():
                    break
        log.last.clear()  # an open stream refers to the log, and would wait for the collector
        log.check_files()
        report.value.pack()
        report.absent, report.versions = log.absent, log.versions
        return report

    def _fold(self, report: TaskResult, parts: dict[str, Matrix], index: int, low: int) -> None:
        parts["A"] = parts["A"].transposed() if self.axis else parts["A"]
        for name, part in parts.items():
            if part.shape[0] != parts["A"].shape[0]:
                raise Misaligned
            if part.shape[1] != self.widths[name] or (part.dtype.kind == "c") > self.is_complex:
                raise InputError(
                    f"Block {index} of {name} has shape {part.shape} and dtype {part.dtype}, "
                    f"which is not what the Dask collection declares."
                )
        columns = {name: part.to_array() for name, part in parts.items() if name != "A"}
        block = Block(parts["A"], columns, low if low >= 0 else index << KEY_BITS, parts.get("by"))
        if self.rows is not None:
            start = max(low, self.rows.start)
            block = block.take(slice(start - low, self.rows.stop - low), start)
        report.rows += block.rows
        if low < 0:
            report.sizes[index] = block.rows
        if block.rows:
            report.value.add(block if self.transform is None else self.transform(block))

    def _load(
        self, index: int, low: int, high: int, pieces: dict[str, Piece], log: ReadLog
    ) -> tuple[dict[str, Matrix] | None, bool]:
        """The block's arrays, and whether this process now holds those that are dear to get."""
        arrays: dict[str, Matrix] = {}
        cache, held = find_cache(self.token), False
        groups: list[tuple[str, ...]] = [(name,) for name in self.readers]
        # What a graph yields is cached as one, since another run may order its rows differently.
        for names in [self.lazy, *groups] if self.lazy else groups:
            key, reader = (self.axis, index, names), self.readers.get(names[0])
            values = None if cache is None else cache.get(key)
            kept = values is not None
            if kept and reader is not None and reader.maps(self.axis):
                reader.note_mapped(low, high, self.axis, log)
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

    def _read(self, name: str, low: int, high: int, log: ReadLog) -> Matrix:
        reader = self.readers[name]
        stripe = reader.stripe(self.axis)
        if name == "A" or stripe <= high - low or reader.maps(self.axis):
            return as_matrix(reader.read(low, high, self.axis, log))
        # A chunk of b often spans many blocks of A: decode it once for all of them.
        start, values = log.last.get(name, (0, None))
        if values is None or not start <= low <= high <= start + len(values):
            start = low - low % stripe
            stop = min(reader.shape[0], math.ceil(high / stripe) * stripe)
            values = as_matrix(reader.read(start, stop, 0, log)).to_array()
            log.last[name] = start, values
        return Dense(values[low - start : high - start].copy())
