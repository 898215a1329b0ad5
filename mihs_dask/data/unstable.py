"""Every use of a name or a convention of Dask, Zarr, fsspec or xarray that they do not promise.

None has a public replacement. ``tests/test_unstable.py`` checks each against the installed release.
"""

import os
import re
import threading
from collections.abc import Callable, Coroutine, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import dask.array as da
import dask.threaded
import fsspec.asyn
import zarr.core.sync
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Graph, Key
from distributed import Client, Scheduler, Worker, get_worker
from fsspec.asyn import AsyncFileSystem
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore, ZipStore

if TYPE_CHECKING:
    import xarray as xr

_BARRIER = re.compile(r"(^|-)barrier-")
_FIRST_PROCESS = os.getpid()
ZARR_MERGES_RANGES = hasattr(Store, "get_ranges")  # of the chunks that it wants of one shard

T = TypeVar("T")


def current_worker() -> Worker | None:
    """The worker that runs this task, or None."""
    try:
        return get_worker()
    except ValueError:
        return None


def task_is_cancelled(worker: Worker) -> bool:
    """A worker cannot stop a thread, so a long task has to ask."""
    try:
        return bool(worker.state.tasks[worker.get_current_task()].state == "cancelled")
    except KeyError:
        return False


def belongs_to_a_worker(client: Client) -> bool:
    return str(client.id).startswith("Client-worker-")


def ask_scheduler(client: Client, handler: str, seconds: float, **arguments: object) -> Any:
    """A call with a time limit. The methods of ``Client`` wait for ever for a lost scheduler."""
    return client.sync(getattr(client.scheduler, handler), callback_timeout=seconds, **arguments)


class ReadsThroughGet(WrapperStore[Store]):
    """A wrapper whose ``get`` sees every read. Newer Zarr releases have two ways around it."""

    get_sync: Any = None
    get_ranges: Any = getattr(Store, "get_ranges", None)

    @property
    def inner(self) -> Store:
        return self._store


class ReopenedForReading(ReadsThroughGet):
    """A zip file. ``ZipStore`` reopens one in its first mode, which for "w" empties it."""

    def __init__(self, path: Path, opened: ZipStore | None = None) -> None:
        super().__init__(opened or ZipStore(path, mode="r"))
        self.path = path
        self._owner = _FIRST_PROCESS if opened else os.getpid()

    @property
    def is_being_written(self) -> bool:
        return not self.read_only and self._is_open

    async def _open(self) -> None:
        self._store = await ZipStore.open(self.path, mode="r")
        self._owner = os.getpid()

    async def _ensure_open(self) -> None:
        # A forked process would share its position in the file with its parent.
        is_inherited = self._owner != os.getpid() and not self.is_being_written
        if is_inherited or not self._is_open:
            await self._open()

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        await self._ensure_open()
        return await super().get(key, prototype, byte_range)


def run_in_zarr(coroutine: Coroutine[object, None, T]) -> T:
    """Wait for a coroutine on Zarr's event loop, to which the connections of stores belong."""
    return zarr.core.sync.sync(coroutine)


def in_this_process(fs: AsyncFileSystem) -> AsyncFileSystem:
    """An asynchronous file system, made again if its connections are those of a forked parent."""
    return fs if fs._pid == os.getpid() else type(fs)(*fs.storage_args, **fs.storage_options)


async def s3_object(fs: AsyncFileSystem, path: str, byte_range: str | None) -> tuple[bytes, str]:
    """The bytes and the ETag, in one request. s3fs asks for the size first, and drops the ETag."""
    from s3fs.core import _error_wrapper

    bucket, key, _ = fs.split_path(path)
    header = {"Range": byte_range} if byte_range else {}

    async def fetch() -> tuple[bytes, str]:
        response = await fs._call_s3("get_object", Bucket=bucket, Key=key, **header)
        try:
            return await response["Body"].read(), response.get("ETag", "")
        finally:
            response["Body"].close()

    found: tuple[bytes, str] = await _error_wrapper(fetch, retries=fs.retries)
    return found


