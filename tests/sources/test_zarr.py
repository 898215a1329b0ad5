"""Stores of every layout, whole and damaged, through the direct and the ordinary reader."""

import os
import shutil

import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from reference import conditioned, lapack_qr, relative
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec
from zarr.storage import LocalStore, WrapperStore, ZipStore

import mihs_dask as mihs
from mihs_dask.data.runtime import limits
from mihs_dask.data.sources.zarr import reader as zarr_reader

A, b, _ = conditioned(10_500, 20, 100)
X = lapack_qr(A, b)
RAW = {"compressors": None}
LAYOUTS = {
    "zstd": {},
    "raw": RAW,
    "raw, small chunks": RAW | {"chunks": (300, 7)},
    "raw, chunks wider than A": RAW | {"chunks": (4000, 32)},
    "raw, big-endian": RAW | {"serializer": BytesCodec(endian="big")},
    "raw, transposed": RAW | {"filters": [TransposeCodec(order=(1, 0))]},
    "raw, dotted keys": RAW | {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    "blosc": {"compressors": BloscCodec()},
    "gzip": {"compressors": GzipCodec(level=1)},
    "checksum": {"compressors": Crc32cCodec()},
    "sharded": {"chunks": (1000, 10), "shards": (4000, 20)},
    "v2": {"zarr_format": 2},
    "v2 raw, Fortran": RAW | {"zarr_format": 2, "order": "F"},
    "v2 raw, big-endian": RAW | {"zarr_format": 2, "dtype": ">f8"},
    "v2 blosc": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    "v2 filter": RAW | {"zarr_format": 2, "filters": [numcodecs.Shuffle(8)]},
}


def write(path, values=A, **layout):
    layout = {"chunks": (4000, 20), "dtype": values.dtype} | layout
    zarr.create_array(path, shape=values.shape, **layout)[:] = values
    return path


def second_row_chunk(path):
    key = zarr.open_array(path).metadata.encode_chunk_key((1, 0))
    return key, path / key


@pytest.fixture(params=["direct", "through zarr"])
def opened(request):
    if request.param == "direct":
        return lambda path: path
    return lambda path: zarr.open_array(WrapperStore(LocalStore(path, read_only=True)), mode="r")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.quick_cases(5)
def test_layouts(tmp_path, layout, opened):
    path = write(tmp_path / "A", **LAYOUTS[layout])
    before = {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}
    fit = mihs.solve(opened(path), b, method="mihs")
    assert relative(fit.x, X) < 1e-7
    assert relative(fit.predict(opened(path)).compute(), A @ X) < 1e-7
    assert before == {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.mark.parametrize("layout", ["zstd", "raw", "raw, small chunks", "sharded"])
@pytest.mark.quick_cases(3)
def test_wide_stores(tmp_path, layout, scheduler):
    options = {
        key: value[::-1] if type(value) is tuple else value
        for key, value in LAYOUTS[layout].items()
    }
    path = write(tmp_path / "A", A.T, **{"chunks": (20, 4000)} | options)
    fit = mihs.solve(path, X, method="dual", scheduler=scheduler)
    assert relative(fit.x, np.linalg.lstsq(A.T, X)[0]) < 1e-7


@pytest.mark.quick_cases(1)
def test_groups_zips_and_lazy_views(tmp_path, scheduler):
    store = tmp_path / "data.zarr"
    group = zarr.create_group(store).create_group("inner")
    group.create_array("A", data=A, chunks=(700, 20))
    group.create_array("b", data=b, chunks=(4100,))
    shutil.make_archive(tmp_path / "data", "zip", store)
    in_memory = zarr.create_array({}, data=A)
    edited = da.from_zarr(store / "inner/A")
    edited[:] = 2 * A
    with ZipStore(tmp_path / "data.zip") as archive:
        for given, factor in [
            (f"{store}/inner/A", 1),
            (f"file://{store}/inner/A", 1),
            (tmp_path / "data.zip/inner/A", 1),
            (zarr.open_array(archive, path="inner/A", mode="r"), 1),
            (in_memory, 1),
            (da.from_zarr(store / "inner/A"), 1),
            (da.from_zarr(store / "inner/A") * 2, 2),
            (edited, 2),
        ]:
            fit = mihs.solve(given, store / "inner/b", scheduler=scheduler)
            assert relative(factor * fit.x, X) < 1e-7


@pytest.mark.parametrize("layout", ["zstd", "raw", "sharded", "v2 blosc"])
@pytest.mark.quick_cases(3)
def test_an_absent_chunk_reads_as_the_fill_value_and_warns(tmp_path, layout, opened):
    path = write(tmp_path / "A", fill_value=0.5, **LAYOUTS[layout])
    second_row_chunk(path)[1].unlink()
    with pytest.warns(UserWarning, match=r"A: 1 chunk\(s\) are absent") as caught:
        fit = mihs.solve(opened(path), b, method="mihs", cache="none")
    assert len(caught) == 1
    assert relative(fit.x, lapack_qr(zarr.open_array(path)[:], b)) < 1e-7


@pytest.mark.parametrize("keep", [0, 10, 0.5, -1, "garbage"])
@pytest.mark.parametrize("layout", ["zstd", "raw", "blosc", "gzip", "sharded", "v2 blosc"])
@pytest.mark.quick_cases(14)
def test_a_damaged_chunk_is_named(tmp_path, layout, keep, opened):
    path = write(tmp_path / "A", **LAYOUTS[layout])
    key, file = second_row_chunk(path)
    data = file.read_bytes()
    cut = len(data) // 2 if keep == 0.5 else keep
    file.write_bytes(b"garbage" * 999 if keep == "garbage" else data[:cut])
    with pytest.raises(mihs.InputError, match=f"A: chunk {key} is truncated or cannot be decoded"):
        mihs.solve(opened(path), b)


def test_a_chunk_of_the_wrong_size_is_named(tmp_path, client):
    path = write(tmp_path / "A")
    second_row_chunk(path)[1].write_bytes(numcodecs.Zstd().encode(A[:3999]))
    with pytest.raises(mihs.InputError, match="chunk c/1/0"):
        mihs.solve(path, b, scheduler=client)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": 1e-5, "add_offset": 0.01, "_FillValue": -32768},
        {"dtype": "f4", "_FillValue": -999.0},
    ],
)
def test_stores_that_xarray_packed(tmp_path, zarr_format, encoding):
    holed = A.copy()
    holed[5, 5] = np.nan
    data = xr.Dataset({"A": (("row", "column"), holed)})
    data.to_zarr(tmp_path / "x.zarr", zarr_format=zarr_format, encoding={"A": encoding})
    decoded = xr.open_zarr(tmp_path / "x.zarr")["A"]
    expected = lapack_qr(np.delete(decoded.values, 5, 0).astype(float), np.delete(b, 5))
    for given in (tmp_path / "x.zarr/A", decoded, xr.open_zarr(tmp_path / "x.zarr", chunks=None).A):
        fit = mihs.solve(given, b, missing="drop")
        assert fit.n_dropped == 1 and relative(fit.x, expected) < 1e-7


