"""What single containers bring with them: names, labels, types that change, open files."""

import decimal
import json

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from containers import dask_frame
from reference import relative

import mihs_dask as mihs
from mihs_dask.cli import main
from mihs_dask.estimators import LinearRegression, Ridge

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(rng.standard_normal((40, 2)), columns=["a", "b"])
Y = TABLE @ [1, 3]


def shell(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def test_names_are_kept_and_checked():
    for frame in (
        pl.from_pandas(TABLE),
        pa.Table.from_pandas(TABLE[::-1].iloc[np.arange(40)[::-1]]),
    ):
        assert mihs.solve(frame, Y.to_numpy()).feature_names == ("a", "b")
    model, other = Ridge().fit(TABLE, Y), TABLE.set_axis(["a", "c"], axis=1)
    assert list(model.feature_names_in_) == ["a", "b"]
    for given in (other, dd.from_pandas(other, npartitions=2), pl.from_pandas(other)):
        with pytest.raises(mihs.InputError, match="lacks columns that the fit needs: 'b'"):
            model.predict(given)
    np.testing.assert_allclose(model.predict(pd.DataFrame(TABLE.values)), model.predict(TABLE))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (TABLE[20:][["a"]], "A partition of A lacks columns .* 'b'"),
        (TABLE[20:].assign(b="text"), "A partition of A has columns that are not numbers: 'b'"),
    ],
)
def test_a_partition_that_is_not_as_declared(second, message):
    with pytest.raises(mihs.InputError, match=message):
        mihs.solve(dask_frame([TABLE[:20], second]), dask_frame([Y[:20], Y[20:]]))


def test_targets_and_their_penalties_go_by_name():
    targets = pd.DataFrame({"p": Y, "q": -2 * Y})
    fit = mihs.solve(TABLE, targets, pd.Series({"q": 5.0, "p": 0.0}))
    assert fit.lam.tolist() == [0, 5]
    model = LinearRegression().partial_fit(TABLE, targets).partial_fit(TABLE, targets[["q", "p"]])
    np.testing.assert_allclose(model.coef_, [[1, 3], [-2, -6]])
    assert model.score(TABLE, targets[["q", "p"]]) == pytest.approx(1)


def test_levels_of_a_multiindex_go_by_name():
    index = pd.MultiIndex.from_product([range(2), range(2)], names=["i", "j"])
    A = pd.DataFrame({"a": [1.0, 2, 3, 4]}, index)
    b = 2 * A.a.swaplevel()
    assert mihs.solve(A, b).x == pytest.approx([2])
    stacked = xr.DataArray(A.a.to_numpy().reshape(2, 2), {"i": [0, 1], "j": [0, 1]})
    for other in (b.sort_index(), stacked.stack(row=["j", "i"])):  # their tuples equal those of A
        with pytest.raises(mihs.InputError, match="do not line up"):
            mihs.solve(A, other)


def test_coordinates_beside_a_series():
    A = xr.DataArray([[1.0], [2.0], [3.0]], {"row": list("pqr")}, ("row", "column"))
    with pytest.raises(mihs.InputError, match="do not line up"):
        mihs.solve(A, pd.Series([6.0, 4.0, 2.0], list("rqp")))
    assert mihs.solve(A, pd.Series([2.0, 4.0, 6.0])).x == pytest.approx([2])


def test_an_estimator_pairs_other_labels_by_position_and_says_so():
    with pytest.warns(UserWarning, match="paired by position"):
        model = LinearRegression().fit(TABLE, Y.set_axis(range(100, 140)))
    np.testing.assert_allclose(model.coef_, [1, 3])


def test_a_store_whose_rows_are_its_second_dimension(tmp_path):
    data = xr.Dataset({"A": (("column", "row"), [[1.0, 2], [3, 5]]), "b": ("row", [1.0, 2])})
    data.to_zarr(tmp_path / "x.zarr", consolidated=False)
    with pytest.raises(mihs.InputError, match="must come first in both"):
        mihs.solve(tmp_path / "x.zarr/A", tmp_path / "x.zarr/b")
    assert mihs.solve(data.A, data.b).x == pytest.approx([1, 0])


def test_an_estimator_sees_masks():
    X = np.ma.masked_equal([[1], [2], [3], [-999]], -999)
    for arguments in ((X, [2, 4, 6, 8]), (X.data, X[:, 0]), (X.data, [2, 4, 6, 8], abs(X[:, 0]))):
        with pytest.raises(mihs.InputError, match="masked value in row 3"):
            LinearRegression().fit(*arguments)


class Opaque:
    def __array__(self, dtype=None, copy=None):
        raise AssertionError("converted in hope")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (Opaque(), "A is a Opaque"),
        ({"a": [1.0]}, "A is a dict"),
        (pl.LazyFrame({"a": [1.0]}), "Collect it first"),
        (pl.DataFrame({"a": ["x"]}), "not numbers: 'a'"),
    ],
)
def test_unknown_containers_are_refused(given, message):
    with pytest.raises(mihs.InputError, match=message):
        mihs.solve(given, [1.0])


def test_arrow_types():
    stamps = 1_700_000_000_000_000_001 + np.arange(4) * 10**9
    table = pa.table({
        "stamp": stamps,
        "flag": [True, None, False, True],
        "price": [decimal.Decimal(text) for text in ("1.5", "2.25", "3", "4")],
    })  # fmt: skip
    fit = mihs.solve(pd.DataFrame(np.eye(3), columns=table.column_names), [1e-18, 1, 2])
    np.testing.assert_allclose(fit.predict(table), stamps * 1e-18 + [4, np.nan, 6, 9])


