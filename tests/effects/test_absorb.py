"""Least squares with absorbed effects, against dense indicators and pyfixest."""

import json
import logging
import warnings
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from panels import (
    FEATURES,
    chain,
    demeaned,
    dense_slopes,
    fixest_formula,
    indicators,
    panel,
    without_singletons,
)
from reference import relative

import mihs_dask as mihs
from mihs_dask.cli import main
from mihs_dask.fitting.absorbed.budget import EffectsBudget

THREE = ["worker", "firm", "year"]
DESIGNS = {
    "one": ["worker"],
    "two": ["firm", "worker"],
    "three": THREE,
    "nested": ["worker", "firm", "industry"],
    "interaction": ["worker", ("industry", "year"), "region"],
}
ERRORS = {
    "classical": ({"stats": True}, "iid"),
    "robust": ({"cov": "HC1"}, "hetero"),
    "worker": ({"clusters": "worker"}, {"CRV1": "worker"}),
    "industry": ({"clusters": "industry"}, {"CRV1": "industry"}),
    "two-way": ({"clusters": ["worker", "firm"]}, {"CRV1": "worker+firm"}),
}


def fit_of(frame, absorb=THREE, target="y", **options):
    return mihs.solve(frame, target, **{"columns": FEATURES, "absorb": absorb} | options)


