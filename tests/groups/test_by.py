"""One fit for each group."""

import datetime
import shutil

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import xarray as xr
from grouped_tables import CONTAINERS, FEATURES, MODEL, SAMPLES, sales, sample_table, stored
from reference import conditioned, exact_solution, normal, relative, ridge, rule_by_svd

import mihs_dask as mihs

TABLE = sales()


def each_group(table, by="shop"):
    return enumerate(part for _, part in table.groupby(by))


def own_fit(part, lam=0.0, weights=None):
    return ridge(part[FEATURES].to_numpy(), part.y.to_numpy(), lam, weights, intercept=True)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.quick_cases(3)
def test_each_group_has_its_own_fit_from_one_pass(container, tmp_path, scheduler):
    given = CONTAINERS[container](TABLE, tmp_path)
    fit = mihs.solve(given, "y", 0.5, by="shop", weights="weight", scheduler=scheduler, **MODEL)
    assert list(fit.groups) == [0, 10, 20, 30, 40, 50] and fit.groups.name == "shop"
    assert fit.passes == 1 and fit.n_rows == 900 and fit.x.shape == (3, 6)
    predicted = np.asarray(fit.predict(given))
    for g, part in each_group(TABLE):
        x, intercept = own_fit(part, 0.5, part.weight)
        assert relative(fit.x[:, g], x) < 1e-12 and fit.intercept[g] == pytest.approx(intercept)
        assert relative(predicted[part.index], part[FEATURES] @ x + intercept) < 1e-12
        assert fit.group_rows[g] == len(part)


