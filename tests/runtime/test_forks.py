"""A solve in a forked child, after one in its parent."""

import multiprocessing
import shutil

import dask
import dask.array as da
import pandas as pd
import pytest
import zarr
from reference import conditioned, lapack_qr, relative
from zarr.storage import ZipStore

import mihs_dask as mihs

A, b, _ = conditioned(2000, 5, 10)
X = lapack_qr(A, b)
pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning"),
]


def in_children(function, count=1):
    children = [multiprocessing.get_context("fork").Process(target=function) for _ in range(count)]
    for child in children:
        child.start()
    for child in children:
        child.join(60)
        child.kill()
    assert [child.exitcode for child in children] == [0] * count


def stored(location, options=None):
    return zarr.create_array(location, data=A, chunks=(500, 5), storage_options=options)


def open_input(kind, folder, options):
    if kind == "numpy":
        return A
    if kind == "dask":
        return da.from_array(A, 500) + 0
    if kind.endswith("parquet"):
        path = f"{'s3://bucket/forks' if options else folder}/A.parquet"
        pd.DataFrame(A, columns=list("vwxyz")).to_parquet(path, storage_options=options)
        return path
    location = f"s3://bucket/forks/{folder.name}" if options else str(folder / "A")
    array = stored(location, options)
    if kind == "open zip":
        return zarr.open_array(ZipStore(shutil.make_archive(location, "zip", location)), mode="r")
    return array if kind.endswith("open zarr") else location


@pytest.mark.parametrize(
    "kind",
    ["numpy", "dask", "zarr", "open zip", "parquet", "s3 zarr", "s3 open zarr", "s3 parquet"],
)
@pytest.mark.quick_cases(1)
def test_children_solve_and_the_parent_goes_on(kind, tmp_path, request):
    options = request.getfixturevalue("s3") if kind.startswith("s3") else None
    given = open_input(kind, tmp_path, options)

    def solve():
        fit = mihs.solve(given, b, method="mihs", cache="none", storage_options=options)
        predicted = dask.compute(fit.predict(given, storage_options=options))[0]
        assert relative(fit.x, X) < 1e-7 and relative(predicted, A @ X) < 1e-7

    solve()
    in_children(solve, count=2)
    solve()


def test_the_client_of_the_parent(client):
    def solve():
        assert relative(mihs.solve(da.from_array(A, 500), b).x, X) < 1e-8
        with pytest.raises(mihs.InputError, match="forked from"):
            mihs.solve(A, b, scheduler=client)

    with dask.config.set(scheduler=client):
        in_children(solve)
    assert relative(mihs.solve(A, b, scheduler=client).x, X) < 1e-8
