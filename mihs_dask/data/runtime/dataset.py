"""The inputs of a problem: opened once, and folded many times."""

import contextlib
import logging
import math
import re
import threading
import time
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import dask.threaded
import numpy as np

from mihs_dask.data.runtime.cache import CachePolicy, find_downloads
from mihs_dask.data.runtime.executors import Executor, Local
from mihs_dask.data.runtime.progress import Progress
from mihs_dask.data.runtime.properties import UnlockedProperty
from mihs_dask.data.runtime.schedulers import open_executor
from mihs_dask.data.runtime.splitting import LARGE_RESULT_BYTES, Splitting
from mihs_dask.data.runtime.table import Table, build_table, gather, is_shuffled
from mihs_dask.data.runtime.tasks import KEY_BITS, Misaligned, Task, TaskResult, Transform, in_turn
from mihs_dask.data.sources.csv.reader import with_rows_counted
from mihs_dask.data.sources.door import open_source
from mihs_dask.data.sources.frames import is_dask_frame
from mihs_dask.data.sources.readers import ReadLog, as_matrix, merge_versions, warn_absent
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, log
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.kernels.threads import at_most_blas_threads
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.matrices.block import BadRow, BadRowOfTargets, Block
from mihs_dask.linalg.protocol import Array

_DEFAULT_BLOCK_LIMIT = 2**27


@dataclass(frozen=True)
class _Sweep:
    """What the tasks of one fold have in common."""

    name: str  # that their keys begin with
    make: Callable[[], Accumulator]
    transform: Transform
    result_bytes: float
    slab_rows: int


def _task_name(number: int, label: str) -> str:
    """The dashboard groups tasks by their first word, and the words of letters that follow."""
    return "-".join([f"mihs_pass_{number}", *re.findall("[a-z]+", label.lower())])


class _PassCount:
    """Shared by a dataset and its views, which may run side by side."""

    def __init__(self) -> None:
        self._total, self._lock = 0.0, threading.Lock()

    def add(self, share: float) -> None:
        with self._lock:
            self._total += share

    @property
    def current(self) -> int:
        """The number of the pass that is under way, or comes next."""
        return math.floor(round(self._total, 6)) + 1

    def __int__(self) -> int:
        return math.ceil(round(self._total, 6))


