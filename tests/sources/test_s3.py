"""Stores behind a URL, on an S3 server of our own."""

import logging

import pytest
import s3fs
import zarr
from clusters import free_port
from moto.server import ThreadedMotoServer
from reference import conditioned, lapack_qr, relative

import mihs_dask as mihs
from mihs_dask.sources.stores import redact

A, b, _ = conditioned(3000, 10, 100)
SECRET = "not-a-real-secret-0123"


@pytest.fixture(scope="module")
def options():
    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    # With explicit keys and a region, the client looks for credentials nowhere else.
    options = {"key": "test", "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{port}"}
    options["client_kwargs"] = {"region_name": "eu-west-1"}
    s3fs.S3FileSystem(**options).mkdir("bucket")
    group = zarr.open_group("s3://bucket/data.zarr", mode="w", storage_options=options)
    group.create_array("A", data=A, chunks=(1000, 10))
    group.create_array("b", data=b)
    yield options
    server.stop()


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
