"""Conjugate gradients with weights or a matrix as the penalty, against dense references."""

import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from reference import conditioned, normal, relative
from scipy.sparse.linalg import aslinearoperator, spsolve

import mihs_dask as mihs
from mihs_dask import problems
from mihs_dask.linalg.hessian.penalties import PenaltyMatrix
from mihs_dask.linalg.hessian.stacked import SparseFactor, StackedModels

pytestmark = pytest.mark.usefixtures("serial_blas")


@pytest.fixture(autouse=True)
def no_dense_penalty(monkeypatch):
    monkeypatch.setattr(PenaltyMatrix, "rows", property(lambda _: pytest.fail("a dense penalty")))


def differences(d, order=1):
    L = sp.eye_array(d, format="csr")
    for _ in range(order):
        L = L[1:] - L[:-1]
    return L


def gradient(size):
    D, same = differences(size), sp.eye_array(size)
    return sp.vstack([sp.kron(same, D), sp.kron(D, same)], format="csr")


def dense(penalty):
    return penalty.toarray() if sp.issparse(penalty) else np.diag(np.sqrt(penalty))


def stacked(A, b, lam, penalty, intercept=False, weights=None):
    """The shortest minimiser and its degrees of freedom, by the SVD."""
    w = np.ones(len(A)) if weights is None else weights
    if intercept:
        A, b = A - w @ A / w.sum(), b - w @ b / w.sum()
    A, b = np.sqrt(w)[:, None] * A, np.sqrt(w) * b
    inverse = np.linalg.pinv(np.vstack([A, lam**0.5 * dense(penalty)]), 1e-13)[:, : len(A)]
    return inverse @ b, np.trace(A @ inverse).real


def scores(rule, A, b, penalty, lams):
    """The rule's exact score for each lam."""
    n, L = len(A), dense(penalty)
    found = []
    for lam in lams:
        response = np.linalg.solve(A.T @ A + lam * L.T @ L, A.T)
        rss, dof = np.sum((b - A @ (response @ b)) ** 2), np.sum(A * response.T)
        if isinstance(rule, mihs.GCV):
            found.append(rss / (n - dof) ** 2)
        elif isinstance(rule, mihs.UPRE):
            found.append(rss + 2 * rule.noise_std**2 * dof)
        else:
            found.append(1 + abs(rss / (n * rule.noise_std**2) - 1))
    return np.array(found)


def some_penalty(kind, d, rng):
    weights = 10 ** rng.uniform(-1, 1, d)
    if kind == "zeros":
        weights[rng.choice(d, 4, replace=False)] = 0
    return {"slope": differences(d), "curve": differences(d, 2)}.get(kind, weights)


KINDS = ["weights", "zeros", "slope", "curve"]


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.exhaustive] * (s >= 8)) for s in range(120)]
)
def test_the_estimate_holds_with_a_penalty(seed):
    rng = np.random.default_rng(seed)
    n, d, dtype = rng.integers(20, 150), rng.integers(6, 70), rng.choice([float, float, complex])
    A, b, _ = conditioned(n, d, 10 ** rng.uniform(0, 3), 0.01, seed, dtype, smooth=True)
    A *= 10 ** rng.uniform(-1, 1, d) * (rng.random(d) > 0.05)
    if rng.random() < 0.3:
        A -= A.mean(axis=1, keepdims=True)  # a constant x is then in the null space
    penalty, lam = some_penalty(KINDS[seed % 4], d, rng), 10 ** rng.uniform(-7, 5)
    options = {"intercept": bool(rng.integers(2)), "weights": rng.uniform(0.5, 2, n)}
    given = aslinearoperator(A) if rng.integers(2) else A
    with warnings.catch_warnings(action="ignore", category=mihs.ConvergenceWarning):
        fit = mihs.solve(given, b, lam, penalty=penalty, method="krylov", max_iter=1500, **options)
    x, dof = stacked(A, b, lam, penalty, **options)
    assert relative(fit.x, x) <= max(3 * fit.error_estimate, 1e-10)
    assert fit.converged or lam < 1e-5
    assert fit.dof == pytest.approx(dof, rel=0.15, abs=0.5) or not fit.converged


@pytest.mark.parametrize("copies", [1, 10, 100])
def test_the_shortest_where_free_columns_repeat(copies):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (300, 30)) * np.geomspace(1, 30, 30), normal(rng, 300)
    A = np.hstack([A, 2 * A[:, np.arange(copies) % 10]])
    weights = np.concatenate([np.zeros(10), rng.uniform(1, 9, 20), np.zeros(copies)])
    start = np.ones(len(weights))
    fit = mihs.solve(sp.csr_array(A), b, 50.0, penalty=weights, method="krylov", x0=start)
    assert fit.status is mihs.Status.CONVERGED
    assert relative(fit.x, stacked(A, b, 50.0, weights)[0]) < 1e-8


