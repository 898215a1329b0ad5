"""Logistic regression with an L1 penalty and with many classes, against scikit-learn's."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from reference import relative
from sklearn import linear_model

import mihs_dask as mihs
from mihs_dask.estimators import LogisticRegression

pytestmark = pytest.mark.filterwarnings("ignore:'penalty' was deprecated", "ignore:Inconsistent")

rng = np.random.default_rng(0)
X, W = rng.normal(0.3, 1, (150, 6)), rng.uniform(0.5, 2, 150)
THREE = np.array([3, 5, 8])[(X[:, :3] * 2 + rng.gumbel(size=(150, 3))).argmax(axis=1)]
TWO = THREE == 8
SAGA = {"solver": "saga", "tol": 1e-12, "max_iter": 100_000, "random_state": 0}
NEWTON = {"solver": "newton-cholesky", "tol": 1e-12}


@pytest.mark.parametrize("y", [TWO, THREE])
@pytest.mark.parametrize(
    ("arguments", "ratio"),
    [
        ({"penalty": "l1"}, 1.0),
        ({"l1_ratio": 1}, 1.0),
        ({"l1_ratio": 0.7}, 0.7),
        ({"penalty": "elasticnet", "l1_ratio": 0.7}, 0.7),
    ],
)
def test_l1(arguments, ratio, y):
    ours = LogisticRegression(C=0.1, **arguments).fit(X, y, W)
    theirs = linear_model.LogisticRegression("elasticnet", C=0.1, l1_ratio=ratio, **SAGA)
    theirs.fit(X, y, W)
    assert ours.coef_.shape == theirs.coef_.shape and relative(ours.coef_, theirs.coef_) < 1e-7
    assert (ours.coef_ == 0).any() and ((ours.coef_ == 0) == (theirs.coef_ == 0)).all()
    assert relative(ours.predict_log_proba(X), theirs.predict_log_proba(X)) < 1e-7


@pytest.mark.parametrize(("scaling", "is_zero"), [(0.05, True), (1, False), (10, False)])
def test_liblinear_puts_the_l1_penalty_on_the_intercept(scaling, is_zero):
    arguments = {"solver": "liblinear", "C": 0.3, "intercept_scaling": scaling}
    ours = LogisticRegression("l1", **arguments).fit(da.from_array(X, 60), TWO, W)
    theirs = linear_model.LogisticRegression("l1", tol=1e-9, random_state=0, **arguments)
    theirs.fit(X, TWO, W)
    assert (ours.intercept_ == 0) == is_zero
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-6)


def test_sparse_coefficients_predict_the_same():
    model = LogisticRegression(l1_ratio=1, C=0.1, warm_start=True).fit(X, THREE)
    coef, chances = model.coef_, model.predict_proba(X)
    assert model.sparsify().coef_.nnz == np.count_nonzero(coef) < coef.size
    assert relative(model.predict_proba(X), chances) < 1e-14
    assert (model.densify().coef_ == coef).all()
    assert relative(model.sparsify().fit(X, THREE).coef_, coef) < 1e-8


def test_lazy_data_gives_lazy_probabilities_of_many_classes():
    lazy = da.from_array(X, 60)
    ours = LogisticRegression().fit(lazy, da.from_array(THREE, 60))
    theirs = linear_model.LogisticRegression(**NEWTON).fit(X, THREE)
    for method in ("decision_function", "predict", "predict_proba", "predict_log_proba"):
        found = getattr(ours, method)(lazy)
        assert isinstance(found, da.Array)
        assert relative(found.compute(), getattr(theirs, method)(X)) < 1e-7


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame])
def test_a_class_without_weight_is_never_predicted(kind):
    y = np.where(np.arange(150) < 10, 4, THREE)
    ours = LogisticRegression(class_weight={4: 0.0}, warm_start=True)
    theirs = linear_model.LogisticRegression(**NEWTON).fit(X[10:], y[10:])
    for _ in range(2):
        chances = np.asarray(ours.fit(kind(X), y).predict_proba(kind(X)))
        assert ours.classes_.tolist() == [3, 4, 5, 8] and not chances[:, 1].any()
        assert relative(chances[:, [0, 2, 3]], theirs.predict_proba(X)) < 1e-7
        assert (ours.predict(kind(X)) == theirs.predict(X)).all()


def test_a_warm_start_saves_iterations_and_follows_the_classes():
    model = LogisticRegression(warm_start=True)
    cold = model.fit(X, THREE).n_iter_[0]
    assert model.fit(X, THREE).n_iter_[0] < cold
    assert relative(model.fit(X, TWO).coef_, LogisticRegression().fit(X, TWO).coef_) < 1e-8


@pytest.mark.parametrize(
    ("arguments", "y", "message"),
    [
        ({"solver": "liblinear"}, THREE, "OneVsRestClassifier"),
        ({"solver": "liblinear", "l1_ratio": 0.5}, TWO, "l1_ratio of 0 or 1"),
        ({"penalty": "elasticnet", "l1_ratio": None}, TWO, "needs an l1_ratio"),
        ({"penalty": "l3"}, TWO, "penalty is 'l3'"),
        ({"l1_ratio": 1.5}, TWO, "l1_ratio is 1.5"),
    ],
)
def test_refusals(arguments, y, message):
    with pytest.raises(mihs.InputError, match=message):
        LogisticRegression(**arguments).fit(X, y)