def by_pyfixest(formula, frame, vcov, weights=None):
    import pyfixest

    demeaner = pyfixest.MapDemeaner(fixef_tol=1e-11, fixef_maxiter=100_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the singletons that it drops
        return pyfixest.feols(formula, frame, vcov, weights=weights, demeaner=demeaner)


@pytest.fixture
def by_passes(monkeypatch):
    """As if the cross-tabulation exceeded the budget."""
    apply = EffectsBudget.apply

    def without_cells(self, dataset):
        self.cell_bytes = self.task_cell_bytes = 0
        apply(self, dataset)

    monkeypatch.setattr(EffectsBudget, "apply", without_cells)


@pytest.mark.quick_cases(12)
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("design", DESIGNS)
def test_coefficients_are_those_of_a_dense_qr_and_errors_those_of_pyfixest(design, errors, weights):
    seed = len(design) + 10 * len(errors)
    frame, absorb = panel(seed, islands=1 + seed % 3), DESIGNS[design]
    options, vcov = ERRORS[errors]
    fit = fit_of(frame, absorb, weights=weights, **options)
    expected = by_pyfixest(fixest_formula("y", absorb), frame, vcov, weights)
    assert relative(fit.x, dense_slopes(frame, absorb, weights)) < 1e-10
    assert fit.status is mihs.Status.CONVERGED
    assert_allclose(fit.stderr, expected.se(), rtol=1e-6)
    assert_allclose(fit.to_frame().p, expected.pvalue(), rtol=1e-4, atol=1e-14)
    assert (fit.n_rows, fit.n_dropped) == (expected._N, len(frame) - expected._N)
    assert fit.n_dropped > 0
    assert_allclose([fit.r2, fit.r2_within], [expected._r2, expected._r2_within], rtol=1e-7)


def test_effects_and_predictions_are_those_of_dense_indicators(tmp_path):
    frame = panel(1, islands=3)
    kept = without_singletons(frame, THREE)
    fit = fit_of(frame, weights="w", stats=True)
    design, root = np.hstack([kept[FEATURES], indicators(kept, THREE)]), np.sqrt(kept[["w"]].values)
    fitted = design @ np.linalg.lstsq(root * design, root[:, 0] * kept.y)[0]
    summed = kept[FEATURES] @ fit.x + sum(kept[name].map(fit.effects[name]) for name in THREE)
    assert_allclose(summed, fitted, atol=1e-7)
    assert [len(fit.effects[name]) for name in THREE] == kept[THREE].nunique().tolist()
    assert abs(kept.firm.map(fit.effects["firm"]).groupby(kept.firm // 20).mean()).max() < 1e-9
    fit.save(tmp_path / "fit")
    loaded = mihs.load(tmp_path / "fit")
    for model in (fit, loaded):
        predicted = model.predict(frame)
        assert_allclose(predicted[kept.index], fitted, atol=1e-7)
        assert predicted.drop(kept.index).isna().all()
        assert model.score(frame, "y", weights="w") == pytest.approx(fit.r2, abs=1e-9)
    assert loaded.summary() == fit.summary()
    pd.testing.assert_series_equal(loaded.effects["firm"], fit.effects["firm"])
    with pytest.raises(mihs.InputError, match="'firm' has the level 999"):
        fit.predict(frame.assign(firm=999))
    with pytest.raises(mihs.InputError, match=r"lacks the column.* 'year'. Pass absorb="):
        fit.predict(frame.drop(columns="year"))


def test_the_summary_says_what_was_absorbed_and_dropped():
    frame, absorb = panel(2), ["worker", ("industry", "year")]
    frame.loc[:2, "x1"], frame.loc[3, "year"] = np.nan, None
    kept = without_singletons(frame.dropna(), absorb)
    fit = fit_of(frame, absorb, missing="drop", intercept=True)
    assert relative(fit.x, dense_slopes(kept, absorb)) < 1e-10
    text = fit.summary()
    assert f"worker ({kept.worker.nunique()} levels), industry^year (" in text
    assert f"4 with a missing value, {len(frame) - 4 - len(kept)} singletons" in text
    assert "(intercept)" not in text
    assert fit.effects["industry^year"].index.names == ["industry", "year"]
    with pytest.raises(mihs.InputError, match=r"row 3 .*'industry\^year'.*missing='drop'"):
        fit_of(frame.fillna({"x1": 0}), absorb)


@pytest.mark.parametrize("shift", [0, 1.7e9])
def test_columns_that_the_effects_explain_are_marked(shift):
    frame = panel(3, workers=900, firms=300)
    frame["x2"] = (frame.x2 + shift).round(3)
    frame["age"] = 0.1 * frame.year - np.sqrt(frame.worker) + np.log1p(frame.firm)
    frame["one"], frame["echo"] = 0.1, frame.x1 + frame.firm / 7
    expected = fit_of(frame.assign(x2=frame.x2 - shift), clusters="worker")
    fit = fit_of(frame, columns=["age", "x1", "one", "x2"], clusters="worker")
    table = fit.to_frame()
    assert table.note.tolist() == ["not identified", "", "not identified", ""]
    assert (fit.rank, fit.converged) == (2, True) and fit.summary().count("not identified") == 2
    assert_allclose(table.estimate, [0, expected.x[0], 0, expected.x[1]], rtol=1e-7)
    assert_allclose(fit.stderr[1::2], expected.stderr, rtol=1e-6)
    both = fit_of(frame, columns=["x1", "x2", "echo"])
    assert both.to_frame().note.tolist() == ["not identified", "", "not identified"]
    assert_allclose(both.x, expected.x[[0, 1, 0]] * [0.5, 1, 0.5], rtol=1e-7)


def test_a_column_that_they_nearly_explain_keeps_its_coefficient():
    frame = panel(4, workers=600, firms=150)
    frame["x2"] = frame.x1 + frame.firm + 1e-7 * frame.x2
    fit = fit_of(frame)
    assert fit.rank == 2
    assert relative(fit.x, dense_slopes(frame, THREE)) < 10 * fit.error_estimate < 1e-3


def by_sparse_lu(frame, absorb):
    """For a connected panel of two factors, with refinement in extended precision."""
    codes = [frame[name].to_numpy() for name in absorb]
    Z = sp.hstack([sp.csr_array((np.ones(len(c)), (np.arange(len(c)), c))) for c in codes]).tocsc()
    Z, w = Z[:, :-1], frame[["w"]].to_numpy()
    factor = scipy.sparse.linalg.splu(sp.csc_array(Z.T @ (Z * w)))
    values = frame[[*FEATURES, "y"]].to_numpy(np.longdouble)
    for _ in range(8):
        values = values - Z @ factor.solve((Z.T @ (w * values)).astype(float)).astype(np.longdouble)
    values = np.sqrt(w) * values.astype(float)
    return np.linalg.lstsq(values[:, :-1], values[:, -1])[0]


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize("bridge", [1.0, 1e-6])
def test_the_estimate_holds_on_a_badly_connected_panel(bridge, tol, caplog):
    frame, absorb = chain(20_000, bridge=bridge), ["worker", "firm"]
    with caplog.at_level(logging.INFO, "mihs_dask"):
        fit = fit_of(frame, absorb, weights="w", tol=tol)
    assert relative(fit.x, by_sparse_lu(frame, absorb)) < 10 * fit.error_estimate + 1e-13
    assert fit.status is mihs.Status.CONVERGED
    assert "graph(s) precondition" in caplog.text and fit.n_iter < 60 and fit.passes <= 4


@pytest.mark.parametrize("steps", [2, 20, 200])
def test_the_estimate_holds_where_the_iteration_is_cut_short(steps, by_passes):
    frame, absorb = chain(2000), ["worker", "firm"]
    with pytest.warns(mihs.ConvergenceWarning, match="iteration limit"):
        fit = fit_of(frame, absorb, max_iter=steps)
    assert relative(fit.x, by_sparse_lu(frame, absorb)) < 10 * fit.error_estimate


def test_two_smaller_factors_that_are_badly_connected_get_a_graph_of_their_own():
    frame = pd.concat([chain(1500, seed) for seed in range(4)], ignore_index=True)
    frame["visit"] = np.random.default_rng(0).permutation(len(frame)) // 8
    fit = fit_of(frame, ["worker", "firm", "visit"])
    assert fit.converged and fit.n_iter < 250
    residual = frame.y - fit.predict(frame)
    for name in ("worker", "firm", "visit"):
        assert residual.groupby(frame[name]).mean().abs().max() < 1e-7
    assert np.abs(residual @ frame[FEATURES]).max() < 1e-4


def test_a_cross_tabulation_beyond_the_budget_is_replaced_by_passes(request):
    frame = panel(5)
    held = fit_of(frame, weights="w", clusters="firm")
    request.getfixturevalue("by_passes")
    fit = fit_of(frame, weights="w", clusters="firm")
    assert fit.passes > 10 > held.passes and fit.n_rows == held.n_rows
    assert_allclose([fit.x, fit.stderr], [held.x, held.stderr], rtol=1e-8)
    assert_allclose(fit.effects["firm"], held.effects["firm"], atol=1e-6)


def test_repeated_cells_are_merged_to_fit_the_budget():
    rng, n = np.random.default_rng(0), 3_000_000
    ids, A = rng.integers(30, size=(n, 2)), rng.normal(size=(n, 1))
    ids[0, 0] = 99
    b = 2 * A[:, 0] + ids[:, 0] - ids[:, 1] ** 2
    fit = mihs.solve(A, b, absorb=ids, memory="120MB")
    assert (fit.passes, fit.n_dropped) == (3, 1)
    assert_allclose(fit.x, [2.0], rtol=1e-12)


def contained(kind, frame, folder):
    if kind == "Parquet":
        frame.to_parquet(folder / "rows.parquet", row_group_size=100)
    if kind == "CSV":
        frame.to_csv(folder / "rows.csv", index=False)
    return {
        "pandas": lambda: frame,
        "categories": lambda: frame.astype({"worker": "category", "firm": "category"}),
        "Polars": lambda: pl.from_pandas(frame),
        "Arrow": lambda: pa.table(frame),
        "Dask": lambda: dd.from_pandas(frame, npartitions=5),
        "shuffled": lambda: dd.from_pandas(frame, npartitions=3).shuffle("firm"),
        "Parquet": lambda: folder / "rows.parquet",
        "CSV": lambda: folder / "rows.csv",
    }[kind]()


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize(
    "kind", ["pandas", "categories", "Polars", "Arrow", "Dask", "shuffled", "Parquet", "CSV"]
)
def test_every_table_gives_the_same_fit(kind, scheduler, tmp_path):
    frame, absorb = panel(6), ["worker", "firm", ("industry", "year")]
    expected = fit_of(frame, absorb, clusters="worker")
    frame["worker"], frame["firm"] = frame.worker * 10**15 - 7, "f" + frame.firm.astype(str)
    table = contained(kind, frame, tmp_path)
    options = {"columns": FEATURES, "absorb": absorb, "clusters": "worker", "scheduler": scheduler}
    fit = mihs.solve(table, "y", **options)
    assert_allclose([fit.x, fit.stderr], [expected.x, expected.stderr], rtol=1e-8)
    assert fit.passes == mihs.explain(table, "y", **options).passes == 4
    predicted = np.sort(np.asarray(fit.predict(table)))
    assert_allclose(predicted, np.sort(expected.predict(panel(6))), atol=1e-7)


def test_arrays_take_their_ids_as_an_argument(scheduler):
    frame = panel(7)
    expected = fit_of(frame, stats=True)
    A, b, ids = frame[FEATURES].to_numpy(), frame.y.to_numpy(), frame[THREE].to_numpy()
    for given in ((sp.csr_array(A), b, ids), [da.from_array(v, 100) for v in (A, b, ids)]):
        fit = mihs.solve(*given[:2], absorb=given[2], stats=True, scheduler=scheduler)
        assert_allclose([fit.x, fit.stderr], [expected.x, expected.stderr], rtol=1e-8)
        assert_allclose(fit.predict(A, absorb=ids), expected.predict(frame), atol=1e-7)


def test_dimensions_of_a_dataset_are_factors():
    x, noise = np.random.default_rng(0).normal(size=(2, 12, 9))
    y = 3 * x + np.arange(12)[:, None] ** 2 + np.sin(np.arange(9)) + noise
    dataset = xr.Dataset({"x": (("cell", "day"), x), "y": (("cell", "day"), y)})
    fit = mihs.solve(dataset, "y", absorb=["cell", "day"])
    frame = dataset.to_dataframe().reset_index()
    assert_allclose(fit.x, dense_slopes(frame, ["cell", "day"], features=["x"]), rtol=1e-10)
    assert abs((dataset.y - fit.predict(dataset)).sum("day")).max() < 1e-7


def test_a_delayed_fit_predicts_with_its_effects():
    frame = panel(8)
    lazy = dd.from_pandas(frame, npartitions=3)
    predicted = mihs.delayed_solve(lazy, "y", columns=FEATURES, absorb=THREE).predict(lazy)
    assert_allclose(predicted.compute(), fit_of(frame).predict(frame), atol=1e-8)


def test_the_other_columns_take_penalties_bounds_and_categories():
    frame = without_singletons(panel(9), THREE)
    values = demeaned(frame, [*FEATURES, "y", "cost"], THREE, "w")
    A, B, lams = values[:, :2], values[:, 2:], np.array([50.0, 700.0])
    fit = fit_of(frame, target=["y", "cost"], lam=lams, weights="w", penalty=[1, 3])
    for j, lam in enumerate(lams):
        expected = np.linalg.solve(A.T @ A + lam * np.diag([1, 3]), A.T @ B[:, j])
        assert_allclose(fit.x[:, j], expected, rtol=1e-9)
    assert list(fit.effects["firm"].columns) == ["y", "cost"]
    bounded = fit_of(frame, weights="w", bounds=(0, None))
    assert_allclose(bounded.x, scipy.optimize.nnls(A, B[:, 0])[0], atol=1e-9)
    dummies = pd.get_dummies(frame, columns=["region"], drop_first=True, dtype=float)
    features = FEATURES + [name for name in dummies if name.startswith("region")]
    coded = fit_of(frame, categorical=["region"], cov="HC1")
    expected = fit_of(dummies, columns=features, cov="HC1")
    assert_allclose([coded.x, coded.stderr], [expected.x, expected.stderr], rtol=1e-8)
    assert_allclose(coded.predict(frame), expected.predict(dummies), atol=1e-7)


def test_gcv_counts_the_effects_among_the_parameters():
    frame = without_singletons(panel(10, workers=60), THREE)
    values = demeaned(frame, [*FEATURES, "cost"], THREE)
    U, s, _ = np.linalg.svd(values[:, :2], full_matrices=False)
    n = len(frame) - frame[THREE].nunique().sum() + 2

    def score(lam):
        shares = s**2 / (s**2 + lam)
        return (
            np.sum((values[:, 2] - U @ (shares * (U.T @ values[:, 2]))) ** 2)
            / (n - shares.sum()) ** 2
        )

    fit = fit_of(frame, target="cost", lam="gcv")
    assert score(fit.lam) <= min(map(score, np.logspace(-3, 6, 2000))) * (1 + 1e-7)


def test_each_target_keeps_its_own_rows():
    frame = panel(11)
    frame.loc[::3, "y"], frame.loc[1::4, "cost"] = np.nan, np.nan
    fit = fit_of(frame, target=["y", "cost"], missing="per-target", clusters="worker")
    for j, target in enumerate(["y", "cost"]):
        alone = fit_of(frame.dropna(subset=target), target=target, clusters="worker")
        assert_allclose([fit.x[:, j], fit.stderr[:, j]], [alone.x, alone.stderr], rtol=1e-8)


def test_effects_alone_are_the_means_of_their_levels():
    frame = without_singletons(panel(12), ["firm"])
    fit = mihs.solve(frame, "y", columns=[], absorb="firm", stats=True)
    assert fit.x.shape == (0,) and "firm (" in fit.summary()
    assert_allclose(fit.predict(frame), frame.groupby("firm").y.transform("mean"))


@pytest.mark.parametrize(
    ("rows", "units", "periods", "two_way", "memory"),
    [
        (100_000, 4000, 7000, False, "2GB"),
        (300_000, 4000, 365, True, "1GB"),
        (1000, 500, 2, False, None),
    ],
)
def test_large_factors_get_pyfixests_errors_within_a_budget(rows, units, periods, two_way, memory):
    rng = np.random.default_rng(0)
    unit, period = np.arange(rows) % units, rng.integers(periods, size=rows)
    period = np.arange(rows) // units if periods == 2 else period
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=[*FEATURES, "y"])
    frame = frame.assign(unit=unit, period=period)
    clusters = ["unit", "period"][: 1 + two_way]
    fit = fit_of(frame, ["unit", "period"], clusters=clusters, memory=memory)
    expected = by_pyfixest("y ~ x1 + x2 | unit + period", frame, {"CRV1": "+".join(clusters)})
    assert_allclose([fit.x, fit.stderr], [expected.coef(), expected.se()], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": mihs.CV()}, "absorb does not go with CV"),
        ({"by": "region"}, "by does not go with absorb"),
        ({"cov": "HC3"}, "'HC3' does not go with absorb"),
        ({"method": "mihs"}, "absorb does not go with method='mihs'"),
        ({"precise": True}, "precise does not go with absorb"),
        ({"absorb": ["worker", "shop"]}, "'shop'"),
        ({"absorb": [("firm", "year"), ("year", "firm")]}, "twice"),
        ({"absorb": [("firm", 3)]}, "tuple of names"),
        ({"absorb": [("worker", "year")]}, "fit every row by themselves"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, message):
    with pytest.raises(mihs.InputError, match=message):
        fit_of(panel(0), **options)


def test_too_many_levels_for_the_budget_are_refused():
    ids = np.arange(400_000) // 2
    with pytest.raises(mihs.MemoryBudgetError, match="200000 levels in 21 columns"):
        mihs.solve(np.ones((len(ids), 20)), ids * 1.0, absorb=ids, memory="50MB")


@pytest.mark.parametrize(("lam", "intercept"), [(0, True), (0, False), (1e-3, True), (5, True)])
def test_two_large_categorical_factors_take_the_same_model(lam, intercept):
    frame = chain(1200, links=1)
    frame = frame[frame.worker != 600]  # two components
    options = {"columns": FEATURES, "categorical": ["worker", "firm"], "intercept": intercept}
    fit = mihs.solve(frame, "y", lam, method="krylov", **options)
    exact = mihs.solve(frame, "y", lam, method="direct", **options)
    assert relative(fit.x, exact.x) < 10 * (fit.error_estimate + exact.error_estimate) < 1e-5
    assert fit.converged and fit.passes < 250
    assert fit.dof == pytest.approx(exact.dof, rel=0.05)


def test_the_shell_absorbs_and_predicts(tmp_path):
    frame, rows, saved = panel(13), str(tmp_path / "rows.csv"), str(tmp_path / "fit.zarr")
    frame.to_csv(rows, index=False)
    expected = fit_of(frame, ["worker", ("industry", "year")], clusters="worker")
    flags = "--target y --columns x1,x2 --absorb worker,industry^year --clusters worker --json"
    report = json.loads(
        CliRunner().invoke(main, ["solve", rows, *flags.split(), "--out", saved]).stdout
    )
    assert_allclose([report["x"], report["stderr"]], [expected.x, expected.stderr], rtol=1e-8)
    assert report["r2_within"] == pytest.approx(expected.r2_within)
    predicted = CliRunner().invoke(main, ["predict", saved, rows]).stdout.split()
    assert_allclose(np.array(predicted, float), expected.predict(frame), atol=1e-7)


def test_the_stored_sample_of_version_4_opens():
    fit = mihs.load(Path(__file__).parent.parent / "samples" / "fit-4.zarr")
    frame = pd.read_csv(Path(__file__).parent.parent / "samples" / "fit-4.csv")
    absorb = ["worker", ("firm", "year")]
    kept = without_singletons(frame, absorb)
    assert relative(fit.x, dense_slopes(frame, absorb)) < 1e-10 and fit.n_rows == len(kept)
    residual = demeaned(kept, [*FEATURES, "y"], absorb) @ np.append(-fit.x, 1)
    assert_allclose(kept.y - fit.predict(kept), residual, atol=1e-7)
    assert f"{len(frame) - len(kept)} singletons" in fit.summary() and fit.r2 > fit.r2_within


@pytest.mark.parametrize("column", ["x1", "y"])
@pytest.mark.parametrize("value", [1e9, 1e15, 9.97e36])
def test_a_fill_value_in_a_singleton_changes_nothing(column, value):
    frame = panel(14)
    expected = fit_of(frame[1:], stats=True)
    frame.loc[0, ["firm", column]] = 999, value
    fit = fit_of(frame, stats=True)
    assert_allclose(
        [*fit.x, *fit.stderr, fit.r2], [*expected.x, *expected.stderr, expected.r2], 1e-8
    )


def test_a_target_that_the_effects_explain_gives_zero():
    fit = fit_of(panel(15).eval("y = 0.1 * worker + firm"))
    assert fit.status is mihs.Status.CONVERGED and not fit.x.any()


def test_many_components_keep_the_model_of_two_categorical_factors():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.integers(1100, size=9000), "x": rng.normal(size=9000)})
    frame = frame.assign(b=frame.a + rng.integers(2, size=9000), y=frame.x + np.sin(frame.a))
    options = {"columns": ["x"], "categorical": ["a", "b"], "intercept": True}
    fit = mihs.solve(frame, "y", method="krylov", **options)
    assert relative(fit.x, mihs.solve(frame, "y", method="direct", **options).x) < 1e-7
    assert fit.passes < 400
