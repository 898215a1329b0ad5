"""Generalised linear models against statsmodels, scikit-learn, and results from R and Stata."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from reference import conditioned, relative
from scipy.special import expit
from statsmodels.genmod.tests.results import results_glm
from tables import FACTORS, FEATURES, expanded, sales

import mihs_dask as mihs

PEERS = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
families = pytest.mark.parametrize("family", PEERS)


def draw(family, eta, rng):
    if family == "binomial":
        return 1.0 * (rng.random(len(eta)) < expit(eta))
    return 1.0 * rng.poisson(np.exp(eta)) if family == "poisson" else rng.gamma(3, np.exp(eta) / 3)


def problem(family, n=800, d=6, seed=0):
    rng = np.random.default_rng(seed)
    A, offset = rng.normal(1, 1, (n, d)), rng.normal(0, 0.3, n)
    eta = (A - 1) @ rng.normal(0, d**-0.5, d) + offset
    return A, draw(family, eta, rng), rng.uniform(0.5, 2, n), offset


def newton(A, b, family, P=0.0, w=1.0, offset=0.0, start=None):
    """Damped Newton steps by QR, with the score summed in extended precision."""
    peer, x = PEERS[family], np.zeros(A.shape[1]) if start is None else start
    L = np.diag(np.broadcast_to(P, len(x)) ** 0.5) if np.ndim(P) < 2 else P
    for _ in range(60):
        eta = A.astype(np.longdouble) @ x + offset
        mean = 1 / (1 + np.exp(-eta)) if family == "binomial" else np.exp(eta)
        score = b / mean - 1 if family == "gamma" else b - mean
        curvature = b / mean if family == "gamma" else peer.variance(mean.astype(float))
        R = np.linalg.qr(np.r_[A * (w * curvature).astype(float)[:, None] ** 0.5, L], "r")
        slope = (A.T @ (w * score) - L.T @ (L @ x)).astype(float)
        step = np.linalg.solve(R, np.linalg.solve(R.T, slope))
        x = x + step / max(1, np.abs(A @ step).max() / 3)
        if relative(x + step, x) < 1e-13:
            break
    return x


def whole(fit):
    return np.r_[fit.intercept, fit.x]


@families
@pytest.mark.parametrize("method", ["auto", mihs.Direct("gram"), "mihs"])
@pytest.mark.parametrize("intercept", [False, True])
def test_matches_statsmodels(family, method, intercept):
    A, b, w, offset = problem(family)
    fit = mihs.solve(
        A,
        b,
        family=family,
        weights=w,
        offset=offset,
        intercept=intercept,
        method=method,
        stats=True,
    )
    design = sm.add_constant(A) if intercept else A
    peer = sm.GLM(b, design, PEERS[family], offset, var_weights=w).fit(
        tol=1e-13, tol_criterion="params"
    )
    table = fit.to_frame()
    assert fit.status is mihs.Status.CONVERGED and relative(table.estimate, peer.params) < 1e-7
    np.testing.assert_allclose(table.std_error, peer.bse, rtol=1e-6)
    np.testing.assert_allclose(table.p, peer.pvalues, rtol=1e-4)
    assert fit.deviance == pytest.approx(peer.deviance, rel=1e-9) and "deviance" in fit.summary()
    assert relative(fit.predict(A, offset=offset), peer.fittedvalues) < 1e-7
    assert relative(fit.predict(A, offset=0, linear=True), design @ peer.params) < 1e-7


@families
@pytest.mark.parametrize("ways", [0, 1, 2])
def test_robust_errors(family, ways):
    A, b, _, offset = problem(family)
    ids = np.random.default_rng(1).integers(0, 25, (800, 2))[:, :ways].squeeze()
    ours = {"clusters": ids} if ways else {"cov": "HC0"}
    theirs = {"cov_type": "cluster", "cov_kwds": {"groups": ids}} if ways else {"cov_type": "HC0"}
    fit = mihs.solve(A, b, family=family, offset=offset, intercept=True, **ours)
    peer = sm.GLM(b, sm.add_constant(A), PEERS[family], offset).fit(
        tol=1e-13, tol_criterion="params", **theirs
    )
    np.testing.assert_allclose(fit.to_frame().std_error, peer.bse, rtol=1e-6)


def test_results_from_r_and_stata():
    star, punish = sm.datasets.star98.load(), sm.datasets.cpunish.load()
    trials, crimes = (
        star.endog.sum(axis=1),
        punish.exog.assign(VC100k96=np.log(punish.exog.VC100k96)),
    )
    low, cancer = results_glm.Lbw(), results_glm.CancerLog()
    for known, family, A, b, options in (
        (
            results_glm.Star98(),
            "binomial",
            star.exog,
            star.endog.iloc[:, 0] / trials,
            {"weights": trials},
        ),
        (low, "binomial", np.asarray(low.exog)[:, :-1], low.endog, {}),
        (results_glm.Cpunish(), "poisson", crimes, punish.endog, {}),
        (
            results_glm.Cpunish_offset(),
            "poisson",
            crimes,
            punish.endog,
            {"offset": np.full(17, np.log(100))},
        ),
        (cancer, "gamma", np.asarray(cancer.exog)[:, :-1], cancer.endog, {}),
    ):
        fit = mihs.solve(A, b, family=family, intercept=True, stats=True, **options)
        # They are printed with as few as five digits, and most have the intercept last.
        table, turn = fit.to_frame(), 0 if "offset" in options else -1
        np.testing.assert_allclose(np.roll(table.estimate, turn), known.params, rtol=1e-4)
        np.testing.assert_allclose(np.roll(table.std_error, turn), known.bse, rtol=1e-3)
        assert fit.deviance == pytest.approx(known.deviance, rel=1e-6)


@families
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.quick_cases(1)
def test_hard_problems(family, seed):
    """Rare classes, huge counts, near separation, and condition numbers up to 1e8."""
    rng, n = np.random.default_rng(seed), 12_000 if seed % 2 else 1500
    A = conditioned(n, 8, 10.0 ** [0, 3, 6, 8][seed % 4], seed=seed)[0] * n**0.5
    direction = np.linalg.svd(A, full_matrices=False)[0] @ rng.standard_normal(8) * (n / 8) ** 0.5
    level, gain = [(0, 1), (-5, 1), (0, 25) if family == "binomial" else (20, 3)][seed // 4]
    b = draw(family, level + gain * direction, rng)
    for method in ("auto", "mihs"):
        fit = mihs.solve(A, b, family=family, intercept=True, method=method)
        exact = newton(sm.add_constant(A), b, family, start=whole(fit))
        error = relative(fit.x, exact[1:])
        assert fit.converged and error < 1e-7 and error < 10 * max(fit.error_estimate, 1e-10)


@families
def test_outliers_timestamps_and_dependent_columns(family):
    A, b, _, _ = problem(family)
    A[0], b[0] = 300, 1e-9 * (family == "gamma")
    fit = mihs.solve(A, b, family=family, intercept=True)
    assert relative(whole(fit), newton(sm.add_constant(A), b, family, start=whole(fit))) < 1e-7
    moved = mihs.solve(
        np.c_[A[:, 0] * 1e6 + 1.7e12, A[:, 1:], A[:, 1]], b, family=family, intercept=True
    )
    assert relative(moved.x * [1e6, 2, 1, 1, 1, 1, 2], np.r_[fit.x, fit.x[1]]) < 1e-6


@families
@pytest.mark.parametrize("kind", ["dask", "sparse", "krylov", "wide", "matrix"])
@pytest.mark.quick_cases(1)
def test_penalised(family, kind, scheduler):
    A, b, w, offset = problem(family, *((30, 50) if kind == "wide" else (800, 6)))
    L = np.diff(np.eye(6), axis=0) if kind == "matrix" else np.eye(A.shape[1])
    given = {"dask": da.from_array(A, 300), "sparse": sp.csr_array(A)}.get(kind, A)
    options = {"krylov": {"method": "krylov"}, "matrix": {"penalty": L}}.get(kind, {})
    fit = mihs.solve(
        given,
        b,
        7.0,
        family=family,
        weights=w,
        offset=offset,
        intercept=True,
        scheduler=scheduler,
        **options,
    )
    assert (
        relative(
            whole(fit),
            newton(sm.add_constant(A), b, family, 7**0.5 * np.c_[0 * L[:, 0], L], w, offset),
        )
        < 1e-7
    )


@families
@pytest.mark.parametrize("shops, lam", [(7, 0.0), (1010, 2.0)])
@pytest.mark.quick_cases(1)
def test_a_table_with_categories(family, shops, lam, tmp_path):
    table, rng = sales(2500, shops), np.random.default_rng(0)
    table = table.assign(o=np.log(table.w), y=draw(family, (table.y - 7).values / 4, rng))
    table.loc[3, "o"] = table.loc[4, "y"] = np.nan
    table.to_parquet(path := tmp_path / "t.parquet")
    options = {"columns": FEATURES, "categorical": FACTORS, "missing": "drop", "offset": "o"}
    mihs.solve(path, "y", lam, family=family, intercept=True, clusters="firm", **options).save(
        tmp_path / "f"
    )
    fit, rows = mihs.load(tmp_path / "f"), table.dropna()
    A = sm.add_constant(expanded(rows, not lam)).values
    exact = newton(
        A, rows.y.values, family, lam * (np.arange(A.shape[1]) > 0), 1.0, rows.o.values, whole(fit)
    )
    assert relative(fit.x, exact[1:]) < 1e-7 and fit.n_dropped == 2 and fit.stderr[0] > 0
    means = PEERS[family].fitted(A @ exact + rows.o.values)
    assert relative(fit.predict(dd.from_pandas(rows, 2)).compute(), means) < 1e-7
    null = sm.GLM(rows.y, A[:, 0], PEERS[family], rows.o).fit().deviance
    assert fit.score(table, "y", missing="drop") == pytest.approx(1 - fit.deviance / null)


def test_a_rare_column_that_a_sample_would_miss():
    A, b, _, _ = problem("binomial", 40_000, 4)
    A[:, 0], b[:3] = np.arange(40_000) < 3, [0, 1, 1]
    for lam in (0.0, 1e-3):
        fit = mihs.solve(A, b, lam, family="binomial")
        assert relative(fit.x, newton(A, b, "binomial", lam)) < 1e-7


@pytest.mark.parametrize("method", ["auto", mihs.Direct("gram"), "mihs"])
@pytest.mark.parametrize("n", [300, 20_000])
@pytest.mark.parametrize("case", ["complete", "one level", "zero counts", "tiny units", "all zero"])
@pytest.mark.quick_cases(3)
def test_separation_is_not_convergence(case, n, method):
    family = "poisson" if "zero" in case else "binomial"
    A, b, _, _ = problem(family, n, 3)
    table = pd.DataFrame(A, columns=["u", "v", "flag"])
    if case != "complete":
        table["flag"] = (np.arange(n) < 5) * (1e9 if case == "tiny units" else 1.0)
    b = {"complete": A[:, 2] > 1, "all zero": 0 * b}.get(case, b * (table.flag == 0).values)
    name = "intercept" if case == "all zero" else "flag"
    with pytest.warns(mihs.ConvergenceWarning, match=f"lam > 0.*They are: '.?{name}"):
        fit = mihs.solve(table, b, family=family, intercept=True, method=method, stats=True)
    assert fit.status is mihs.Status.SEPARATED and np.isfinite(fit.x).all() and fit.stderr is None
    with warnings.catch_warnings(action="ignore"):
        penalised = mihs.solve(table, b, 1.0, family=family, intercept=True, method=method)
    assert penalised.converged == (case != "all zero")


@pytest.mark.parametrize("shop", ["s0000", "s0003"])
@pytest.mark.parametrize("shops", [7, 1010])
def test_a_level_of_zero_counts(shop, shops):
    table = sales(4000, shops).assign(y=lambda t: (t.shop != shop) * t.day)
    with pytest.warns(mihs.ConvergenceWarning, match=r"They are: 'shop\[s"):
        mihs.solve(
            table, "y", family="poisson", intercept=True, columns=["size"], categorical="shop"
        )


@families
@pytest.mark.exhaustive
def test_cross_validation(family):
    (A, b, w, offset), folds, lams = problem(family, 150, 20), np.arange(150) % 3, [0.1, 1000, 10]
    fit = mihs.solve(A, b, mihs.CV(lams=lams), family=family, folds=folds, weights=w, offset=offset)
    expected = np.zeros(3)
    for i, fold in np.ndindex(3, 3):
        means = PEERS[family].fitted(
            A @ newton(A, b, family, lams[i], w * (folds != fold), offset) + offset
        )
        expected[i] += PEERS[family].deviance(b, means, w * (folds == fold)) / w.sum()
    np.testing.assert_allclose(fit.scores, expected, rtol=1e-4)
    assert fit.lam == lams[expected.argmin()]
    assert relative(fit.x, newton(A, b, family, fit.lam, w, offset)) < 1e-7
    assert not mihs.solve(A, b, mihs.CV(3), family=family, intercept=True).lam_at_limit


def test_a_checkpoint_resumes_and_knows_its_problem(tmp_path):
    A, b, _, offset = problem("poisson")
    options = {
        "family": "poisson",
        "intercept": True,
        "checkpoint": tmp_path / "c",
        "offset": offset,
    }

    def interrupt(entry):
        if entry.iteration == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mihs.solve(A, b, callback=interrupt, **options)
    fit, fresh = mihs.solve(A, b, **options), mihs.solve(A, b, **options | {"checkpoint": None})
    assert fit.n_iter < fresh.n_iter and relative(whole(fit), whole(fresh)) < 1e-8
    for other in ({"family": "gaussian"}, {"offset": -offset}, {"offset": None}):
        with pytest.raises(mihs.InputError, match="cannot be used"):
            mihs.solve(A, b, **options | other)


def test_delayed_and_explained(client):
    A, b, _, _ = problem("binomial")
    lazy = mihs.delayed_solve(da.from_array(A, 300), b, family="binomial")
    means = lazy.predict(A).compute(scheduler=client)
    assert relative(means, expit(A @ newton(A, b, "binomial"))) < 1e-7
    assert "Newton" in str(mihs.explain(A, b, family="binomial"))


@pytest.mark.parametrize("shape", [(200, 5), (8, 20)])
def test_an_offset_in_least_squares(shape):
    A, b, _, offset = problem("gamma", *shape)
    fit = mihs.solve(A, b, offset=offset)
    assert relative(fit.x, np.linalg.lstsq(A, b - offset)[0]) < 1e-8
    with pytest.raises(mihs.InputError, match="offset="):
        fit.predict(A)
    offset[2] = np.nan
    with pytest.raises(mihs.InputError, match="offset has a NaN or masked value in row 2"):
        mihs.solve(A, b, offset=offset)


@pytest.mark.parametrize("family, value", [("binomial", 2), ("poisson", -1), ("gamma", 0)])
def test_a_target_outside_the_range(family, value, scheduler):
    A, b, _, _ = problem(family)
    b[[431, 700]] = value
    with pytest.raises(mihs.InputError, match=f"b has {value}, though family.* in row 431"):
        mihs.solve(da.from_array(A, 100), b, family=family, scheduler=scheduler)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"lam": "gcv"}, "GCV, UPRE or Discrepancy"),
        ({"bounds": (0, 1), "stats": True}, "bounds does not go with stats"),
        ({"precise": True}, "precise"),
        ({"method": "dual"}, "method"),
        ({"method": "krylov"}, "at lam = 0"),
        ({"family": "normal"}, "use one of"),
    ],
)
def test_refusals(options, message):
    A, b, _, _ = problem("poisson")
    with pytest.raises(mihs.InputError, match=message):
        mihs.solve(**{"A": A, "b": b, "family": "poisson"} | options)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("size", [1e7, -1e7, 1e12])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.quick_cases(4)
def test_one_outlier_is_no_separation(family, size, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((8000, 3))
    b = draw(family, A[:, 0], rng)
    A[0, 0], b[0] = size, 0
    fit = mihs.solve(A, b, family=family, intercept=True)
    rows = slice(int(size < 0), None)  # where it is predicted rightly, the outlier has no effect
    assert (
        relative(whole(fit), newton(sm.add_constant(A[rows]), b[rows], family, start=whole(fit)))
        < 1e-7
    )


@pytest.mark.exhaustive
def test_a_poor_start_and_columns_in_other_units():
    A, b, _, _ = problem("binomial", 2000, 3)
    fit = mihs.solve(A, b, family="binomial", intercept=True)
    far = mihs.solve(1000 * A, b, family="binomial", intercept=True, x0=np.ones(3))
    assert far.n_iter < 12 and relative(1000 * far.x, fit.x) < 1e-7
    chosen = mihs.solve(A * [1e4, 1e-3, 1], b, mihs.CV(2), family="binomial", intercept=True)
    assert chosen.deviance < 1.002 * fit.deviance
    with pytest.raises(mihs.InputError, match="nothing to compare"):
        mihs.solve(A, np.arange(2000) == 5, mihs.CV(2, [1.0]), family="binomial", intercept=True)


@families
def test_the_score_is_against_the_offset(family):
    A, b, _, offset = problem(family)
    fit = mihs.solve(A, b, family=family, offset=offset, intercept=True)
    peer = sm.GLM(b, sm.add_constant(A), PEERS[family], offset).fit()
    assert fit.score(A, b, offset=offset) == pytest.approx(1 - peer.deviance / peer.null_deviance)
    assert fit.score(A, b, offset=0) == pytest.approx(fit.score(A, b, offset=0 * offset))


def test_an_offset_in_float32_is_subtracted_exactly():
    A, b, _, offset = problem("gamma")
    b, offset = (1e4 + b).astype("f4"), offset.astype("f4")
    expected = mihs.solve(A, b.astype(float) - offset, intercept=True).x
    assert relative(mihs.solve(A, b, offset=offset, intercept=True).x, expected) < 1e-8
