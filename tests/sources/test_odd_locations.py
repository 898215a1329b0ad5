"""Tables behind links, brackets and web servers, and lists that look like paths."""

import functools
import http.server
import os
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mihs_dask as mihs
from mihs_dask.data.sources.listing import list_table
from mihs_dask.errors import InputError, MemoryBudgetError


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def site(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def write(path, n=20, shift=0):
    os.makedirs(os.path.dirname(path), exist_ok=True)
    x = np.arange(n) / n
    pd.DataFrame({"x": x, "y": 2 * x + shift}).to_parquet(path)


def check(A, n, x):
    fit = mihs.solve(A, "y")
    assert fit.n_rows == n
    np.testing.assert_allclose(fit.x, x, atol=1e-10)


@pytest.mark.parametrize("way", ["t", "t/*", "t/k=*", "t/*/*.parquet", "t/**/*.parquet"])
def test_linked_folders_are_read(way):
    write("t/k=0/a.parquet")
    write("elsewhere/a.parquet", shift=3)
    os.symlink("../elsewhere", "t/k=1")
    os.symlink("../t", "elsewhere/back")
    check(way, 40, [2, 3])


def test_a_link_beside_its_target_counts_once():
    write("t/v2/a.parquet")
    os.symlink("v2", "t/latest")
    with pytest.warns(UserWarning, match="'latest' repeat"):
        check("t/*/*.parquet", 20, [2])


def test_brackets_in_a_folder_that_exists_are_no_pattern(monkeypatch):
    write("run[1]/a.parquet", 20)
    write("run1/a.parquet", 30)
    check("run[12]/*.parquet", 30, [2])
    check("run[1]/*.parquet", 20, [2])
    monkeypatch.chdir("run[1]")
    check("*.parquet", 20, [2])


def test_keys_and_signatures_in_web_addresses(site):
    write("t/k=0/a.parquet")
    write("t/k=1/a.parquet", shift=3)
    signed = [f"{site}/t/k={k}/a.parquet?signature={k}/_b" for k in (0, 1)]
    for way in (f"{site}/t/", f"{site}/t/*/*.parquet", signed, ["t/k=0/a.parquet", signed[1]]):
        check(way, 40, [2, 3])


def test_a_web_server_without_etags_tells_a_change_by_the_time(site):
    write("t/a.parquet")
    (file,) = list_table(f"{site}/t/a.parquet", None).files
    if "Last-Modified" not in file.fs.info(file.path):
        pytest.skip("this fsspec does not pass the time on")
    file.check_unchanged()
    os.utime("t/a.parquet", (1e9, 1e9))
    with pytest.raises(InputError, match="has changed"):
        file.check_unchanged()


def test_names_and_ids_with_slashes_are_no_files_beside_csv_options():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=["x", "m/s", "y"])
    table.to_csv("t.csv", index=False)
    months = [f"2020/{i % 5}" for i in range(20)]
    fit = mihs.solve("t.csv", ["m/s", "y"], clusters=months, csv={"delimiter": ","})
    expected = mihs.solve(table, ["m/s", "y"], clusters=np.arange(20) % 5)
    np.testing.assert_allclose(fit.stderr, expected.stderr)


def test_a_parquet_column_that_occurs_twice_is_refused():
    pq.write_table(pa.table([[1.0, 2.0]] * 3, ["x", "x", "y"]), "t.parquet")
    with pytest.raises(InputError, match="occur twice"):
        mihs.solve("t.parquet", "y")


def test_the_text_of_levels_counts_against_the_budget():
    ids = [f"{i // 2:0>400}" for i in range(40_000)]
    pq.write_table(pa.table({"id": ids, "y": np.ones(len(ids))}), "t.parquet")
    with pytest.raises(MemoryBudgetError, match="If it is an id"):
        mihs.solve("t.parquet", "y", categorical=["id"], memory="30MB")


@pytest.mark.exhaustive
def test_a_delayed_solve_reads_each_on_a_cluster(client, site, tmp_path):
    write("t/k=0/a.parquet")
    write("elsewhere/a.parquet", shift=3)
    os.symlink("../elsewhere", "t/k=1")
    for way in ("t", tmp_path / "t/*/*.parquet", f"{site}/t/", pq.read_table("t")):
        fit = mihs.delayed_solve(way, "y", columns=["x"], intercept=True).compute(scheduler=client)
        np.testing.assert_allclose(fit.x, [2])


def test_csv_from_a_server_that_sends_only_whole_files(site, tmp_path):
    x = np.arange(500) / 500
    pd.DataFrame({"x": x, "y": 2 * x}).to_csv(tmp_path / "t.csv", index=False)
    fit = mihs.solve(f"{site}/t.csv", "y")
    assert fit.n_rows == 500 and fit.x == pytest.approx([2])
