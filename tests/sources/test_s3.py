"""Stores behind a URL, on an S3 server of our own."""

import asyncio
import logging
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import s3fs
import xarray as xr
import zarr
from reference import conditioned, lapack_qr, relative
from s3_server import SECRET

import mihs_dask as mihs
from mihs_dask.data import unstable
from mihs_dask.data.sources import s3_store
from mihs_dask.data.sources.door import open_source
from mihs_dask.data.sources.stores import open_node
from mihs_dask.data.sources.zarr.reader import ZarrReader
from mihs_dask.errors import redact

A, b, _ = conditioned(3000, 10, 100)


@pytest.fixture(scope="module")
def options(s3):
    group = zarr.open_group("s3://bucket/data.zarr", mode="w", storage_options=s3)
    group.create_array("A", data=A, chunks=(1000, 10))
    group.create_array("b", data=b)
    return s3


@pytest.mark.exhaustive
def test_solve_and_predict(options, scheduler, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    urls = "s3://bucket/data.zarr/A", "s3://bucket/data.zarr/b"
    fit = mihs.solve(
        *urls,
        method="mihs",
        storage_options=options,
        scheduler=scheduler,
        checkpoint=tmp_path / "c",
    )
    assert relative(fit.x, lapack_qr(A, b)) < 1e-7
    predicted = fit.predict(urls[0], storage_options=options).compute(scheduler=scheduler)
    assert relative(predicted, A @ fit.x) < 1e-12
    fit.save(tmp_path / "fit.zarr")
    stored = b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    assert SECRET.encode() not in stored and SECRET not in f"{fit}{fit.plan}{caplog.text}"


def test_errors_name_the_cause_and_not_the_secret(options, client):
    with pytest.raises(mihs.InputError, match="are: A, b"):
        mihs.solve("s3://bucket/data.zarr/X", b, storage_options=options)
    zarr.create_array("s3://bucket/cut", data=A, chunks=(1000, 10), storage_options=options)
    s3fs.S3FileSystem(**options).pipe("bucket/cut/c/1/0", b"short")
    with pytest.raises(mihs.InputError, match="chunk c/1/0") as caught:
        mihs.solve("s3://bucket/cut", b, storage_options=options, scheduler=client)
    assert SECRET not in f"{caught.value}{client.get_worker_logs()}{client.get_scheduler_logs()}"


def test_secrets_inside_urls_are_hidden():
    assert redact("at s3://key:se/cr@t@bucket/a?signature=abc now") == "at s3://…@bucket/a?… now"


def store(s3, name, **layout):
    group = zarr.open_group(f"s3://bucket/{name}", mode="w", storage_options=s3)
    return group.create_array("A", data=A, dimension_names=("i", "j"), **layout)


def chunk_requests(requests):
    return Counter((method, path.split("/A/")[1]) for method, path, _ in requests if "/c/" in path)


ROUTES = {
    "path": lambda url, s3: f"{url}/A",
    "array": lambda url, s3: zarr.open_array(f"{url}/A", storage_options=s3),
    "from_zarr": lambda url, s3: da.from_zarr(f"{url}/A", storage_options=s3),
    "graph": lambda url, s3: da.from_zarr(f"{url}/A", storage_options=s3) + 0,
    "xarray": lambda url, s3: xr.open_zarr(url, consolidated=False, storage_options=s3).A,
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.quick_cases(1)
def test_a_chunk_takes_one_request(s3, s3_requests, route, scheduler):
    store(s3, "counted", chunks=(500, 10))
    given = ROUTES[route]("s3://bucket/counted", s3)
    s3_requests.clear()
    fit = mihs.solve(given, b, method="direct", storage_options=s3, scheduler=scheduler)
    assert relative(fit.x, lapack_qr(A, b)) < 1e-8
    counts = chunk_requests(s3_requests)
    assert counts.pop(("GET", "c/0/0")) <= 2  # the planner looks at the first rows
    assert counts == {("GET", f"c/{i}/0"): 1 for i in range(1, 6)}


@pytest.mark.parametrize(("zarr_format", "count"), [(2, 5), (3, 4)])
def test_opening_takes_few_requests(s3, s3_requests, zarr_format, count):
    url = f"s3://bucket/opened{zarr_format}"
    zarr.create_array(url, data=A, zarr_format=zarr_format, storage_options=s3)
    s3_requests.clear()
    assert ZarrReader("A", open_node("A", url, s3)).shape == A.shape
    assert [method for method, _, _ in s3_requests] == ["GET"] * count
    s3_requests.clear()
    assert open_node("A", f"{url}/absent", s3, array_format=zarr_format) is None
    assert len(s3_requests) == count - 3


@pytest.mark.parametrize("index", ["start", "end"])
def test_the_requests_for_shards(s3, s3_requests, index):
    shards = {"shape": (800, 10), "index_location": index}
    reader = ZarrReader("A", store(s3, "shards", chunks=(100, 10), shards=shards))
    s3_requests.clear()
    assert np.array_equal(reader.read_alone(450, 3000).to_array(), A[450:])
    first, *whole = (chunk_requests(s3_requests)["GET", f"c/{i}/0"] for i in range(4))
    if unstable.ZARR_MERGES_RANGES:
        assert first <= 1 + 4 and whole[:2] == [1, 1] and whole[2] <= 1 + 6
    else:
        assert first == 1 + 4 and whole == [1, 1, 1]


def test_the_tasks_of_a_lazy_array_share_the_index_of_a_shard(s3, s3_requests):
    store(s3, "lazy", chunks=(250, 10), shards=(1000, 10))
    lazy = open_source("A", ROUTES["xarray"]("s3://bucket/lazy", s3)).data
    s3_requests.clear()
    assert np.array_equal(lazy.compute(), A)
    assert max(chunk_requests(s3_requests).values()) <= 1 + 4


@pytest.mark.parametrize("layout", [{}, {"shards": (3000, 10)}], ids=["chunks", "one shard"])
def test_chunks_are_fetched_side_by_side(s3, monkeypatch, layout):
    if layout and unstable.ZARR_MERGES_RANGES:
        pytest.skip("this Zarr asks for neighbouring chunks in one request")
    reader = ZarrReader("A", store(s3, "together", chunks=(100, 10), **layout))
    under_way, counts = set(), []

    async def counted(fs, *request):
        under_way.add(request)
        counts.append(len(under_way))
        try:
            await asyncio.sleep(0.02)
            return await unstable.s3_object(fs, *request)
        finally:
            under_way.remove(request)

    monkeypatch.setattr(s3_store, "s3_object", counted)
    assert np.array_equal(reader.read_alone(0, 2000).to_array(), A[:2000])
    assert 4 <= max(counts) <= 10


@pytest.mark.parametrize("rows", [(0, 100), (0, 3000)], ids=["a part", "all"])
def test_absent_and_empty_shards(s3, rows):
    reader = ZarrReader("A", store(s3, "holes", chunks=(100, 10), shards=(1000, 10)))
    s3fs.S3FileSystem(**s3).rm_file("bucket/holes/A/c/0/0")
    with pytest.warns(UserWarning, match=r"1 chunk\(s\) are absent"):
        assert not reader.read_alone(*rows).to_array()[:1000].any()
    s3fs.S3FileSystem(**s3).pipe("bucket/holes/A/c/0/0", b"")
    with pytest.raises(mihs.InputError, match="chunk c/0/0 is truncated"):
        reader.read_alone(*rows)
