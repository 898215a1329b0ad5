"""What `explain` says of cross-validation, against what runs."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from reference import relative

import mihs_dask as mihs
from mihs_dask.linalg.hessian.penalties import PenaltyMatrix
from mihs_dask.solvers.regularization.grids import validation_grid

pytestmark = pytest.mark.usefixtures("serial_blas")
LAMS = [0.1, 1.0, 10.0]


def problem(n, d, k):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(n, d))
    return A, A @ rng.normal(size=(d, k)) + 3 * rng.normal(size=(n, k))


@pytest.mark.parametrize("shape", [(100, 5, 1), (100, 5, 66), (24, 40, 1)])
@pytest.mark.parametrize("rule", [mihs.CV(), mihs.LOO(LAMS), mihs.LOO(LAMS, per_target=False)])
@pytest.mark.parametrize("options", [{"intercept": True}, {"missing": "drop"}])
def test_the_passes(shape, rule, options):
    A, B = problem(*shape)
    assert mihs.explain(A, B, rule, **options).passes == mihs.solve(A, B, rule, **options).passes


def test_the_passes_with_a_penalty_on_a_wide_matrix():
    A, B = problem(24, 40, 1)
    options = {"lam": mihs.LOO(LAMS), "penalty": np.arange(1.0, 41)}
    assert mihs.explain(A, B, **options).passes == mihs.solve(A, B, **options).passes


@pytest.mark.parametrize("options", [{"bounds": (0, None)}, {"family": "binomial"}])
@pytest.mark.quick_cases(1)
def test_the_passes_of_refitting(options):
    A, B = problem(200, 5, 1)
    planned = mihs.explain(A, B > 0, mihs.CV(2), **options).passes
    assert 2 / 3 < planned / mihs.solve(A, B > 0, mihs.CV(2), **options).passes < 3 / 2


@pytest.mark.parametrize(
    "shape, rule, options",
    [
        ((3000, 150, 1), mihs.CV(100), {}),
        ((4000, 200, 1), mihs.LOO(LAMS), {}),
        ((400, 5000, 1), mihs.CV(), {}),
        ((4000, 200, 1), mihs.CV(2, LAMS), {"method": "mihs"}),
    ],
    ids=["100 folds", "LOO", "kernel", "refitting"],
)
@pytest.mark.quick_cases(1)
def test_the_memory(shape, rule, options):
    A, B = problem(*shape)
    mihs.solve(A[:50, :5], B[:50], mihs.CV(2, [1.0]), **options)  # loads the kernels
    tracemalloc.start()
    try:
        mihs.solve(A, B, rule, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= mihs.explain(A, B, rule, **options).memory


def test_the_grid_needs_no_dense_penalty():
    penalty = PenaltyMatrix(sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(99, 100)).tocsr())
    assert (np.diff(validation_grid(np.ones(100), penalty)) > 0).all()
    assert "rows" not in vars(penalty)


@pytest.mark.parametrize("rule", [mihs.GCV(per_target=False), mihs.CV(3, per_target=False)])
@pytest.mark.quick_cases(1)
def test_gaps_with_one_rule_in_chunks_and_from_a_checkpoint(rule, scheduler, tmp_path):
    A, B = problem(60, 4, 3)
    B[:9, 1] = np.nan
    plain = mihs.solve(A, B, rule, missing="per-target")
    options = {"missing": "per-target", "scheduler": scheduler, "checkpoint": tmp_path / "state"}
    first, again = (mihs.solve(da.from_array(A, 25), B, rule, **options) for _ in range(2))
    assert relative(first.x, plain.x) < 1e-6 and relative(again.x, plain.x) < 1e-6
    assert again.passes < first.passes
