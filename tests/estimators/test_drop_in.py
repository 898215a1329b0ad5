"""The estimators with scikit-learn's own arguments, against scikit-learn's."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from reference import relative
from scipy.sparse.linalg import aslinearoperator
from sklearn import linear_model
from sklearn.model_selection import KFold, ShuffleSplit

import mihs_dask as mihs
from mihs_dask import estimators

rng = np.random.default_rng(0)
X, W = rng.normal(1, 1, (120, 25)), rng.uniform(0.5, 2, 120)
Y = X @ rng.standard_normal((25, 3)) + rng.normal(size=(120, 3)) * [1, 5, 20]
CLASSES = np.array(["low", "mid", "top"])[np.digitize(Y[:, 1], np.quantile(Y[:, 1], [0.3, 0.8]))]
ALPHAS, TIGHT = np.geomspace(0.1, 1e3, 9), {"solver": "newton-cholesky", "tol": 1e-12}


def both(name, y, weights, **arguments):
    ours, theirs = (
        getattr(module, name)(**arguments).fit(X, y, weights)
        for module in (estimators, linear_model)
    )
    for attribute in ("coef_", "intercept_", "alpha_", "best_score_", "cv_results_"):
        if hasattr(theirs, attribute):
            assert np.shape(getattr(ours, attribute)) == np.shape(getattr(theirs, attribute))
            assert relative(getattr(ours, attribute), getattr(theirs, attribute)) < 1e-7
    assert ours.score(X, y, W) == pytest.approx(theirs.score(X, y, W))
    return ours, theirs


@pytest.mark.parametrize("weights", [None, W])
@pytest.mark.parametrize("y", [Y, Y[:, 1], Y[:, :1]])
@pytest.mark.parametrize(
    "arguments",
    [
        {"store_cv_results": True},
        {"fit_intercept": False},
        {"scoring": "neg_mean_absolute_error", "store_cv_results": True},
        {"cv": 4},
        {"cv": 4, "fit_intercept": False},
        {"cv": KFold(3, shuffle=True, random_state=0), "scoring": "neg_mean_squared_error"},
        {"cv": ShuffleSplit(2, random_state=0)},
    ],
)
@pytest.mark.quick_cases(4)
def test_ridge_cv(arguments, y, weights):
    both("RidgeCV", y, weights, alphas=ALPHAS, **arguments)


@pytest.mark.parametrize("scoring", [None, "r2"])
def test_an_alpha_for_each_target(scoring):
    both("RidgeCV", Y, W, alphas=ALPHAS, scoring=scoring, alpha_per_target=True)


@pytest.mark.exhaustive
def test_positive():
    both("LinearRegression", Y, W, positive=True, n_jobs=2, copy_X=False)
    model = estimators.Ridge(5.0, positive=True, solver="lbfgs")
    for rows in np.split(np.arange(120), 3):
        model.partial_fit(X[rows], Y[rows, 0])
    assert (
        relative(model.coef_, mihs.solve(X, Y[:, 0], 5.0, intercept=True, bounds=(0, None)).x)
        < 1e-8
    )


@pytest.mark.parametrize("class_weight", [None, "balanced", {"low": 3.0}])
@pytest.mark.parametrize("name", ["RidgeClassifier", "LogisticRegression"])
@pytest.mark.quick_cases(1)
def test_classifiers(name, class_weight):
    two = np.where(CLASSES == "low", "low", "other")
    for y in (two, CLASSES):
        arguments = {"alpha": 3.0} if name == "RidgeClassifier" else {"C": 0.3} | TIGHT
        ours, theirs = both(name, y, W, class_weight=class_weight, **arguments)
        assert (ours.predict(X) == theirs.predict(X)).all()
        table = dd.from_pandas(pd.DataFrame(X).add_prefix("x").assign(y=y, w=W), 3)
        for lazy in (
            (table.drop(columns=["y", "w"]), table.y, table.w),
            (da.from_array(X, 50), da.from_array(y, 50), da.from_array(W, 50)),
        ):
            assert relative(ours.fit(*lazy).coef_, theirs.coef_) < 1e-7
            assert (ours.predict(lazy[0]).compute() == theirs.predict(X)).all()
            assert ours.score(*lazy) == pytest.approx(theirs.score(X, y, W))
            if name == "LogisticRegression":
                assert (
                    relative(ours.predict_proba(lazy[0]).compute(), theirs.predict_proba(X)) < 1e-7
                )


def test_several_labels():
    ours, theirs = both("RidgeClassifier", 1 * (Y > 3), None)
    assert (ours.predict(X) == theirs.predict(X)).all()


@pytest.mark.parametrize("weights", [None, W])
def test_poisson(weights):
    ours, theirs = both("PoissonRegressor", np.abs(Y[:, 0]).round(), weights, alpha=0.2, **TIGHT)
    assert relative(ours.predict(X), theirs.predict(X)) < 1e-8


@pytest.mark.parametrize("weights", [None, W])
@pytest.mark.parametrize("power", [None, 0, 1, 1.5, 2, 3])
def test_gamma_and_tweedie(power, weights):
    name = "GammaRegressor" if power is None else "TweedieRegressor"
    arguments = {"alpha": 0.2} | TIGHT | ({} if power is None else {"power": power})
    y = np.exp(Y[:, 0] / 10) * (Y[:, 2] > 0 if power == 1.5 else 1)
    ours, theirs = both(name, y, weights, **arguments)
    lazy = ours.predict(da.from_array(X, 50))
    assert isinstance(lazy, da.Array) and relative(lazy.compute(), theirs.predict(X)) < 1e-8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"power": -1}, "give 0, or 1 to 4"),
        ({"power": 0, "link": "log"}, "Use link='identity'"),
        ({"power": 2, "link": "identity"}, "Use link='log'"),
        ({"link": "logit"}, "link is 'logit'"),
    ],
)
def test_other_powers_and_links_are_refused(arguments, message):
    with pytest.raises(mihs.InputError, match=message):
        estimators.TweedieRegressor(**arguments).fit(X, W)


@pytest.mark.parametrize("scaling", [1, 0.05, 10])
def test_liblinear_penalises_the_intercept(scaling):
    A, y = X[:, :4] + np.array([0, 0, 5, 0]), CLASSES == "top"
    arguments = {"solver": "liblinear", "C": 0.1, "intercept_scaling": scaling, "tol": 1e-12}
    theirs = linear_model.LogisticRegression(**arguments).fit(A, y, W)
    # liblinear leaves the tiny intercept with few digits, so its problem is solved again.
    exact = linear_model.LogisticRegression(
        C=0.1, solver="newton-cholesky", tol=1e-14, fit_intercept=False
    ).fit(np.column_stack([A, np.full(len(A), scaling)]), y, W)
    table = dd.from_pandas(pd.DataFrame(A).add_prefix("x"), 2)
    for given in (A, sp.csr_array(A), aslinearoperator(A), da.from_array(A, 50), table):
        ours = estimators.LogisticRegression(**arguments).fit(given, y, W)
        assert relative(ours.coef_, theirs.coef_) < 1e-6
        assert relative(ours.intercept_, scaling * exact.coef_[:, -1]) < 1e-6


@pytest.mark.parametrize("name", ["Ridge", "RidgeCV", "LogisticRegression"])
@pytest.mark.parametrize("kind", ["category", "str"])
def test_the_advice_for_a_category_works(name, kind, tmp_path):
    table = pd.DataFrame({"size": X[:, 0], "shop": pd.Series(CLASSES, dtype=kind)})
    lazy, y, model = dd.from_pandas(table, 2), 1.0 * (Y[:, 0] > 0), getattr(estimators, name)()
    table.to_parquet(tmp_path / "t.parquet")
    table.to_csv(tmp_path / "t.csv", index=False)
    for given in (table, lazy, tmp_path / "t.parquet", tmp_path / "t.csv"):
        with pytest.raises(mihs.InputError, match=r"'shop'.*get_dummies") as caught:
            model.fit(given, y)
        assert "categorical=" not in str(caught.value)
    theirs = getattr(linear_model, name)(**TIGHT if name == "LogisticRegression" else {})
    theirs.fit(pd.get_dummies(table), y)
    model.fit(dd.get_dummies(lazy.categorize()), y)
    ours = pd.Series(model.coef_.ravel(), model.feature_names_in_)
    assert relative(ours[theirs.feature_names_in_], theirs.coef_.ravel()) < 1e-6


def test_results_by_row_are_kept_for_rows_of_unknown_number():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=["p", "q", "y"])
    lazy = dd.from_pandas(frame, npartitions=3)
    ours = estimators.RidgeCV(store_cv_results=True).fit(lazy[["p", "q"]], lazy.y)
    theirs = linear_model.RidgeCV(store_cv_results=True).fit(frame[["p", "q"]], frame.y)
    np.testing.assert_allclose(ours.cv_results_, theirs.cv_results_)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_warm_start_has_the_intercept_too(classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3))
    y = (3 * X[:, :classes] + rng.gumbel(size=(200, classes)) + np.arange(classes)).argmax(axis=1)
    model = estimators.LogisticRegression(warm_start=True).fit(X, y)
    assert model.n_iter_[0] > 4 and model.fit(X, y).n_iter_[0] <= 2
