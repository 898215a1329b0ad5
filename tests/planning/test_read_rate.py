"""A source that cannot be cached is timed, and a slow one gets few passes."""

import time

import dask.array as da
import numpy as np
import pytest
import zarr
from reference import conditioned, lapack_qr, relative

import mihs_dask as mihs
from mihs_dask.data.runtime import limits

A, b, _ = conditioned(1000, 400, 1e8)


def slow_array(seconds, blocks=400):
    def read(block):
        time.sleep(seconds)
        return A

    return da.zeros((1000 * blocks, 400), chunks=A.shape).map_blocks(read, meta=A[:0])


def was_timed(plan):
    return any("MB/s" in reason for reason in plan.reasons)


def test_a_slow_pipeline_without_a_cache_gets_a_direct_method(monkeypatch):
    slow, y = slow_array(0.35), np.tile(b, 400)
    forced = mihs.explain(slow, y, method="mihs", cache="none")
    assert was_timed(forced) and forced.seconds > 0.35 * 400 / forced.threads * (forced.passes - 1)
    assert not was_timed(mihs.explain(slow, y, method="mihs"))  # it is read once, into a cache
    monkeypatch.setattr(limits, "free_scratch", lambda: 0)
    assert was_timed(mihs.explain(slow, y, method="mihs", memory="600MB"))


@pytest.mark.exhaustive
def test_a_slow_server_gets_qr(s3, _s3_server, monkeypatch):
    X, y, _ = conditioned(16_000, 300, 1e8)
    url = "s3://bucket/slow.zarr"
    zarr.create_array(url, data=X, chunks=(2000, 300), compressors=None, storage_options=s3)
    monkeypatch.setattr(_s3_server, "latency", 0.3)
    fit = mihs.solve(url, y, cache="none", storage_options=s3, memory="200MB")
    assert was_timed(fit.plan) and fit.plan.summary == "qr" and fit.passes <= 3
    assert relative(fit.x, lapack_qr(X, y)) < 1e-6


@pytest.mark.parametrize(("free", "cache"), [(1e15, "disk"), (1e6, "none")])
def test_the_disks_of_the_workers_decide_on_the_cache(client, tmp_path, free, cache):
    stored = zarr.create_array(tmp_path / "A", shape=(400_000, 400), chunks=A.shape, dtype="f8")
    stored[:1000] = A

    def with_free_disk(size):
        limits.real = getattr(limits, "real", limits.free_scratch)
        limits.free_scratch = limits.real if size is None else lambda folder=None: size

    client.run(with_free_disk, free)
    try:
        plan = mihs.explain(
            stored, np.tile(b, 400), method="mihs", memory="400MB", scheduler=client
        )
    finally:
        client.run(with_free_disk, None)
    assert plan.cache == cache
