"""Formulas against formulaic's matrix of the whole frame, statsmodels and pyfixest."""

import json
import warnings
from pathlib import Path

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from sales import sales

import mihs_dask as mihs
from mihs_dask.cli import main
from mihs_dask.passes.accumulators import distributions

SAMPLES = Path(__file__).parent.parent / "samples"
NUMBERS = [
    "z",
    "np.log(x)",
    "I(z**2 - 3 * (x > 1))",
    "center(np.sqrt(x))",
    "scale(`unit price`)",
    "poly(z, 3)",
    "poly(center(w), 2, raw=True)",
    "bs(x, df=6)",
    "bs(w, knots=[1, 2], degree=2)",
    "open",
]
FACTORS = ["town", "C(size)", "C(town, contr.treatment('Cork'))", "C(z > 0.5)", "C(shop % 3)"]
RICH = "y ~ bs(x, df=5) + scale(z):town + C(size, Treatment(2)) + np.log(w)"


def random_formula(seed):
    rng = np.random.default_rng(seed)
    u, v = rng.choice(NUMBERS, 2, replace=False)
    g, h = rng.choice(FACTORS[:2] if seed % 2 else FACTORS[2:], 2, replace=False)
    terms = [f"{u} + {g}", f"{g} * {u}", f"{u}:{g} + {h}", f"{g}:{h} + {v}", f"{g} * {h} + {u}:{v}"]
    terms += [f"{g}:{u}:{h}", f"({u} + {v} + {g})**2", f"{g} / {u}", f"{u} + {v}"]
    return f"{rng.choice(['y', 'np.log(cost)'])} ~ {terms[seed % 9]}{' - 1' * (seed % 4 == 3)}"


def by_statsmodels(formula, frame, **options):
    y, X = formulaic.model_matrix(formula, frame)
    return sm.OLS(y.iloc[:, 0], pd.DataFrame(X).astype(float)).fit(**options)


@pytest.mark.parametrize("seed", range(72))
@pytest.mark.quick_cases(9)
def test_a_formula_gives_statsmodels_fit_on_any_partitions(seed):
    formula, frame = random_formula(seed), sales(seed)
    expected = by_statsmodels(formula, frame)
    fit = mihs.solve(dd.from_pandas(frame, npartitions=1 + seed % 11), formula, stats=True)
    table, interval = fit.to_frame(), expected.get_prediction().summary_frame(alpha=0.1)
    assert table.index.tolist() == expected.params.index.tolist()
    assert_allclose(fit.predict(frame), expected.fittedvalues, atol=1e-8)
    assert_allclose(fit.residuals(frame), expected.resid, atol=1e-8)
    assert_allclose(
        [fit.log_likelihood, fit.aic, fit.bic], [expected.llf, expected.aic, expected.bic]
    )
    for kind, ends in (("confidence", "mean_ci"), ("prediction", "obs_ci")):
        found = fit.predict(frame, interval=kind, level=0.9)[["lower", "upper"]]
        assert_allclose(found, interval.filter(like=ends), atol=1e-6)
    if (table.note == "").all():
        theirs = np.c_[expected.params, expected.bse, expected.pvalues, expected.conf_int()]
        ours = table[["estimate", "std_error", "p", "lower", "upper"]]
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)
        size = np.outer(expected.bse, expected.bse)
        assert_allclose(fit.covariance_frame() / size, expected.cov_params() / size, atol=1e-7)


def test_statsmodels_own_formulas_agree():
    frame, formula = sales(), "y ~ bs(x, df=5) + C(town, Treatment('Cork')) * z + center(w)"
    fit, expected = mihs.solve(frame, formula, stats=True), smf.ols(formula, frame).fit()
    assert_allclose(fit.predict(frame), expected.fittedvalues, atol=1e-9)
    assert fit.score(frame) == fit.score(frame, "y") == pytest.approx(expected.rsquared)


def contained(kind, frame, folder):
    if kind in ("Parquet", "CSV"):
        path = folder / f"rows.{kind.lower()}"
        frame.to_csv(path, index=False) if kind == "CSV" else frame.to_parquet(
            path, row_group_size=70
        )
        return path
    return {
        "Polars": pl.from_pandas,
        "query": lambda f: pl.from_pandas(f).lazy(),
        "Arrow": pa.table,
        "shuffled": lambda f: dd.from_pandas(f, npartitions=3).shuffle("shop"),
        "categories": lambda f: f.astype({"town": "category"}),
        "Dataset": lambda f: xr.Dataset.from_dataframe(f.astype({"town": object})).chunk(200),
    }[kind](frame)


KINDS = ["Parquet", "CSV", "Polars", "query", "Arrow", "shuffled", "categories", "Dataset"]


