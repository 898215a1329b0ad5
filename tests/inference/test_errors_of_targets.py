"""Standard errors of many targets, of gaps and of rows that do not count, and what they take."""

import json
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from reference import normal, relative
from tables import FACTORS, FEATURES, expanded, sales

import mihs_dask as mihs
from mihs_dask.fitting.planning import error_costs
from mihs_dask.linalg.matrices import profiles

pytestmark = pytest.mark.usefixtures("serial_blas")
SLOW = pytest.mark.exhaustive
KINDS = ["classical", "HC0", "HC1", "HC2", "HC3", "one way", "two ways"]


def problem(n, d, k, dtype=float):
    rng = np.random.default_rng(0)
    A = normal(rng, (n, d), dtype) * np.geomspace(1, 0.1, d) + 1
    noise = normal(rng, (n, k), dtype) * rng.uniform(0.2, 2, (n, 1)) * np.geomspace(0.3, 3, k)
    ids = np.c_[rng.integers(0, 25, n), rng.integers(0, 20, n)]
    return A, A @ normal(rng, (d, k), dtype) + noise + 5, rng.uniform(0.5, 2, n), ids


def asked(kind, ids):
    if "way" in kind:
        return {"clusters": ids[:, 0] if kind == "one way" else ids}
    return {"cov": kind, "stats": True}


def dense_covariance(A, b, lam, w, kind, ids, penalty=None):
    """Of x and, last, the intercept, from the matrix that maps b to them."""
    (n, d), root = A.shape, np.sqrt(w)
    X = np.c_[A, np.ones(n)] * root[:, None]
    P = np.diag(np.append(np.ones(d) if penalty is None else penalty, 0))
    influence = np.linalg.solve(X.conj().T @ X + lam * P, X.conj().T)
    r = root * b - X @ (influence @ (root * b))
    leverage = np.einsum("ij,ji->i", X, influence).real
    spare = n - leverage.sum()
    if kind == "classical":
        return np.vdot(r, r).real / spare * influence @ influence.conj().T
    if "way" not in kind:
        scores = influence * r / (1 - leverage) ** {"HC2": 0.5, "HC3": 1}.get(kind, 0)
        return scores @ scores.conj().T * (n / spare if kind == "HC1" else 1)
    ways = [(1, ids[:, 0]), (1, ids[:, 1]), (-1, ids[:, 0] * 1000 + ids[:, 1])]
    total = 0
    for sign, labels in ways[: 1 if kind == "one way" else 3]:
        sums = influence * r @ (labels[:, None] == np.unique(labels))
        count = sums.shape[1]
        total = total + sign * count / (count - 1) * (n - 1) / spare * sums @ sums.conj().T
    return total


def check(fit, A, B, w, kind, ids, targets, penalty=None):
    for j in targets:
        expected = dense_covariance(A, B[:, j], fit.lam[j], w, kind, ids, penalty)
        variances = np.diag(expected).real
        errors = np.sqrt(np.where(variances < 0, np.nan, variances))
        np.testing.assert_allclose(np.r_[fit.stderr[:, j], fit.intercept_stderr[j]], errors, 1e-6)
        if fit.covariance is not None:
            assert relative(fit.covariance[..., j], expected[:-1, :-1]) < 1e-7


@pytest.mark.parametrize("method", ["auto", pytest.param("mihs", marks=SLOW), mihs.Direct("qr")])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.exhaustive
def test_a_lam_for_each_target_takes_one_pass(kind, method):
    A, B, w, ids = problem(400, 6, 200)
    options = {"weights": w, "intercept": True, "method": method}
    fit = mihs.solve(A, B, "gcv", **options, **asked(kind, ids))
    classical = mihs.solve(A, B, "gcv", **options, stats=True)
    assert len(np.unique(fit.lam)) > 100
    assert fit.passes == classical.passes + (kind != "classical")
    check(fit, A, B, w, kind, ids, range(0, 200, 33))


@pytest.mark.parametrize("penalty", [None, pytest.param(np.arange(40.0) % 3, marks=SLOW)])
@pytest.mark.parametrize("k, dtype", [(3, complex), (70, float)])
@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize("kind", ["classical", "HC3", "two ways"])
@pytest.mark.quick_cases(5)
def test_with_and_without_the_covariance(kind, kept, k, dtype, penalty, monkeypatch):
    if not kept:
        monkeypatch.setattr(error_costs, "MOST_COVARIANCE_ENTRIES", 0)
    A, B, w, ids = problem(200, 40, k, dtype)
    for lam in (2.0, np.resize([3.0, 0.1, 3.0, 50.0], k)):
        fit = mihs.solve(A, B, lam, weights=w, intercept=True, penalty=penalty, **asked(kind, ids))
        assert (fit.covariance is not None) == kept
        check(fit, A, B, w, kind, ids, [0, 1, k - 1], penalty)


