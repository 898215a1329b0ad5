"""The L1 penalty beside scikit-learn: its scales, its paths, and what a fit says of it."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from reference import relative
from sklearn.linear_model import ElasticNet, ElasticNetCV, Lasso, lasso_path
from sklearn.preprocessing import StandardScaler

import mihs_dask as mihs
from mihs_dask.cli import main
from mihs_dask.fitting.planning import problem

TIGHT = {"tol": 1e-13, "max_iter": 100_000}


def rows(n=400, d=25, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, d)) + 0.7 * rng.normal(size=(n, 1)) + 2
    return A, A @ (rng.normal(size=d) * (np.arange(d) % 4 == 0)) + rng.normal(size=n)


def words(n=3000, d=6000):
    rng = np.random.default_rng(0)
    columns = (d ** rng.random((n, 12))).astype(int).ravel()
    A = sp.csr_array((rng.random(n * 12), (np.repeat(np.arange(n), 12), columns)), (n, d))
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A, A @ rng.normal(size=d) + rng.normal(size=n)


@pytest.mark.parametrize("l1_ratio", [1, 0.3])
def test_one_pass_gives_scikit_learns_coefficients_and_zeros(l1_ratio, scheduler):
    A, b = rows()
    expected = ElasticNet(30 / len(A), l1_ratio=l1_ratio, **TIGHT).fit(A, b)
    lazy = da.from_array(A, (100, -1)), da.from_array(b, 100)
    fit = mihs.solve(*lazy, 30, l1_ratio=l1_ratio, intercept=True, scheduler=scheduler)
    assert fit.passes == 1 and relative(fit.x, expected.coef_) < 1e-10
    assert fit.intercept == pytest.approx(expected.intercept_)
    assert_array_equal(fit.x == 0, expected.coef_ == 0)
    assert not np.signbit(fit.x[fit.x == 0]).any()


def test_standardized_is_the_fit_on_standardized_columns():
    A, b = rows()
    A *= np.geomspace(1e-3, 1e3, A.shape[1])
    scaler = StandardScaler().fit(A)
    expected = ElasticNet(20 / len(A), l1_ratio=0.8, **TIGHT).fit(scaler.transform(A), b)
    fit = mihs.solve(A, b, 20, l1_ratio=0.8, intercept=True, penalty="standardized")
    assert_allclose(fit.x * scaler.scale_, expected.coef_, atol=1e-10)


def test_a_large_lam_leaves_the_mean():
    A, b = rows()
    for method in ("direct", "krylov"):
        fit = mihs.solve(A, b, 1e9, l1_ratio=1, intercept=True, method=method)
        assert fit.status is mihs.Status.CONVERGED and not fit.x.any() and fit.dof == 0
        assert fit.intercept == pytest.approx(b.mean())


def test_without_lam_the_ratio_changes_nothing():
    A, b = rows()
    fit = mihs.solve(A, b, l1_ratio=1, stats=True)
    assert_array_equal(fit.stderr, mihs.solve(A, b, stats=True).stderr)


@pytest.mark.parametrize("method", ["auto", "krylov"])
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_cross_validation_is_scikit_learns(l1_ratio, method):
    A, b = rows()
    expected = ElasticNetCV(l1_ratio=l1_ratio, cv=4, **TIGHT).fit(A, b)
    options = {"l1_ratio": l1_ratio, "intercept": True, "method": method}
    fit = mihs.solve(A, b, mihs.CV(), folds=np.arange(400) // 100, **options)
    assert_allclose(fit.lams / len(A), expected.alphas_, rtol=1e-8)
    assert_allclose(fit.scores, expected.mse_path_.mean(axis=1), rtol=1e-7)
    assert fit.lam / len(A) == pytest.approx(expected.alpha_) and not fit.lam_at_limit
    assert relative(fit.x, expected.coef_) < 1e-8
    assert fit.passes == 1 or method == "krylov"


def test_the_path_is_that_of_all_rows_and_is_kept(tmp_path, client):
    A, b = rows()
    fit = mihs.solve(da.from_array(A, (100, -1)), b, mihs.CV(), l1_ratio=1, scheduler=client)
    expected = lasso_path(A, b, alphas=fit.lams / len(A), **TIGHT)[1]
    assert fit.path.shape == (25, 100) and not fit.path[:, 0].any() and fit.path[:, 1].any()
    assert_allclose(fit.path, expected, atol=1e-8)
    fit.save(tmp_path / "fit.zarr")
    loaded = mihs.load(tmp_path / "fit.zarr")
    assert_array_equal(loaded.path, fit.path)
    assert f"{np.count_nonzero(fit.x)} of 25 coefficients are not 0" in loaded.summary()
    assert mihs.solve(A, b, mihs.CV()).path is None


def test_a_nearly_exact_fit_scores_its_folds_without_cancellation():
    A, _ = rows()
    b = 1e6 * A[:, 0] + 1e-2 * A[:, 1] + 1e-3 * np.random.default_rng(1).normal(size=len(A))
    options = {"l1_ratio": 1, "penalty": np.arange(25) > 0, "intercept": True}
    fit = mihs.solve(A, b, mihs.CV(), method=mihs.Direct("gram"), **options)
    assert_allclose(fit.scores, mihs.solve(A, b - 1e6 * A[:, 0], mihs.CV(), **options).scores, 1e-5)


def test_the_plot_of_a_path_names_the_largest_coefficients():
    A, b = rows()
    table = pd.DataFrame(A, columns=[f"${j}_" for j in range(25)])
    fit = mihs.solve(table, b, mihs.CV(), l1_ratio=1, intercept=True)
    axes = fit.plot("path").axes[0]
    largest = np.abs(fit.path).max(axis=1).argmax()
    assert axes.get_legend().get_texts()[0].get_text() == table.columns[largest]
    chosen = fit.plot("path", terms=["$4_"]).axes[0].lines[0]
    assert_array_equal(chosen.get_ydata(), fit.path[4, ::-1])
    with pytest.raises(mihs.InputError, match="no path"):
        mihs.solve(A, b, 1.0, l1_ratio=1).plot("path")


@pytest.mark.parametrize("most", [3000, 50])
def test_many_columns_are_solved_on_a_working_set_or_by_products(most, monkeypatch, scheduler):
    monkeypatch.setattr(problem, "_MOST_SPARSE_COLUMNS", most)
    A, b = words()
    expected = Lasso(1.5 / len(b), **TIGHT).fit(A.tocsc(), b).coef_
    fit = mihs.solve(A, b, 1.5, l1_ratio=1, intercept=True, scheduler=scheduler)
    assert fit.plan.summary == "diagonal" and relative(fit.x, expected) <= 1e-8
    assert_array_equal(fit.x == 0, expected == 0)
    assert fit.dof == np.count_nonzero(expected) > 100 and fit.passes < (9 if most > 50 else 150)


@pytest.mark.parametrize("shared", [0, 5])
def test_products_are_tried_in_place_of_a_dear_set(shared, monkeypatch, caplog):
    """They arrive on independent columns, and give way on correlated ones."""
    monkeypatch.setattr(problem, "SECONDS_PER_FLOP", 1.3e-9)
    rng = np.random.default_rng(0)
    A = rng.normal(size=(900, 30)) + shared * rng.normal(size=(900, 30)).cumsum(axis=1)
    b = A.sum(axis=1) + rng.normal(size=900)
    with caplog.at_level("INFO", "mihs_dask"):
        fit = mihs.solve(A, b, 1, l1_ratio=1, method="krylov")
    assert relative(fit.x, mihs.solve(A, b, 1, l1_ratio=1, method="direct").x) < 1e-8
    assert "(product)" in caplog.text and ("(working set)" in caplog.text) == bool(shared)


def test_a_factor_too_large_for_a_gram_matrix():
    rng, n, levels = np.random.default_rng(0), 60_000, 20_000
    shop = rng.permutation(n) % levels
    y = rng.normal(size=levels)[shop] + rng.normal(size=n)
    table = pd.DataFrame({"shop": shop, "y": y})
    fit = mihs.solve(table, "y", 2.0, categorical=["shop"], l1_ratio=1, memory="500MB")
    sums = np.bincount(shop, y)
    assert_allclose(fit.x, np.sign(sums) * np.maximum(abs(sums) - 2, 0) / 3, atol=1e-10)


@pytest.mark.parametrize("method", ["direct", "krylov"])
def test_duplicates_are_named_and_a_ridge_shares_them_evenly(method):
    A, b = rows()
    table = pd.DataFrame(A).add_prefix("c").assign(twin=A[:, 0], idle=A[:, 1], also=A[:, 1])
    with pytest.warns(UserWarning, match="not unique: other coefficients of 'c0', 'twin' give"):
        fit = mihs.solve(table, b, 90, l1_ratio=1, intercept=True, method=method)
    alone = mihs.solve(A, b, 90, l1_ratio=1, intercept=True)
    assert alone.x[1] == 0 and fit.x[0] + fit.x[25] == pytest.approx(alone.x[0])
    assert fit.to_frame().query("note != ''").index.tolist() == ["c0", "twin"]
    shared = mihs.solve(table, b, 90, l1_ratio=0.9, intercept=True, method=method)
    assert shared.x[0] == pytest.approx(shared.x[25]) and "note" not in shared.to_frame()


def test_a_summary_gives_the_fit_and_the_path_of_its_rows():
    A, b = rows()
    folds, options = np.arange(400) % 4, {"l1_ratio": 1, "intercept": True}
    summary = mihs.summarize(A, b, by=folds)
    fit, expected = (
        summary.solve(mihs.CV(), **options),
        mihs.solve(A, b, mihs.CV(), folds=folds, **options),
    )
    assert fit.passes == 0 and fit.lam == pytest.approx(expected.lam)
    assert_allclose(fit.path, expected.path, atol=1e-10)
    each = summary.solve(9, **options)
    assert_allclose(each.x[:, 2], Lasso(0.09, **TIGHT).fit(A[2::4], b[2::4]).coef_, atol=1e-9)


def test_too_few_iterations_are_reported():
    A, b = words()
    with pytest.warns(mihs.ConvergenceWarning):
        fit = mihs.solve(A, b, 1.5, l1_ratio=1, max_iter=1)
    assert fit.status is mihs.Status.MAX_ITER and fit.error_estimate > 0.1


def test_a_checkpoint_is_for_one_ratio(tmp_path):
    A, b = rows()
    mihs.solve(A, b, 5, l1_ratio=1, checkpoint=tmp_path)
    for other in (0, 0.5):
        with pytest.raises(mihs.InputError, match="another l1_ratio"):
            mihs.solve(A, b, 5, l1_ratio=other, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1_ratio": 1.5}, "from 0 to 1"),
        ({"l1_ratio": np.nan}, "from 0 to 1"),
        ({"l1_ratio": "1"}, "from 0 to 1"),
        ({"stats": True}, "the same rows chose the columns"),
        ({"cov": "HC1"}, "the same rows chose the columns"),
        ({"lam": "gcv"}, r"Use lam=CV\(\)"),
        ({"penalty": np.eye(25)}, "l1_ratio does not go with a matrix"),
        ({"method": "mihs"}, "'auto', 'direct', 'krylov'"),
        ({"by": np.arange(400) % 2, "family": "poisson"}, "both a family and l1_ratio"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mihs.InputError, match=message):
        mihs.solve(*rows(), **{"lam": 1.0, "l1_ratio": 1} | options)


def test_the_shell_has_the_ratio(tmp_path):
    A, b = rows()
    pd.DataFrame(A).add_prefix("c").assign(y=b).to_csv(path := tmp_path / "t.csv", index=False)
    flags = "--target y --lam cv --l1-ratio 1 --intercept --json"
    report = json.loads(CliRunner().invoke(main, ["solve", str(path), *flags.split()]).stdout)
    fit = mihs.solve(A, b, mihs.CV(), l1_ratio=1, intercept=True)
    assert_allclose(report["path"], fit.path, atol=1e-10)