@pytest.mark.parametrize("formula", [RICH, "np.log(cost) ~ poly(x, 2) + I(z * open)"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.quick_cases(10)
def test_every_table_takes_a_formula(kind, formula, scheduler, tmp_path):
    frame = sales()
    table, expected = contained(kind, frame, tmp_path), by_statsmodels(formula, frame)
    fit = mihs.solve(table, formula, scheduler=scheduler)
    assert_allclose(fit.to_frame().estimate, expected.params, rtol=1e-8)
    assert mihs.explain(table, formula).passes == fit.passes
    fit.save(tmp_path / "fit")
    loaded = mihs.load(tmp_path / "fit")
    assert_allclose(np.sort(np.asarray(loaded.predict(table))), np.sort(expected.fittedvalues))
    assert_allclose(
        np.sort(np.asarray(loaded.residuals(table))), np.sort(expected.resid), atol=1e-8
    )
    assert loaded.score(table) == pytest.approx(expected.rsquared)
    assert loaded.summary() == fit.summary()


def test_quantiles_are_exact_where_the_values_exceed_the_bins(monkeypatch):
    monkeypatch.setattr(distributions, "_MOST_BINS", 40)
    frame, formula = sales(n=3000).eval("x = 1e6 + x * z"), "y ~ bs(x, df=8) + poly(scale(x), 2)"
    fit = mihs.solve(dd.from_pandas(frame, npartitions=7), formula)
    knots = fit._labels.encoding.constants["bs(x, df=8)"]
    assert_allclose(knots, np.quantile(frame.x, np.linspace(0, 1, 7)), rtol=1e-15)
    assert fit.passes > 3


@pytest.mark.parametrize("vcov", ["iid", {"CRV1": "shop"}])
def test_a_bar_absorbs_as_pyfixest_does(vcov):
    import pyfixest

    frame, formula = sales(), "y ~ np.log(x) + C(town):z + C(open) | shop + town^size"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        demeaner = pyfixest.MapDemeaner(fixef_tol=1e-12)
        expected = pyfixest.feols(formula, frame, vcov, demeaner=demeaner)
    fit = mihs.solve(frame, formula, stats=True, clusters=None if vcov == "iid" else "shop")
    table = fit.to_frame().loc[expected.coef().index]
    assert_allclose([table.estimate, table.std_error], [expected.coef(), expected.se()], rtol=1e-7)
    assert_allclose(fit.residuals(frame), expected.resid(), atol=1e-7)
    assert list(fit.effects) == ["shop", "town^size"]


@pytest.mark.parametrize(
    "options",
    [{"method": "mihs"}, {"method": "krylov"}, {"lam": 3.0}, {"cov": "HC3"}, {"weights": "w"}],
    ids=str,
)
@pytest.mark.parametrize("levels", [5, 1000])
@pytest.mark.quick_cases(4)
def test_slopes_for_each_level_are_those_of_a_dense_matrix(options, levels):
    frame = sales(n=4000).assign(shop=np.arange(4000) % (levels + 1))
    formula = "y ~ poly(z, 2):town + C(shop) + x:C(size)"
    X = pd.DataFrame(formulaic.model_matrix(formula, frame).rhs).drop(columns="Intercept")
    fit = mihs.solve(frame, formula, **options)
    options = options | ({"weights": frame.w} if "weights" in options else {})
    expected = mihs.solve(
        X.astype(float), frame.y, intercept=True, **options | {"method": "direct"}
    )
    assert fit.feature_names == expected.feature_names
    assert_allclose(fit.x, expected.x, atol=2e-7)
    if fit.stderr is not None:
        assert_allclose(fit.stderr[-3:], expected.stderr[-3:], rtol=1e-6)


def test_groups_targets_gaps_and_offsets_go_with_a_formula():
    frame = sales()
    frame.loc[::7, "cost"], frame.loc[3, "z"] = np.nan, np.nan
    formula = "y + np.log(cost) ~ z * open"
    fit = mihs.solve(frame, formula, by="town", missing="per-target", offset="w")
    for j, target in enumerate(["y", "np.log(cost)"]):
        part = frame[frame.town == "Bath"]
        expected = by_statsmodels(f"I({target} - w) ~ z * open", part)
        assert_allclose(fit.x[:, j, 1], expected.params[1:], rtol=1e-8)
        assert_allclose(fit.residuals(part)[target].dropna(), expected.resid, atol=1e-8)
    pooled = mihs.solve(frame, formula, missing="per-target", lam=mihs.CV())
    assert pooled.predict(frame).columns.tolist() == ["y", "np.log(cost)"]


def test_a_dot_leaves_out_what_other_arguments_name():
    fit = mihs.solve(sales()[["y", "x", "w", "town", "shop"]], "y ~ . - x | shop", weights="w")
    assert fit.feature_names == ("town[T.Bath]", "town[T.Cork]", "town[T.Diss]")
    assert mihs.solve(sales(), "y ~ 1").intercept == pytest.approx(sales().y.mean())


def test_rows_without_a_value_are_missing_and_their_term_is_named():
    frame = sales()
    with pytest.raises(mihs.InputError, match=r"NaN .* column 'np\.log\(z\):town'"):
        mihs.solve(frame, "y ~ x + np.log(z):town")
    frame.loc[5, "x"] = np.nan
    fit = mihs.solve(frame, "y ~ I(x > 1) + np.log(z)", missing="drop", weights="w")
    kept = frame[(frame.z > 0) & frame.x.notna()]
    assert fit.n_rows == len(kept) == fit.predict(frame).count()
    assert_allclose(
        fit.x, smf.wls("y ~ I(x > 1) + np.log(z)", kept, weights=kept.w).fit().params[1:]
    )


def test_a_spline_extends_beyond_its_range_or_does_as_asked():
    frame, new = sales(), pd.DataFrame({"z": [-9.0, 0.0, 9.0]})
    for beyond in ("extend", "clip", "zero"):
        formula = f"y ~ bs(z, df=5, extrapolation='{beyond}')"
        expected = by_statsmodels(formula, frame)
        X = formulaic.model_matrix(formula, frame).model_spec.rhs.get_model_matrix(new)
        assert_allclose(mihs.solve(frame, formula).predict(new), expected.predict(X), rtol=1e-7)
    assert np.isfinite(mihs.solve(frame, "y ~ bs(z, df=5)").predict(new)).all()


def test_a_delayed_fit_takes_a_formula():
    lazy, fit = dd.from_pandas(sales(), npartitions=4), mihs.solve(sales(), RICH, stats=True)
    found = mihs.delayed_solve(lazy, RICH, stats=True).predict(lazy, interval="prediction")
    pd.testing.assert_frame_equal(found.compute(), fit.predict(sales(), interval="prediction"))


def test_summaries_merge_if_they_learnt_the_same(tmp_path):
    frame = sales()
    parts = [frame[:300][frame.town[:300] != "Cork"], frame[300:]]
    fixed = "y ~ bs(z, knots=[0], lower_bound=-5, upper_bound=5) + town * np.log(x)"
    mihs.summarize(parts[0], fixed, by="size").save(tmp_path / "first")
    both = mihs.load(tmp_path / "first") + mihs.summarize(parts[1], fixed, by="size")
    fit, expected = both.pooled().solve(stats=True), by_statsmodels(fixed, pd.concat(parts))
    assert_allclose(fit.to_frame()[["estimate", "std_error"]].T, [expected.params, expected.bse])
    assert_allclose(fit.predict(pd.concat(parts)), expected.fittedvalues)
    assert fit.aic == pytest.approx(expected.aic)
    with pytest.raises(mihs.InputError, match=r"'center\(x\)' learnt different .* I\(x - "):
        sum(mihs.summarize(part, "y ~ center(x)") for part in parts)
    later = frame[frame.town != "Ayr"]
    with pytest.raises(mihs.InputError, match=r"reference levels .* contr\.treatment\('Ayr'\)"):
        sum(mihs.summarize(part, "y ~ town") for part in (frame, later))
    formula = "y ~ C(town, contr.treatment('Ayr'))"
    merged = sum(mihs.summarize(part, formula) for part in (later, frame)).solve()
    assert_allclose(merged.x, by_statsmodels(formula, pd.concat([later, frame])).params[1:])
    with pytest.raises(mihs.InputError, match="differ in their formulas"):
        mihs.summarize(frame, "y ~ x") + mihs.summarize(frame, "y", columns=["x"])


def test_the_shell_takes_a_formula_and_keeps_ids(tmp_path):
    frame, rows, saved = sales(), str(tmp_path / "rows.csv"), str(tmp_path / "fit.zarr")
    frame.to_csv(rows, index=False)
    run = CliRunner().invoke
    report = run(
        main, ["solve", rows, "--formula", RICH, "--stats", "--json", "--out", saved]
    ).stdout
    assert json.loads(report)["aic"] == pytest.approx(by_statsmodels(RICH, frame).aic)
    new = frame[:4].assign(id=["007", "=1+1", "NA", "1.0"], town=["Ayr", "Ayr", "Ely", "Bath"])
    new.to_csv(rows, index=False)
    assert "1 rows" in run(main, ["predict", saved, rows]).output
    flags = ["--keep", "id,size", "--unseen", "nan", "--interval", "confidence"]
    lines = run(main, ["predict", saved, rows, *flags]).stdout.splitlines()
    assert [line.split(",")[0] for line in lines] == ["id", "007", "'=1+1", "NA", "1.0"]
    new.to_parquet(tmp_path / "new.parquet")
    run(
        main,
        ["predict", saved, f"{tmp_path}/new.parquet", *flags, "--out", f"{tmp_path}/p.parquet"],
    )
    found = pd.read_parquet(tmp_path / "p.parquet")
    expected = mihs.load(saved).predict(new, unseen="nan", interval="confidence")
    assert found.id.tolist() == new.id.tolist() and found["size"].tolist() == new["size"].tolist()
    assert_allclose(found[expected.columns], expected)


def test_the_stored_samples_open():
    frame = pd.read_csv(SAMPLES / "fit-5.csv")
    expected = by_statsmodels(RICH, frame)
    for fit in (
        mihs.load(SAMPLES / "fit-5.zarr"),
        mihs.load(SAMPLES / "summary-2.zarr").solve(stats=True),
    ):
        assert fit.to_frame().index.tolist() == expected.params.index.tolist()
        found = fit.predict(frame, interval="confidence")
        assert_allclose(found[["lower", "upper"]], expected.get_prediction().conf_int(), rtol=1e-7)
        assert fit.bic == pytest.approx(expected.bic)
