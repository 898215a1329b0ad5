"""Folders, keys and labels as pipelines write them, against the same rows in a frame."""

import csv

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import relative

import mihs_dask as mihs

RNG, GROUP = np.random.default_rng(0), np.arange(400) % 4
TABLE = pd.DataFrame({"x": RNG.normal(size=400)})
TABLE["y"] = TABLE.x + 10 * GROUP + RNG.normal(size=400)
CODED = {"columns": ["x"], "categorical": ["g"]}
EXACT = np.linalg.lstsq(np.column_stack([TABLE.x, np.eye(4)[GROUP]]), TABLE.y)[0]
FITTED = EXACT[0] * TABLE.x + EXACT[1:][GROUP]


def with_levels(*levels):
    return TABLE.assign(g=np.array(levels)[GROUP])


@pytest.mark.parametrize("columns", [["x"], ["x", "z"]])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_predictions_line_up_with_a_csv_file_that_has_blank_rows(tmp_path, columns, library):
    table, path = TABLE.assign(z=GROUP), tmp_path / "new.csv"
    new = pd.DataFrame({"x": [1, np.nan, 3, 4], "z": [1, np.nan, 3, 4]})[columns]
    new.to_csv(path, index=False) if library == "pandas" else pl.from_pandas(new).write_csv(path)
    fit = mihs.solve(table, "y", columns=columns)
    np.testing.assert_allclose(fit.predict(path), new.values @ fit.x)


def test_parquet_files_without_a_suffix(tmp_path):
    TABLE[:200].to_parquet(tmp_path / "part-0.parquet")
    TABLE[200:].to_parquet(tmp_path / "000001_0")
    assert mihs.solve(tmp_path, "y").n_rows == 400
    (tmp_path / "part-0.parquet").rename(tmp_path / "000000_0")
    assert mihs.solve(tmp_path, "y").n_rows == 400
    TABLE.to_parquet(tmp_path / "old.parquet.bak")
    with pytest.warns(UserWarning, match=r"old\.parquet\.bak"):
        assert mihs.solve(tmp_path, "y").n_rows == 400


def test_two_csv_files_with_blank_rows_stay_in_line(tmp_path):
    A, b = TABLE[["x"]].assign(z=GROUP * 1.0), (TABLE.x + 2 * GROUP).rename("y")
    A.iloc[10], b.iloc[300] = np.nan, np.nan
    A.to_csv(tmp_path / "A.csv", index=False)
    b.to_csv(tmp_path / "b.csv", index=False)
    fit = mihs.solve(tmp_path / "A.csv", tmp_path / "b.csv", missing="drop")
    assert fit.n_dropped == 2 and np.allclose(fit.x.ravel(), [1, 2])


def test_a_part_of_blank_rows_is_predicted(tmp_path):
    (tmp_path / "0.csv").write_text("x,z\n,\n")
    (tmp_path / "1.csv").write_text("x,z\n1,2\n")
    fit = mihs.solve(TABLE.assign(z=GROUP), "y")
    np.testing.assert_allclose(fit.predict(tmp_path), [np.nan, fit.x @ [1, 2]])


@pytest.mark.parametrize("stored", [True, False])
def test_hive_keys_of_integers_and_floats(tmp_path, stored):
    for i, kind in enumerate((int, float)):
        part = TABLE.assign(g=GROUP.astype(kind))[200 * i : 200 * i + 200]
        for key, rows in part.groupby("g"):
            (tmp_path / f"g={key}").mkdir()
            (rows if stored else rows.drop(columns="g")).to_parquet(
                tmp_path / f"g={key}/0.parquet", index=False
            )
    assert relative(mihs.solve(tmp_path, "y", **CODED).x, EXACT) < 1e-10


