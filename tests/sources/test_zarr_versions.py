"""A solve sees one version of a store or of a mapped file, and the next solve sees the newest."""

import os
import shutil
import uuid

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from reference import conditioned, lapack_qr, relative
from zarr.storage import LocalStore, WrapperStore

import mihs_dask as mihs
from mihs_dask.data.sources.zarr import reader as zarr_reader
from mihs_dask.data.sources.zarr import stamps

A, b, _ = conditioned(1200, 5, 100)
X = lapack_qr(A, b)
LAYOUTS = {
    "zstd": {"chunks": (400, 5)},
    "sharded": {"chunks": (200, 5), "shards": (400, 5)},
}


class Stored:
    """The array A in a group of its own."""

    def __init__(self, url, options=None, values=A, **layout):
        self.url, self.options = str(url), options
        self.write(values, **layout)

    def write(self, values, **layout):
        group = zarr.open_group(self.url, mode="w", storage_options=self.options)
        self.array = group.create_array("A", data=values, dimension_names=("i", "j"), **layout)

    def opened(self, route):
        if route == "xarray":
            return xr.open_zarr(self.url, consolidated=False, storage_options=self.options).A
        if route == "graph":
            return da.from_zarr(f"{self.url}/A", storage_options=self.options) + 0
        return f"{self.url}/A"


@pytest.fixture(params=["folder", "s3"])
def place(request, tmp_path):
    if request.param == "folder":
        return tmp_path / "x.zarr", None
    return f"s3://bucket/{uuid.uuid4().hex}.zarr", request.getfixturevalue("s3")


def solve_while(change, given, target=b, **options):
    """``change`` runs once, between two passes."""
    waiting = [change]

    def callback(_):
        if waiting:
            waiting.pop()()

    options = {"method": "mihs", "cache": "none"} | options
    fit = mihs.solve(given, target, callback=callback, **options)
    assert not waiting
    return fit


