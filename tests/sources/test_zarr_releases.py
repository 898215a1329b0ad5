"""What differs between releases of Zarr. A test skips where its feature is absent."""

import numpy as np
import pytest
import zarr
from reference import conditioned, lapack_qr, relative
from zarr.abc.store import RangeByteRequest
from zarr.storage import LocalStore

import mihs_dask as mihs
from mihs_dask.data.sources.zarr import reader as zarr_reader

A, b, _ = conditioned(1000, 6, 10)
X = lapack_qr(A, b)
pytestmark = pytest.mark.timeout(240)


def needs(option):
    present = option in zarr.config.get("array")
    return pytest.mark.skipif(not present, reason=f"this Zarr has no array.{option}")


@pytest.mark.parametrize("failures", [1, 3])
def test_a_passing_error_within_a_shard_is_retried(failures, tmp_path, monkeypatch):
    left = [failures]

    class Flaky(LocalStore):
        async def get(self, key, prototype=None, byte_range=None):
            if isinstance(byte_range, RangeByteRequest) and left[0]:
                left[0] -= 1
                raise TimeoutError("the link is down")
            return await super().get(key, prototype, byte_range)

    monkeypatch.setattr(zarr_reader, "_RETRY_PAUSES", (0, 0, 0))
    zarr.create_array(tmp_path, data=A, chunks=(100, 6), shards=(1000, 6))
    reader = zarr_reader.ZarrReader("A", zarr.open_array(Flaky(tmp_path, read_only=True), mode="r"))
    assert np.array_equal(reader.read_alone(100, 200).to_array(), A[100:200]) and not left[0]


@needs("rectilinear_chunks")
def test_rectilinear_chunks(tmp_path, scheduler):
    with zarr.config.set({"array.rectilinear_chunks": True}):
        stored = zarr.create_array(
            tmp_path, shape=A.shape, dtype=float, chunks=[[50, 650, 300], [2, 4]]
        )
        stored[:] = A
        assert relative(mihs.solve(tmp_path, b, scheduler=scheduler).x, X) < 1e-8
        (tmp_path / "c/2/1").write_bytes(b"damaged")
        with pytest.raises(mihs.InputError, match="chunk c/2/1 is truncated"):
            mihs.solve(tmp_path, b, scheduler=scheduler)


@needs("read_missing_chunks")
@pytest.mark.parametrize("layout", [{}, {"compressors": zarr.codecs.GzipCodec()}])
def test_absent_chunks_are_an_error_if_zarr_is_told_so(layout, tmp_path, scheduler):
    stored = zarr.create_array(tmp_path, data=A, chunks=(100, 6), **layout)
    (tmp_path / "c/4/0").unlink()
    refused = pytest.raises(mihs.InputError, match="chunk c/4/0 is absent")
    with refused:
        mihs.solve(stored.with_config({"read_missing_chunks": False}), b, scheduler=scheduler)
    with zarr.config.set({"array.read_missing_chunks": False}), refused:
        mihs.solve(tmp_path, b, scheduler=scheduler)