@pytest.mark.parametrize("levels", [("true", "false", "maybe", "no"), ("NA", "a ", "3.0", "US")])
def test_csv_cells_take_the_spelling_of_the_fit(tmp_path, levels):
    table, path = with_levels(*levels), tmp_path / "t.csv"
    table.to_csv(path, index=False)
    fit = mihs.solve(table, "y", **CODED)
    assert relative(np.asarray(fit.predict(path)), FITTED) < 1e-10
    assert fit.score(path, "y") == pytest.approx(fit.score(table, "y"))


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_files_that_are_left_out_are_named(tmp_path, kind):
    getattr(TABLE[:200], f"to_{kind}")(tmp_path / f"a.{kind}", index=False)
    TABLE[200:].to_csv(tmp_path / "b.csv.bz2", index=False)
    (tmp_path / "README.md").write_text("Sales")
    with pytest.warns(UserWarning, match=r"file\(s\) 'b.csv.bz2' are of another kind"):
        assert mihs.solve(tmp_path, "y").n_rows == 200


def test_empty_parts_of_a_csv_folder(tmp_path):
    TABLE[:0].to_csv(tmp_path / "0.csv", index=False)
    TABLE.to_csv(tmp_path / "1.csv", index=False)
    (tmp_path / "2.csv").touch()
    pd.DataFrame().to_csv(tmp_path / "3.csv.gz")
    assert mihs.solve(tmp_path, "y").n_rows == 400


@pytest.mark.parametrize("keys", [("1", "01", "001", "2"), ("01", "02", "03", "04")])
def test_hive_keys_keep_their_zeros(tmp_path, keys):
    table = with_levels(*keys)
    table.to_parquet(tmp_path, partition_cols="g", index=False)
    fit = mihs.solve(tmp_path, "y", **CODED)
    assert relative(fit.predict(table), FITTED) < 1e-10
    ours, frame = (mihs.solve(t, "y", columns=["x"], clusters="g") for t in (tmp_path, table))
    assert ours.stderr == pytest.approx(frame.stderr)


@pytest.mark.parametrize(
    "keys", [("01", "02", "03", "11"), (True, False, False, True), (0.5, 1.5, -2.0, 4.25)]
)
def test_hive_keys_as_numbers(tmp_path, keys):
    table = with_levels(*keys)
    table.to_parquet(tmp_path, partition_cols="g", index=False)
    x = np.linalg.lstsq(table[["x", "g"]].astype(float), table.y)[0]
    assert relative(mihs.solve(tmp_path, "y").x, x) < 1e-10


@pytest.mark.parametrize("twins", [("a", "a "), ("3", "3.0"), ("true", "True")])
def test_levels_that_csv_cannot_tell_apart(tmp_path, twins):
    table, path = with_levels(*twins, "b", "c"), tmp_path / "t.csv"
    table.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC)
    fit = mihs.solve(table, "y", **CODED)
    for use in (lambda: fit.predict(path), lambda: fit.score(path, "y")):
        with pytest.raises(mihs.InputError, match="several levels that are all read from CSV"):
            use()


def test_booleans_as_polars_writes_them(tmp_path):
    table = TABLE.assign(g=GROUP > 1)
    pl.from_pandas(table).write_csv(tmp_path / "t.csv")
    fit = mihs.solve(table, "y", **CODED)
    assert relative(np.asarray(fit.predict(tmp_path / "t.csv")), fit.predict(table)) < 1e-12


DAYS = pd.Series(pd.to_datetime(GROUP, unit="D"))
MOMENTS = DAYS + pd.Timedelta("10.25s")