IDS = {
    "text": lambda g: pd.Series([f"é{i}" for i in g]),
    "category": lambda g: pd.Series([f"s{i}" for i in g], dtype="category"),
    "float": lambda g: g / 4 - 0.25,
    "bool": lambda g: g > 1,
    "huge": lambda g: g + 2**62,
    "date": lambda g: pd.Series([datetime.date(2020, 1, 1 + i) for i in g]),
    "time": lambda g: pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(g, "h"),
    "duration": lambda g: pd.to_timedelta(g, "s"),
}


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.quick_cases(2)
def test_ids_keep_their_type_through_files_and_predictions(kind, tmp_path):
    table = TABLE.assign(shop=IDS[kind](TABLE.shop.to_numpy() // 10))
    fit = mihs.solve(stored(table, tmp_path / "t.parquet"), "y", by="shop", **MODEL)
    assert list(fit.groups) == sorted(table.shop.unique())
    fit.save(tmp_path / "fit.zarr")
    loaded = mihs.load(tmp_path / "fit.zarr")
    assert loaded.groups.equals(fit.groups) and loaded.to_frame().equals(fit.to_frame())
    last = table[table.shop == fit.groups[-1]]
    x, intercept = own_fit(last)
    assert relative(loaded.predict(last), last[FEATURES] @ x + intercept) < 1e-10
    if kind not in ("time", "duration"):
        assert relative(loaded.predict(stored(last, tmp_path / "t.csv")), fit.predict(last)) < 1e-12


@pytest.mark.parametrize("kind", ["NumPy", "sparse", "Dask", "complex"])
def test_arrays_with_several_targets_and_two_columns_of_ids(kind):
    rng, dtype = np.random.default_rng(0), complex if kind == "complex" else float
    A, B, ids = (
        normal(rng, (600, 4), dtype),
        normal(rng, (600, 2), dtype),
        rng.integers(0, 3, (600, 2)),
    )
    given = {"sparse": sp.csr_array, "Dask": lambda v: da.from_array(v, 170)}.get(kind, np.array)(A)
    by = da.from_array(ids, 100) if kind == "Dask" else ids
    fit = mihs.solve(given, B, [0.0, 2.0], by=by, cov="HC3")
    assert fit.x.shape == (4, 2, 9) and fit.groups[5] == (1, 2)
    rows = (ids == (1, 2)).all(axis=1)
    own = mihs.solve(A[rows], B[rows], [0.0, 2.0], cov="HC3")
    assert relative(fit.x[:, 1, 5], ridge(A[rows], B[rows, 1], 2.0)[0]) < 1e-12
    assert relative(fit.covariance[..., 5], own.covariance) < 1e-9
    assert relative(np.asarray(fit.predict(given, by=by))[rows], own.predict(A[rows])) < 1e-9
    assert relative(fit.score(given, B, by=by)[:, 5], own.score(A[rows], B[rows])) < 1e-9
    assert fit.to_frame().index.names == ["group_0", "group_1", "target", "term"]
    assert fit.to_frame().loc[(1, 2, 1), "estimate"].tolist() == fit.x[:, 1, 5].tolist()
    with pytest.raises(mihs.InputError, match="Pass by="):
        fit.predict(given)


@pytest.mark.parametrize("cov", ["classical", "HC0", "HC1", "HC2", "HC3"])
@pytest.mark.quick_cases(2)
def test_errors_are_those_of_statsmodels(cov, scheduler):
    options = {"weights": "weight", "stats": True, "cov": cov, "scheduler": scheduler}
    fit = mihs.solve(dd.from_pandas(TABLE, 3), "y", by="shop", **options, **MODEL)
    assert fit.passes == 1 + (cov != "classical")
    for g, part in each_group(TABLE):
        model = sm.WLS(part.y, sm.add_constant(part[FEATURES]), part.weight)
        theirs = model.fit(cov_type=cov.replace("classical", "nonrobust"), use_t=True)
        ours = fit.to_frame().loc[fit.groups[g]]
        assert (
            relative(ours.std_error, theirs.bse) < 1e-10 and relative(ours.p, theirs.pvalues) < 1e-8
        )
        assert fit.r2[g] == pytest.approx(theirs.rsquared)


def test_gcv_chooses_a_lam_for_each_group():
    parts = [
        conditioned(200, 12, 1e4, noise, i, smooth=True) for i, noise in enumerate((0.02, 0.5))
    ]
    A, b = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    fit = mihs.solve(A, b, "gcv", by=np.repeat([0, 1], 200))
    for g, part in enumerate(parts):
        assert fit.lam[g] == pytest.approx(rule_by_svd(*part[:2])[0], rel=0.02)
        assert relative(fit.x[:, g], ridge(*part[:2], fit.lam[g])[0]) < 1e-10


@pytest.mark.parametrize("d", [6, 50])
def test_the_accuracy_is_that_of_qr(d):
    parts = [conditioned(600, d, 1e8, 1e-6, seed)[:2] for seed in range(2)]
    order = np.random.default_rng(0).permutation(1200)
    A, b = (np.concatenate([part[i] for part in parts])[order] for i in (0, 1))
    fit = mihs.solve(da.from_array(A, (900, d)), b, by=order // 600)
    for g, part in enumerate(parts):
        assert relative(fit.x[:, g], exact_solution(*part)) < min(1e-6, fit.error_estimate)


def test_small_and_deficient_groups_are_marked():
    table = TABLE.copy()
    table.loc[:1, "shop"], table.loc[2, "shop"], table.loc[3, "shop"] = 60, 70, 80
    table.loc[3, "y"] = np.nan
    table.loc[4, "shop"] = np.nan
    table.loc[table.shop == 0, "v"] = 0.1
    table.loc[table.shop == 10, "w"] = 2 * table.u
    fit = mihs.solve(table, "y", by="shop", missing="drop", stats=True, **MODEL)
    assert fit.converged and fit.rank.tolist() == [2, 2, 3, 3, 3, 3, 1, 0, 0]
    assert (fit.n_rows, fit.n_dropped) == (898, 2) and "5 with a note" in repr(fit)
    for g, part in each_group(table.dropna()):
        assert np.allclose(fit.x[:, g], own_fit(part)[0], atol=1e-10)
    notes = fit.to_frame().note.unstack()[["(intercept)", *FEATURES]]
    assert (notes.loc[0] == "not identified").tolist() == [True, False, True, False]
    assert (notes.loc[10] == "not identified").tolist() == [False, True, False, True]
    assert (notes.loc[20] == "").all() and (notes.loc[80] == "no rows").all()
    assert np.isnan(fit.x[:, -1]).all() and np.isnan(fit.predict(table)[[3, 4]]).all()
    assert "group 10" in fit.summary() and "not identified" in fit.summary()
    with pytest.raises(mihs.InputError, match=r"by has a NaN.* row 4"):
        mihs.solve(table.fillna({"y": 0}), "y", by="shop", **MODEL)


@pytest.mark.parametrize("cov", ["classical", "HC0"])
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
@pytest.mark.quick_cases(2)
def test_families_are_those_of_statsmodels(family, cov, scheduler):
    rng = np.random.default_rng(1)
    table = TABLE.assign(time=rng.normal(0, 0.3, 900))
    mean = np.exp(0.4 * table.u - 0.01 * table.shop * table.v + table.time)
    draws = {"binomial": rng.random(900) < mean / (1 + mean), "poisson": rng.poisson(mean)}
    table["y"] = 1.0 * draws.get(family, rng.gamma(3, mean / 3))
    options = {
        "family": family,
        "offset": "time",
        "cov": cov,
        "stats": True,
        "scheduler": scheduler,
    }
    fit = mihs.solve(table, "y", by="shop", **options, **MODEL)
    kinds = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}
    kind, scores = (
        kinds.get(family, sm.families.Gamma(sm.families.links.Log())),
        fit.score(table, "y"),
    )
    for g, part in each_group(table):
        model = sm.GLM(part.y, sm.add_constant(part[FEATURES]), kind, offset=part.time)
        theirs = model.fit(tol=1e-13, cov_type=cov.replace("classical", "nonrobust"))
        ours = fit.to_frame().loc[fit.groups[g]]
        assert relative(ours.estimate, theirs.params) < 1e-6
        assert relative(ours.std_error, theirs.bse) < 1e-5
        assert fit.deviance[g] == pytest.approx(theirs.deviance)
        assert relative(fit.predict(part), theirs.fittedvalues) < 1e-6
        assert scores[g] == pytest.approx(1 - theirs.deviance / theirs.null_deviance, abs=1e-6)
    assert fit.passes <= 12


def test_a_separated_group_does_not_fail_the_others():
    table = TABLE.assign(y=1.0 * (TABLE.y > 0))
    table.loc[table.shop == 10, "y"] = 1.0 * (table.u > 0)
    table.loc[table.shop == 20, "y"] = 0.0
    with pytest.warns(UserWarning, match="2 of 6 groups, first 10, give NaN"):
        fit = mihs.solve(table, "y", by="shop", family="binomial", **MODEL)
    assert fit.converged and np.isnan(fit.x).all(axis=0).tolist() == [0, 1, 1, 0, 0, 0]
    assert set(fit.to_frame().loc[10].note) == {"separated"}
    own = mihs.solve(table[table.shop == 30], "y", family="binomial", **MODEL)
    assert relative(fit.x[:, 3], own.x) < 1e-7
    with pytest.warns(UserWarning, match="1 of 6 groups, first 20"):
        mihs.solve(table, "y", 1.0, by="shop", family="binomial", **MODEL)
    with pytest.raises(mihs.InputError, match="needs values from 0 to 1"):
        mihs.solve(TABLE, "y", by="shop", family="binomial", **MODEL)


@pytest.mark.parametrize("options", [{"cov": "HC1"}, {"family": "poisson"}])
@pytest.mark.exhaustive
def test_more_groups_than_fit_the_budget_take_batches(options, scheduler):
    table = sales(100_000, 5000).assign(y=lambda t: 1 + t.v.abs())
    whole = mihs.solve(table, "y", by="shop", **options, **MODEL)
    memory = 28e6
    fit = mihs.solve(table, "y", by="shop", memory=memory, scheduler=scheduler, **options, **MODEL)
    assert fit.passes > 2 * whole.passes - 3 and fit.plan.memory <= memory
    assert fit.groups.equals(whole.groups) and fit.n_rows == 100_000
    # A few robust errors are zero but for rounding, so their t statistics have no digits.
    found, expected = (each.to_frame().filter(["estimate", "std_error"]) for each in (fit, whole))
    pd.testing.assert_frame_equal(found, expected, atol=1e-7)


@pytest.mark.parametrize("chunks", [None, {"time": 7}, {"lat": 2, "lon": 3}])
def test_a_regression_in_each_cell(chunks):
    rng, dims = np.random.default_rng(0), ("time", "lat", "lon")
    fields = {name: (dims, rng.normal(size=(30, 4, 5))) for name in ("rain", "sun", "crop")}
    grid = xr.Dataset(fields, {"time": np.arange(30.0), "lat": [45.5, 30.0, 15.25, 0.0]})
    grid["crop"] = grid.crop.where(grid.lat > 0)
    given = grid if chunks is None else grid.chunk(chunks)
    fit = mihs.solve(given, "crop", by=["lat", "lon"], intercept=True, missing="drop", stats=True)
    maps, cell = fit.to_xarray(), grid.sel(lat=15.25, lon=3)
    assert maps.coefficient.dims == ("feature", "lat", "lon") and maps.rows.sum() == 450
    x, intercept = ridge(np.column_stack([cell.rain, cell.sun]), cell.crop.values, intercept=True)
    assert relative(maps.coefficient.sel(lat=15.25, lon=3), x) < 1e-12
    assert maps.intercept.sel(lat=15.25, lon=3) == pytest.approx(intercept)
    assert maps.coefficient.sel(lat=0).isnull().all() and fit.passes == 1
    predicted = fit.predict(given).sel(lat=15.25, lon=3)
    assert relative(predicted, x[0] * cell.rain + x[1] * cell.sun + intercept) < 1e-12
    assert np.allclose(fit.score(given, "crop", missing="drop"), fit.r2, equal_nan=True)


def test_explain_and_delayed_solve():
    lazy = dd.from_pandas(TABLE, 3)
    plan = mihs.explain(lazy, "y", by="shop", cov="HC1", **MODEL)
    assert (plan.method, plan.passes) == ("direct", 2)
    later = mihs.delayed_solve(lazy, "y", by="shop", **MODEL)
    expected = mihs.solve(TABLE, "y", by="shop", **MODEL).predict(TABLE)
    assert relative(later.predict(lazy).compute(), expected) < 1e-12
    assert relative(later.predict(TABLE[FEATURES].to_numpy(), by=TABLE.shop), expected) < 1e-12


def test_only_an_intercept_and_a_feature_that_is_an_id_too():
    means = mihs.solve(TABLE, "y", by="shop", columns=[], intercept=True)
    assert relative(means.intercept, TABLE.groupby("shop").y.mean()) < 1e-12
    assert relative(means.predict(TABLE), TABLE.groupby("shop").y.transform("mean")) < 1e-12
    fit = mihs.solve(TABLE[TABLE.shop > 0], "y", by="shop", columns=["shop"])
    assert (
        relative(fit.predict(TABLE[TABLE.shop > 0]), means.predict(TABLE[TABLE.shop > 0])) < 1e-12
    )


def test_an_unseen_group_is_an_error():
    fit = mihs.solve(TABLE, "y", by="shop", **MODEL)
    with pytest.raises(mihs.InputError, match="group 7, which the fit has not seen"):
        fit.predict(TABLE.assign(shop=7))
    with pytest.raises(mihs.InputError, match=r"lacks the column.*'shop'"):
        fit.predict(TABLE[FEATURES])
    renamed = TABLE.rename(columns={"shop": "store"})
    assert fit.predict(renamed, by="store").equals(fit.predict(TABLE))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"lam": mihs.CV()}, "CV"),
        ({"lam": mihs.LOO([1])}, "LOO"),
        ({"method": "mihs"}, "method='mihs'"),
        ({"precise": True}, "precise"),
        ({"clusters": "shop"}, "clusters"),
        ({"checkpoint": "unused"}, "checkpoint"),
        ({"family": "poisson", "bounds": (0, 1)}, "a family and bounds"),
    ],
)
def test_refusals_name_both_sides(options, name):
    with pytest.raises(mihs.InputError, match=name) as refusal:
        mihs.solve(TABLE, "y", by="shop", **options, **MODEL)
    assert "by" in str(refusal.value).replace(".", " ").split()


