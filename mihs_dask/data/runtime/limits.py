"""What this process may use: the least that the machine, its cgroups and its worker allow."""

import contextlib
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import dask
import psutil

from mihs_dask.data.unstable import current_worker

_CGROUP_ROOT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_LEAST_SPARE_BYTES = 2**28


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, in version 1 or 2."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_CGROUP_ROOT / controllers / part for part in (own, *own.parents))


def _numbers(file: Path) -> list[float]:
    """The positive numbers in a file; none if it is absent or says that there is no limit."""
    with contextlib.suppress(OSError, ValueError):
        return [value for value in map(float, file.read_text().split()) if value > 0]
    return []


def _unreclaimable(folder: Path) -> float:
    """The memory of all processes in a cgroup, without the page cache."""
    with contextlib.suppress(OSError, ValueError):
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return float(stats.get("anon") or stats.get("total_rss", 0)) + float(stats.get("shmem", 0))
    return resident_memory()


def _memory_limits() -> Iterator[tuple[float, Path]]:
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield from ((limit, folder) for limit in _numbers(folder / name))


def total_memory() -> float:
    return min([psutil.virtual_memory().total, *(limit for limit, _ in _memory_limits())])


def resident_memory() -> float:
    return float(psutil.Process().memory_info().rss)


def worker_room(limit: float, held: float) -> float:
    """The default budget of a worker that holds so much. Dask pauses one at 80 % of its limit."""
    return min(0.55 * limit, max(0.1 * limit, 0.75 * limit - held))


def spare_memory() -> float:
    """The default budget of this process: most of what is left to it."""
    machine = psutil.virtual_memory()
    left = [limit - _unreclaimable(at) for limit, at in _memory_limits() if limit < machine.total]
    spare = 0.6 * max(_LEAST_SPARE_BYTES, min([machine.available, *left]))
    limit = worker_limit()
    return spare if math.isinf(limit) else min(spare, worker_room(limit, resident_memory()))


def worker_limit() -> float:
    """The memory limit of the worker that runs this task."""
    worker = current_worker()
    return float((worker and worker.memory_manager.memory_limit) or math.inf)


def cpu_count() -> int:
    """The cores that affinity allows, within any quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    counts = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _cgroups("cpu"):
        first = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for quota in (first, _numbers(folder / "cpu.max")):
            if len(quota) == 2:
                counts.append(math.ceil(quota[0] / quota[1]))
    return min(counts)


def most_mappings() -> int:
    """Each mapped file holds a descriptor, so they may take a quarter of those."""
    limit = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else 512
    return min(limit // 4, 8192)


def scratch_folder() -> str | None:
    """None where nothing is writable."""
    worker = current_worker()
    folder = worker.local_directory if worker else dask.config.get("temporary-directory", None)
    with contextlib.suppress(OSError):
        return str(folder or tempfile.gettempdir())
    return None


def free_scratch(folder: str | None = None) -> float:
    with contextlib.suppress(OSError):
        return shutil.disk_usage(folder or scratch_folder() or "").free
    return 0