@pytest.mark.parametrize("method", ["auto", "mihs"])
@pytest.mark.parametrize("kind", ["HC2", "two ways"])
@pytest.mark.quick_cases(2)
def test_targets_that_do_not_fit_wait_for_another_pass(kind, method, scheduler, monkeypatch):
    monkeypatch.setattr(
        error_costs.ErrorCosts, "_for_sums", lambda *_: 2e6 if "way" in kind else 1e5
    )
    A, B, w, ids = problem(400, 6, 70)
    options = {"weights": w, "intercept": True, "method": method, "scheduler": scheduler}
    given = da.from_array(A, 100), B, np.geomspace(10, 0.1, 70)
    fit = mihs.solve(*given, **options, **asked(kind, ids))
    check(fit, A, B, w, kind, ids, range(70))
    if method == "mihs":
        extra = fit.passes - mihs.solve(*given, **options, stats=True).passes
        assert extra > 1 and ("way" in kind or extra == fit.plan.steps[-1].passes)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("method", [mihs.Direct("gram"), "mihs"])
@pytest.mark.parametrize("kind", ["classical", "HC3", "one way"])
@pytest.mark.quick_cases(4)
def test_a_lam_for_each_target_beside_an_eliminated_factor(kind, method, free, monkeypatch):
    monkeypatch.setattr(profiles, "_MANY_LEVELS", 50)
    table = sales(400, 60).assign(z=lambda t: t.y * t.w, age=lambda t: t.age - 1e4)
    ids, lam = pd.factorize(table.firm)[0][:, None].repeat(2, 1), np.array([2.0, 0.5])
    options = {"columns": FEATURES, "categorical": FACTORS, "weights": "w", "intercept": True}
    options |= {"method": method, "penalty": {"size": 0} if free else None}
    fit = mihs.solve(table, ["y", "z"], lam, **options, **asked(kind, ids))
    A = expanded(table, drop_first=False)
    penalty = np.where(A.columns == "size", 0.0, 1.0) if free else None
    rest = np.flatnonzero(~A.columns.str.startswith("shop"))
    expected = dense_covariance(A.values, table.z.values, 0.5, table.w.values, kind, ids, penalty)
    assert relative(fit.covariance[..., 1], expected[np.ix_(rest, rest)]) < 1e-7
    classical = mihs.solve(table, ["y", "z"], lam, **options, stats=True)
    assert fit.passes == classical.passes + (kind != "classical")


def test_a_penalty_identifies_nothing_at_a_lam_of_zero():
    A, B, _, _ = problem(50, 3, 2)
    fit = mihs.solve(np.c_[A, A[:, 0]], B, np.array([0.0, 1.0]), penalty=[1, 2, 3, 4], stats=True)
    assert fit._identified[:4].T.tolist() == [[False, True, True, False], [True] * 4]


@pytest.mark.parametrize("kept", [True, False])
def test_a_row_of_leverage_one_blinds_only_its_targets_and_coefficients(kept, monkeypatch):
    if not kept:
        monkeypatch.setattr(error_costs, "MOST_COVARIANCE_ENTRIES", 0)
    A, B, w, ids = problem(100, 34, 2)
    A[:, 0] = np.arange(100) == 7
    fit = mihs.solve(A, B, np.array([0.0, 1.0]), weights=w, intercept=True, cov="HC3")
    check(fit, A, B, w, "HC3", ids, [1])
    rows = np.arange(100) != 7
    expected = dense_covariance(A[rows, 1:], B[rows, 0], 0.0, w[rows], "HC3", ids)
    assert np.isnan(fit.stderr[0, 0])
    np.testing.assert_allclose(fit.stderr[1:, 0], np.diag(expected)[:-1] ** 0.5, 1e-6)


@pytest.mark.parametrize("k, form", [(2, np.asarray), (2, sp.csr_array), (70, np.asarray)])
@pytest.mark.parametrize("kind", KINDS)
def test_rows_that_do_not_count(kind, k, form):
    A, B, w, ids = problem(150, 4, k)
    A[0], B[0], A[1], B[1], A[2, 1], B[3, -1] = 1e20, -1e20, 1e200, 1e200, np.nan, np.nan
    A[3], w[:2], ids[:4] = 1e200, 0, 100 + np.arange(4)[:, None]
    lam = np.resize([0.0, 2.0], k)
    fit = mihs.solve(form(A), B, lam, weights=w, intercept=True, missing="drop", **asked(kind, ids))
    check(fit, A[4:], B[4:], w[4:], kind, ids[4:], [0, 1])
    if "way" in kind:
        fewest = min(len(np.unique(way)) for way in ids[4:, : 1 if kind == "one way" else 2].T)
        assert (fit._test_dof == fewest - 1).all()


@pytest.mark.parametrize("huge", [1e20, 1e200, 1e308])
@pytest.mark.parametrize("dtype", [float, complex])
def test_gaps_solved_together(huge, dtype):
    A, B, w, ids = problem(120, 4, 6, dtype)
    A[:, 0] *= 1e-3
    B[:, 5] = A @ np.ones(4) + 1e-6 * B[:, 5]  # its residual takes another pass
    B[np.random.default_rng(1).random(B.shape) < 0.2] = np.nan
    A[:2], B[0], A[1, 0], w[0] = huge, huge, np.nan, 0
    lam = np.array([0.0, 2.0, 0.0, 0.1, 9.0, 0.0])
    fit = mihs.solve(A, B, lam, weights=w, intercept=True, missing="per-target", stats=True)
    assert fit.passes <= 5  # the last is for the likelihood
    for j in range(6):
        rows = ~np.isnan(B[:, j]) & (np.arange(120) > 1)
        check(fit, A[rows], B[rows], w[rows], "classical", ids, [j])


