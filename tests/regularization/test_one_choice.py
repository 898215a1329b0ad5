"""One lam, whichever way its scores are found."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
from reference import conditioned, relative, ridge
from scipy.sparse.linalg import aslinearoperator

import mihs_dask as mihs

pytestmark = pytest.mark.usefixtures("serial_blas")
LAMS = np.geomspace(1e-2, 1e4, 13)


def problem(n, d, k, noise=3.0):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(n, d)) * np.geomspace(1, 5, d) + 1
    return A, A @ rng.normal(size=(d, k)) / 3 + noise * rng.normal(size=(n, k))


def held_out(A, b, lam, folds, intercept=True):
    total = 0.0
    for fold in np.unique(folds):
        test = folds == fold
        x, level = ridge(A[~test], b[~test], lam, intercept=intercept)
        total += np.sum((b[test] - A[test] @ x - level) ** 2)
    return total / len(b)


def gcv(A, b, lam):
    A, b, n = A - A.mean(axis=0), b - b.mean(), len(b) - 1
    hat = A @ np.linalg.solve(A.T @ A + lam * np.eye(A.shape[1]), A.T)
    return n * np.sum((b - hat @ b) ** 2) / (n - np.trace(hat)) ** 2


def minimum(score):
    found = scipy.optimize.minimize_scalar(lambda t: score(np.exp(t)), (1, 4), tol=1e-9)
    return np.exp(found.x)


@pytest.mark.parametrize("noise", [3.0, pytest.param(1e-3, marks=pytest.mark.exhaustive)])
@pytest.mark.exhaustive
def test_cv_has_one_grid(noise):
    A, B = problem(90, 6, 1, noise)
    b, folds, level = B[:, 0], np.arange(90) % 2, np.arange(90) // 2 % 3
    dummies = np.c_[A, np.eye(3)[level]]
    options = {"lam": mihs.CV(), "folds": folds, "intercept": True}
    fit = mihs.solve(dummies, b, **options)
    expected = [held_out(dummies, b, lam, folds) for lam in fit.lams]
    np.testing.assert_allclose(fit.scores, expected, rtol=1e-5)
    assert fit.lam == fit.lams[np.argmin(expected)] and fit.passes <= 12
    table = pd.DataFrame(A, columns=list("abcdef")).assign(level=level)
    for rows, more in [
        (dummies, {"method": "mihs"}),
        (dummies, {"bounds": (-1e3, 1e3)}),
        (dummies, {"cov": "HC1"}),
        (table, {"categorical": ["level"]}),
        (sp.csr_array(dummies), {"method": "krylov"}),
        (aslinearoperator(dummies), {}),
    ]:
        assert mihs.solve(rows, b, **options, **more).lam == pytest.approx(fit.lam, 1e-9), more
    assert mihs.solve(3 * dummies, b, **options).lam == pytest.approx(9 * fit.lam, 1e-9)


@pytest.mark.parametrize("method", ["auto", pytest.param("mihs", marks=pytest.mark.exhaustive)])
def test_cv_reaches_the_lam_of_nearly_dependent_columns(method):
    (A, b, _), folds = conditioned(200, 12, 1e8, 1e-6), np.arange(200) % 2
    fit = mihs.solve(A, b, mihs.CV(), folds=folds, method=method)
    least = min(held_out(A, b, lam, folds, False) for lam in np.geomspace(1e-20, 1, 61))
    assert held_out(A, b, fit.lam, folds, False) < 1.05 * least


@pytest.mark.exhaustive
def test_cv_on_a_wide_matrix():
    A, B = problem(24, 40, 64)
    options = {"lam": mihs.CV(2), "intercept": True}
    few = mihs.solve(A, B[:, :2], **options).lam
    np.testing.assert_allclose(mihs.solve(A, B[:, :2], method="dual", **options).lam, few, 1e-9)
    np.testing.assert_allclose(mihs.solve(A, B, **options).lam[:2], few, 1e-9)


@pytest.mark.parametrize("rule", ["gcv", mihs.UPRE(3.0), mihs.Discrepancy(3.2)])
def test_a_rule_gives_one_lam_for_63_and_64_targets(rule):
    A, B = problem(200, 10, 64)
    few, many = (mihs.solve(A, B[:, :k], rule, intercept=True).lam for k in (63, 64))
    np.testing.assert_allclose(many[:63], few, rtol=2e-5)
    if rule == "gcv":
        assert many[0] == pytest.approx(minimum(lambda lam: gcv(A, B[:, 0], lam)), rel=2e-5)


@pytest.mark.parametrize("k, method", [(1, "auto"), (1, "mihs"), (64, "auto")])
def test_columns_35_decades_apart(k, method):
    rng = np.random.default_rng(0)
    t, G = rng.uniform(0, 1e4, 600), rng.normal(size=(600, 20))
    A = np.c_[t[:, None] ** np.arange(1, 10), G]
    b = G @ rng.normal(size=20) + np.sin(t / 2e3) + rng.normal(size=600)
    sizes = np.linalg.norm(A, axis=0)

    def score(lam):
        Q = np.linalg.qr(np.r_[A, lam**0.5 * np.eye(29)] / np.hypot(sizes, lam**0.5))[0][:600]
        return np.sum((b - Q @ (Q.T @ b)) ** 2) / (600 - np.sum(Q**2)) ** 2

    fit = mihs.solve(A, np.tile(b[:, None], k), "gcv", method=method)
    assert score(fit.lam[0]) < 1.001 * min(map(score, np.geomspace(1e-6, 1e40, 93)))


def test_cv_beside_a_huge_column():
    (A, B), folds = problem(60, 10, 1), np.arange(60) % 3
    scores = []
    for size in (1e3, 1e70):  # neither is held back by a lam that suits the others
        A[:, 0] *= size
        scores.append(mihs.solve(A, B, mihs.CV(), folds=folds).scores.min())
    assert scores[1] == pytest.approx(scores[0], rel=0.01)


def with_gaps(n, d):
    A, B = problem(n, d, 5)
    B[:9, 1] = B[:9, 2] = B[::4, 3] = B[:, 4] = np.nan
    return A, B, [(A[rows], b[rows], rows) for b in B.T[:4] for rows in [~np.isnan(b)]]


@pytest.mark.parametrize("n, d", [(40, 5), (24, 30)])
@pytest.mark.parametrize("name", ["GCV", "CV", "refitted CV", "LOO"])
@pytest.mark.quick_cases(1)
def test_gaps_with_one_rule(name, n, d):
    A, B, parts = with_gaps(n, d)
    options, folds = {"missing": "per-target", "intercept": True}, np.arange(n)
    if name == "GCV":
        fit = mihs.solve(A, B, mihs.GCV(per_target=False), **options)
        best = minimum(lambda lam: sum(gcv(a, b, lam) for a, b, _ in parts))
    else:
        if name != "LOO":
            options["folds"] = folds = folds % 3
        if name == "refitted CV":
            options["bounds"] = (-1e3, 1e3)
        rule = (mihs.LOO if name == "LOO" else mihs.CV)(lams=LAMS[::2], per_target=False)
        fit = mihs.solve(A, B, rule, **options)
        scores = [[held_out(a, b, lam, folds[at]) for a, b, at in parts] for lam in LAMS[::2]]
        np.testing.assert_allclose(fit.scores[:, :4], scores, rtol=1e-6)
        best = LAMS[::2][np.sum(scores, axis=1).argmin()]
    np.testing.assert_allclose(fit.lam[:4], best, rtol=2e-5)
    for j, (a, b, _) in enumerate(parts):
        assert relative(fit.x[:, j], ridge(a, b, fit.lam[j], intercept=True)[0]) < 1e-7
    assert np.isnan(fit.x[:, 4]).all()


def test_gaps_with_projected_gcv():
    A, b, _ = conditioned(60, 12, 1e4, 0.01, smooth=True)
    B = np.c_[b, np.where(np.arange(60) < 9, np.nan, b)]

    def score(rows, lam):
        U, sigma, _ = np.linalg.svd(A[rows], full_matrices=False)
        left = lam / (sigma**2 + lam)
        return np.sum((left * (U.T @ b[rows])) ** 2) / left.sum() ** 2

    def total(lam):
        return score(slice(None), lam) + score(slice(9, None), lam)

    fit = mihs.solve(A, B, mihs.GCV(False, projected=True), missing="per-target")
    assert total(fit.lam[0]) < 1.0001 * min(map(total, np.geomspace(1e-12, 1e3, 150)))


def test_a_family_with_one_lam_for_two_targets():
    (A, B), lams = problem(80, 4, 2), [0.1, 30.0, 1e4]
    options = {"family": "binomial", "intercept": True}
    alone = [mihs.solve(A, b > 0, mihs.CV(2, lams), **options).scores for b in B.T]
    fit = mihs.solve(A, B > 0, mihs.CV(2, lams, per_target=False), **options)
    np.testing.assert_allclose(fit.scores.T, alone, rtol=1e-7)
    assert (fit.lam == lams[np.sum(alone, axis=0).argmin()]).all()


@pytest.mark.parametrize(
    "rule",
    [mihs.GCV(False), mihs.GCV(False, True), mihs.CV(per_target=False), mihs.LOO(LAMS, False)],
)
def test_one_rule_without_gaps(rule):
    A, B = problem(50, 5, 3)
    plain = mihs.solve(A, B, rule)
    found = mihs.solve(A, B, rule, missing="per-target")
    np.testing.assert_allclose(found.lam, plain.lam, rtol=1e-9)
    # A row that is missing in one target and weighs next to nothing makes a second pattern.
    if not isinstance(rule, mihs.GCV):
        weights = np.r_[np.ones(50), 1e-12]
        A, B = np.r_[A, A[:1]], np.r_[B, [[np.nan, 1, 1]]]
        found = mihs.solve(A, B, rule, weights=weights, missing="per-target")
        np.testing.assert_allclose(found.lam, plain.lam, rtol=1e-9)


@pytest.mark.parametrize("shape", [(40, 4), (16, 24)])
@pytest.mark.parametrize(
    "rule, method", [(mihs.LOO(LAMS), "auto"), (mihs.CV(2), "auto"), (mihs.CV(2), "direct")]
)
@pytest.mark.quick_cases(1)
def test_a_row_that_does_not_count_changes_no_score(shape, rule, method):
    A, B = problem(*shape, 2)
    options = {"lam": rule, "intercept": True}
    if method == "direct":  # bounds make it refit
        options |= {"bounds": (-1e3, 1e3), "lam": mihs.CV(2, LAMS[::4])}
    plain = mihs.solve(A, B, **options)
    for huge, weight, target in [(1e20, 0, 1e20), (1e200, 0, 1e200), (1e200, 1, np.nan)]:
        rows, targets = np.r_[A, np.full((1, shape[1]), huge)], np.r_[B, [[target, 1]]]
        weights = np.r_[np.ones(len(A)), weight]
        fit = mihs.solve(rows, targets, weights=weights, missing="drop", **options)
        np.testing.assert_allclose(fit.lams, plain.lams, rtol=1e-9)
        np.testing.assert_allclose(fit.scores, plain.scores, rtol=1e-7)
