"""The estimators with scikit-learn's own arguments, against scikit-learn's."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from reference import relative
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
def test_ridge_cv(arguments, y, weights):
    both("RidgeCV", y, weights, alphas=ALPHAS, **arguments)


@pytest.mark.parametrize("scoring", [None, "r2"])
def test_an_alpha_for_each_target(scoring):
    both("RidgeCV", Y, W, alphas=ALPHAS, scoring=scoring, alpha_per_target=True)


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
def test_classifiers(name, class_weight):
    two = np.where(CLASSES == "low", "low", "other")
    for y in [two, CLASSES] if name == "RidgeClassifier" else [two]:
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


def test_several_labels_and_too_many_classes():
    ours, theirs = both("RidgeClassifier", 1 * (Y > 3), None)
    assert (ours.predict(X) == theirs.predict(X)).all()
    with pytest.raises(mihs.InputError, match="OneVsRestClassifier"):
        estimators.LogisticRegression().fit(X, CLASSES)


@pytest.mark.parametrize("weights", [None, W])
def test_poisson(weights):
    ours, theirs = both("PoissonRegressor", np.abs(Y[:, 0]).round(), weights, alpha=0.2, **TIGHT)
    assert relative(ours.predict(X), theirs.predict(X)) < 1e-8