@pytest.mark.parametrize("options", [{}, {"cov": "HC1"}])
def test_gaps_count_a_row_of_weight_zero_as_present(options):
    A, B, w, _ = problem(40, 2, 2)
    w[:4], A[0, 0], A[9, 0], B[1, 0], B[20:30, 1] = 0, np.nan, np.nan, np.nan, np.nan
    fit = mihs.solve(A, B, weights=w, missing="per-target", **options)
    assert (fit.n_rows, fit.n_dropped) == (37, 3)


@pytest.mark.parametrize("method", ["auto", mihs.Direct("qr")])
def test_explain_has_the_passes_of_robust_errors_for_many_targets(method):
    A, B, w, ids = problem(700, 300, 400)
    options = {"weights": w, "intercept": True, "cov": "HC0", "memory": "200MB", "method": method}
    plan, fit = mihs.explain(A, B, **options), mihs.solve(A, B, **options)
    assert plan.steps[-1].name == "robust errors" and plan.steps[-1].passes == 1
    assert fit.passes == plan.passes and plan.memory <= plan.budget
    check(fit, A, B, w, "HC0", ids, [399])


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("present", [slice(600), slice(600, None)])
def test_levels_that_a_target_lacks_take_no_degrees_of_freedom(present, intercept):
    rng, level = np.random.default_rng(0), np.arange(3600) % 1200
    table = pd.DataFrame({"x": rng.normal(size=3600), "level": level})
    table["y"] = table.x + rng.normal(size=3600)
    rows = np.isin(level, np.arange(1200)[present])
    table["z"] = table.y.where(rows)
    options = {"categorical": ["level"], "intercept": intercept, "stats": True}
    with pytest.warns(UserWarning, match="no row at some level"):
        fit = mihs.solve(table, ["y", "z"], missing="per-target", **options)
    within = (table - table.groupby("level").transform("mean"))[rows]
    slope, rss = np.linalg.lstsq(within[["x"]], within.z)[:2]
    assert fit.dof.tolist() == [1201 - intercept, 601 - intercept]
    assert fit.x[0, 1] == pytest.approx(slope[0])
    assert fit.stderr[0, 1] == pytest.approx((rss[0] / (1800 - 601) / (within.x**2).sum()) ** 0.5)


def test_explain_for_categories_with_clusters(tmp_path):
    sales(2000).to_parquet(path := tmp_path / "t.parquet")
    options = {"columns": FEATURES, "categorical": FACTORS, "intercept": True, "clusters": "firm"}
    plan, fit = mihs.explain(path, "y", **options), mihs.solve(path, "y", **options)
    assert plan.passes == fit.passes == 3
    assert plan.cache == fit.plan.cache == "memory"
    assert plan.memory <= plan.budget


PEAKS = """
import json, re, sys
from pathlib import Path
import numpy as np
import mihs_dask as mihs

def resident(field):
    return 1024 * int(re.search(field + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

n, d, k, ways, options = json.loads(sys.argv[1])
rng = np.random.default_rng(0)
A, B, ids = rng.normal(size=(n, d)), rng.normal(size=(n, k)), rng.integers(0, n // 20, (n, 2))

def solve(rows, columns, targets):
    clusters = {"clusters": ids[:rows, :ways]} if ways else {}
    return mihs.solve(A[:rows, :columns], B[:rows, :targets], **options, **clusters)

solve(200, 5, 70)  # loads the kernels and starts BLAS
Path("/proc/self/clear_refs").write_text("5")
before = resident("VmRSS")
fit = solve(n, d, k)
print(json.dumps([resident("VmHWM") - before, fit.plan.memory, fit.plan.budget]))
"""


@SLOW
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    "shape, ways, options",
    [
        ((700, 300, 400), 0, {"cov": "HC3", "method": "mihs"}),
        ((700, 300, 400), 1, {}),
        ((700, 120, 400), 0, {"cov": "HC1", "lam": "gcv"}),
        ((700, 120, 400), 2, {"method": "mihs"}),
        ((700, 100, 300), 0, {"stats": True}),
        ((50_000, 30, 3), 2, {}),
    ],
)
def test_the_peak_of_the_errors_is_within_the_plan(shape, ways, options):
    case = json.dumps([*shape, ways, options | {"memory": "200MB"}])
    output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", PEAKS, case])
    peak, planned, budget = json.loads(output)
    assert peak <= planned <= budget


@SLOW
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_covariance_larger_than_the_budget_is_all_that_exceeds_the_plan():
    case = json.dumps([700, 300, 300, 0, {"stats": True, "memory": "200MB"}])
    output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", PEAKS, case])
    peak, planned, budget = json.loads(output)
    assert peak - 8 * 300**3 <= budget and planned <= budget