@pytest.mark.parametrize("route", ["path", "xarray"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.quick_cases(1)
def test_a_rewritten_chunk_is_named_and_the_next_solve_reads_it(place, layout, route, scheduler):
    stored, after = Stored(*place, **LAYOUTS[layout]), A.copy()
    after[400:800] = A[400:800][::-1]
    given, options = stored.opened(route), {"scheduler": scheduler, "storage_options": place[1]}
    with pytest.raises(mihs.InputError, match=r"A: chunk c/1/0 .*has changed"):
        solve_while(
            lambda: stored.array.set_basic_selection(np.s_[400:800], after[400:800]),
            given,
            **options,
        )
    assert relative(mihs.solve(given, b, **options).x, lapack_qr(after, b)) < 1e-8


@pytest.mark.parametrize("route", ["path", "graph"])
@pytest.mark.quick_cases(3)
def test_rewritten_metadata_is_named(place, route, scheduler):
    stored = Stored(*place, **LAYOUTS["zstd"])
    given, options = stored.opened(route), {"scheduler": scheduler, "storage_options": place[1]}
    with pytest.raises(mihs.InputError, match=r"A: the metadata \(zarr.json\) has changed"):
        solve_while(lambda: stored.array.update_attributes({"scale_factor": 2}), given, **options)


def test_a_second_solve_sees_another_shape_and_layout(place):
    stored, options = Stored(*place, **LAYOUTS["zstd"]), {"storage_options": place[1]}
    assert relative(mihs.solve(stored.opened("path"), b, **options).x, X) < 1e-8
    stored.write(2 * A[:900], **LAYOUTS["sharded"])
    fit = mihs.solve(stored.opened("path"), b[:900], **options)
    assert relative(2 * fit.x, lapack_qr(A[:900], b[:900])) < 1e-8


def test_an_array_written_anew_in_format_2_is_not_called_damaged(tmp_path):
    def write(chunks):
        zarr.create_array(tmp_path, data=A, chunks=chunks, zarr_format=2, overwrite=True)

    write((400, 5))
    with pytest.raises(mihs.InputError, match=r"A: the metadata \(.zarray\) has changed"):
        solve_while(lambda: write((300, 5)), tmp_path)


@pytest.mark.parametrize("route", ["path", "xarray"])
@pytest.mark.parametrize("seconds", [0, 4e9])
@pytest.mark.quick_cases(3)
def test_the_time_of_a_file_alone_is_no_alarm(tmp_path, seconds, route, scheduler):
    stored = Stored(tmp_path, **LAYOUTS["zstd"])
    for file in tmp_path.rglob("*"):
        os.utime(file, (seconds, seconds))
    same_metadata = lambda: stored.array.update_attributes({})  # noqa: E731
    assert (
        relative(solve_while(same_metadata, stored.opened(route), scheduler=scheduler).x, X) < 1e-7
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_store_that_tells_no_version(tmp_path, layout, scheduler):
    stored = Stored(tmp_path, **LAYOUTS[layout])
    given = zarr.open_array(WrapperStore(LocalStore(tmp_path, read_only=True)), path="A", mode="r")
    with pytest.raises(mihs.InputError, match=r"A: chunk c/2/0 .*has changed"):
        solve_while(
            lambda: stored.array.set_basic_selection((900, 0), 1), given, scheduler=scheduler
        )


@pytest.mark.parametrize(
    ("route", "named"), [("path", r"a chunk in \[0:1200, 0:5\]"), ("graph", "chunk c/2/0")]
)
def test_too_many_chunks_for_a_stamp_each(tmp_path, monkeypatch, route, named):
    monkeypatch.setattr(stamps, "MOST_STAMPED", 2)
    monkeypatch.setattr(zarr_reader, "MOST_STAMPED", 2)
    stored = Stored(tmp_path, **LAYOUTS["zstd"])
    with pytest.raises(mihs.InputError, match=f"A: {named} .*has changed"):
        solve_while(lambda: stored.array.set_basic_selection((900, 0), 1), stored.opened(route))


@pytest.mark.parametrize("cache", ["none", "memory"])
def test_a_mapped_chunk_written_in_place(tmp_path, cache, scheduler):
    tall, target, _ = conditioned(30_000, 5, 100)
    Stored(tmp_path, values=tall, chunks=(15_000, 5), compressors=None)

    def change():
        with open(tmp_path / "A/c/1/0", "r+b") as file:
            file.write(bytes(4000))

    with pytest.raises(mihs.InputError, match=r"A: chunk c/1/0 .*has changed"):
        solve_while(change, tmp_path / "A", target, cache=cache, scheduler=scheduler)


def test_decoded_chunks_in_the_cache_stay_as_they_were(tmp_path):
    stored = Stored(tmp_path, **LAYOUTS["zstd"])
    fit = solve_while(
        lambda: stored.array.set_basic_selection((900, 0), 1), tmp_path / "A", cache="memory"
    )
    assert relative(fit.x, X) < 1e-7


def test_a_rewritten_zip_file(tmp_path, scheduler):
    def write(values):
        Stored(tmp_path / "x", values=values, **LAYOUTS["zstd"])
        shutil.make_archive(tmp_path / "x", "zip", tmp_path / "x")

    write(A)
    with pytest.raises(mihs.InputError, match=r"x\.zip has changed"):
        solve_while(lambda: write(2 * A), tmp_path / "x.zip/A", scheduler=scheduler)
    assert relative(2 * mihs.solve(tmp_path / "x.zip/A", b, scheduler=scheduler).x, X) < 1e-8


@pytest.mark.parametrize("rows", [1200, 10])
def test_a_rewritten_npy_file(tmp_path, rows, scheduler):
    path = tmp_path / "A.npy"
    np.save(path, A)
    with pytest.raises(mihs.InputError, match=r"A\.npy has changed"):
        solve_while(lambda: np.save(path, 2 * A[:rows]), path, scheduler=scheduler)
    np.save(path, 2 * A)
    assert relative(2 * mihs.solve(path, b, scheduler=scheduler).x, X) < 1e-8
