"""Where the commands read and write: URLs, lists of files, and never over an input."""

import json
import os
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import s3fs
import zarr
from click.testing import CliRunner
from reference import conditioned, relative, ridge

import mihs_dask as mihs
from mihs_dask.cli import main
from mihs_dask.results.storage import check_outside

A, b, _ = conditioned(60, 2, 10, 0.1)
X = ridge(A, b)[0]
TABLE = pd.DataFrame(A, columns=["u", "v"]).assign(y=b)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, *more, code=0):
    result = CliRunner().invoke(main, [*line.split(), *more], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.stderr if code else result.stdout


def solved(line, *more):
    return json.loads(run(f"solve {line} --json", *more))


def write_parts(kind):
    os.mkdir(kind)
    for i in range(2):
        getattr(TABLE[30 * i : 30 * i + 30], f"to_{kind}")(f"{kind}/{i}.{kind}", index=False)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_no_output_replaces_an_input_or_lands_inside_one(tmp_path):
    write_parts("csv")
    write_parts("parquet")
    group = zarr.create_group("d.zarr")
    group.create_array("A", data=A)
    group.create_array("b", data=b)
    for name in ("w.zarr", "y"):  # an array goes before a column of its name
        zarr.create_array(name, data=np.ones(60))
    pd.DataFrame({"id": np.arange(60) % 3}).to_parquet("ids.parquet")
    run("solve d.zarr --out f.zarr")
    os.mkdir("holder")
    run("solve d.zarr --out holder/f.zarr")
    for holder in ("holder/f.zarr/L.npy", "w.zarr/b.npy"):
        np.save(holder, np.eye(2) if "L" in holder else b)
    np.save("A.npy", A)
    os.symlink("parquet", "link")
    os.mkdir("links")
    os.symlink("../parquet/0.parquet", "links/a.parquet")
    os.link("parquet/0.parquet", "hard.parquet")
    before = contents()
    lines = [
        "predict f.zarr d.zarr --out d.zarr/A",
        "predict f.zarr d.zarr/A --out d.zarr/A/c/new",
        "predict f.zarr d.zarr --out f.zarr/x",
        "predict f.zarr d.zarr --out f.zarr/p.csv",
        "predict f.zarr d.zarr --offset w.zarr --out w.zarr",
        f"predict f.zarr file://{tmp_path}/d.zarr/A --out d.zarr/A",
        f"predict f.zarr d.zarr/A --out file://{tmp_path}/d.zarr",
        "predict f.zarr parquet --offset y --out y",
        "solve d.zarr --out d.zarr/fit",
        "solve d.zarr/A d.zarr/b --out d.zarr/b/fit",
        "solve d.zarr --lam 1 --penalty holder/f.zarr/L.npy --out holder/f.zarr",
        "solve d.zarr --checkpoint run --out run/fit",
        "solve d.zarr --checkpoint f.zarr/run --out f.zarr",
        "solve d.zarr --checkpoint d.zarr/run",
        "solve d.zarr --weights w.zarr --checkpoint w.zarr/run",
        *(
            f"solve d.zarr --{flag} ids.parquet --out ids.parquet"
            for flag in ("folds", "weights", "offset", "clusters")
        ),
        *(
            f"solve {table} --target y --out {out}"
            for table, out in [
                ("csv", "csv/new.csv"),
                ("csv", "parquet/../csv/fit.zarr"),
                ("csv/*.csv", "csv/0.csv"),
                ("csv/?.csv", "csv/2.csv"),
                ("c*", "csv/new.parquet"),
                ("csv/0.csv csv/1.csv", "csv/1.csv"),
                (f"file://{tmp_path}/csv/*.csv", "csv/0.csv"),
                ("**/0.parquet", "new/deep/0.parquet"),
                ("link", "parquet/0.parquet"),
                ("parquet", "link/new.parquet"),
                ("link/*.parquet", "parquet/new.parquet"),
                ("links", "parquet/0.parquet"),
                ("links/*.parquet", "parquet/0.parquet"),
                ("hard.parquet", "parquet/0.parquet"),
            ]
        ),
        "convert parquet parquet/d.zarr",
        "convert A.npy w.zarr --target w.zarr/b.npy",
    ]
    for line in lines:
        assert "the input" in run(line, "--overwrite", code=2), line
    assert contents() == before
    run("solve csv/*.csv --target y --out csv/fit.zarr")
    run("predict f.zarr d.zarr/A --out d.zarr/fitted")
    for _ in range(2):  # a column's name is no path
        run("solve parquet --target y --offset v --out v/c.csv --overwrite")


def test_what_counts_as_an_input(s3):
    array = zarr.create_array("d.zarr", name="A", data=A)
    remote = zarr.create_array(f"s3://bucket/{uuid.uuid4().hex}", data=b, storage_options=s3)
    Path("t.zip").write_bytes(b"")
    for output, value in [
        ("d.zarr/A/run", array),
        ("d.zarr", ["t.zip", Path("d.zarr/A")]),
        ("t.zip", "t.zip/A"),
        (f"s3://{remote.store.path}/run", remote),
        ("s3://bucket/t/run", "s3a://bucket/t/"),
        ("s3://bucket/t.csv", "simplecache::s3://bucket/t.csv"),
    ]:
        with pytest.raises(mihs.InputError, match="the input"):
            check_outside(output, [None, value], s3)
    others = [A, TABLE, 1.0, "", "y", ["y", "z"], [[1.0]], array, remote, "s3://bucket/y2"]
    check_outside("y", others, s3)
    check_outside("s3://bucket/y", others, s3)


@pytest.mark.exhaustive
def test_every_output_takes_a_url(s3):
    root, fs = f"s3://bucket/{uuid.uuid4().hex}", s3fs.S3FileSystem(**s3)
    flags = "--storage-options", json.dumps(s3), "--overwrite"
    write_parts("parquet")
    fs.put("parquet/", f"{root}/t", recursive=True)
    run(f"solve {root}/t --target y --out {root}/c.csv --checkpoint {root}/run", *flags)
    assert relative(pd.read_csv(f"{root}/c.csv", storage_options=s3).estimate, X) < 1e-8
    for columns in ("v", "u,v"):
        run(f"convert {root}/t/*.parquet {root}/d --target y --columns {columns}", *flags)
        run(f"solve {root}/d/A {root}/d/b --out {root}/fit", *flags)
        run(f"predict {root}/fit {root}/d --out {root}/p", *flags)
    assert relative(zarr.open_array(f"{root}/p", mode="r", storage_options=s3)[:], A @ X) < 1e-8
    run(f"predict {root}/fit {root}/t --out {root}/p.parquet", *flags)
    predicted = pd.read_parquet(f"{root}/p.parquet", storage_options=s3).prediction
    assert relative(predicted, A @ X) < 1e-8
    assert "exists" in run(f"predict {root}/fit {root}/t --out {root}/c.csv", *flags[:2], code=2)
    for table, out in [
        ("t", "t/0.parquet"),
        ("t/", "t/new"),
        ("t/*.parquet", "t/new.parquet"),
        ("*/0.parquet", "t"),
        ("d/A", "d"),
        ("t", "fit/x"),
    ]:
        line = f"predict {root}/fit {root}/{table} --out {root}/{out}"
        assert "the input" in run(line, *flags, code=2), line


@pytest.mark.parametrize(
    "table",
    ["csv/0.csv csv/1.csv", "parquet/0.parquet parquet/1.parquet", "csv/*.csv", "csv", "delta"],
)
def test_every_command_reads_every_table(table):
    write_parts("csv")
    write_parts("parquet")
    if table == "delta":
        import deltalake

        deltalake.write_deltalake("delta", TABLE.assign(y=0.0))
        deltalake.write_deltalake("delta", TABLE, mode="overwrite")
    report = solved(f"{table} --target y --out fit")
    assert report["n_rows"] == 60 and relative(report["x"], X) < 1e-8
    assert "direct" in run(f"explain {table} --target y")
    assert relative(np.array(run(f"predict fit {table}").split(), float), A @ X) < 1e-8
    run(f"convert {table} d.zarr --target y")
    np.testing.assert_allclose(zarr.load("d.zarr/A"), A, rtol=1e-14)


def test_several_arguments_that_are_no_table():
    np.save("A.npy", A)
    assert "not both" in run("solve A.npy A.npy --target 0", code=2)
    assert "only with --target" in run("solve a.csv b.csv c.csv", code=2)


@pytest.mark.parametrize(
    ("shape", "path", "message"),
    [((10**12, 3), "d", "damaged"), ((60, 10**12), "d", "damaged"), ((60, 10**12), "d/A", "limit")],
)
def test_a_store_that_claims_too_much_is_refused(shape, path, message):
    TABLE.to_parquet("t.parquet")
    run("convert t.parquet d")
    metadata = Path("d/A/zarr.json")
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"shape": shape}))
    assert message in run(f"solve {path} --target 0", code=2)