async def s3_etags(fs: AsyncFileSystem, prefix: str, pages: int) -> dict[str, str] | None:
    """The ETags below ``prefix``, or None if they fill more pages. s3fs would list them all."""
    bucket, folder, _ = fs.split_path(prefix)
    start = folder.rstrip("/") + "/" if folder else ""  # only some releases keep the slash
    etags: dict[str, str] = {}
    position: dict[str, str] = {}
    for _ in range(pages):
        page = await fs._call_s3("list_objects_v2", Bucket=bucket, Prefix=start, **position)
        for found in page.get("Contents", ()):
            etags[found["Key"].removeprefix(start)] = found.get("ETag", "")
        if not page.get("IsTruncated"):
            return etags
        position = {"ContinuationToken": page["NextContinuationToken"]}
    return None


def cached_file_systems(
    kind: type[AsyncFileSystem] = fsspec.asyn.AsyncFileSystem,
) -> list[AsyncFileSystem]:
    """The instances of ``kind`` and of its subclasses that fsspec keeps."""
    found = list(kind._cache.values())
    for subclass in kind.__subclasses__():
        found += cached_file_systems(subclass)
    return found


def open_clients() -> list[Client]:
    return list(Client._instances)


def forget_library_threads() -> None:
    """For a forked child: drop the pools, loops and locks of threads that only its parent has."""
    dask.threaded.default_pool = None
    dask.threaded.pools.clear()
    dask.threaded.pools_lock = threading.Lock()
    dask.threaded.main_thread = threading.current_thread()
    fsspec.asyn.reset_lock()
    zarr.core.sync._lock = None  # Zarr drops its loop and its pool by itself


def _materialised(graph: Graph) -> list[Mapping[Key, object]]:
    layers = getattr(graph, "layers", None)
    return [graph] if layers is None else [x for x in layers.values() if x.is_materialized()]


def _name(key: Key) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def shuffles_in(graph: Graph) -> set[Key]:
    """The barrier task of each shuffle in ``graph``. Rechunking has one too, and keeps order."""
    return {
        key
        for layer in _materialised(graph)
        for key in layer
        if _BARRIER.search(_name(key))
        and "rechunk" not in str(getattr(layer[key], "dependencies", ""))
    }


def merged_results_in(graph: Graph, is_data: Callable[[object], bool]) -> set[str]:
    """The names of persisted results of a merge of several partitions."""
    return {
        _name(key)
        for layer in _materialised(graph)
        for key, node in layer.items()
        if "blockwisemerge" in _name(key)
        and isinstance(key, tuple)
        and key[1:] == (1,)
        and is_data(node)
    }


def past_shuffles_probe() -> Callable[..., list[str] | None]:
    """For a scheduler: the barriers behind some keys, or None if it does not know those yet."""

    # Nested, so that it is pickled by value and runs on a scheduler without the package.
    def barriers(keys: list["Key"], dask_scheduler: "Scheduler") -> list[str] | None:
        if any(key not in dask_scheduler.tasks for key in keys):
            return None
        waiting = [dask_scheduler.tasks[key] for key in keys]
        seen = set(waiting)
        while waiting:
            new = set(waiting.pop().dependencies) - seen
            seen |= new
            waiting += new
        found = [task for task in seen if "barrier-" in str(task.key)]
        return [str(task.key) for task in found if "rechunk" not in str(task.dependencies)]

    return barriers


def originals(array: da.Array) -> dict[str, object]:
    """What ``da.from_array`` was given in the making of ``array``, by its key in the graph."""
    layers = getattr(array.__dask_graph__(), "layers", {})
    return {k: v[k] for k, v in layers.items() if str(k).startswith("original-") and k in v}


def untouched_store(array: da.Array) -> object:
    """The argument of ``da.from_zarr`` if ``array`` is just its result, or None."""
    alone = len(getattr(array.__dask_graph__(), "layers", ())) == 2
    from_zarr = alone and array.name.startswith("from-zarr-")
    return originals(array).get(f"original-{array.name}") if from_zarr else None


def with_originals(array: da.Array, changed: Mapping[str, object]) -> da.Array:
    graph: Any = array.__dask_graph__()
    layers = {**graph.layers, **{key: {key: value} for key, value in changed.items()}}
    graph = HighLevelGraph(layers, graph.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array._meta)


def block_like(array: da.Array) -> object:
    """An empty block of the type that ``array`` declares."""
    return array._meta


def is_in_memory(variable: "xr.Variable") -> bool:
    """False while its values are still in a file."""
    return bool(variable._in_memory)
