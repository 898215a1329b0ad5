"""What a pass costs where each one has to read the source again: the first reads are timed."""

import time

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.readers import REMOTE_SECONDS_PER_BYTE
from mihs_dask.errors import log
from mihs_dask.fitting.planning.budget import Budget, Estimate
from mihs_dask.fitting.planning.caching import choose_cache
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.solvers.mihs import MIHS

_MANY_PASSES = 10
_MOST_BLOCK_BYTES = 2**29
_LEAST_SECONDS = 1.0  # of a solve from local files, for the timing to be worth its reads
_MOST_SHARE = 0.25  # of the blocks, that are read to be timed
_CLEARLY_SLOWER = 2.0  # than expected. Less could be noise, and plans should not vary with that.
_SHORTEST_TIMING = 0.3  # seconds. A shorter one may be mostly set-up, and is repeated.
_UNSEEN_SECONDS = 0.05  # a timing below this is that of the scheduler


class _Touched(Accumulator):
    def add(self, block: Block) -> None:
        block.a.is_finite()  # a mapped file is read only where it is used

    def merge(self, other: "_Touched") -> None:
        pass


def slow_rate(budget: Budget, best: Estimate) -> float | None:
    """The seconds for a byte on one thread, if they were timed and are far more than expected."""
    work, dataset = budget.work_of(best.design), budget.problem.dataset
    count = min(best.resources.threads, int(_MOST_SHARE * work.blocks))
    if not count or not _is_worth_timing(budget, best):
        return None
    expected = max(_CLEARLY_SLOWER * work.read_seconds * work.block_bytes, _UNSEEN_SECONDS)
    try:
        dataset.arrange(int(work.dual), budget.block_limit)
        seconds = _seconds(dataset, min(count, dataset.table.count // 2), expected)
    except Exception as error:  # a plan needs no data, and the first pass will raise it again
        log.debug("the first blocks could not be timed: %s", type(error).__name__)
        return None
    return seconds / work.block_bytes if seconds > expected else None


def _seconds(dataset: Dataset, count: int, expected: float) -> float:
    """That ``count`` blocks take side by side."""
    timings = []
    for start in (0, count) if count else ():
        began = time.perf_counter()
        dataset.fold(_Touched, label="timing", blocks=range(start, start + count))
        timings.append(time.perf_counter() - began)
        if not expected < timings[-1] < _SHORTEST_TIMING:
            break
    return min(timings, default=0.0)


def _is_worth_timing(budget: Budget, best: Estimate) -> bool:
    work, problem = budget.work_of(best.design), budget.problem
    if best.caching.place != "none" or work.resident or work.persisted:
        return False
    if best.seconds < _UNSEEN_SECONDS:
        return False
    if max(work.block_bytes, work.chunk_bytes) > _MOST_BLOCK_BYTES:
        return False
    if not work.read_seconds:  # mapped files, which come from the disk if they exceed the memory
        return best.caching.policy.streams
    room = budget.worker_room - best.worker_bytes
    cache = choose_cache(work, budget.resources, problem.settings.cache, room, _MANY_PASSES)
    if cache.place != "none" or not work.known or problem.dataset.is_shuffled:
        return False
    is_remote = work.read_seconds >= REMOTE_SECONDS_PER_BYTE  # or as slow to decode
    can_save_passes = best.passes > 2 and isinstance(problem.settings.method, MIHS | None)
    return is_remote or (can_save_passes and (work.lazy or best.seconds > _LEAST_SECONDS))
