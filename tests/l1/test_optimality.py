"""Seeded lasso problems whose answers are checked in 60 digits."""

import warnings
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit

import mihs_dask as mihs
from mihs_dask.fitting.planning.problem import Problem

WAYS = {
    "auto": ({}, None),
    "gram": ({"method": mihs.Direct("gram")}, None),
    "working set": ({"method": "krylov"}, 12),
    "products": ({"method": "krylov"}, 0),
}
MEANS = {"gaussian": lambda eta: eta, "binomial": lambda eta: 1 / (1 + mpmath.exp(-eta))}
MEANS["poisson"] = mpmath.exp


def drawn(seed, family="gaussian"):
    rng = np.random.default_rng(seed)
    n, d = (12, 20) if seed % 5 == 4 and family == "gaussian" else (70, 16)
    A = rng.normal(size=(n, d)) + rng.choice([0, 1, 3]) * rng.normal(size=(n, 1))
    A *= rng.random((n, d)) < rng.choice([0.5, 1])
    signal = A @ (rng.normal(size=d) * (rng.random(d) < 0.4)) + A[:, 0]
    signal /= signal.std()
    b = {
        "gaussian": 3 + signal + rng.choice([1e-6, 1]) * rng.normal(size=n),
        "binomial": 0.05 + 0.9 * (rng.random(n) < expit(signal)),
        "poisson": 0.5 + rng.poisson(np.exp(signal / 2)),
    }[family]
    scales = 10 ** rng.uniform(-6, 6, d) if seed % 2 else np.ones(d)
    A = A * scales
    if seed % 3 == 0:
        A[:, 5], A[:, 6], scales[5:7] = A[:, 0], -A[:, 0], scales[0]
    penalty = scales * rng.choice([0.0, 1.0], d, p=[0.1, 0.9]) if seed % 4 < 2 else np.ones(d)
    weights = rng.uniform(0.2, 3, n)
    pull = np.abs((A - A.mean(axis=0)).T @ (weights * b))
    ratios = (pull / np.where(penalty > 0, penalty, np.inf))[penalty > 0]
    is_bounded = seed % 7 < 2
    return SimpleNamespace(
        A=A,
        b=b,
        weights=weights,
        penalty=penalty,
        lam=np.median(ratios) * 10 ** rng.uniform(-3, 0),
        l1_ratio=rng.choice([1.0, 1.0, 0.7]),
        bounds=(rng.choice([-0.1, 0, 0.01, -np.inf], d) / scales, 0.3 / scales)
        if is_bounded
        else (np.full(d, -np.inf), np.full(d, np.inf)),
        family=family,
    )


def exact_step(case, fit):
    """From ``x`` to the minimum on its face, and the largest violation of optimality there."""
    exact = np.vectorize(mpmath.mpf, [object])
    A, b, w = exact(np.c_[case.A, np.ones(len(case.b))]), exact(case.b), exact(case.weights)
    x, weights = np.append(fit.x, fit.intercept), exact(np.append(case.penalty, 0)) * case.lam
    l1, ridge = weights * case.l1_ratio, weights * (1 - mpmath.mpf(case.l1_ratio))
    lower, upper = np.append(case.bounds[0], -np.inf), np.append(case.bounds[1], np.inf)
    free = (lower < x) & (x < upper) & ((x != 0) | (l1 == 0))
    sizes, point = np.linalg.norm(A.astype(float), axis=0), exact(x)
    for _ in range(3):
        mean = np.vectorize(MEANS[case.family], [object])(A @ point)
        slope = (w * (b - mean)) @ A - ridge * point
        spread = {"gaussian": 1, "binomial": mean * (1 - mean), "poisson": mean}[case.family]
        H = (A[:, free].T * (w * spread)) @ A[:, free]
        H += np.diag(ridge[free] + 1e-35 * sizes[free] ** 2)  # duplicates stay as they are
        pull = (slope - l1 * np.sign(x))[free]
        point[free] += np.array(mpmath.lu_solve(H.tolist(), pull.tolist()).tolist())[:, 0]
    up = np.where(x < upper, slope - np.where(x < 0, -l1, l1), 0)
    down = np.where(x > lower, np.where(x > 0, l1, -l1) - slope, 0)
    violation = np.maximum(up, down).astype(float) / sizes / np.linalg.norm(case.b)
    return (point - x).astype(float)[:-1], violation.max()


def check(case, way, monkeypatch, sparse=False):
    options, columns = WAYS[way]
    if columns is not None:
        monkeypatch.setattr(Problem, "working_columns", columns)
    given = vars(case) | options | {"A": sp.csr_array(case.A) if sparse else case.A}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit = mihs.solve(**given, intercept=True)
    assert fit.status is mihs.Status.CONVERGED
    assert ((case.bounds[0] <= fit.x) & (fit.x <= case.bounds[1])).all()
    with mpmath.workdps(60):
        step, violation = exact_step(case, fit)
    assert violation < 1e-11
    assert np.linalg.norm(step) <= (10 * fit.error_estimate + 1e-15) * np.linalg.norm(fit.x)
    return fit, any("not unique" in str(warning.message) for warning in caught)


@pytest.mark.quick_cases(16)
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(40))
def test_least_squares_is_optimal_to_its_estimate(seed, way, monkeypatch):
    case = drawn(seed)
    fit, said_so = check(case, way, monkeypatch, sparse=seed % 6 == 1)
    if seed % 3 == 0 and case.l1_ratio == 1 and np.isinf(case.bounds).all():
        least = np.array([0, 5, 6])[case.penalty[[0, 5, 6]] == case.penalty[[0, 5, 6]].min()]
        assert said_so == (len(least) > 1 and (fit.x[least].any() or not case.penalty[least[0]]))
    elif seed % 3:
        assert not said_so


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize("way", ["auto", "working set", "products"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("seed", range(12))
def test_a_family_is_optimal_to_its_estimate(seed, family, way, monkeypatch):
    check(drawn(seed, family), way, monkeypatch)


@pytest.mark.parametrize("way", ["auto", "gram", "working set"])
@pytest.mark.parametrize("condition", [1e4, 1e7, 1e9])
def test_nearly_dependent_columns_keep_the_accuracy_of_qr(condition, way):
    rng, d = np.random.default_rng(0), 10
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
    A = rng.normal(size=(60, d)) * np.geomspace(1, 1 / condition, d) @ turn
    b = A @ rng.normal(size=d) + rng.normal(size=60) / condition / 100
    case = SimpleNamespace(A=A, b=b, weights=np.ones(60), penalty=np.ones(d), family="gaussian")
    case.lam, case.l1_ratio = 3 / condition**2, 1.0
    case.bounds = np.full(d, -np.inf), np.full(d, np.inf)
    fit = mihs.solve(**vars(case) | WAYS[way][0], intercept=True)
    with mpmath.workdps(60):
        step, violation = exact_step(case, fit)
    error = np.linalg.norm(step) / np.linalg.norm(fit.x)
    assert fit.converged and violation < 1e-15 / condition
    assert error <= max(10 * fit.error_estimate, 1e-15) and error < max(1e-8, 1e-14 * condition)
