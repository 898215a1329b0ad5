"""CV and LOO against a refit for each fold or row."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from reference import conditioned, normal, relative, ridge
from scipy.sparse.linalg import aslinearoperator
from tables import FACTORS, FEATURES, expanded, sales

import mihs_dask as mihs
from mihs_dask.fitting.targets import batches

LAMS = np.geomspace(1e-3, 1e3, 7)


def refitted(A, B, w, folds, lams, intercept, solve=ridge):
    scores = np.zeros((len(lams), B.shape[1]))
    for fold in np.unique(folds):
        test = folds == fold
        for i, lam in enumerate(lams):
            x, level = solve(A[~test], B[~test], lam, w[~test], intercept)
            scores[i] += w[test] @ np.abs(B[test] - A[test] @ x - level) ** 2
    return scores / w.sum()


def problem(n, d, k, dtype=float):
    rng = np.random.default_rng(0)
    A = normal(rng, (n, d), dtype) + 2 + np.arange(n)[:, None] / n
    B = A @ normal(rng, (d, k), dtype) + np.geomspace(0.3, 20, k) * normal(rng, (n, k), dtype)
    return A, B + 50, rng.uniform(0.5, 2, n) * (np.arange(n) != 3)


@pytest.mark.parametrize("n, d, k", [(90, 8, 3), (90, 8, 100), (24, 50, 3), (24, 50, 100)])
@pytest.mark.parametrize("rule", ["CV", "LOO"])
@pytest.mark.parametrize(
    "intercept, per_target, dtype",
    [(True, True, float), (False, False, float), (True, False, complex)],
)
@pytest.mark.quick_cases(3)
def test_scores_and_choice(n, d, k, rule, intercept, per_target, dtype, monkeypatch):
    monkeypatch.setattr(batches, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(batches, "_LEAST_WIDTH", 1)
    A, B, w = problem(n, d, k, dtype)
    folds = np.arange(n) * 4 // n if rule == "CV" else np.arange(n)
    options = {"folds": folds} if rule == "CV" else {}
    rule = getattr(mihs, rule)(lams=LAMS, per_target=per_target)
    fit = mihs.solve(A, B, rule, weights=w, intercept=intercept, **options)
    expected = refitted(A, B, w, folds, LAMS, intercept)
    np.testing.assert_allclose(fit.scores, expected, rtol=1e-7)
    best = expected.argmin(axis=0) if per_target else expected.sum(axis=1).argmin()
    assert (fit.lam == LAMS[best]).all() and (fit.lam_at_limit == np.isin(best, (0, 6))).all()
    assert relative(fit.x, ridge(A, B, fit.lam, w, intercept)[0]) < 1e-8
    assert (fit.lams == LAMS).all()


@pytest.mark.parametrize("rule", [mihs.CV, mihs.LOO])
@pytest.mark.parametrize("kappa, noise", [(1e8, 1e-3), (1e8, 1e-9), (10, 1e-9)])
def test_ill_conditioned_and_nearly_exact(rule, kappa, noise):
    (A, b, _), lams = conditioned(120, 12, kappa, noise), np.geomspace(1e-20, 1, 11)
    folds = np.arange(120) % (3 if rule is mihs.CV else 120)
    fit = mihs.solve(A, b, rule(lams=lams), folds=folds if rule is mihs.CV else None)
    expected = refitted(A, b[:, None], np.ones(120), folds, lams, False)[:, 0]
    np.testing.assert_allclose(fit.scores, expected, rtol=2e-3)


def test_one_pass_and_the_same_folds_in_any_chunks(scheduler):
    A, B, _ = problem(30_000, 20, 2)
    fit = mihs.solve(A, B, mihs.CV(), intercept=True)
    lazy = mihs.solve(da.from_array(A, 701), B, mihs.CV(), intercept=True, scheduler=scheduler)
    assert fit.passes == lazy.passes == 1 and relative(lazy.scores, fit.scores) < 1e-9
    assert fit.lam[0] < fit.lam[1] and len(fit.plot().axes[1].lines) == 4
    assert relative(mihs.solve(A, B, mihs.CV(), intercept=True, seed=1).scores, fit.scores) > 1e-6


@pytest.mark.parametrize(
    "kind, options",
    [
        (np.asarray, {"method": "mihs"}),
        (np.asarray, {"cov": "HC1"}),
        (sp.csr_array, {}),
        (sp.csr_array, {"method": "krylov"}),
        (aslinearoperator, {}),
    ],
)
def test_other_methods_and_kinds(kind, options):
    (A, B, w), folds = problem(200, 6, 2), np.arange(200) % 3
    fit = mihs.solve(
        kind(A), B, mihs.CV(lams=LAMS), folds=folds, weights=w, intercept=True, **options
    )
    np.testing.assert_allclose(fit.scores, refitted(A, B, w, folds, LAMS, True), rtol=1e-4)
    assert relative(fit.x, ridge(A, B, fit.lam, w, True)[0]) < 1e-7


def test_with_bounds_and_with_a_penalty():
    (A, B, _), folds, L = problem(60, 6, 1), np.arange(60) % 3, np.diff(np.eye(6), axis=0)

    def stacked(solve, L):
        return lambda A, B, lam, *_: (
            solve(np.r_[A, lam**0.5 * L], np.r_[B[:, 0], 0 * L[:, 0]])[0][:, None],
            0,
        )

    for options, solve in (
        ({"bounds": (0, None)}, stacked(scipy.optimize.nnls, np.eye(6))),
        ({"penalty": L}, stacked(np.linalg.lstsq, L)),
    ):
        fit = mihs.solve(A, B, mihs.CV(lams=LAMS), folds=folds, **options)
        np.testing.assert_allclose(
            fit.scores, refitted(A, B, np.ones(60), folds, LAMS, False, solve), rtol=1e-6
        )
    expected = refitted(A, B, np.ones(60), np.arange(60), LAMS, False, solve)
    np.testing.assert_allclose(
        mihs.solve(A, B, mihs.LOO(LAMS), penalty=L).scores, expected, rtol=1e-8
    )


@pytest.mark.parametrize("shops", [40, 1050])
@pytest.mark.exhaustive
def test_a_table_with_groups_and_missing_rows(shops, scheduler):
    table, lams = (
        sales(1300, shops).assign(half=lambda t: np.where(t.year < 2006, "early", "late")),
        [0.1, 30],
    )
    table.loc[5, "size"] = table.loc[9, "half"] = np.nan
    options = {"columns": FEATURES, "categorical": FACTORS, "weights": "w", "missing": "drop"}
    lazy, rule = dd.from_pandas(table, 3), mihs.CV(lams=lams)
    fit = mihs.solve(lazy, "y", rule, folds="half", intercept=True, scheduler=scheduler, **options)
    rows = table.dropna()
    A, B = expanded(rows, False).values, rows[["y"]].values
    expected = refitted(A, B, rows.w.values, (rows.half == "late").values, lams, True)
    np.testing.assert_allclose(fit.scores, expected[:, 0], rtol=1e-5)
    assert (fit.n_rows, fit.n_dropped) == (1298, 2)


def test_many_groups_stay_whole():
    rng = np.random.default_rng(0)
    A, b = np.repeat(rng.normal(size=(150, 100)), 5, axis=0), np.repeat(rng.normal(size=150), 5)
    assert mihs.solve(A, b, mihs.CV(), folds=np.repeat(np.arange(150), 5)).dof < 30
    assert mihs.solve(A, b, mihs.CV()).dof > 80  # copies of each held-out row leak into the fit


def test_refusals():
    A, B, _ = problem(50, 3, 1)
    for arguments in ({"n_folds": 1}, {"lams": []}, {"lams": [-1]}):
        with pytest.raises(mihs.InputError):
            mihs.CV(**arguments)
    with pytest.raises(mihs.InputError, match="at least two"):
        mihs.solve(A, B, mihs.CV(), folds=np.ones(50))
    with pytest.raises(mihs.InputError, match="shuffle"):
        mihs.solve(dd.from_pandas(sales(), 3).shuffle("year"), "y", mihs.CV(), columns=["size"])


def test_a_leverage_that_rounds_to_one_warns():
    A, B, _ = problem(30, 3, 1)
    A[0, 0] = 1e8
    with pytest.warns(mihs.ConvergenceWarning, match="leverage"):
        mihs.solve(A, B, mihs.LOO([0.01, 1]))
