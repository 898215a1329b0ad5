"""Tests, likelihoods, intervals, unseen levels, summaries and plots."""

import html

import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sales import sales

import mihs_dask as mihs

matplotlib.use("Agg")
FRAME = sales()
FORMULA = "y ~ town + np.log(x) + z"
HYPOTHESES = ["z = 0", "town[T.Bath] = town[T.Cork], 2 * z - Intercept = 0.5", "z = np.log(x) = 1"]


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"stats": True}, {}),
        ({"cov": "HC1"}, {"cov_type": "HC1"}),
        ({"clusters": "shop"}, {"cov_type": "cluster", "cov_kwds": {"groups": FRAME.shop}}),
    ],
)
@pytest.mark.quick_cases(4)
def test_wald_is_statsmodels_f_test(hypothesis, ours, theirs):
    model = smf.wls(FORMULA, FRAME, weights=FRAME.w).fit(use_t=True, **theirs)
    fit, expected = mihs.solve(FRAME, FORMULA, weights="w", **ours), model.f_test(hypothesis)
    found = fit.wald(hypothesis)
    assert_allclose([found.statistic, found.p], [expected.fvalue, expected.pvalue], rtol=1e-8)
    assert (found.dof, found.residual_dof) == (expected.df_num, expected.df_denom)
    assert_allclose([fit.log_likelihood, fit.aic, fit.bic], [model.llf, model.aic, model.bic])


def test_wald_takes_lists_matrices_targets_and_groups():
    fit = mihs.solve(FRAME, FORMULA, stats=True)
    same = (
        ["z", "np.log(x)"],
        np.eye(6)[4:],
        (np.eye(6)[4:], [0, 0]),
        "z, `np.log(x)`, z = np.log(x)",
    )
    assert np.ptp([fit.wald(hypothesis).statistic for hypothesis in same]) < 1e-9
    both = mihs.solve(FRAME, "y + cost ~ z + x", by="town", stats=True).wald("z = x")
    alone = mihs.solve(FRAME[FRAME.town == "Cork"], "cost ~ z + x", stats=True).wald("z = x")
    assert both.p.shape == (2, 4) and both.p[1, 2] == pytest.approx(alone.p)
    for hypothesis, message in (
        ("z * z", "no linear"),
        ("q", "terms are"),
        ("z = 0, z = 1", "itself"),
    ):
        with pytest.raises(mihs.InputError, match=message):
            fit.wald(hypothesis)
    with pytest.raises(mihs.InputError, match="stats=True"):
        mihs.solve(FRAME, FORMULA).wald("z")
    with pytest.raises(mihs.InputError, match="'z' have no standard errors"):
        mihs.solve(FRAME, "y ~ z + I(2 * z)", stats=True).wald("z")


FAMILIES = {
    "binomial": ("won", sm.families.Binomial()),
    "poisson": ("sold", sm.families.Poisson()),
    "gamma": ("cost", sm.families.Gamma(sm.families.links.Log())),
}


