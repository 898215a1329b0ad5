"""The names and conventions in `unstable.py` still hold in the installed releases."""

import pickle
import time

import dask.array as da
import dask.dataframe as dd
import dask.threaded
import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray as xr
import zarr
from clusters import eventually
from dask.task_spec import Task
from distributed import futures_of, get_client
from zarr.storage import LocalStore, ZipStore

from mihs_dask.data import unstable
from mihs_dask.data.sources.zarr.read_only import read_only

pytestmark = pytest.mark.timeout(240)


def frame():
    return dd.from_pandas(pd.DataFrame({"key": np.arange(40) % 7, "x": 1.0}), npartitions=4)


def test_workers_and_their_clients(client):
    assert unstable.current_worker() is None and not unstable.belongs_to_a_worker(client)
    assert client.submit(lambda: unstable.current_worker().address).result() in client.nthreads()
    assert client.submit(lambda: unstable.belongs_to_a_worker(get_client())).result()


def test_a_task_sees_that_it_is_cancelled(client, tmp_path):
    def wait():
        (tmp_path / "started").touch()
        deadline = time.monotonic() + 30
        while time.monotonic() < deadline:
            if unstable.task_is_cancelled(unstable.current_worker()):
                return (tmp_path / "cancelled").touch()
            time.sleep(0.01)

    future = client.submit(wait)
    assert eventually((tmp_path / "started").exists) and not (tmp_path / "cancelled").exists()
    future.release()
    assert eventually((tmp_path / "cancelled").exists)


def test_the_handlers_of_the_scheduler(client):
    assert unstable.ask_scheduler(client, "ncores_running", 30) == client.nthreads()
    assert unstable.ask_scheduler(client, "processing", 30).keys() == client.nthreads().keys()
    workers = unstable.ask_scheduler(client, "identity", 30, n_workers=-1)["workers"]
    assert all({"status", "metrics", "memory_limit", "host"} <= set(w) for w in workers.values())


@pytest.mark.parametrize("method", ["disk", "p2p"])
def test_a_shuffle_has_a_barrier(method):
    shuffled = frame().shuffle("key", shuffle_method=method)
    assert len(unstable.shuffles_in(shuffled.optimize().__dask_graph__())) == 1
    assert not unstable.shuffles_in(frame().optimize().__dask_graph__())


def test_persisted_shuffles_are_remembered(client):
    merged = frame().merge(frame(), on="key", shuffle_method="disk", broadcast=False)
    graph = merged.persist(scheduler="threads").__dask_graph__()
    assert unstable.merged_results_in(graph, lambda node: not isinstance(node, Task))
    held = client.persist(frame().shuffle("key", shuffle_method="p2p"))
    keys = [future.key for future in futures_of(held)]
    assert eventually(lambda: client.run_on_scheduler(unstable.past_shuffles_probe(), keys))


def test_the_store_in_the_graph_of_an_array():
    stored = zarr.create_array({}, data=np.ones((4, 2)))
    array = da.from_zarr(stored)
    assert unstable.untouched_store(array) is stored and unstable.untouched_store(array + 1) is None
    (key,) = unstable.originals(array + 1)
    assert (unstable.with_originals(array + 1, {key: np.zeros((4, 2))}).compute() == 1).all()
    assert isinstance(unstable.block_like(array), np.ndarray)


def test_every_read_goes_through_get(tmp_path):
    class Doubts(unstable.ReadsThroughGet):
        async def get(self, key, prototype, byte_range=None):
            requests.append(byte_range)
            return await super().get(key, prototype, byte_range)

    requests = []
    zarr.create_array(tmp_path, data=np.arange(100.0), chunks=(10,), shards=(100,))
    array = zarr.open_array(Doubts(LocalStore(tmp_path)), mode="r+")
    requests.clear()
    assert array[15] == 15 and len(requests) == 2  # the shard's index, and the chunk


def test_a_zip_file_is_reopened_for_reading(tmp_path):
    with ZipStore(tmp_path / "a.zip", mode="w") as store:
        array = zarr.create_array(store, data=np.arange(4.0))
        assert not read_only(array)[1]
    safe, portable = read_only(array)
    assert portable and pickle.loads(pickle.dumps(safe))[3] == safe[3] == 3


def test_the_requests_of_s3fs(s3):
    s3fs.S3FileSystem(**s3).pipe({"bucket/unstable/a/b": b"0123", "bucket/unstable/c": b"4"})
    fs = s3fs.S3FileSystem(**s3, asynchronous=True)
    data, etag = unstable.run_in_zarr(unstable.s3_object(fs, "bucket/unstable/a/b", "bytes=-3"))
    etags = unstable.run_in_zarr(unstable.s3_etags(fs, "bucket/unstable/", pages=1))
    assert data == b"123" and etags.keys() == {"a/b", "c"} and etags["a/b"] == etag != etags["c"]
    assert unstable.in_this_process(fs) is fs
    assert any(found is fs for found in unstable.cached_file_systems())


def test_what_a_forked_child_replaces(client):
    assert client in unstable.open_clients()
    assert {"default_pool", "pools", "pools_lock", "main_thread"} <= vars(dask.threaded).keys()
    assert "_lock" in vars(zarr.core.sync)


def test_a_variable_tells_whether_it_is_still_in_its_file(tmp_path):
    xr.Dataset({"x": ("row", np.arange(4.0))}).to_zarr(tmp_path / "x.zarr", consolidated=False)
    variable = xr.open_zarr(tmp_path / "x.zarr", chunks=None, consolidated=False)["x"].variable
    assert not unstable.is_in_memory(variable)
    assert unstable.is_in_memory(variable.load())