def test_a_path_to_a_group_or_to_nothing(tmp_path):
    group = zarr.create_group(tmp_path / "data.zarr")
    group.create_array("design", data=A)
    group.create_array("deep/target", data=b)
    for path in ("data.zarr", "data.zarr/A"):
        with pytest.raises(mihs.InputError, match="are: deep/target, design"):
            mihs.solve(tmp_path / path, b)
    with pytest.raises(mihs.InputError, match="holds no Zarr array"):
        mihs.solve(tmp_path / "nowhere/A", b)
    with pytest.raises(mihs.InputError, match="Its arrays are: design"):
        mihs.solve(group, b)
    assert not (tmp_path / "nowhere").exists()


def test_a_store_out_of_sight_is_not_read_as_zeros(tmp_path):
    array = zarr.open_array(write(tmp_path / "A"))
    shutil.rmtree(tmp_path / "A")
    with pytest.raises(mihs.ClusterError, match="cannot see it"):
        mihs.solve(array, b)


class Flaky(WrapperStore):
    failures = 0

    async def get(self, key, prototype, byte_range=None):
        if key == "c/1/0" and self.failures:
            self.failures -= 1
            raise TimeoutError("the line is busy")
        return await super().get(key, prototype, byte_range)


def test_reads_are_retried_a_few_times(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_reader, "_RETRY_PAUSES", (0, 0, 0))
    store = Flaky(LocalStore(write(tmp_path / "A"), read_only=True))
    store.failures = 3
    assert relative(mihs.solve(zarr.open_array(store, mode="r"), b).x, X) < 1e-7
    store.failures = 100
    with pytest.raises(OSError, match=r"failed 4 times: c/1/0.*busy"):
        mihs.solve(zarr.open_array(store, mode="r"), b)
    assert store.failures == 96


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system takes no such advice")
@pytest.mark.parametrize(("machine", "forgotten"), [(2**30, []), (2**20, ["0", "1", "2"])])
def test_a_store_larger_than_the_machine_leaves_the_page_cache(
    tmp_path, monkeypatch, machine, forgotten
):
    advised, real = [], os.posix_fadvise

    def advise(descriptor, *arguments):
        advised.append(os.fstat(descriptor).st_ino)
        real(descriptor, *arguments)

    monkeypatch.setattr(limits, "total_memory", lambda: machine)
    monkeypatch.setattr(os, "posix_fadvise", advise)
    path = write(tmp_path / "A", **RAW)
    assert relative(mihs.solve(path, b, method="direct").x, X) < 1e-10
    assert sorted(advised) == sorted((path / "c" / i / "0").stat().st_ino for i in forgotten)


@pytest.mark.parametrize(
    ("dtype", "spelled", "dropped"),
    [
        ("f8", "NaN", 1),
        ("f4", "nan", 1),
        ("f8", "Infinity", 1),
        ("f4", "-Infinity", 1),
        ("f8", "-9999.0", 1),
        ("i2", "-9999", 1),
        ("i2", "NaN", 0),
    ],
)
@pytest.mark.parametrize("dims", [{}, {"_ARRAY_DIMENSIONS": ["row", "column"]}])
def test_a_fill_value_that_format_2_spells_out(tmp_path, dtype, spelled, dropped, dims):
    values = np.array([[1], [2], [float(spelled) if dropped else 3], [4]], dtype)
    attributes = {"_FillValue": spelled} | dims
    write(
        tmp_path / "A", values, chunks=(4, 1), zarr_format=2, fill_value=None, attributes=attributes
    )
    fit = mihs.solve(tmp_path / "A", [2, 4, 6, 8], missing="drop")
    assert fit.x == pytest.approx([2]) and fit.n_dropped == dropped
