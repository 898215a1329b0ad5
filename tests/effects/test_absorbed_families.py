"""Poisson, logistic and gamma regression with absorbed effects."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import FEATURES, fixest_formula, indicators, panel, without_singletons
from reference import relative

import mihs_dask as mihs

TWO = ["worker", "year"]
TARGETS = {"poisson": "count", "binomial": "event", "gamma": "cost"}


def fit_of(frame, family, absorb=TWO, **options):
    options = {"columns": FEATURES, "absorb": absorb, "family": family} | options
    return mihs.solve(frame, options.pop("target", TARGETS[family]), **options)


def informative(frame, family, absorb):
    """Without singletons, and without levels whose targets are all 0 or all 1."""
    while True:
        count, target = len(frame), TARGETS[family]
        for name in absorb:
            mean = frame.groupby(name)[target].transform("mean")
            frame = frame[(mean > 0) & ((mean < 1) | (family != "binomial"))]
        if len(frame := without_singletons(frame, absorb)) == count:
            return frame


def by_statsmodels(frame, family, absorb, **options):
    kinds = sm.families
    kind = {"poisson": kinds.Poisson(), "binomial": kinds.Binomial()}
    kind["gamma"] = kinds.Gamma(kinds.links.Log())
    Z = np.hstack([indicators(frame, [name])[:, j > 0 :] for j, name in enumerate(absorb)])
    model = sm.GLM(frame[TARGETS[family]], np.hstack([frame[FEATURES], Z]), kind[family], **options)
    return model.fit(tol=1e-13, tol_criterion="params", maxiter=300)


def by_fepois(frame, absorb, vcov):
    import pyfixest

    demeaner = pyfixest.MapDemeaner(fixef_tol=1e-11, fixef_maxiter=100_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the rows that it drops
        formula = fixest_formula("count", absorb)
        return pyfixest.fepois(formula, frame, vcov, demeaner=demeaner, iwls_tol=1e-13)


@pytest.mark.parametrize("family", TARGETS)
def test_a_family_agrees_with_dense_indicators(family, scheduler):
    frame = panel(0, workers=80, years=10).assign(exposure=lambda f: np.sin(f.x1))
    kept = informative(frame, family, TWO)
    fit = fit_of(frame, family, weights="w", offset="exposure", stats=True, scheduler=scheduler)
    expected = by_statsmodels(kept, family, TWO, var_weights=kept.w, offset=kept.exposure)
    assert relative(fit.x, expected.params[:2]) < 10 * fit.error_estimate + 1e-11 < 1e-7
    assert (fit.n_rows, fit.n_dropped) == (len(kept), len(frame) - len(kept))
    assert fit.deviance == pytest.approx(expected.deviance, rel=1e-9)
    assert_allclose(fit.predict(kept), expected.fittedvalues, rtol=1e-6)
    small_sample = ((len(kept) - 1) / expected.df_resid) ** 0.5
    assert_allclose(fit.stderr, expected.bse[:2] * small_sample, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "vcov"),
    [
        ({"stats": True}, "iid"),
        ({"cov": "HC1"}, "hetero"),
        ({"clusters": "firm"}, {"CRV1": "firm"}),
    ],
)
def test_poisson_errors_are_pyfixests(options, vcov):
    absorb = ["worker", "firm", "year"]
    frame = informative(panel(1, years=10, moving=0.5), "poisson", absorb)
    fit, expected = fit_of(frame, "poisson", absorb, **options), by_fepois(frame, absorb, vcov)
    assert_allclose([fit.x, fit.stderr], [expected.coef(), expected.se()], rtol=1e-6)


def gravity(seed):
    """Trade between 36 countries in 3 years. Many pairs never trade."""
    rng = np.random.default_rng(seed)
    i, j, year = np.indices((36, 36, 3)).reshape(3, -1)
    frame = pd.DataFrame({"i": i, "j": j, "year": year})[i != j].reset_index(drop=True)
    frame[FEATURES] = rng.normal(size=(len(frame), 2))
    pair = rng.normal(0, 1.5, (36, 36))[frame.i, frame.j]
    return frame.assign(count=rng.poisson(np.exp(0.3 * frame.x1 - 0.2 * frame.x2 + pair)))


def test_three_interacted_effects_with_empty_levels_give_pyfixests_answer():
    frame, absorb = gravity(0), [("i", "j"), ("i", "year"), ("j", "year")]
    fit = fit_of(frame, "poisson", absorb, cov="HC1")
    expected = by_fepois(frame, absorb, "hetero")
    assert (len(frame), fit.n_rows) == (3780, expected._N) and fit.n_dropped > 100
    assert_allclose([fit.x, fit.stderr], [expected.coef(), expected.se()], rtol=1e-6)


def test_a_first_level_of_zeros_is_dropped_or_else_named():
    frame = panel(2)
    frame.loc[frame.region == 0, "count"] = 0
    fit = fit_of(frame, "poisson", ["region"])
    assert fit.converged and fit.n_dropped == (frame.region == 0).sum()
    assert f"{fit.n_dropped} at levels whose targets do not vary" in fit.summary()
    with pytest.warns(mihs.ConvergenceWarning, match=r"They are: 'region\[0\]'\.$"):
        fit_of(frame, "poisson", None, categorical=["region"], intercept=True)


def test_a_separating_column_is_named():
    frame = panel(3, years=10)
    frame["never"] = 1.0 * ((frame["count"] == 0) & (frame.region == 0)) + frame.worker % 2
    with pytest.warns(mihs.ConvergenceWarning, match=r"They are: 'never'\.$"):
        fit = fit_of(frame, "poisson", columns=[*FEATURES, "never"])
    assert fit.status is mihs.Status.SEPARATED
    assert fit_of(frame, "poisson", columns=[*FEATURES, "never"], lam=1.0).converged


def test_effects_that_separate_only_together_are_named_and_leave_x_its_limit():
    frame = informative(panel(4, firms=5, islands=2, moving=0.5), "poisson", ["worker", "firm"])
    visits = frame[frame.firm < 5].head(3).assign(firm=7, count=0)
    with pytest.warns(UserWarning, match="'worker', 'firm' together fit 3 row"):
        fit = fit_of(pd.concat([frame, visits]), "poisson", ["worker", "firm"])
    assert fit.converged
    assert_allclose(fit.x, fit_of(frame, "poisson", ["worker", "firm"]).x, rtol=1e-7)


def test_one_far_outlier_is_not_taken_for_separation():
    frame = informative(panel(5, years=10), "poisson", TWO).reset_index(drop=True)
    row = frame.index[frame["count"] == 0][0]
    frame.loc[row, "x2"] = 1e9
    fit, expected = fit_of(frame, "poisson"), fit_of(frame.drop(row), "poisson")
    assert expected.x[1] < 0
    assert_allclose(fit.x, expected.x, rtol=1e-7)


def test_a_penalty_and_bounds_hold_at_the_optimum():
    frame = informative(panel(6), "binomial", TWO)
    fit = fit_of(frame, "binomial", lam=20.0, bounds=({"x2": 0.0}, None))
    slope = (frame.event - fit.predict(frame)) @ frame[FEATURES] - 20 * fit.x
    assert fit.x[1] == 0 and slope.x2 < 0 and abs(slope.x1) < 1e-6


def test_each_target_drops_its_own_levels():
    frame = panel(7)
    fit = fit_of(frame, "poisson", target=["count", "event"], clusters="worker")
    for j, target in enumerate(["count", "event"]):
        alone = fit_of(frame, "poisson", target=target, clusters="worker")
        assert_allclose([fit.x[:, j], fit.stderr[:, j]], [alone.x, alone.stderr], rtol=1e-8)
        assert_allclose(fit.predict(frame)[target], alone.predict(frame), rtol=1e-7)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.quick_cases(2)
def test_gamma_targets_over_many_decades(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(200, 2)), columns=FEATURES)
    frame = frame.assign(worker=np.arange(200) // 2, year=rng.integers(40, size=200))
    frame["cost"] = rng.gamma(0.1, np.exp(0.5 * frame.x1))
    fit = fit_of(frame, "gamma")
    expected = fit_of(frame, "gamma", None, categorical=TWO, intercept=True)
    assert relative(fit.x, expected.x[:2]) < 1e-7


@pytest.mark.parametrize("family", TARGETS)
def test_a_column_of_huge_mean_ends_at_the_rounding_limit(family):
    frame = panel(8)
    fit = fit_of(frame.assign(x1=frame.x1 + 1e10), family)
    assert fit.converged and relative(fit.x, fit_of(frame, family).x) < 1e-5
