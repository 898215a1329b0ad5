"""Tables with categories, in every container, against the columns that pandas expands."""

import gzip
import zipfile

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
import scipy.sparse as sp
import zarr
from reference import relative, ridge
from tables import FACTORS, FEATURES, expanded, sales

import mihs_dask as mihs
from mihs_dask.data.sources.csv import scan as csv_scan

pytestmark = pytest.mark.usefixtures("serial_blas")
TABLE = sales().sort_values("shop", ignore_index=True)  # so that its parts hold different levels
OPTIONS = {"columns": FEATURES, "categorical": FACTORS, "intercept": True}


def written(path, write):
    write(path)
    return path


def in_parts(folder, suffix, table=TABLE):
    for i in range(3):
        part = table[200 * i : 200 * i + 200].iloc[:, :: (-1) ** i]
        getattr(part, f"to_{suffix}")(folder / f"part{i}.{suffix}", index=False)
    return folder


def hive_csv(folder):
    for shop, part in TABLE.groupby("shop"):
        (folder / f"shop={shop}").mkdir()
        part.drop(columns="shop").to_csv(folder / f"shop={shop}/part.csv", index=False)
    return folder


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("t.csv", TABLE.to_csv(index=False))


CONTAINERS = {
    "pandas": lambda _: TABLE,
    "objects": lambda _: TABLE.astype({"shop": object, "day": float}),
    "category": lambda _: TABLE.astype(dict.fromkeys(FACTORS, "category")),
    "dask": lambda _: dd.from_pandas(TABLE, 4),
    "dask category": lambda _: dd.from_pandas(TABLE, 4).astype({"shop": "category"}),
    "polars": lambda _: pl.from_pandas(TABLE).cast({"shop": pl.Categorical}),
    "polars lazy": lambda _: pl.from_pandas(TABLE).lazy(),
    "arrow": lambda _: pa.Table.from_pandas(TABLE),
    "arrow data set": lambda f: pyarrow.dataset.dataset(in_parts(f, "parquet")),
    "xarray": lambda _: TABLE.to_xarray(),
    "xarray lazy": lambda _: TABLE.astype({"shop": object}).to_xarray().chunk(250),
    "parquet": lambda f: written(f / "t.parquet", lambda p: TABLE.to_parquet(p, row_group_size=99)),
    "parquet folder": lambda f: in_parts(f, "parquet"),
    "parquet url": lambda f: f"file://{in_parts(f, 'parquet')}",
    "parquet hive": lambda f: written(
        f, lambda p: TABLE.to_parquet(p, partition_cols="shop", index=False)
    ),
    "csv": lambda f: written(f / "t.csv", lambda p: TABLE.to_csv(p, index=False)),
    "csv glob": lambda f: f"{in_parts(f, 'csv')}/*.csv",
    "csv hive": hive_csv,
    "csv zip": lambda f: written(f / "t.csv.zip", zipped),
}


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.quick_cases(4)
def test_every_container(name, tmp_path, scheduler):
    table, A = CONTAINERS[name](tmp_path), expanded(TABLE, drop_first=True)
    fit = mihs.solve(table, "y", weights="w", scheduler=scheduler, **OPTIONS)
    x, intercept = ridge(A.values, TABLE.y.values, 0.0, TABLE.w.values, True)
    assert fit.feature_names == tuple(A.columns) and relative(fit.x, x) < 1e-8
    fitted = A.values @ x + intercept
    assert relative(np.asarray(fit.predict(table)), fitted) < 1e-8
    assert fit.score(table, "y") == pytest.approx(
        1 - np.mean((TABLE.y - fitted) ** 2) / TABLE.y.var(ddof=0)
    )


@pytest.mark.parametrize("lam", [0.0, 0.7, "gcv"])
@pytest.mark.parametrize("method", ["auto", mihs.Direct("gram"), "mihs", "krylov"])
def test_every_method_with_all_levels(method, lam):
    fit = mihs.solve(TABLE, ["y", "w"], lam, method=method, drop_first=False, **OPTIONS)
    x, _ = ridge(expanded(TABLE, False).values, TABLE[["y", "w"]].values, fit.lam, intercept=True)
    assert relative(fit.x, x) < 1e-7