@pytest.mark.parametrize("rows", [200, 100_000])
@pytest.mark.parametrize(
    "columns",
    [
        (MOMENTS.dt.as_unit("ns"), MOMENTS.dt.as_unit("ms")),
        (DAYS, DAYS.dt.date),
        [(DAYS - DAYS[0]).dt.as_unit(unit) for unit in ("s", "ms")],
        (DAYS.dt.tz_localize("UTC"), DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    ],
)
@pytest.mark.quick_cases(2)
def test_times_of_different_types_are_the_same_levels(tmp_path, columns, rows):
    """Small files share a block, and large ones do not."""
    for i, column in enumerate(columns):
        part = TABLE.assign(g=column)[200 * i : 200 * i + 200]
        pd.concat([part] * (rows // 200)).to_parquet(tmp_path / f"{i}.parquet", index=False)
    assert relative(mihs.solve(tmp_path, "y", memory="300MB", **CODED).x, EXACT) < 1e-10


@pytest.mark.parametrize(
    ("column", "first"),
    [
        (pd.cut(GROUP, [-1, 0, 1, 2, 3]), "g[(-1, 0]]"),
        (pd.Categorical(GROUP + 0.5), "g[0.5]"),
        (pd.period_range("2020-01", periods=4, freq="M")[GROUP], "g[2020-01]"),
        (DAYS, "g[1970-01-01]"),
        (MOMENTS, "g[1970-01-01 00:00:10.25]"),
    ],
)
def test_the_labels_of_pandas(column, first):
    table = TABLE.assign(g=column)
    fit = mihs.solve(table, "y", **CODED)
    assert fit.feature_names[1] == first and relative(fit.predict(table), FITTED) < 1e-10


def test_labels_that_are_refused():
    huge = pd.Series([2**70 + int(group) for group in GROUP], dtype=object)
    with pytest.raises(mihs.InputError, match=r"'g' .* huge integers"):
        mihs.solve(TABLE.assign(g=huge), "y", **CODED)
    with pytest.raises(mihs.InputError, match="clusters is a list of columns"):
        mihs.solve(TABLE, "y", clusters=[pd.Series(GROUP), pd.Series(GROUP).astype(str)])


def test_a_score_ignores_the_level_of_a_row_without_weight():
    table = with_levels(*"abcd").assign(w=(GROUP < 3) * 1.0)
    fit = mihs.solve(table, "y", weights="w", **CODED)
    assert fit.score(table, "y", weights="w") == pytest.approx(fit.score(table[GROUP < 3], "y"))
    with pytest.raises(mihs.InputError, match="has not seen"):
        fit.score(table, "y")


@pytest.mark.parametrize("level", [0, 3])
def test_a_target_that_lacks_a_level(level, recwarn):
    table = with_levels(*"abcd").assign(z=TABLE.y.where(TABLE.x > 0))
    options = CODED | {"intercept": True, "missing": "per-target"}
    mihs.solve(table, ["y", "z"], **options)
    assert not recwarn
    with pytest.warns(UserWarning, match="first 'z', have no row at some level"):
        mihs.solve(table.assign(z=TABLE.y.where(level != GROUP)), ["y", "z"], **options)


@pytest.mark.parametrize("cov", ["HC2", "HC3"])
def test_no_robust_error_rests_on_a_row_of_leverage_one(cov):
    table = with_levels(*"abcd")
    table.loc[0, "g"] = "z"
    ours, rest = (
        mihs.solve(rows, "y", intercept=True, cov=cov, **CODED).to_frame()
        for rows in (table, table[1:])
    )
    assert ours.note["g[z]"] == "no error estimated" and np.isnan(ours.p["g[z]"])
    np.testing.assert_allclose(ours.std_error[:-1], rest.std_error, rtol=1e-9)


def test_booleans_in_one_partition_and_integers_in_another():
    table = TABLE.assign(g=GROUP > 1)
    parts = [table[:200], table[200:].astype({"g": int})]
    lazy = dd.from_delayed([*map(dask.delayed, parts)], meta=table[:0], verify_meta=False)
    ours, frame = (mihs.solve(t, "y", columns=["x"], clusters="g") for t in (lazy, table))
    assert ours.stderr == pytest.approx(frame.stderr)
    with pytest.raises(mihs.InputError, match="booleans in some parts"):
        mihs.solve(lazy, "y", **CODED)


def test_rows_of_unknown_number_fit_a_small_budget(tmp_path, scheduler):
    with_levels(*"abcd").to_csv(tmp_path / "t.csv", index=False)
    for table in (tmp_path / "t.csv", dd.from_pandas(with_levels(*"abcd"), 3)):
        fit = mihs.solve(table, "y", memory="200MB", scheduler=scheduler, **CODED)
        assert relative(fit.x, EXACT) < 1e-10