def test_a_dataset_is_read_by_blocks(tmp_path):
    reads = []

    class Logged(h5py.Dataset):
        def __getitem__(self, key):
            values = super().__getitem__(key)
            reads.append(values.nbytes)
            return values

    A = rng.standard_normal((400_000, 20))
    with h5py.File(tmp_path / "A.h5", "w") as file:
        dataset = Logged(file.create_dataset("A", data=A, chunks=(5000, 20)).id)
        mihs.explain(dataset, A[:, 0])
        assert sum(reads) < A.nbytes / 100
        assert relative(mihs.solve(dataset, A[:, 0]).x, np.eye(20)[0]) < 1e-8
    assert max(reads) <= A.nbytes / 3


def write_parts(folder, *columns):
    folder.mkdir()
    for i, part in enumerate(columns):
        pq.write_table(pa.table(part), folder / f"part.{i}.parquet")
    return folder


def test_parquet_files_come_in_dasks_order(tmp_path):
    folder = write_parts(tmp_path / "t", *({"a": [i]} for i in range(12)))
    assert shell("convert", folder, tmp_path / "out").exit_code == 0
    assert (
        zarr.load(tmp_path / "out/A").tolist() == dd.read_parquet(folder).compute().values.tolist()
    )


@pytest.mark.parametrize(
    ("first", "second"),
    [([True], [7]), (np.float32([1.5]), [0.1234567890123]), ([1], [2.5]), ([None], [2.5])],
)
def test_parquet_types_that_change_between_files(tmp_path, first, second):
    folder = write_parts(tmp_path / "t", {"a": first, "y": [1.0]}, {"y": [2.0], "a": second})
    assert shell("convert", folder, tmp_path / "out", "--target", "y").exit_code == 0
    column = np.array([*first, *second], float)
    np.testing.assert_array_equal(zarr.load(tmp_path / "out/A")[:, 0], column)
    report = json.loads(
        shell("solve", folder, *["--target", "y", "--missing", "drop", "--json"]).stdout
    )
    assert report["x"] == pytest.approx([np.nansum(column * [1, 2]) / np.nansum(column**2)], 1e-13)


@pytest.mark.parametrize("second", [{"y": [2.0]}, {"a": ["x"], "y": [2.0]}])
def test_a_parquet_column_that_is_absent_or_text_in_a_later_file(tmp_path, second):
    folder = write_parts(tmp_path / "t", {"a": [1.0], "y": [1.0]}, second)
    for words in (("convert", folder, tmp_path / "out"), ("solve", folder)):
        result = shell(*words, "--target", "y")
        assert (
            result.exit_code == 2 and "part.1.parquet" in result.stderr and "'a'" in result.stderr
        )


def test_parquet_blocks_that_start_inside_row_groups(tmp_path, scheduler):
    table = pd.DataFrame(rng.standard_normal((90_000, 3)), columns=["a", "b", "y"])
    table.assign(day=np.arange(90_000) // 40_000).to_parquet(
        tmp_path / "t", partition_cols=["day"], row_group_size=17_000, index=False
    )
    arguments = ["--target", "y", "--memory", "70MB", "--json", "--scheduler"]
    address = scheduler if scheduler == "threads" else scheduler.scheduler.address
    report = json.loads(shell("solve", tmp_path / "t", *arguments, address).stdout)
    A = np.column_stack([table.a, table.b, np.arange(90_000) // 40_000])
    assert report["feature_names"] == ["a", "b", "day"]
    assert relative(report["x"], np.linalg.lstsq(A, table.y)[0]) < 1e-8


def test_a_parquet_range_index_is_compared(tmp_path):
    TABLE[1:].to_parquet(tmp_path / "A.parquet")
    Y[:-1].to_frame("y").to_parquet(tmp_path / "b.parquet")
    result = shell("solve", tmp_path / "A.parquet", tmp_path / "b.parquet")
    assert result.exit_code == 2 and "do not line up" in result.stderr


def test_parquet_folders_as_people_keep_them(tmp_path):
    folder = tmp_path / "run=3"
    folder.mkdir()
    (folder / "README.md").write_text("notes")
    TABLE[:20].to_parquet(folder / "0.parquet")
    TABLE.iloc[[20, 23, 24]].to_parquet(folder / "1.parquet")
    rows = [*range(21), 23, 24]
    for path, b in (
        (folder, Y[rows]),
        (folder / "*.parquet", Y[rows]),
        (folder / "0.parquet", Y[:20]),
    ):
        assert mihs.solve(path, b).x == pytest.approx([1, 3])


def test_names_in_rows_and_in_later_batches():
    model = LinearRegression().partial_fit(TABLE.values, Y.values).partial_fit(TABLE, Y)
    assert model.partial_fit(TABLE[["b", "a"]], Y).coef_ == pytest.approx([1, 3])
    assert model.predict([TABLE.iloc[0][["b", "a"]]]) == pytest.approx([Y[0]])


def test_unwritten_hdf5_chunks_warn(tmp_path):
    with h5py.File(tmp_path / "b.h5", "w") as file:
        b = file.create_dataset("b", (40,), float, chunks=(10,))
        b[:30] = Y[:30]
        with pytest.warns(UserWarning, match=r"b: 1 chunk\(s\) are absent"):
            mihs.solve(TABLE, b)


def test_less_common_containers():
    A, b = np.array([[1], [2], [3]]), [2, 4, 6]
    for given in (
        pl.Series(A),
        pl.DataFrame(A).cast(pl.Int128),
        xr.DataArray(A, {"dim_0": [1990, 1991, 1992]}, ["dim_0", "c"]),
    ):
        assert mihs.solve(given, pd.Series(b)).x == pytest.approx([2])
    assert LinearRegression().fit(A, pd.Categorical(b)).coef_ == pytest.approx([2])