@pytest.mark.parametrize("cov", ["classical", "HC0"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_has_statsmodels_likelihood_tests_and_intervals(family, cov):
    target, kind = FAMILIES[family]
    frame, formula = FRAME.assign(z=FRAME.z.where(FRAME.index > 2)), f"{target} ~ town + z"
    kept = frame.dropna()
    model = smf.glm(formula, kept, family=kind, var_weights=kept.w, offset=kept.w / 9)
    expected = model.fit(tol=1e-13, cov_type=cov.replace("classical", "nonrobust"))
    options = {"weights": "w", "offset": "o", "missing": "drop", "stats": True, "cov": cov}
    frame["o"] = frame.w / 9
    fit = mihs.solve(frame, formula, family=family, **options)
    assert_allclose(
        [fit.log_likelihood, fit.aic, fit.bic], [expected.llf, expected.aic, expected.bic_llf]
    )
    test = expected.wald_test("z = 0, town[T.Bath] = 0.1", scalar=True)
    assert fit.wald("z = 0, town[T.Bath] = 0.1").statistic == pytest.approx(test.statistic, 1e-6)
    ends = expected.get_prediction(kept, offset=kept.w / 9).conf_int()
    assert_allclose(fit.predict(frame, interval="confidence")[3:][["lower", "upper"]], ends, 1e-6)
    assert_allclose(fit.residuals(frame)[3:], expected.resid_response, atol=1e-6)


def test_the_likelihood_counts_trials_gaps_and_effects():
    frame = FRAME.assign(share=FRAME.sold.clip(0, 4) / 4, trials=4.0)
    fit = mihs.solve(frame, "share ~ z", family="binomial", weights="trials", stats=True)
    expected = scipy.stats.binom.logpmf(4 * frame.share, 4, fit.predict(frame)).sum()
    assert fit.log_likelihood == pytest.approx(expected)
    frame.loc[::5, "cost"], frame.loc[0, "shop"] = np.nan, 99
    fit = mihs.solve(frame, "y + cost ~ z | shop", missing="per-target", weights="w", stats=True)
    for j, target in enumerate(["y", "cost"]):
        expected = smf.wls(f"{target} ~ z + C(shop)", frame[1:], weights=frame.w[1:]).fit()
        assert_allclose([fit.aic[j], fit.bic[j]], [expected.aic, expected.bic])


def test_intervals_and_residuals_of_arrays_keep_their_digits_beside_a_huge_mean():
    A, B = FRAME[["x", "z"]].to_numpy().round(3), FRAME[["y", "cost"]].to_numpy()
    fit = mihs.solve(A + 1e9, B, intercept=True, stats=True)
    expected = sm.OLS(B[:, 1], sm.add_constant((A + 1e9) - 1e9)).fit()
    found = fit.predict(A + 1e9, interval="confidence")
    assert found.shape == (len(A), 2, 3)
    assert_allclose(
        np.ptp(found[:, 1], axis=1), np.ptp(expected.get_prediction().conf_int(), 1), 1e-4
    )
    assert_allclose(fit.residuals(A + 1e9, B)[:, 1], expected.resid, atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        {"b": "y ~ z * town"},
        {"b": "y ~ z | town + shop"},
        {"b": "y", "columns": ["z"], "categorical": ["town"]},
    ],
    ids=str,
)
def test_an_unseen_level_is_counted_or_gives_nan_or_no_effect(model):
    fit, new = mihs.solve(FRAME, **model), FRAME.copy()
    new.loc[10:22, "town"], new.loc[0, "town"] = "Ely", None
    with pytest.raises(mihs.InputError, match=r"Ely.* 13 rows, among 600 .*unseen='nan'"):
        fit.predict(new)
    expected = fit.predict(FRAME).where(new.town == FRAME.town)
    pd.testing.assert_series_equal(fit.predict(new, unseen="nan"), expected)
    plain = new.z * fit.x[0] + fit.intercept
    if fit.effects:
        plain += new.shop.map(fit.effects["shop"])
    assert_allclose(fit.predict(new, unseen="zero")[1:], expected.fillna(plain)[1:])


def test_the_summary_leads_with_the_model_and_shows_every_lead():
    frame = FRAME.assign(lead=FRAME.index % 30, twin=FRAME.shop, big=FRAME.index % 150)
    frame["town"] = frame.town.replace("Diss", "<b>Diss</b>")
    fit = mihs.solve(frame, "y ~ C(lead) + town + twin | shop", clusters="shop")
    lines, page = fit.summary().splitlines(), fit._repr_html_()
    assert lines[0].split() == ["target", "y"] and "CONVERGED" in lines[-3]
    for fact in (
        "600 rows",
        "clustered",
        "shop (40)",
        "C(lead)[0], town[<b>Diss</b>]",
        "in the effects",
    ):
        assert fact in "\n".join(lines[:9]) and html.escape(fact) in page
    assert sum(line.startswith("C(lead)[T.") for line in lines) == 29 == page.count("C(lead)[T.")
    assert ["twin", "not", "identified"] in [line.split() for line in lines]
    assert "<b>" not in page and "97.5 %" in page and page == fit.summary()._repr_html_()
    assert "… and 144 more levels of C(big)" in mihs.solve(frame, "y ~ C(big)").summary()
    with pytest.warns(mihs.ConvergenceWarning):
        failed = mihs.solve(frame, "sold ~ z", family="poisson", max_iter=1)
    assert "MAX_ITER" in failed.summary().splitlines()[0]


def test_a_plot_takes_its_terms():
    fit = mihs.solve(FRAME, "y ~ town + z + C(size)", stats=True)
    (axes,) = fit.plot("coefficients", terms=["z", "C(size)", "town[T.B"]).axes
    shown = [label.get_text() for label in axes.get_yticklabels()]
    assert shown == ["z", "C(size)[T.2]", "C(size)[T.3]", "town[T.Bath]"]
    assert_allclose(axes.containers[0][0].get_xdata().astype(float), fit.to_frame().estimate[shown])
    with pytest.raises(mihs.InputError, match="No term is named 'price'"):
        fit.plot("coefficients", terms="price")


@pytest.mark.parametrize("method", ["auto", "mihs"])
def test_the_curve_of_scores_has_the_spread_of_the_folds(method, tmp_path):
    frame, lams = FRAME.assign(fold=FRAME.index % 4), [1.0, 100.0]
    options = {"b": "y", "columns": ["x", "z"], "intercept": True}
    mihs.solve(frame, lam=mihs.CV(lams=lams), folds="fold", method=method, **options).save(
        tmp_path / "f"
    )
    parts = [(frame[frame.fold != j], frame[frame.fold == j]) for j in range(4)]
    errors = [
        (mihs.solve(rest, lam=1.0, **options).residuals(own) ** 2).mean() for rest, own in parts
    ]
    (axes,) = mihs.load(tmp_path / "f").plot("scores").axes
    band = axes.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 1, 1]) == pytest.approx(2 * scipy.stats.sem(errors), 1e-6)
    assert (
        "mean squared error" in axes.get_ylabel()
        and axes.xaxis.get_major_formatter()(100, 0) == "100"
    )
