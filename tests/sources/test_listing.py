"""Which files make a table: folders, globs, lists, Delta tables, and files that change."""

import json
import os
import uuid

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import s3fs
from fsspec.implementations.local import LocalFileSystem

import mihs_dask as mihs


def rows(slope, n=60, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": slope * x, "g": np.arange(n) % 6})


class Place:
    """An empty folder, on the disk or on S3."""

    def __init__(self, url, fs, options):
        self.url, self.fs, self.options = url, fs, options

    def write(self, name, content):
        if isinstance(content, pd.DataFrame):
            as_csv = name.endswith(".csv")
            content = content.to_csv(index=False).encode() if as_csv else content.to_parquet()
        self.fs.pipe(f"{self.url}/{name}", content)
        return f"{self.url}/{name}"

    def solve(self, A, **options):
        A = A if isinstance(A, list) else f"{self.url}{A}"
        options = {"columns": ["x"]} | options
        return mihs.solve(A, "y", storage_options=self.options, **options)

    def delta_options(self):
        return self.options and {
            "AWS_ACCESS_KEY_ID": self.options["key"],
            "AWS_SECRET_ACCESS_KEY": self.options["secret"],
            "AWS_ENDPOINT_URL": self.options["endpoint_url"],
            "AWS_REGION": "eu-west-1",
            "AWS_ALLOW_HTTP": "true",
        }


@pytest.fixture
def disk(tmp_path):
    return Place(f"{tmp_path}/t", LocalFileSystem(auto_mkdir=True), None)


@pytest.fixture(params=["disk", "s3"])
def place(request, disk):
    if request.param == "disk":
        return disk
    options = request.getfixturevalue("s3")
    writer = s3fs.S3FileSystem(**options, skip_instance_cache=True)
    return Place(f"s3://bucket/{uuid.uuid4().hex}/t", writer, options)


def check(fit, n, slope):
    assert fit.n_rows == n and fit.x[0] == pytest.approx(slope, rel=1e-12)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.exhaustive
def test_hidden_and_temporary_files_are_no_data(place, kind):
    files = [place.write(f"part-0.{kind}", rows(2))]
    for name in (".part-1.{}", "_temporary/0/part-0.{}", "part-2.{}._COPYING_", "part-3.{}.tmp"):
        place.write(name.format(kind), rows(5))
    files.append(place.write("_SUCCESS", b""))
    for way in ("", "/", f"/*.{kind}", f"/**/*.{kind}", "/*", "/**", "/part-?.*", files):
        check(place.solve(way), 60, 2)
    check(place.solve(f"/_temporary/0/*.{kind}"), 60, 5)
    check(place.solve(f"/.*.{kind}"), 60, 5)
    with pytest.warns(UserWarning, match="hidden or temporary.*part-1"):
        check(place.solve([files[0], f"{place.url}/.part-1.{kind}"]), 60, 2)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.exhaustive
def test_a_folder_its_globs_and_its_files_are_one_table(place, kind):
    parts = [rows(2, seed=k).assign(y=lambda t, k=k: t.y + 3 * k) for k in range(3)]
    files = [place.write(f"_k={k}/j=7/part.{kind}", part) for k, part in enumerate(parts)]
    if place.options:  # the empty objects that consoles and Hadoop leave for folders
        bucket, prefix = place.url.removeprefix("s3://").split("/", 1)
        for marker in ("/", "/_k=0/", "/_k=1/j=7/", "/_k=2_$folder$"):
            place.fs.call_s3("put_object", Bucket=bucket, Key=prefix + marker)
    folders = [f"{place.url}/_k={k}" for k in range(3)]
    for way in ("", "/*", "/_k=*", f"/*/*/*.{kind}", "*", files, folders, [*folders, *files]):
        fit = place.solve(way, columns=None)
        assert fit.feature_names == ("x", "g", "_k", "j") and fit.n_rows == 180
        np.testing.assert_allclose(fit.x, [2, 0, 3, 0], atol=1e-12)
    assert place.solve("/_k=1", columns=None).feature_names == ("x", "g", "j")
    predicted = fit.predict(files[2], storage_options=place.options)  # the keys are in its path
    np.testing.assert_allclose(predicted.compute(), parts[2].y)


def test_a_list_keeps_its_order_and_refuses_what_is_no_table(disk, tmp_path):
    first, second = disk.write("b.parquet", rows(2)), disk.write("a.parquet", rows(2, seed=1))
    b = np.concatenate([rows(2).y, rows(2, seed=1).y])
    check(mihs.solve([first, tmp_path / "t/a.parquet"], b, columns=["x"]), 120, 2)
    for files, cause in (
        ([first, first], "more than once"),
        ([first, second + "x.parquet"], "no such file"),
        ([first, disk.write("c.csv", rows(2))], "mixes Parquet and CSV"),
    ):
        with pytest.raises(mihs.InputError, match=cause):
            disk.solve(files)


@pytest.mark.exhaustive
def test_a_delta_table_is_its_live_files(place, scheduler):
    write = {"storage_options": place.delta_options(), "partition_by": ["g"]}
    deltalake.write_deltalake(place.url, rows(5), **write)
    deltalake.write_deltalake(place.url, rows(2, seed=1), mode="overwrite", **write)
    for way in ("", "/**/*.parquet", "/g=*"):
        check(place.solve(way, scheduler=scheduler), 60, 2)
    check(place.solve("/g=1"), 10, 2)
    assert place.solve("", columns=None, lam=1).feature_names == ("x", "g")
    for outside in (os.path.dirname(place.url), f"{os.path.dirname(place.url)}/*/*/*.parquet"):
        with pytest.raises(mihs.InputError, match="Delta table"):
            mihs.solve(outside, "y", storage_options=place.options)


def test_a_delta_table_has_the_columns_and_keys_of_its_schema(disk):
    keys = np.array(["a b%/c", "é=+", "01"])
    table = rows(2).assign(k=keys[np.arange(60) % 3])
    deltalake.write_deltalake(disk.url, table, partition_by=["k"])
    later = table.assign(z=np.arange(60.0), y=table.y + np.arange(60.0))
    deltalake.write_deltalake(disk.url, later, mode="append", schema_mode="merge")
    deltalake.DeltaTable(disk.url).delete("g = 0")
    fit = disk.solve("", columns=["x", "z"], categorical=["k"], missing="drop")
    assert fit.feature_names == ("x", "z", "k[01]", "k[a b%/c]", "k[é=+]")
    assert (fit.n_rows, fit.n_dropped) == (50, 50)
    np.testing.assert_allclose(fit.x, [2, 1, 0, 0, 0], atol=1e-10)


def test_a_delta_table_with_renamed_columns_is_refused(disk, tmp_path):
    deltalake.write_deltalake(disk.url, rows(2))
    (log,) = (tmp_path / "t/_delta_log").glob("*.json")
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    for action in actions:
        if "protocol" in action:
            action["protocol"] = {"minReaderVersion": 2, "minWriterVersion": 5}
        if about := action.get("metaData"):
            about["configuration"] = {"delta.columnMapping.mode": "name"}
            schema = json.loads(about["schemaString"])
            for j, (field, stored) in enumerate(zip(schema["fields"], "yxg", strict=True), 1):
                field["metadata"] = {"delta.columnMapping.id": j}
                field["metadata"]["delta.columnMapping.physicalName"] = stored
            about["schemaString"] = json.dumps(schema)
    log.write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(mihs.InputError, match="column mapping"):
        disk.solve("")


@pytest.mark.parametrize(
    ("mark", "advice"),
    [("metadata/v2.metadata.json", "scan_iceberg"), (".hoodie/hoodie.properties", "Hudi")],
)
@pytest.mark.quick_cases(1)
def test_other_table_formats_say_how_to_pass_them(place, mark, advice):
    place.write(mark, b"{}")
    place.write("data/k=1/a.parquet", rows(2))
    for way in ("", "/**/*.parquet", "/data", "/data/*/*.parquet", "/data/k=1"):
        with pytest.raises(mihs.InputError, match=advice):
            place.solve(way)


@pytest.mark.parametrize("way", ["path", "data set"])
def test_a_file_that_is_replaced_during_a_solve_is_named(disk, scheduler, way):
    path = disk.write("a.parquet", rows(2, 600))
    A = path if way == "path" else ds.dataset(path)

    def replace(_):
        disk.write("a.parquet", rows(5, 600, seed=1))

    with pytest.raises(mihs.InputError, match=r"a\.parquet has changed"):
        mihs.solve(A, "y", clusters="g", cache="none", callback=replace, scheduler=scheduler)


@pytest.mark.parametrize("cache", ["none", "auto"])
def test_a_solve_sees_one_version_of_a_remote_file(s3, cache):
    place = Place(f"s3://bucket/{uuid.uuid4().hex}", s3fs.S3FileSystem(**s3), s3)
    table = rows(2, 600).assign(y=lambda t: t.y + np.sin(t.index))
    place.write("a.parquet", table)
    options = {"clusters": "g", "callback": lambda _: place.write("a.parquet", rows(5, 600))}
    if cache == "none":
        with pytest.raises(mihs.InputError, match=r"a\.parquet has changed"):
            place.solve("", cache=cache, **options)
    else:  # nothing is fetched again
        expected = mihs.solve(table, "y", columns=["x"], clusters="g")
        np.testing.assert_allclose(place.solve("", **options).stderr, expected.stderr)


def test_a_lazy_prediction_notices_a_replaced_file(disk):
    path = disk.write("a.parquet", rows(2))
    lazy = disk.solve("").predict(path)
    disk.write("a.parquet", rows(2, 50))
    with pytest.raises(mihs.InputError, match="has changed"):
        lazy.compute()


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.quick_cases(1)
def test_a_second_solve_sees_the_files_as_they_are_now(place, kind):
    place.write(f"a.{kind}", rows(2))
    check(place.solve(""), 60, 2)
    place.write(f"b.{kind}", rows(2, 30))
    check(place.solve(""), 90, 2)
    place.write(f"a.{kind}", rows(5, 20))
    check(place.solve(f"/a.{kind}"), 20, 5)


def test_an_empty_file_is_an_empty_partition(disk):
    disk.write("a.parquet", rows(2))
    disk.write("b.parquet", b"")
    disk.write("c.parquet", pa.table(rows(2)).to_pandas().iloc[:0])
    check(disk.solve(""), 60, 2)