class Dataset:
    """It owns the cache and the scheduler until it is closed, so it may serve several solves.

    ``reused`` tells the planner that a cache will pay even for a solve of one pass. The rows of CSV
    files are counted at the start, and entered in ``sources``.
    """

    log_level = logging.INFO  # of its passes and plans
    _share = 1.0  # of a pass over the data, that a sweep over this dataset counts as

    def __init__(
        self, sources: dict[str, Source], scheduler: object = None, reused: bool = False
    ) -> None:
        self._scheduler = scheduler
        self._stack = contextlib.ExitStack()
        self._passes = _PassCount()
        with self._stack:
            self._start(sources, reused)
            self._stack = self._stack.pop_all()

    @UnlockedProperty
    def _chosen(self) -> Executor:
        """It is opened on first use, since that takes longer than a small solve."""
        executor = open_executor(self._scheduler, [*self.sources.values()], self._stack)
        # BLAS counts the cores that it may run on, but knows nothing of a CPU quota.
        self._stack.enter_context(at_most_blas_threads(executor.resources.client_cores)())
        return executor

    @UnlockedProperty
    def executor(self) -> Executor:
        A = self.sources["A"]
        if not A.profile.has_rows:  # an operator may use Dask, or threads of its own
            return Local(dask.get, None)
        if A.on_client and not self._chosen.resources.in_process:
            return Local(dask.threaded.get, None)
        return self._chosen

    @property
    def passes(self) -> int:
        """Over the data, by this dataset and all its views."""
        return int(self._passes)

    def count_pass(self) -> None:
        """For a pass that was made some blocks at a time."""
        self._passes.add(self._share)

    def _start(self, sources: dict[str, Source], reused: bool) -> None:
        self.sources, self.reused = sources, reused
        for name, source in sources.items():
            sources[name] = with_rows_counted(source, lambda tasks: self._chosen.compute(tasks))
        self.is_complex = any(source.dtype.kind == "c" for source in sources.values())
        self._transforms: tuple[Transform, ...] = ()
        self._one_task = False
        self.policy, self.progress = CachePolicy(), Progress(False)
        self.sizes: dict[int, int] = {}  # of the blocks, where the table has no bounds
        self._table: Table | None = None
        self._axis, self._block_limit = 0, float(_DEFAULT_BLOCK_LIMIT)
        self._pair_blocks = True
        self._token, self._caches = uuid.uuid4().hex, True
        self._held: dict[int, str] = {}  # which worker caches a block
        self._heads: dict[tuple[int, int], dict[str, Array]] = {}
        self._rows: int | None = None
        self._warned: set[tuple[str, str]] = set()
        self._versions: dict[str, Hashable] = {}
        self.keeps_downloads = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._stack:
            self.progress.close()
            if "_chosen" in vars(self) or "executor" in vars(self):
                self.clear_cache()

    @contextlib.contextmanager
    def transformed(self, transform: Transform) -> Iterator[None]:
        """Meanwhile, each block of rows goes through ``transform`` before any other of a fold."""
        self._transforms += (transform,)
        try:
            yield
        finally:
            self._transforms = self._transforms[:-1]

    def view(
        self,
        sources: dict[str, Source],
        share: float = 1.0,
        one_task: bool = False,
        plain: bool = False,
    ) -> "Dataset":
        """Other inputs on the same scheduler, without a cache. It needs no closing.

        A sweep over it counts as ``share`` of a pass. With ``one_task``, that is a single task, so
        that several can run side by side. A ``plain`` view has none of this one's transforms.
        """
        return _DatasetView(self, sources, share, one_task, plain)

    @property
    def block_limit(self) -> float:
        return self._block_limit

    @property
    def is_shuffled(self) -> bool:
        """Whether each run of the inputs' graphs gives the rows in another order."""
        lazy = [source.data for source in self.sources.values() if source.reader is None]
        if any(map(is_dask_frame, lazy)):
            return self.table.shuffled
        return any(map(is_shuffled, self.sources.values()))

    def wait_for_workers(self) -> None:
        self.executor.prepare(self._token)

    def clear_cache(self) -> None:
        self.executor.close(self._token)
        self._token, self._held = uuid.uuid4().hex, {}

    @property
    def _cache_token(self) -> str:
        return self._token

    @property
    def _is_remote(self) -> bool:
        return any(source.reader and source.reader.is_remote for source in self.sources.values())

    @property
    def _download_token(self) -> str:
        return self._token if self.keeps_downloads else ""

    def arrange(self, axis: int, block_limit: float) -> None:
        """Fold over blocks of rows (0) or of the columns of ``A`` (1), of at most so many bytes."""
        if self._table is not None:
            if axis == self._axis and self._table.block_bytes <= block_limit:
                return
            self.clear_cache()
        self._axis, self._block_limit = axis, block_limit
        self._table = self._rows = None

    @property
    def table(self) -> Table:
        if self._table is None:
            sources = {"A": self.sources["A"]} if self._axis else self.sources
            if self.executor is not self._chosen and not all(s.reader for s in sources.values()):
                whole = gather(self.sources, self._chosen.compute)
                sources = sources | {name: open_source(name, v) for name, v in whole.items()}
            in_process, compute = self.executor.resources.in_process, self._chosen.compute
            self._table = build_table(
                sources, self._axis, self._block_limit, in_process, compute, self._pair_blocks
            )
            if self._table.counted:
                self.count_pass()
            for reader in self._table.readers.values():
                reader.look_ahead()
        return self._table

    def gather(self) -> dict[str, Array]:
        """All inputs but ``A``, whole and on the client."""
        sides = gather(self.sources, self._chosen.compute)
        rows = max(map(len, sides.values()), default=0)  # A may not know them
        block = Block(Dense(np.zeros((rows, 0))), sides)
        return in_turn(self._transforms, block).columns

    def head(self, count: int, axis: int) -> dict[str, Array]:
        """The first rows, or columns of ``A``, of the inputs that are read without a graph."""
        if found := self._heads.get((count, axis)):
            return found
        if self._is_remote and self.executor.resources.in_process:
            self.executor.prepare(self._token)
        read = ReadLog(downloads=find_downloads(self._download_token))
        found = {
            name: as_matrix(source.reader.read(0, count, axis, read)).to_array()
            for name, source in self.sources.items()
            if source.reader and (name == "A" or not axis)
        }
        read.last.clear()
        read.check_files()
        merge_versions(self._versions, read.versions)
        if self.reused:
            self._heads[count, axis] = found
        return found

    def fold(
        self,
        make: Callable[[], Accumulator],
        transform: Transform | None = None,
        *,
        label: str = "",
        result_bytes: float = 0,
        slab_rows: int = 0,
        blocks: Sequence[int] | None = None,
    ) -> Any:
        """Add all blocks (a pass), or the given ones, to accumulators from ``make``; merge those.

        ``transform`` changes each block after the cache. With ``slab_rows``, the rows between two
        multiples of it go to one accumulator where that can be arranged.
        """
        if blocks is None:
            self.progress.start(label, self.table.count)
        steps = () if self._axis else self._transforms
        if transform is not None:
            steps += (transform,)
        number, began = self._passes.current, time.perf_counter()
        name = _task_name(number, label)
        sweep = _Sweep(name, make, partial(in_turn, steps), result_bytes, slab_rows)
        try:
            report = self._fold(sweep, blocks or range(self.table.count))
        except Misaligned:
            self._count_blocks()
            if blocks is not None:
                raise  # the caller's block numbers are void
            return self.fold(
                make, transform, label=label, result_bytes=result_bytes, slab_rows=slab_rows
            )
        level = self.log_level if blocks is None else logging.DEBUG
        seconds, what = time.perf_counter() - began, label or "rows"
        log.log(level, "pass %d (%s): %d rows in %.3g s", number, what, report.rows, seconds)
        if blocks is None:
            if self._rows not in (None, report.rows):
                raise InputError(
                    f"A had {self._rows} rows in one pass and {report.rows} in another. A lazy "
                    f"pipeline must give the same rows each time; persist it, or store it."
                )
            self._rows = report.rows
            self.count_pass()
        return report.value

    def _count_blocks(self) -> None:
        """Blocks of unknown length were paired one to one, and do not line up."""
        if not self._pair_blocks:
            raise InputError(
                "The blocks of A, b or the weights do not have the lengths that their Dask arrays "
                "declare. Check the chunks given to map_blocks or from_delayed."
            ) from None
        self._pair_blocks, self._table = False, None
        self.clear_cache()

    def _fold(self, sweep: _Sweep, blocks: Sequence[int]) -> TaskResult:
        self._check_unchanged()
        total = self._run(sweep, blocks)
        if total.missed and self.table.shuffled:
            self._stop_caching()
            total = self._run(sweep, blocks)
        elif total.missed:
            missed, total.missed = sorted(total.missed), []
            total.absorb(self._run(sweep, missed))
        self._check_unchanged()
        merge_versions(self._versions, total.versions)
        self.sizes.update(total.sizes)
        warn_absent(total.absent - self._warned)
        self._warned |= total.absent
        if total.faults:
            row, name, finding, *places = min(total.faults)
            if self.table.bounds is None:
                block, row = divmod(row, 1 << KEY_BITS)
                row += sum(size for index, size in self.sizes.items() if index < block)
            source = self.sources.get(name)
            names = source and not self.table.axis and source.titles
            error = BadRowOfTargets if name == "b" and source and source.width > 1 else BadRow
            raise error(row, name, finding, *(names[j % len(names)] for j in places if names))
        return total

    def _check_unchanged(self) -> None:
        for source in self.sources.values():
            if source.reader:
                source.reader.check_unchanged()

    def _stop_caching(self) -> None:
        """Two runs of a shuffle may put a row in different blocks, so a pass never mixes them."""
        self.clear_cache()
        self._caches = False

    def _run(self, sweep: _Sweep, blocks: Sequence[int]) -> TaskResult:
        # A pass of one task caches nothing, and its executor may be in use by other threads.
        table = self.table
        workers = {} if self._one_task else self.executor.prepare(self._token)
        if workers:
            self._held = {i: holder for i, holder in self._held.items() if holder in workers}
        if table.shuffled and 0 < len(self._held) < table.count:
            self._stop_caching()
        caches = self._caches and (not table.shuffled or len(blocks) == table.count or self._held)
        widths = {name: source.width for name, source in self.sources.items()}
        widths["A"] = self.sources["A"].shape[0] if table.axis else widths["A"]
        task = Task(
            sweep.name, sweep.make, sweep.transform, widths, self.is_complex, table.axis,
            table.readers, tuple(table.pieces), self._cache_token,
            self.policy if caches else CachePolicy(), download_token=self._download_token,
        )  # fmt: skip
        threads = sum(workers.values()) or self.executor.threads
        splitting = Splitting(
            table, workers, threads, self._held, self._is_remote, self._one_task,
            sweep.result_bytes, sweep.slab_rows,
        )  # fmt: skip
        large = sweep.result_bytes > LARGE_RESULT_BYTES
        reports = self.executor.run(splitting.calls(task, blocks), large, self.progress.advance)
        total = reports.pop(0)
        while reports:
            total.absorb(reports.pop(0))
        self._held = {i: who for i, who in (self._held | total.held).items() if who is not None}
        return total


class _DatasetView(Dataset):
    """It shares the first's leases, but neither reads nor clears its cache."""

    _cache_token = ""

    def __init__(
        self, first: Dataset, sources: dict[str, Source], share: float, one_task: bool, plain: bool
    ) -> None:
        self._chosen, self._passes = first._chosen, first._passes
        self._share = first._share * share
        self._start(sources, first.reused)
        self._caches = False
        self._token, self._warned = first._token, first._warned
        self._versions, self.keeps_downloads = first._versions, first.keeps_downloads
        self._transforms = () if plain else first._transforms
        self._block_limit, self._one_task = first._block_limit, one_task
        if one_task and self.executor.resources.in_process:
            self.executor = Local(dask.get, None)

    def clear_cache(self) -> None:
        pass
