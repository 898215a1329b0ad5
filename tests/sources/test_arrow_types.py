"""One table with awkward types gives one fit, whoever wrote it and however it is passed."""

import decimal
import unicodedata
import warnings

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm

import mihs_dask as mihs

N = 400
NUMBERS, FACTORS = ["x", "price", "flag", "count"], ["town", "big", "day", "code", "part"]


def awkward(seed):
    rng = np.random.default_rng(seed)

    def column(values, kind=None, gaps=3):
        return pa.array(values, kind, mask=np.isin(np.arange(N), rng.choice(N, gaps)))

    days = np.datetime64("2024-02-28T00:00", "us") + np.array([0, 24, 60], "m8[h]")
    columns = {
        "row": rng.permutation(N) + 1000,
        "x": column(rng.normal(size=N).astype("f4")),
        "price": column([decimal.Decimal(int(v)) / 100 for v in rng.integers(0, 9999, N)]),
        "flag": column(rng.random(N) < 0.4),
        "count": column(rng.integers(0, 200, N), pa.uint8()),
        "town": column(rng.choice(["York", "Zürich", "a b", "NA"], N)).dictionary_encode(),
        "big": column(2**60 + rng.integers(0, 3, N)),
        "day": column(rng.choice(days, N)),
        "code": column([decimal.Decimal(10**20 + int(v)) for v in rng.integers(0, 3, N)]),
        "part": column(rng.integers(0, 2, N), gaps=0),
        "firm": column(2**60 + rng.integers(0, 40, N), gaps=1),
        "y": rng.normal(size=N),
    }
    return pa.table(columns)


def as_pandas(table):
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint8(): pd.UInt8Dtype()}
    return table.to_pandas(types_mapper=(nullable | {pa.bool_(): pd.BooleanDtype()}).get)


def write(table, writer, keys, folder):
    file = f"{folder}/0.parquet"
    if writer == "pandas":
        frame = as_pandas(table).set_index("row")
        frame.to_parquet(folder if keys else file, partition_cols=keys or None)
    elif writer == "polars":
        pl.from_arrow(table).write_parquet(folder if keys else file, partition_by=keys or None)
    elif writer == "pyarrow":
        pq.write_to_dataset(table, folder, keys or None, row_group_size=70)
    else:
        split = f", partition_by ({', '.join(keys)}), overwrite_or_ignore" if keys else ""
        target = folder if keys else file
        duckdb.sql(
            f"copy (from \"table\") to '{target}' (format parquet, parquet_version v2{split})"
        )


def ways(folder, table, keys):
    key_types = [
        (name, pa.string() if name == "town" else table.schema.field(name).type) for name in keys
    ]
    stored = pq.read_schema(next(folder.rglob("*.parquet")))  # Polars stores the keys too
    outside = pa.schema([(name, kind) for name, kind in key_types if name not in stored.names])
    dataset = ds.dataset(folder, partitioning=ds.partitioning(outside, flavor="hive"))
    return {
        "folder": str(folder),
        "glob": f"{folder}/**/*.parquet",
        "list": sorted(folder.rglob("*.parquet")),
        "data set": dataset,
        "filtered data set": dataset.filter(ds.field("y") < 100),
        "Arrow table": dataset.to_table(),
        "Polars": pl.from_arrow(dataset.to_table()),
        "lazy Polars": pl.scan_parquet(folder, hive_partitioning=bool(keys)),
    }


def reference(table):
    frame = as_pandas(table).dropna()
    design = pd.get_dummies(frame[FACTORS].astype(str), drop_first=True)
    design = sm.add_constant(frame[NUMBERS].astype(float).join(design.astype(float)))
    clusters = {"groups": pd.factorize(frame["firm"])[0]}
    return sm.OLS(frame["y"], design).fit(cov_type="cluster", cov_kwds=clusters)


@pytest.mark.parametrize("keys", [[], ["part", "big", "day", "town"]], ids=["plain", "partitioned"])
@pytest.mark.parametrize("writer", ["pandas", "polars", "pyarrow", "duckdb"])
@pytest.mark.exhaustive
def test_every_way_gives_one_fit_that_predicts_on_every_other(writer, keys, tmp_path):
    seed = len(writer) + len(keys)
    table, keys = awkward(seed), list(map(str, np.random.default_rng(seed).permutation(keys)[:2]))
    write(table, writer, keys, tmp_path)
    expected, given = reference(table), ways(tmp_path, table, keys)
    options = {"columns": NUMBERS, "categorical": FACTORS, "clusters": "firm", "missing": "drop"}
    fits = {way: mihs.solve(A, "y", intercept=True, **options) for way, A in given.items()}
    complete = pl.from_arrow(table).drop_nulls([*NUMBERS, *FACTORS])
    for way, fit in fits.items():
        assert fit.n_rows == expected.nobs, way
        np.testing.assert_allclose(fit.x[:4], expected.params[NUMBERS], rtol=1e-8, err_msg=way)
        np.testing.assert_allclose(fit.stderr[:4], expected.bse[NUMBERS], rtol=1e-8, err_msg=way)
        known = fit.predict(complete)
        counted = complete["firm"].is_not_null().to_numpy()
        np.testing.assert_allclose(known[counted], expected.fittedvalues, atol=1e-9, err_msg=way)
        for other, A in given.items():
            predicted = np.sort(np.asarray(fit.predict(A)))[: len(known)]
            np.testing.assert_allclose(predicted, np.sort(known), atol=1e-9, err_msg=other)


