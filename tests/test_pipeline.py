"""What holds along the whole road: rows that do not count, plans, refusals, and new parts."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import relative

import mihs_dask as mihs
from mihs_dask.fitting import refusals
from mihs_dask.solvers.abilities import ANY_DATA, GIVEN_LAM, VALIDATION, Feature, Traits
from mihs_dask.solvers.base import Method
from mihs_dask.solvers.solution import Solution, Status

DOCS = Path(__file__).parents[1] / "docs"


def draw(n, d, k):
    rng = np.random.default_rng(n + d + k)
    A = rng.normal(size=(n, d))
    return A, A @ rng.normal(size=(d, k)) / d**0.5 + rng.normal(size=(n, k))


@pytest.mark.parametrize(("n", "d", "k"), [(30, 80, 70), (30, 80, 2), (90, 8, 70), (90, 8, 2)])
@pytest.mark.parametrize("lam", [1.0, "gcv", mihs.LOO([0.1, 10, 1000])], ids=str)
@pytest.mark.quick_cases(1)
def test_a_row_that_does_not_count_has_no_effect(n, d, k, lam):
    A, B = draw(n, d, k)
    for row, huge, dropped in itertools.product([0, 7], [1e20, 1e200], [False, True]):
        others = np.arange(n) != row
        expected = mihs.solve(A[others], B[others], lam, intercept=True)
        wild, targets = A.copy(), B.copy()
        wild[row], targets[row] = huge, huge
        targets[row, -1] = np.nan if dropped else huge
        options = {"missing": "drop"} if dropped else {"weights": 1.0 * others}
        fit = mihs.solve(wild, targets, lam, intercept=True, **options)
        assert fit.converged and relative(fit.x, expected.x) < 1e-6
        np.testing.assert_allclose(fit.intercept, expected.intercept, atol=1e-6)


@pytest.mark.parametrize("k", [1, 70])
def test_a_nan_is_an_error_also_in_a_row_of_weight_zero(k):
    A, B = draw(30, 80, k)
    A[7, 3] = np.nan
    with pytest.raises(mihs.InputError, match="A has a NaN or masked value in row 7"):
        mihs.solve(A, B, 1.0, weights=1.0 * (np.arange(30) != 7))


def test_a_plan_lists_the_steps_that_run(tmp_path):
    A, b = draw(600, 3, 1)
    table = pd.DataFrame(A).add_prefix("x").assign(y=b, shop=list("abc") * 200)
    table["firm"] = np.arange(600) % 40
    table.to_parquet(path := tmp_path / "t.parquet")
    options = {"categorical": ["shop"], "clusters": "firm", "intercept": True}
    plan, fit = mihs.explain(path, "y", **options), mihs.solve(path, "y", **options)
    assert plan.passes == fit.passes == sum(step.passes for step in plan.steps) == 3
    assert plan.cache == fit.plan.cache != "none"
    assert [step.name for step in plan.steps] == [step.name for step in fit.plan.steps]
    assert "step 1   find the levels: 1 pass" in repr(plan)


def test_the_advice_for_a_masked_field_works():
    A, B = draw(20, 1, 12)
    field = xr.DataArray(B.reshape(20, 3, 4), dims=("time", "lat", "lon"))
    field[:, 0, 0] = np.nan
    for missing in ("raise", "drop"):
        with pytest.raises(mihs.InputError, match="missing='per-target'") as caught:
            mihs.solve(A, field, missing=missing)
        assert "pass missing='drop'" not in str(caught.value)
    x = mihs.solve(A, field, missing="per-target").x.ravel()
    np.testing.assert_allclose(x[1:], np.linalg.lstsq(A, B)[0][0, 1:])


@dataclass(frozen=True)
class NormalEquations(Method):
    name = "normal-equations"

    @property
    def _traits(self):
        abilities = ANY_DATA | GIVEN_LAM | VALIDATION | Feature.STATS
        return Traits(abilities=abilities, summaries=("gram",))

    def _run(self, job):
        gram, lam, unit = job.summary.matrix, job.lam, np.eye(len(job.summary.scale))
        slopes = job.problem.gradient(0 * job.summary.start.x).gradient
        inverses = [np.linalg.inv(gram + value * unit) for value in lam]
        x = np.column_stack([M @ g for M, g in zip(inverses, slopes.T, strict=True)])
        dof = np.array([np.trace(M @ gram) for M in inverses])
        rss = job.problem.gradient(x).rss
        return Solution(x=x, lam=lam, rss=rss, error=0 * lam, dof=dof, status=Status.CONVERGED)


def test_a_new_solver_needs_no_change_to_the_package(scheduler):
    A, B = draw(200, 5, 2)
    options = {"intercept": True, "weights": np.arange(200) % 3, "cov": "HC1"}
    for lam in (2.0, mihs.CV(3, [1, 1000])):
        fit = mihs.solve(A, B, lam, method=NormalEquations(), scheduler=scheduler, **options)
        expected = mihs.solve(A, B, lam, **options)
        assert fit.plan.method == "normal-equations"
        for name in ("x", "intercept", "lam", "stderr"):
            np.testing.assert_allclose(getattr(fit, name), getattr(expected, name))
    for undeclared in ({"lam": "gcv"}, {"bounds": (0, 1)}, {"lam": 1, "penalty": np.arange(5)}):
        with pytest.raises(mihs.InputError, match="does not go with method=NormalEquations"):
            mihs.solve(A, B, method=NormalEquations(), **undeclared)


def test_the_manual_lists_the_refusals():
    """To renew the table, paste what this prints."""
    variants = {
        'Direct("qr")': mihs.Direct("qr"),
        'MIHS(subsolver="aab")': mihs.MIHS(subsolver="aab"),
        'MIHS(sketch="ros")': mihs.MIHS(sketch="ros"),
    }
    print(table := refusals.table(variants))
    assert table in (DOCS / "reference.md").read_text()