LARGE = sales(4000, 1050)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("lam", "drop_first"),
    [(0.0, True), (0.0, False), (1e-12, False), ([0.5, 9], False), ("gcv", None)],
)
@pytest.mark.quick_cases(1)
def test_a_large_factor_is_eliminated(lam, drop_first, intercept):
    table = LARGE.assign(age=LARGE.shop.str[1:].astype(int) % 17)  # it depends on the shop alone
    options = {"weights": table.w, "intercept": intercept}
    fit = mihs.solve(table, ["y", "year"], lam, drop_first=drop_first, **OPTIONS | options)
    A = expanded(table, bool(drop_first))
    exact = mihs.solve(sp.csr_array(A), table[["y", "year"]], lam, method="direct", **options)
    assert "eliminated" in str(fit.plan) and fit.status is mihs.Status.CONVERGED
    np.testing.assert_allclose(fit.lam[0], exact.lam[0], rtol=0.01)
    if lam == "gcv":
        exact = mihs.solve(
            sp.csr_array(A), table[["y", "year"]], fit.lam, method="direct", **options
        )
    assert relative(fit.x[:, 0], exact.x[:, 0]) < 1e-7 and fit.rank in (exact.rank, None)
    np.testing.assert_allclose(fit.dof, exact.dof, rtol=1e-4, atol=1e-4)


def test_two_large_factors_need_no_factor():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(0, 20_000, (200_000, 2)), columns=["worker", "firm"])
    effects = rng.standard_normal((2, 20_000))
    table["y"] = effects[0, table.worker] + effects[1, table.firm]
    fit = mihs.solve(table, "y", categorical=["worker", "firm"], intercept=True)
    assert fit.plan.method == "krylov" and relative(fit.predict(table), table.y) < 1e-8


def test_the_order_of_a_category_dtype_is_kept(tmp_path):
    order = pd.CategoricalDtype(["unused", *sorted(set(TABLE.shop), reverse=True)])
    table = TABLE.astype({"shop": order})[["shop", "y"]]
    table.to_parquet(tmp_path / "t.parquet")
    for given in (table, tmp_path / "t.parquet"):
        names = mihs.solve(given, "y", intercept=True).feature_names
        assert names == tuple(f"shop[{level}]" for level in order.categories[2:])


def test_missing_and_unseen_levels(scheduler):
    table = TABLE.copy()
    table.loc[5, "shop"], table.loc[9, ["shop", "y"]] = None, ["a level of a dropped row", np.nan]
    with pytest.raises(mihs.InputError, match=r"row 5 .*column 'shop'"):
        mihs.solve(table, "y", **OPTIONS)
    fit = mihs.solve(dd.from_pandas(table, 3), "y", missing="drop", scheduler=scheduler, **OPTIONS)
    clean = mihs.solve(table.dropna(), "y", **OPTIONS)
    assert fit.feature_names == clean.feature_names and relative(fit.x, clean.x) < 1e-9
    assert fit.n_dropped == 2 and fit.predict(table[:9]).isna().tolist() == [
        j == 5 for j in range(9)
    ]
    assert fit.score(table, "y", missing="drop") == pytest.approx(clean.score(table.dropna(), "y"))
    with pytest.raises(mihs.InputError, match="'shop' has the level 'a level of a dropped row'"):
        fit.predict(table)


def test_a_saved_fit_and_a_delayed_one_keep_the_encoding(tmp_path):
    fit = mihs.solve(TABLE, "y", clusters="firm", **OPTIONS)
    fit.save(tmp_path / "fit")
    loaded, lazy = mihs.load(tmp_path / "fit"), dd.from_pandas(TABLE, 3)
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())
    text_days = TABLE.astype({"day": str})
    for found in (
        loaded.predict(text_days),
        mihs.delayed_solve(lazy, "y", **OPTIONS).predict(lazy),
    ):
        assert relative(np.asarray(found), fit.predict(TABLE)) < 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"categorical": None}, "not numbers: 'shop'.*categorical="),
        ({"categorical": ["shop", "id"]}, "'id' has another level in each of its 600 rows"),
        ({"categorical": ["shop", "size"]}, "neither text nor whole numbers"),
        ({"columns": ["size", "y"]}, "predict itself"),
        ({"weights": "weight"}, "no column 'weight'. The columns are: 'size'"),
        ({"method": "dual"}, "categories or stored CSR does not go with"),
        ({"clusters": ["firm", "year", "day"]}, "one or two"),
        ({"clusters": "firm", "cov": "HC3"}, "does not go with"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mihs.InputError, match=message):
        mihs.solve(TABLE.assign(id=np.arange(600) * 7), "y", **OPTIONS | options)