def test_the_stored_sample_of_version_3_opens(tmp_path):
    fit = mihs.load(shutil.copytree(SAMPLES / "fit-3.zarr", tmp_path / "fit.zarr"))
    table = sample_table()
    part = table[(table.day == "2020-01-02") & (table.shop == "a")]
    theirs = sm.OLS(part.y, sm.add_constant(part[["u", "v"]])).fit()
    ours = fit.to_frame().loc[(pd.Timestamp("2020-01-02"), "a")]
    assert relative(ours.estimate, theirs.params) < 1e-12 > relative(ours.std_error, theirs.bse)
    assert relative(fit.predict(part), theirs.fittedvalues) < 1e-12
    assert fit.rank.tolist() == [2] * 4 and fit.group_rows.tolist() == [10] * 4


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("targets", [2, 18])
@pytest.mark.quick_cases(3)
def test_each_target_has_its_own_rows_in_each_group(family, targets):
    rng = np.random.default_rng(0)
    A, ids = rng.normal(size=(300, 2)), np.arange(300) % 3
    B = rng.poisson(np.exp(1 + A @ rng.normal(size=(2, targets)) / 3)).astype(float)
    B[rng.random(B.shape) < 0.2] = np.nan
    B[ids == 0, 0] = np.nan
    options = {"family": family, "intercept": True, "penalty": "standardized"}
    fit = mihs.solve(A, B, 5.0, by=ids, missing="per-target", **options)
    assert np.isnan(fit.x[:, 0, 0]).all()
    for j, g in ((0, 1), (1, 0), (targets - 1, 2)):
        rows = (ids == g) & ~np.isnan(B[:, j])
        own = mihs.solve(A[rows], B[rows, j], 5.0, **options)
        assert relative(fit.x[:, j, g], own.x) < 1e-7
        assert fit.intercept[j, g] == pytest.approx(own.intercept)


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_targets_in_turn_in_batches_and_with_robust_errors(family):
    table = sales(40_000, 2000).assign(y=lambda t: 1 + t.v.abs(), z=lambda t: 2 + t.u**2)
    table.loc[::7, "z"] = np.nan
    options = {"by": "shop", "family": family, "cov": "HC1", **MODEL}
    fit = mihs.solve(table, ["y", "z"], missing="per-target", memory=22e6, **options)
    assert fit.passes > mihs.solve(table, ["y", "z"], missing="per-target", **options).passes
    for j, target in enumerate("yz"):
        own = mihs.solve(table, target, missing="drop", **options)
        np.testing.assert_allclose(fit.x[:, j], own.x, atol=1e-6)
        np.testing.assert_allclose(fit.stderr[:, j], own.stderr, atol=1e-6)


def test_columns_of_ids_in_another_order():
    table = TABLE.assign(g=np.arange(900) % 3, h=np.arange(900) // 300)
    fit = mihs.solve(table, "y", by=["g", "h"], **MODEL)
    np.testing.assert_array_equal(fit.predict(table, by=["h", "g"]), fit.predict(table))
    with pytest.raises(mihs.InputError, match="order of the fit's"):
        fit.predict(table[FEATURES], by=table[["h", "g"]])


@pytest.mark.parametrize("dtype", [float, complex])
def test_groups_with_far_fewer_rows_than_columns(dtype):
    rng = np.random.default_rng(0)
    A, b, ids = normal(rng, (400, 30), dtype), normal(rng, 400, dtype), np.arange(400) % 100
    parts = [mihs.summarize(A[rows], b[rows], by=ids[rows]) for rows in np.split(np.arange(400), 2)]
    for fit in (mihs.solve(A, b, by=ids), sum(parts).solve()):
        for g in range(100):
            assert relative(fit.x[:, g], np.linalg.lstsq(A[ids == g], b[ids == g])[0]) < 1e-10
