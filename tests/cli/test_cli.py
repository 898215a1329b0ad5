"""The command line, and the files that it converts."""

import gzip
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from click.testing import CliRunner
from reference import conditioned, relative, ridge

from mihs_dask.cli import main
from mihs_dask.cli.convert import store

SAMPLES = Path(__file__).parents[1] / "samples"
A, b, _ = conditioned(200, 3, 10, 0.1)
TABLE = pd.DataFrame(A, columns=["u", "v", "w"]).assign(y=b)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mihs(line, code=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.stdout if code < 2 else result.stderr


def solved(line):
    return json.loads(mihs(f"solve {line} --json"))


def test_every_flag_is_documented():
    page = (Path(__file__).parents[2] / "docs/cli.md").read_text()
    for name, command in main.commands.items():
        section = next(part for part in page.split("\n## ")[1:] if f"`mihs {name}" in part[:50])
        flags = [flag for option in command.params for flag in option.opts if flag.startswith("--")]
        assert [flag for flag in flags if f"`{flag}" not in section] == []


@pytest.mark.exhaustive
def test_demo_cleans_up(tmp_path):
    command = [sys.executable, "-m", "mihs_dask.cli", "demo", "--rows", "6000", "--columns", "60"]
    out = subprocess.check_output(command, text=True, env=os.environ | {"TMPDIR": str(tmp_path)})
    report = dict(line.split()[:2] for line in out.splitlines())
    assert list(report) == ["lam", "passes", "time", "error"]
    assert float(report["error"].rstrip("%")) < 15 and not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("default::mihs_dask.ConvergenceWarning")
@pytest.mark.exhaustive
def test_solve_save_and_predict(client):
    group = zarr.create_group("d.zarr")
    group.create_array("A", data=A, chunks=(70, 3))
    group.create_array("b", data=b)
    on_cluster = f"--scheduler {client.scheduler.address}"
    report = solved(f"d.zarr/A d.zarr/b --lam 0.01 --intercept --out f.zarr {on_cluster}")
    x, intercept = ridge(A, b, 0.01, intercept=True)
    assert report["converged"] and relative(report["x"], x) < 1e-8
    printed = np.array(mihs("predict f.zarr d.zarr/A").split(), float)
    mihs(f"predict f.zarr d.zarr --out p.zarr {on_cluster}")
    assert relative(printed, A @ x + intercept) < 1e-8 and (zarr.load("p.zarr") == printed).all()
    assert json.loads(mihs("explain d.zarr --json"))["method"] == "direct"
    assert "std error" in mihs("solve d.zarr --stats --lam gcv")
    assert "MAX_ITER" in mihs("solve d.zarr --method mihs --max-iter 2", code=1)
    for line, message in {
        "solve d.zarr --out f.zarr": "--overwrite",
        "solve d.zarr --out d.zarr --overwrite": "not replaced",
        "predict f.zarr d.zarr/A --out d.zarr --overwrite": "would be lost",
        "solve d.zarr/X d.zarr/b": "are: A, b",
        "solve d.zarr/A": "b is missing",
        "solve d.zarr --lam x": "give a number",
        "solve d.zarr --memory 1kB": "budget",
        "predict d.zarr d.zarr": "no saved fit",
    }.items():
        assert message in mihs(line, code=2)


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet", "folder"])
@pytest.mark.quick_cases(1)
def test_tables(name, monkeypatch):
    monkeypatch.setattr(store, "_CHUNK_BYTES", 8 * 3 * 64)  # several chunks
    if name == "folder":
        os.mkdir(name)
        for i in range(2):
            TABLE[100 * i : 100 * i + 100].to_parquet(f"{name}/{i}.parquet")
    else:
        TABLE.to_parquet(name) if "parquet" in name else TABLE.to_csv(name, index=False)
    mihs(f"convert {name} all.zarr")
    mihs(f"convert {name} some.zarr --target y --columns w,u --compress")
    np.testing.assert_array_equal(zarr.load("all.zarr/A"), TABLE)
    lines = ["some.zarr", "some.zarr --target y", "all.zarr --target y --columns w,u"]
    for line in lines + [f"{name} --target y --columns w,u"] * ("csv" not in name):
        report = solved(f"{line} --out f.zarr --overwrite")
        assert report["feature_names"] == ["w", "u"]
        assert relative(report["x"], ridge(A[:, [2, 0]], b)[0]) < 1e-8
        predicted = mihs(f"predict f.zarr {'all.zarr' if 'csv' in name else name}").split()
        assert relative(np.array(predicted, float), A[:, [2, 0]] @ report["x"]) < 1e-12


def test_matrices():
    np.save("A.npy", np.asfortranarray(A))
    np.save("b.npy", b)
    np.save("both.npy", TABLE)
    scipy.io.mmwrite("A.mtx", sp.coo_array(A))
    for source in ("A.npy --target b.npy", "A.mtx --target b.npy", "both.npy --target 3"):
        mihs(f"convert {source} d.zarr --overwrite")
        assert relative(solved("d.zarr")["x"], ridge(A, b)[0]) < 1e-8
    assert relative(solved("A.mtx b.npy")["x"], ridge(A, b)[0]) < 1e-8
    np.save("objects.npy", np.array([{}]), allow_pickle=True)
    assert "cannot be read" in mihs("convert objects.npy o.zarr", code=2)


CLEAN = "größe,n,y\n1.5,2,-3.25\n1250.75,,4\n"
VALUES = [[1.5, 2, -3.25], [1250.75, np.nan, 4]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    ("data", "flags"),
    [
        (CLEAN.encode("utf-8-sig"), ""),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), ""),
        (CLEAN.encode("utf-16-be"), ""),
        (CLEAN.encode("cp1252"), "--encoding cp1252"),
        (CLEAN.replace("\n", "\r").encode(), ""),
        (GERMAN.encode(), ""),
        (f"sep=;\n{GERMAN}".encode(), ""),
        (GERMAN.replace("1250", "1.250").encode(), "--decimal ,"),
        (f"Results, 2024\n\n{CLEAN}".encode(), ""),
        (f"Results;;\n;;\n{GERMAN};;\n".encode(), ""),
        (CLEAN.replace("\n", "\n\n  \n").encode(), ""),
        (CLEAN.replace(",", " , ").replace("-", "−").encode(), ""),
        (CLEAN.replace(",,", ",NA,").replace("\n", ",\n").encode(), ""),
        ('"größe","n","y"\n"1,5","2","-3,25"\n"1250,75","","4"'.encode(), ""),
    ],
)
def test_csv_as_people_save_it(data, flags):
    Path("t.csv").write_bytes(data)
    mihs(f"convert t.csv d.zarr {flags}")
    array = zarr.open_array("d.zarr/A")
    np.testing.assert_array_equal(array[:], VALUES)
    assert array.attrs["mihs_columns"] == ["größe", "n", "y"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.encode("cp1252"), "--encoding"),
        (b"1,2\n3,4\n", "--header 0"),
        (b"y\n1,5\n2,5\n", "--header"),
        (b"a,b\nkg,m\n1,2\n", "Lines 1 and 2"),
        (b"a;b\n1,234;5\n", "thousands separator"),
        (b"a;b\n1.234;5\n", "thousands separator"),
        (b"a;b\n1,5;2\n1.234;5\n", "Line 3, column 'a': '1.234'"),
        (b"a,b\n1,2\n\n3,x\n", "Line 4, column 'b': 'x' is not a number"),
        (b"a,b\n1,2\n3,4\n5\n", "Line 4 has 1 cell"),
        (b",b\n0,2\n1,4\n", "row index"),
        (b"a,a\n1,2\n", "2 columns are named"),
        (b"a,b\n", "no rows"),
        (b"", "empty"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_csv_that_is_ambiguous_or_wrong(data, message):
    Path("t.csv").write_bytes(data)
    assert message in mihs("convert t.csv d.zarr", code=2)
    assert os.listdir() == ["t.csv"]


def test_predictions_do_not_replace_a_fit_given_from_the_home_folder(monkeypatch):
    monkeypatch.setenv("HOME", os.getcwd())
    np.save("a.npy", np.eye(2))
    mihs("solve a.npy a.npy --out f.zarr")
    assert "would be lost" in mihs("predict ~/f.zarr a.npy --out ~/f.zarr --overwrite", code=2)


def test_a_failed_conversion_keeps_the_old_store():
    Path("good.csv").write_text("a,b\n1,2\n")
    Path("bad.csv.gz").write_bytes(gzip.compress(b"a,b\n" + b"1,2\n" * 5000 + b"1,oops\n"))
    mihs("convert good.csv d.zarr")
    assert "--overwrite" in mihs("convert good.csv d.zarr", code=2)
    assert "Line 5002" in mihs("convert bad.csv.gz d.zarr --overwrite", code=2)
    assert "would be lost" in mihs("convert d.zarr d.zarr --overwrite", code=2)
    assert zarr.load("d.zarr/A").tolist() == [[1, 2]] and len(os.listdir()) == 3


def test_a_converted_store_of_format_1_opens():
    report = solved(f"{SAMPLES / 'data-1.zarr'} --target y --intercept")
    table = pd.read_csv(SAMPLES / "data.csv")
    assert report["feature_names"] == ["u", "v"]
    assert (
        relative(report["x"], ridge(table.values[:, :2], table.y.values, intercept=True)[0]) < 1e-8
    )
