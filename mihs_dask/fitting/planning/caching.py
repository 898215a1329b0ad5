"""Where decoded blocks should wait between passes."""

from typing import NamedTuple

from mihs_dask.data.runtime import limits
from mihs_dask.data.runtime.cache import CachePolicy
from mihs_dask.data.runtime.executors import Resources
from mihs_dask.fitting.planning.workload import Workload

_SMALL_CACHE = 2**25  # for b and the weights, when A is not kept in memory


class Caching(NamedTuple):
    place: str  # the plan's word for it
    policy: CachePolicy
    reason: str


def choose_cache(
    work: Workload, resources: Resources, asked: str, room: float, passes: float
) -> Caching:
    """``room`` is the memory left over."""
    small = CachePolicy(min(room, _SMALL_CACHE))
    need = work.data_bytes + 3 * work.length * work.targets * work.word
    need *= 1 if resources.processes == 1 else 1.5 / resources.processes
    if asked == "none" or not resources.keeps_state:
        return Caching("none", CachePolicy(), "Nothing is cached: each pass reads the source.")
    if not work.read_seconds:
        if not work.resident and asked != "disk" and passes >= 3 and need <= room:
            policy = CachePolicy(need, keep_a=True)
            return Caching(
                "memory", policy, "The chunk files are mapped, and stay so between passes."
            )
        streams = work.data_bytes / resources.machines > work.machine_memory
        policy = CachePolicy(small.memory, streams=streams)
        return Caching("none", policy, "The blocks need no decoding, so they are read in place.")
    if asked == "auto" and work.persisted:
        return Caching("none", small, "A is in the cluster's memory already.")
    if asked == "auto" and passes < 2 and not work.lazy:
        return Caching("none", small, "One pass needs no cache.")
    if asked == "memory" or (asked == "auto" and (need <= room or not work.known)):
        size = (
            min(room, need + _SMALL_CACHE) if work.known and not work.profile.is_compact else room
        )
        policy = CachePolicy(size, disk=asked == "auto", keep_a=True)
        return Caching("memory", policy, "Blocks are decoded once and wait in memory.")
    fits = need < 0.8 * (limits.free_scratch() if resources.scratch is None else resources.scratch)
    pays = passes >= 2 if work.lazy else passes >= 3 and work.read_seconds > 1e-9
    if asked == "disk" or (fits and pays):
        policy = CachePolicy(0 if asked == "disk" else small.memory, disk=True, keep_a=True)
        return Caching("disk", policy, "Blocks are decoded once and wait in a scratch file.")
    return Caching(
        "none", small, "The blocks do not fit in memory, and scratch files would not pay."
    )
