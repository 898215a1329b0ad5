"""The lasso, the elastic net and their cross-validation, against scikit-learn's."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from reference import relative
from scipy.sparse.linalg import aslinearoperator
from sklearn import linear_model
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit

import mihs_dask as mihs
from mihs_dask import estimators

rng = np.random.default_rng(0)
X, W = rng.normal(1, 1, (103, 12)), rng.uniform(0.5, 2, 103)
Y = X[:, :4] @ rng.standard_normal((4, 2)) + rng.normal(3, 1, (103, 2))
y, TIGHT = Y[:, 0], {"tol": 1e-13, "max_iter": 100_000}
ATTRIBUTES = "coef_", "intercept_", "alpha_", "alphas_", "mse_path_", "l1_ratio_"


def assert_same(ours, theirs):
    for attribute in ATTRIBUTES:
        assert hasattr(ours, attribute) == hasattr(theirs, attribute)
        if hasattr(theirs, attribute):
            found, expected = getattr(ours, attribute), getattr(theirs, attribute)
            assert np.shape(found) == np.shape(expected)
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
    assert ((ours.coef_ == 0) == (theirs.coef_ == 0)).all()


def both(name, target, weights, A=X, **arguments):
    ours = getattr(estimators, name)(**arguments).fit(A, target, weights)
    theirs = getattr(linear_model, name)(**arguments, **TIGHT).fit(X, target, weights)
    assert_same(ours, theirs)
    return ours, theirs


@pytest.mark.parametrize("weights", [None, W])
@pytest.mark.parametrize("target", [y, Y, Y[:, :1]])
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Lasso", {}),
        ("Lasso", {"positive": True}),
        ("ElasticNet", {"l1_ratio": 0.7, "fit_intercept": False, "positive": True}),
    ],
)
def test_given_alpha(name, arguments, target, weights):
    ours, theirs = both(name, target, weights, alpha=0.1, **arguments)
    assert (ours.coef_ == 0).any()
    assert ours.predict(X).shape == theirs.predict(X).shape
    assert ours.score(X, target, W) == pytest.approx(theirs.score(X, target, W))
    assert ours.sparse_coef_.nnz == theirs.sparse_coef_.nnz
    assert np.shape(ours.dual_gap_) == np.shape(theirs.dual_gap_) and np.all(ours.dual_gap_ < 1e-10)


@pytest.mark.parametrize("kind", [sp.csc_array, aslinearoperator, da.from_array])
@pytest.mark.parametrize("name", ["ElasticNet", "LassoCV"])
def test_other_containers(name, kind):
    arguments = {"alphas": 5, "cv": 3} if name == "LassoCV" else {"alpha": 0.1}
    both(name, y, W, kind(X), **arguments)


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("positive", [False, True])
def test_the_dual_gap_bounds_the_excess_of_a_poor_fit(l1_ratio, positive):
    def objective(w):
        r = y - X @ w
        return r.var() / 2 + 0.1 * (l1_ratio * np.abs(w).sum() + (1 - l1_ratio) / 2 * w @ w)

    model = estimators.ElasticNet(0.1, l1_ratio=l1_ratio, positive=positive).fit(X, y)
    assert model.dual_gap_ < 1e-10
    least = objective(model.coef_)
    model.fit_.x[:] *= 0.9
    gap = model._dual_gap(model._system(X, y, None, fitted=False), model.fit_, l1_ratio)
    assert 0 < objective(model.fit_.x) - least <= gap < objective(model.fit_.x)


def test_a_warm_start_follows_a_change_of_shape():
    model = estimators.Lasso(0.1, warm_start=True)
    for A, target in ((X, Y), (X, Y), (X[:, :6], Y), (X, y)):
        assert_same(model.fit(A, target), linear_model.Lasso(0.1, **TIGHT).fit(A, target))


@pytest.mark.parametrize("weights", [None, W])
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("LassoCV", {}),
        ("LassoCV", {"alphas": 7, "eps": 0.01, "positive": True}),
        ("LassoCV", {"alphas": [0.01, 1, 0.1], "fit_intercept": False, "cv": 12}),
        ("LassoCV", {"alphas": 5, "cv": ShuffleSplit(2, train_size=0.5, random_state=0)}),
        ("ElasticNetCV", {"l1_ratio": [0.3, 0.9], "cv": KFold(3, shuffle=True, random_state=0)}),
        ("ElasticNetCV", {"l1_ratio": [0.3, 0.9], "alphas": 4, "cv": TimeSeriesSplit(2)}),
        ("ElasticNetCV", {"l1_ratio": [0, 0.01], "alphas": [0.01, 0.1, 1]}),
    ],
)
def test_cross_validation(name, arguments, weights):
    both(name, y, weights, **arguments)


def test_each_fold_counts_alike_in_the_choice():
    groups = np.arange(103) // 35
    weights, splits = np.where(groups == 1, 100.0, 1.0), [*GroupKFold(3).split(X, y, groups)]
    ours, _ = both("LassoCV", y, weights, cv=splits)
    pooled = ours.mse_path_ @ [weights[test].sum() for _, test in splits]
    assert ours.alphas_[pooled.argmin()] != ours.alpha_
    assert_same(estimators.LassoCV(cv=GroupKFold(3)).fit(X, y, weights, groups), ours)
    with pytest.raises(mihs.InputError, match="GroupKFold"):
        estimators.LassoCV(cv=3).fit(X, y, weights, groups)


def test_lazy_data_is_read_once():
    reads = []

    def counted(block):
        reads.append(len(block))
        return block

    # Folds of one size make the mean error the pooled one, so no second fit is needed.
    lazy = da.from_array(X[:100], (40, -1)).map_blocks(counted, meta=X[:0])
    ours = estimators.LassoCV().fit(lazy, y[:100])
    assert sum(reads) == 100 and np.isnan(ours.dual_gap_)
    theirs = linear_model.LassoCV(**TIGHT).fit(X[:100], y[:100])
    assert_same(ours, theirs)
    predicted = ours.predict(lazy)
    assert isinstance(predicted, da.Array)
    assert relative(predicted.compute(), theirs.predict(X[:100])) < 1e-8


def test_rows_of_unknown_number_are_dealt_to_the_folds():
    table = dd.from_pandas(pd.DataFrame(X).add_prefix("x").assign(y=y), 3)
    table = table[table.x0 > 0]
    kept, features = X[:, 0] > 0, table.drop(columns="y")
    ours = estimators.LassoCV(cv=4).fit(features, table.y)
    assert ours.mse_path_.shape == (100, 4)
    assert relative(ours.alphas_, linear_model.LassoCV().fit(X[kept], y[kept]).alphas_) < 1e-9
    theirs = linear_model.Lasso(ours.alpha_, **TIGHT).fit(X[kept], y[kept])
    assert relative(ours.coef_, theirs.coef_) < 1e-8
    assert_same(estimators.Lasso(ours.alpha_).fit(features, table.y), theirs)
    with pytest.raises(mihs.InputError, match="number of folds instead"):
        estimators.LassoCV(cv=KFold(4)).fit(features, table.y)
    table = table.shuffle("x0")
    with pytest.raises(mihs.InputError, match="Persist the table"):
        estimators.LassoCV().fit(table.drop(columns="y"), table.y)


def test_splits_that_are_no_folds_on_a_dask_frame():
    table = dd.from_pandas(pd.DataFrame(X).add_prefix("x").assign(w=W), 3)
    arguments = {"alphas": 3, "cv": ShuffleSplit(2, random_state=0)}
    ours = estimators.LassoCV(**arguments).fit(table.drop(columns="w"), y, table.w)
    assert_same(ours, linear_model.LassoCV(**arguments, **TIGHT).fit(X, y, W))


def test_the_older_name_for_the_number_of_alphas():
    assert estimators.LassoCV(n_alphas=7, alphas=None).fit(X, y).alphas_.shape == (7,)


@pytest.mark.parametrize(
    ("model", "target", "message"),
    [
        (estimators.Lasso(-1), y, "alpha is -1"),
        (estimators.ElasticNet(l1_ratio=2), y, "l1_ratio is 2"),
        (estimators.ElasticNetCV(l1_ratio=[0.5, 2]), y, "l1_ratio is"),
        (estimators.ElasticNetCV(l1_ratio=0), y, "Give a list of alphas"),
        (estimators.LassoCV(alphas=0), y, "alphas is 0"),
        (estimators.LassoCV(alphas=0.1), y, "alphas is 0.1"),
        (estimators.LassoCV(cv=[([0, 1, 2], [2, 3])]), y, "rows that it trains on"),
        (estimators.LassoCV(), pd.DataFrame(Y), "takes one"),
    ],
)
def test_refusals(model, target, message):
    with pytest.raises(mihs.InputError, match=message):
        model.fit(X, target)