@pytest.mark.parametrize("lam", [0.1, 1e6])
def test_the_shortest_where_the_intercept_repeats_the_null_space(lam):
    rng = np.random.default_rng(0)
    A, L = np.eye(60)[rng.integers(60, size=200)], differences(60)
    b = A @ np.sin(np.arange(60) / 9) + normal(rng, 200)
    fit = mihs.solve(sp.csr_array(A), b, lam, penalty=L, intercept=True, method="krylov")
    assert fit.converged and relative(fit.x, stacked(A, b, lam, L, True)[0]) < 1e-8


def test_a_weak_direction_that_the_penalty_leaves_free():
    rng = np.random.default_rng(0)
    A, weights = normal(rng, (400, 40)), np.append([0, 0], np.ones(38))
    A[:, 1] = A[:, 0] + 1e-6 * normal(rng, 400)
    x = np.append([1.0, -3.0], np.zeros(38))
    assert relative(mihs.solve(A, A @ x, 9.0, penalty=weights, method="krylov").x, x) < 1e-8


def test_a_lam_lost_in_rounding_is_not_taken_for_zero():
    rng = np.random.default_rng(0)
    A, b = normal(rng, (10, 30)), normal(rng, 10)
    with pytest.warns(mihs.ConvergenceWarning):
        assert not mihs.solve(A, b, 1e-40, penalty=differences(30), method="krylov").converged


@pytest.mark.parametrize("kind", ["zeros", "slope"])
@pytest.mark.exhaustive
def test_each_target_has_its_own_lam(kind, scheduler):
    rng = np.random.default_rng(0)
    A, B = normal(rng, (15, 20)), normal(rng, (15, 4))
    penalty, lams = some_penalty(kind, 20, rng), [0.0, 2.0, 7.0, 1e5]
    lazy = da.from_array(A, (8, -1))
    fit = mihs.solve(lazy, B, lams, penalty=penalty, method="krylov", scheduler=scheduler)
    for j, lam in enumerate(lams):
        x, dof = stacked(A, B[:, j], lam, penalty)
        assert relative(fit.x[:, j], x) < 1e-8 and fit.dof[j] == pytest.approx(dof, rel=1e-4)
    np.testing.assert_allclose(fit.residual_norm, np.linalg.norm(B - A @ fit.x, axis=0), atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "shape"),
    [("weights", (80, 120)), ("zeros", (400, 60)), ("slope", (100, 100)), ("curve", (400, 60))],
)
@pytest.mark.parametrize("rule", [mihs.GCV(), mihs.UPRE(0.05), mihs.Discrepancy(0.05)])
@pytest.mark.quick_cases(1)
def test_the_rules_find_the_least_score(rule, kind, shape):
    rng = np.random.default_rng(0)
    A, penalty = conditioned(*shape, 1e3)[0], some_penalty(kind, shape[1], rng)
    b = A @ np.sin(np.arange(shape[1]) / 5) + 0.05 * normal(rng, shape[0])
    fit = mihs.solve(aslinearoperator(A), b, rule, penalty=penalty, method="krylov")
    found = scores(rule, A, b, penalty, [fit.lam, *np.geomspace(1e-6, 1e3, 80)])
    assert fit.converged and not fit.lam_at_limit and found[0] < 1.003 * found.min()
    x, dof = stacked(A, b, fit.lam, penalty)
    assert relative(fit.x, x) < 1e-8 and fit.dof == pytest.approx(dof, rel=0.1)


@pytest.mark.parametrize("per_target", [True, False])
@pytest.mark.quick_cases(1)
def test_gcv_for_several_targets(per_target):
    rng = np.random.default_rng(0)
    A, L = normal(rng, (300, 50)), differences(50, 2)
    B = (A @ np.sin(np.arange(50) / 5))[:, None] + normal(rng, (300, 2)) * [0.3, 9]
    fit = mihs.solve(A, B, mihs.GCV(per_target=per_target), penalty=L, method="krylov")
    lams = [*fit.lam, *np.geomspace(1, 1e7, 60)]
    found = np.array([scores(mihs.GCV(), A, b, L, lams) for b in B.T])
    found = found if per_target else np.tile(found.sum(axis=0), (2, 1))
    assert (found.diagonal() < 1.001 * found.min(axis=1)).all()
    assert (fit.lam[0] < fit.lam[1]) == per_target


@pytest.mark.exhaustive
def test_gcv_at_its_limits_and_past_a_gap():
    rng = np.random.default_rng(0)
    A, weights = normal(rng, (1000, 40)), rng.uniform(1, 3, 40)
    options = {"penalty": weights, "method": "krylov"}
    assert relative(mihs.solve(A, A @ weights, "gcv", **options).x, weights) < 1e-8
    assert not mihs.solve(A, np.zeros(1000), "gcv", **options).x.any()
    shrunk = mihs.solve(A, normal(rng, 1000), mihs.Discrepancy(5.0), **options)
    assert shrunk.lam_at_limit and shrunk.dof < 0.01
    A[:, 1] = A[:, 0] + 1e-4 * normal(rng, 1000)
    b = 1e4 * (A[:, 1] - A[:, 0]) + 0.1 * normal(rng, 1000)
    assert mihs.solve(A, b, "gcv", **options).x[1] == pytest.approx(1e4, rel=0.02)