@pytest.mark.parametrize(
    "save",
    [
        lambda t: t.to_csv(index=False, sep=";", decimal=",").encode(),
        lambda t: t.to_csv(index=False, sep="\t").encode("utf-16"),
        lambda t: t.rename(columns=str.upper).to_csv(index=False).encode("utf-8-sig"),
        lambda t: (
            "Sales, 2024\n\n" + t.to_csv(index=False).replace("\n", "\r\n,,,,,,,\r\n")
        ).encode(),
        lambda t: t.assign(firm=t.firm + "\nLtd, é").to_csv(index=False).encode("cp1252"),
    ],
)
def test_csv_as_people_save_it(save, tmp_path, monkeypatch):
    monkeypatch.setattr(csv_scan, "_SPAN_BYTES", 7001)
    (tmp_path / "t.csv").write_bytes(save(TABLE))
    fit, clean = (mihs.solve(table, "y", **OPTIONS) for table in (tmp_path / "t.csv", TABLE))
    assert fit.n_rows == 600 and relative(fit.x, clean.x) < 1e-9
    assert relative(fit.predict(TABLE), clean.predict(TABLE)) < 1e-9


def test_csv_faults_are_named(tmp_path):
    path = tmp_path / "t.csv.gz"
    for table, encoding, message in [
        (TABLE.assign(shop=TABLE.shop + "ü"), "cp1252", "'shop' .* is not utf-8 text"),
        (TABLE.assign(age=np.nan), "utf-8", "column 'age'"),
        (TABLE.assign(age=[*range(599), "old"]), "utf-8", "Line 601, column 'age': 'old'"),
    ]:
        path.write_bytes(gzip.compress(table.to_csv(index=False).encode(encoding)))
        with pytest.raises(mihs.InputError, match=message):
            mihs.solve(path, "y", **OPTIONS)


def test_a_csv_of_many_columns(tmp_path):
    values = np.random.default_rng(0).standard_normal((6, 8001))
    pd.DataFrame(values).add_prefix("c").to_csv(tmp_path / "t.csv", index=False)
    fit = mihs.solve(tmp_path / "t.csv", "c0", 1.0, method="krylov")
    assert relative(fit.x, ridge(values[:, 1:], values[:, 0], 1.0)[0]) < 1e-7


def test_decimals_and_integer_partition_keys_are_numbers(tmp_path):
    table = pa.table({"a": pa.array([1, 2, 4, 7]).cast(pa.decimal128(22, 2)), "key": [1, 1, 2, 5]})
    table = table.append_column("y", [[5.0, 7.0, 14.0, 29.0]])
    pyarrow.dataset.write_dataset(
        table, tmp_path, format="parquet", partitioning=["key"], partitioning_flavor="hive"
    )
    np.testing.assert_allclose(mihs.solve(tmp_path, "y").x, [2, 3])


@pytest.mark.parametrize("shape", [(300, 20), (20, 300)])
def test_a_sparse_matrix_as_anndata_stores_it(shape, tmp_path, scheduler):
    A, b = sp.random_array(shape, density=0.2, format="csr", rng=0), np.arange(shape[0])
    attrs = {"encoding-type": "csr_matrix", "shape": shape}
    group = zarr.create_group(tmp_path / "cells.zarr").create_group("X", attributes=attrs)
    with h5py.File(tmp_path / "cells.h5ad", "w") as file:
        file.create_group("X").attrs.update(attrs)
        for name in ("data", "indices", "indptr"):
            group.create_array(name, data=getattr(A, name), chunks=(100,))
            file["X"][name] = getattr(A, name)
        backed = type("Backed", (), {"group": file["X"], "to_memory": None})()
        for given in (tmp_path / "cells.zarr/X", backed):
            fit = mihs.solve(given, b, 0.5, scheduler=scheduler)
            assert relative(fit.x, ridge(A.toarray(), b, 0.5)[0]) < 1e-8
    group["indices"][3] = 10**6
    with pytest.raises(mihs.InputError, match="damaged"):
        mihs.solve(tmp_path / "cells.zarr/X", b)


@pytest.mark.parametrize(
    "kind",
    [
        lambda s: s,
        np.asarray,
        pl.from_pandas,
        lambda s: dd.from_pandas(s, 2),
        lambda s: s.to_xarray(),
    ],
)
def test_one_axis_is_one_column(kind):
    fit = mihs.solve(kind(TABLE["size"]), TABLE.y.values, intercept=True)
    slope, intercept = np.polyfit(TABLE["size"], TABLE.y, 1)
    assert (
        relative(np.asarray(fit.predict(kind(TABLE["size"]))), slope * TABLE["size"] + intercept)
        < 1e-9
    )


def test_whole_numbers_that_a_file_writes_as_floats(tmp_path):
    table = TABLE[["size", "day", "y"]]
    table[:300].to_csv(tmp_path / "1.csv", index=False)
    table[300:].astype(float).to_csv(tmp_path / "2.csv", index=False)
    for options in ({"categorical": "day"}, {"clusters": "day"}):
        found, expected = (mihs.solve(A, "y", stats=True, **options) for A in (tmp_path, table))
        assert relative(found.stderr, expected.stderr) < 1e-9
