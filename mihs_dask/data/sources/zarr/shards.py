"""Reading remote shards: their chunks side by side, and their index once.

Zarr asks for the index with every read, and then for one chunk after the other.
"""

import asyncio
from collections.abc import Callable, Coroutine

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import Buffer
from zarr.storage import FsspecStore, ObjectStore

from mihs_dask.data.sources.zarr.chunk_files import local_folder
from mihs_dask.data.sources.zarr.chunk_grid import Box, relative
from mihs_dask.linalg.protocol import Array

Fetch = Callable[[ByteRequest | None], Coroutine[object, None, Buffer | None]]
_MOST_KEPT = 32


def is_remote(array: zarr.Array) -> bool:
    return isinstance(array.store, FsspecStore | ObjectStore) and local_folder(array) is None


class ShardRequests:
    """Answers the requests for parts of a shard that need not reach the store."""

    def __init__(self) -> None:
        self.whole: set[str] = set()  # the keys of shards of which every chunk will be wanted
        self._kept: dict[str, tuple[ByteRequest | None, asyncio.Future[Buffer | None]]] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return ShardRequests, ()

    async def get(self, key: str, request: ByteRequest | None, fetch: Fetch) -> Buffer | None:
        if isinstance(request, RangeByteRequest):
            span = slice(request.start, request.end)
        elif isinstance(request, SuffixByteRequest):
            span = slice(-request.suffix, None)
        else:
            return await fetch(request)
        if key in self.whole:
            shard = await self._once(key, None, fetch)
            return None if shard is None else shard[span]
        may_be_index = span.start <= 0  # it lies at either end, and is asked for first
        return await (self._once(key, request, fetch) if may_be_index else fetch(request))

    async def _once(self, key: str, request: ByteRequest | None, fetch: Fetch) -> Buffer | None:
        if key not in self._kept:
            if len(self._kept) >= _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = request, asyncio.ensure_future(fetch(request))
        first, answer = self._kept[key]
        if request != first:
            return await fetch(request)
        try:
            return await answer
        except Exception:
            self._kept.pop(key, None)  # so that another try reaches the store
            raise


async def read_side_by_side(array: zarr.AsyncArray, box: Box, parts: list[Box]) -> Array:
    """``box`` of an asynchronous array, from the ``parts`` that make it up."""
    out = np.empty([span.stop - span.start for span in box], array.dtype)
    origin = [span.start for span in box]
    turns = asyncio.Semaphore(zarr.config.get("async.concurrency") or len(parts))

    async def read(part: Box) -> None:
        async with turns:
            out[relative(part, origin)] = await array.getitem(part)

    for error in await asyncio.gather(*map(read, parts), return_exceptions=True):
        if error is not None:
            raise error
    return out