@pytest.mark.parametrize("lams", [[1, 30], pytest.param(None, marks=pytest.mark.exhaustive)])
def test_cross_validation_with_weights(lams):
    rng = np.random.default_rng(0)
    A, weights = normal(rng, (90, 30)), some_penalty("zeros", 30, rng)
    b, folds = A @ normal(rng, 30) + 3 * normal(rng, 90), np.arange(90) % 3
    options = {"folds": folds, "penalty": weights, "method": "krylov"}
    fit = mihs.solve(sp.csr_array(A), b, mihs.CV(lams=lams), **options)
    errors = np.zeros(len(fit.lams))
    for held in (folds == fold for fold in range(3)):
        path = np.array([stacked(A[~held], b[~held], lam, weights)[0] for lam in fit.lams])
        errors += ((b[held] - path @ A[held].T) ** 2).sum(axis=1)
    np.testing.assert_allclose(fit.scores, errors / 90, rtol=1e-3)
    assert relative(fit.x, stacked(A, b, fit.lam, weights)[0]) < 1e-8


def test_a_stiff_penalty_takes_few_passes_with_its_factor():
    d, rng = 5000, np.random.default_rng(0)
    seen = np.flatnonzero(rng.random(d) < 0.7)
    A, L = sp.eye_array(d, format="csr")[seen], differences(d, 2)
    b = np.sin(seen / 300) + normal(rng, len(seen))
    fit = mihs.solve(A, b, 1e6, penalty=L, memory="300MB")
    x = spsolve(sp.csc_array(A.T @ A + 1e6 * L.T @ L), A.T @ b)
    assert fit.plan.method == "krylov" and fit.passes < 30 and relative(fit.x, x) < 1e-8


def test_a_factor_that_would_fill_in_is_not_used():
    d, rng = 2000, np.random.default_rng(0)
    same = sp.eye_array(d, format="csr")
    edges = same[rng.integers(d, size=3 * d)] - same[rng.integers(d, size=3 * d)]
    for L, factors in ((differences(d), True), (edges, False)):
        models = StackedModels(np.ones(d), PenaltyMatrix(L), d, float, may_factor=True)
        assert isinstance(models.best(np.array([1e4])), SparseFactor) == factors


@pytest.mark.parametrize("lam", [3.0, pytest.param("gcv", marks=pytest.mark.exhaustive)])
def test_weights_for_many_sparse_columns_take_the_memory_of_ridge(lam):
    d, rng = 50_000, np.random.default_rng(0)
    A = sp.random_array((100_000, d), density=3 / d, rng=rng, format="csr")
    b, weights = A @ normal(rng, d) + normal(rng, 100_000), rng.uniform(0.5, 2, d)
    weights[np.argsort(-A.sum(axis=0))[:20]] = 0
    plain = mihs.explain(A, b, lam, memory="1GB")
    mihs.solve(A[:99, :99], b[:99], 1.0, method="krylov")  # loads the kernels
    tracemalloc.start()
    fit = mihs.solve(A, b, lam, penalty=weights, memory="1GB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.plan.method == "krylov" and peak < fit.plan.memory < 1.2 * plain.memory
    slope = A.T @ (b - A @ fit.x) - fit.lam * weights * fit.x
    assert fit.converged and np.linalg.norm(slope) < 1e-7 * np.linalg.norm(fit.x)


@pytest.mark.parametrize(
    ("size", "lam"),
    [
        pytest.param(24, "gcv", marks=pytest.mark.exhaustive),
        (128, 0.01),
        pytest.param(128, "gcv", marks=pytest.mark.exhaustive),
    ],
)
def test_deblurring_with_a_gradient(size, lam):
    problem, L = problems.deblurring(size), gradient(size)
    method = "krylov" if size < 100 else "auto"
    fit = mihs.solve(problem.A, problem.b, lam, penalty=L, method=method, memory="500MB")
    slope = problem.A.T @ (problem.b - problem.A @ fit.x) - fit.lam * (L.T @ (L @ fit.x))
    assert fit.converged and np.linalg.norm(slope) < 1e-7 * fit.lam * np.linalg.norm(fit.x)
    if size < 100:
        A = problem.A @ np.eye(size**2)
        found = scores(mihs.GCV(), A, problem.b, L, fit.lam * np.array([1, 0.5, 0.7, 1.4, 2]))
        assert found[0] < 1.002 * found.min()
        assert relative(fit.x, stacked(A, problem.b, fit.lam, L)[0]) < 1e-8


def test_a_checkpoint_keeps_the_choice_with_a_penalty(tmp_path):
    problem = problems.deblurring(12)
    arguments, options = (
        (problem.A, problem.b, "gcv"),
        {"penalty": gradient(12), "method": "krylov"},
    )
    whole = mihs.solve(*arguments, checkpoint=tmp_path, **options)
    again = mihs.solve(*arguments, checkpoint=tmp_path, **options)
    assert again.lam == whole.lam and again.passes < whole.passes / 2
    assert relative(again.x, whole.x) < 2e-8
