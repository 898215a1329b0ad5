"""Every use of a name or a convention of Dask, distributed or Zarr that they do not promise.

None has a public replacement. ``tests/test_unstable.py`` checks each against the installed release.
"""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import dask.array as da
from dask.highlevelgraph import HighLevelGraph
from distributed import Client, get_worker
from zarr.abc.store import Store
from zarr.storage import WrapperStore, ZipStore

_BARRIER = re.compile(r"(^|-)barrier-")


def current_worker() -> Any:
    """The worker that runs this task, or None."""
    try:
        return get_worker()
    except ValueError:
        return None


def task_is_cancelled(worker: Any) -> bool:
    """A worker cannot stop a thread, so a long task has to ask."""
    try:
        return bool(worker.state.tasks[worker.get_current_task()].state == "cancelled")
    except KeyError:
        return False


def belongs_to_a_worker(client: Client) -> bool:
    return str(client.id).startswith("Client-worker-")


def ask_scheduler(client: Client, handler: str, seconds: float, **arguments: Any) -> Any:
    """A call with a time limit. The methods of ``Client`` wait for ever for a lost scheduler."""
    return client.sync(getattr(client.scheduler, handler), callback_timeout=seconds, **arguments)


class ReadsThroughGet(WrapperStore[Any]):
    """A wrapper whose ``get`` sees every read. Newer Zarr releases have two ways around it."""

    get_sync: Any = None
    get_ranges: Any = getattr(Store, "get_ranges", None)

    @property
    def inner(self) -> Any:
        return self._store


class ReopenedForReading(ReadsThroughGet):
    """A zip file. ``ZipStore`` reopens one in its first mode, which for "w" empties it."""

    def __init__(self, path: Path, opened: ZipStore | None = None) -> None:
        super().__init__(opened or ZipStore(path, mode="r"))
        self.path = path

    @property
    def is_being_written(self) -> bool:
        return not self.read_only and self._is_open

    async def _open(self) -> None:
        self._store = await ZipStore.open(self.path, mode="r")

    async def _ensure_open(self) -> None:
        if not self._is_open:
            await self._open()

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        await self._ensure_open()
        return await super().get(key, prototype, byte_range)


def _materialised(graph: Any) -> list[Mapping[Any, Any]]:
    layers = getattr(graph, "layers", None)
    return [graph] if layers is None else [x for x in layers.values() if x.is_materialized()]


def _name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def shuffles_in(graph: Any) -> set[Any]:
    """The barrier task of each shuffle in ``graph``. Rechunking has one too, and keeps order."""
    return {
        key
        for layer in _materialised(graph)
        for key in layer
        if _BARRIER.search(_name(key))
        and "rechunk" not in str(getattr(layer[key], "dependencies", ""))
    }


def merged_results_in(graph: Any, is_data: Callable[[Any], bool]) -> set[str]:
    """The names of persisted results of a merge of several partitions."""
    return {
        _name(key)
        for layer in _materialised(graph)
        for key, node in layer.items()
        if "blockwisemerge" in _name(key) and key[1:] == (1,) and is_data(node)
    }


def past_shuffles_probe() -> Callable[..., list[str] | None]:
    """For a scheduler: the barriers behind some keys, or None if it does not know those yet."""

    # Nested, so that it is pickled by value and runs on a scheduler without the package.
    def barriers(keys: list[Any], dask_scheduler: Any) -> list[str] | None:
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


def originals(array: da.Array) -> dict[str, Any]:
    """What ``da.from_array`` was given in the making of ``array``, by its key in the graph."""
    layers = getattr(array.__dask_graph__(), "layers", {})
    return {k: v[k] for k, v in layers.items() if str(k).startswith("original-") and k in v}


def untouched_store(array: da.Array) -> Any:
    """The argument of ``da.from_zarr`` if ``array`` is just its result, or None."""
    alone = len(getattr(array.__dask_graph__(), "layers", ())) == 2
    from_zarr = alone and array.name.startswith("from-zarr-")
    return originals(array).get(f"original-{array.name}") if from_zarr else None


def with_originals(array: da.Array, changed: dict[str, Any]) -> da.Array:
    graph: Any = array.__dask_graph__()
    layers = {**graph.layers, **{key: {key: value} for key, value in changed.items()}}
    graph = HighLevelGraph(layers, graph.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array._meta)


def block_like(array: da.Array) -> Any:
    """An empty block of the type that ``array`` declares."""
    return array._meta
