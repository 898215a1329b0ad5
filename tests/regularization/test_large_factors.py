"""A factor that is eliminated, beside nested factors and under a penalty for each column."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from reference import relative

import mihs_dask as mihs


def panel(units):
    rng, unit = np.random.default_rng(0), np.arange(4 * units) % units
    month, x = rng.integers(0, 12, len(unit)), rng.normal(size=len(unit))
    y = rng.poisson(np.exp(2 + 0.3 * x + rng.normal(0, 0.3, units)[unit])).astype(float)
    table = {"x": x, "unit": unit, "month": month, "region": unit % 120, "y": y}
    return pd.DataFrame(table | {"season": month // 3, "area": rng.normal(size=units)[unit]})


def fitted(table, columns, lam=0.0, **options):
    factors = [name for name in columns if name not in ("x", "area")]
    return mihs.solve(
        table, "y", lam, columns=columns, categorical=factors, intercept=True, **options
    )


def design(table, columns):
    """With all levels, and a constant last."""
    parts = [table[[n]] if n in ("x", "area") else pd.get_dummies(table[n]) for n in columns]
    return sp.csr_array(np.column_stack([*parts, np.ones(len(table))]).astype(float))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("dependent", [["region"], ["region", "season", "area"]])
@pytest.mark.quick_cases(1)
def test_dependent_columns_cost_one_pass(dependent, family, scheduler):
    table, columns = panel(1200), ["x", "unit", "month"]
    plain = fitted(table, columns, family=family)
    fit = fitted(table, columns + dependent, family=family, scheduler=scheduler)
    assert fit.converged and fit.plan.summary == "gram" and fit.passes <= plain.passes + 1
    assert fit.rank == plain.rank == 1211 and fit.x[0] == pytest.approx(plain.x[0], rel=1e-8)
    mean, Z = np.asarray(fit.predict(table)), design(table, columns)
    assert relative(Z.T @ mean, Z.T @ table.y) < 1e-8  # the equations of the likelihood


@pytest.mark.parametrize(
    "lam, options",
    [(2.0, {"stats": True}), ("gcv", {"cov": "HC3"}), (2.0, {"family": "poisson", "cov": "HC0"})],
)
@pytest.mark.exhaustive
def test_weights_beside_nested_factors(lam, options):
    table, columns = panel(1000), ["x", "unit", "region"]
    fit = fitted(table, columns, lam, penalty={"x": 0, "unit": 3, "region": 0.5}, **options)
    Z, y, p = design(table, columns), table.y.values, np.repeat([0, 3, 0.5, 0], [1, 1000, 120, 1])
    x = np.r_[fit.x, fit.intercept]
    mean = np.exp(Z @ x) if "family" in options else Z @ x
    curvature = mean if "family" in options else np.ones(len(y))
    H = (Z.T @ sp.diags_array(curvature) @ Z).toarray()
    inverse = np.linalg.inv(H + np.diag(fit.lam * p))
    newton_step = inverse @ (Z.T @ (y - mean) - fit.lam * p * x)
    assert fit.converged and np.linalg.norm(newton_step) < 1e-8 * np.linalg.norm(x)
    dof, response = (inverse * H).sum(), Z @ inverse
    assert fit.dof + 1 == pytest.approx(dof, rel=1e-6)
    squares = (y - mean) ** 2
    if "cov" not in options:
        squares = np.full(len(y), squares.sum() / (len(y) - dof))
    elif options["cov"] == "HC3":
        squares /= (1 - Z.multiply(response).sum(axis=1)) ** 2
    errors, reported = np.sqrt(squares @ response**2), np.r_[0, 1001:1121]
    assert relative(np.asarray(fit.stderr)[reported], errors[reported]) < 1e-6
    if lam == "gcv":

        def score(lam):
            solved = scipy.linalg.solve(H + np.diag(lam * p), np.c_[H, Z.T @ y], assume_a="pos")
            return np.linalg.norm(y - Z @ solved[:, -1]) / (len(y) - np.trace(solved))

        assert score(fit.lam) < min(score(fit.lam * 1.1), score(fit.lam / 1.1))


@pytest.mark.parametrize(
    "lam, options",
    [(1.0, {}), ("gcv", {"cov": "HC3"}), (1.0, {"family": "poisson", "stats": True})],
)
@pytest.mark.quick_cases(1)
def test_weights_take_the_memory_of_plain_ridge(lam, options):
    table, peaks = panel(12_000), []
    for penalty in (None, {"x": 0}):
        tracemalloc.start()
        fit = fitted(table, ["x", "unit"], lam, penalty=penalty, memory="400MB", **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert fit.converged and fit.plan.summary == "gram"
    assert peaks[1] < 1.2 * peaks[0] and peaks[1] < fit.plan.client_memory