def test_na_values():
    Path("t.csv").write_text("land,u,y\nNA,1,1\nNA,2,3\nDE,-999,5\nDE,1,5\nDE,2,7\n")
    line = "t.csv --target y --categorical land --missing drop --out fit"
    report = solved(line, "--na-values", "-999")
    assert report["n_dropped"] == 1
    assert dict(zip(report["feature_names"], report["x"], strict=True)) == pytest.approx(
        {"land[DE]": 3, "land[NA]": -1, "u": 2}
    )
    assert run("predict fit t.csv --na-values -999").split()[2] == "nan"
    assert solved(line, "--overwrite", "--na-values", "")["n_dropped"] == 0
    run("convert t.csv d.zarr --columns u --na-values -999,?")
    np.testing.assert_array_equal(zarr.load("d.zarr/A")[:, 0], [1, 2, np.nan, 1, 2])


def test_no_numeric_columns():
    TABLE.assign(g=["a", "b"] * 30).to_csv("t.csv", index=False)
    means = [b[::2].mean(), b[1::2].mean()]
    assert solved("t.csv --target y --categorical g", "--columns", "")["x"] == pytest.approx(means)
    text = run("solve t.csv --target y --intercept --stats --out fit", "--columns", "")
    assert f"{b.mean():.6g}" in text and f"{b.std(ddof=1) / 60**0.5:.6g}" in text
    assert mihs.load("fit").intercept == pytest.approx(b.mean())
