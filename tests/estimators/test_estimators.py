"""The estimators against scikit-learn, and the statistics against statsmodels."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from reference import conditioned, relative
from scipy.sparse.linalg import aslinearoperator
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import mihs_dask as mihs
from mihs_dask.estimators import LinearRegression, Ridge, RidgeGCV

rng = np.random.default_rng(0)
X = rng.normal(3, 2, (600, 8))
Y, W = X @ rng.standard_normal((8, 2)) + rng.normal(1, 4, (600, 2)), rng.uniform(0.1, 2, 600)


@parametrize_with_checks([getattr(mihs.estimators, name)() for name in mihs.estimators.__all__])
@pytest.mark.quick_cases(28)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("solver", ["auto", "mihs"])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("lazy", [False, True])
def test_matches_scikit_learn(solver, fit_intercept, lazy):
    given = da.from_array(X, 200) if lazy else X
    for y in (Y, Y[:, 0]):
        for ours, theirs in (
            (Ridge(30.0), linear_model.Ridge(30.0)),
            (LinearRegression(), linear_model.LinearRegression()),
        ):
            ours.set_params(solver=solver, fit_intercept=fit_intercept).fit(given, y, W)
            theirs.set_params(fit_intercept=fit_intercept).fit(X, y, W)
            assert ours.coef_.shape == theirs.coef_.shape
            assert relative(ours.coef_, theirs.coef_) < 1e-8
            assert relative(ours.predict(given), theirs.predict(X)) < 1e-8
            assert isinstance(ours.predict(given), da.Array) == lazy


def test_predictions_for_a_csv_file(tmp_path):
    table = pd.DataFrame(X).add_prefix("x")
    table.to_csv(tmp_path / "t.csv", index=False)
    model = Ridge().fit(table, Y)
    assert relative(np.asarray(model.predict(tmp_path / "t.csv")), model.predict(X)) < 1e-12


def test_in_a_pipeline_and_a_grid_search():
    searches = [
        GridSearchCV(make_pipeline(StandardScaler(), model), {"ridge__alpha": [0.1, 10, 1e3]})
        for model in (Ridge(), linear_model.Ridge())
    ]
    ours, theirs = (search.fit(X, Y).cv_results_["mean_test_score"] for search in searches)
    np.testing.assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.parametrize("kind", [Ridge, RidgeGCV, LinearRegression])
def test_partial_fit_is_exact(kind):
    drifting = X + np.arange(600)[:, None] * 1e-2 + 1e6
    model, sizes = kind(), []
    for rows in np.split(np.arange(600), [1, 4, 50, 300]):
        sizes.append(
            len(pickle.dumps(model.partial_fit(drifting[rows], Y[rows], W[rows])._summary))
        )
    rule = mihs.GCV(per_target=False)
    lam = {Ridge: 1.0, RidgeGCV: rule, LinearRegression: 0.0}[kind]
    whole = mihs.solve(drifting, Y, lam, weights=W, intercept=True)
    assert relative(model.coef_.T, whole.x) < 1e-8
    assert relative(model.intercept_, whole.intercept) < 1e-7
    assert max(sizes) < 1.2 * min(sizes) and model.fit_.n_rows == 600


def test_a_bad_batch_changes_nothing():
    frame = pd.DataFrame(X).add_prefix("x").assign(y=Y[:, 0])
    first, second = (dd.from_pandas(part, npartitions=2) for part in (frame[:300], frame[300:]))
    names = list(frame.columns[:-1])
    model = Ridge().partial_fit(first[names], first.y)
    for A, b in (
        (second[names[1:]], second.y),
        (second, second.y),
        (second[names], second.y * np.nan),
    ):
        with pytest.raises(mihs.InputError):
            model.partial_fit(A, b)
    model.partial_fit(second[names[::-1]], second.y)
    assert relative(model.coef_, linear_model.Ridge().fit(X, Y[:, 0]).coef_) < 1e-8
    with pytest.raises(mihs.InputError, match="first batch too"):
        Ridge(solver="mihs").fit(X, Y).partial_fit(X, Y)


@pytest.mark.parametrize("method", ["auto", mihs.Direct("gram"), "mihs"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("weights", [None, W])
def test_statistics_match_statsmodels(method, intercept, weights):
    fit = mihs.solve(X, Y, weights=weights, intercept=intercept, stats=True, method=method)
    for j in range(2):
        design = sm.add_constant(X) if intercept else X
        peer = (sm.OLS(Y[:, j], design) if weights is None else sm.WLS(Y[:, j], design, W)).fit()
        found = [*([fit.intercept_stderr[j]] if intercept else []), *fit.stderr[:, j]]
        np.testing.assert_allclose(found, peer.bse, rtol=1e-9)
        assert fit.r2[j] == pytest.approx(peer.rsquared, rel=1e-9)


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
def test_statistics_of_awkward_problems():
    doubled, y = np.column_stack([X, X[:, 0]]), Y[:, 0]
    np.testing.assert_allclose(
        mihs.solve(doubled, y, stats=True).stderr, sm.OLS(y, doubled).fit().bse
    )
    fit = mihs.solve(aslinearoperator(X), y, 500.0, stats=True)
    response = np.linalg.solve(X.T @ X + 500 * np.eye(8), X.T)
    variance = fit.residual_norm**2 / (600 - np.trace(response @ X))
    np.testing.assert_allclose(fit.stderr, np.sqrt(variance) * np.linalg.norm(response, axis=1))
    A, b, _ = conditioned(3000, 10, 1e6)
    fit = mihs.solve(A, b, stats=True, method=mihs.Direct("gram"))
    np.testing.assert_allclose(fit.stderr, sm.OLS(b, A).fit().bse, rtol=1e-7)
    assert np.isnan(mihs.solve(X[:8], y[:8], stats=True).stderr).all()