def small(**columns):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=60)} | columns)
    return frame.assign(y=2 * frame["x"] + rng.normal(size=60))


def from_file(path):
    return [str(path), ds.dataset(path), pq.read_table(path), pq.read_table(path).to_batches()[0]]


@pytest.mark.parametrize("name", [None, "row"])
def test_an_index_is_a_feature_only_if_named(name, tmp_path):
    frame = small().set_axis(pd.Index(np.random.default_rng(1).permutation(60), name=name))
    frame.to_parquet(path := tmp_path / "t.parquet")
    for A in from_file(path) + [pl.scan_parquet(path), pl.read_parquet(path)] * (name is None):
        assert mihs.solve(A, "y").feature_names == ("x",)
        if name:
            assert mihs.solve(A, "y", columns=["x", "row"]).feature_names == ("x", "row")
    for A in from_file(path):
        assert mihs.solve(A, frame["y"], columns=["x"]).n_rows == 60
        with pytest.raises(mihs.InputError, match="differ in order"):
            mihs.solve(A, frame["y"].sort_index(), columns=["x"])


def test_a_large_query_leaves_out_an_unnamed_index(tmp_path, monkeypatch):
    monkeypatch.setattr("mihs_dask.data.sources.queries._MOST_BYTES_IN_MEMORY", 0)
    small().iloc[np.random.default_rng(0).permutation(60)].to_parquet(path := tmp_path / "t.pq")
    assert mihs.solve(pl.scan_parquet(path), "y").feature_names == ("x",)


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_text_in_delta_encodings(encoding, tmp_path):
    frame, path = small(town=list("abc") * 20), tmp_path / "t.parquet"
    pq.write_table(pa.table(frame), path, use_dictionary=False, column_encoding={"town": encoding})
    fit = mihs.solve(path, "y", categorical=["town"])
    np.testing.assert_allclose(fit.x, mihs.solve(frame, "y", categorical=["town"]).x)


def test_an_integer_category_that_parquet_forgot_is_named(tmp_path):
    small(shop=pd.Categorical([3, 5, 9] * 20)).to_parquet(path := tmp_path / "t.parquet")
    for A in from_file(path):
        with pytest.warns(UserWarning, match="'shop' as a category"):
            assert mihs.solve(A, "y").feature_names == ("x", "shop")
        with warnings.catch_warnings(action="error"):
            assert len(mihs.solve(A, "y", categorical=["shop"]).x) == 4
            assert len(mihs.solve(A, "y", columns=["x"]).x) == 1


def test_both_spellings_of_an_accent_are_one_level_and_one_id(tmp_path):
    spellings = [unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD")]
    frame = small(town=[*spellings, "Bern", "Basel"] * 15)
    frame.to_csv(tmp_path / "t.csv", index=False)
    options = {"categorical": ["town"], "clusters": "town"}
    expected = mihs.solve(frame.replace(*spellings[::-1]), "y", **options)
    for A in (frame, frame.astype({"town": "category"}), tmp_path / "t.csv"):
        fit = mihs.solve(A, "y", **options)
        assert fit.feature_names == ("x", "town[Basel]", "town[Bern]", "town[Zürich]")
        np.testing.assert_allclose(fit.stderr, expected.stderr)
        np.testing.assert_allclose(np.asarray(fit.predict(A)), expected.predict(frame))


def test_levels_that_differ_in_case_stay_apart_with_a_warning():
    with pytest.warns(UserWarning, match="'YORK', 'York', which differ only in letter case"):
        fit = mihs.solve(small(town=["York", "YORK", "Leeds"] * 20), "y", categorical=["town"])
    assert len(fit.x) == 4


def test_categories_alone():
    frame = small(town=list("abc") * 20)
    fit = mihs.solve(frame, "y", columns=[], categorical=["town"])
    np.testing.assert_allclose(fit.x, frame.groupby("town")["y"].mean())
