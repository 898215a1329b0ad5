"""The suite that every method passes, against a dense reference, on threads and on processes."""

import dask.array as da
import hypothesis
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import strategies as st
from reference import conditioned, lapack_qr, normal, relative, ridge
from scipy.sparse.linalg import aslinearoperator

import mihs_dask as mihs
from mihs_dask.passes.forms.primal import RowProblem

pytestmark = pytest.mark.usefixtures("serial_blas")

METHODS = {
    "auto": "auto",
    "gram": mihs.Direct("gram"),
    "qr": mihs.Direct("qr"),
    "mihs": "mihs",
    "mihs-aab": mihs.MIHS(subsolver="aab"),
    "mihs-countsketch": mihs.MIHS("countsketch"),
    "mihs-gaussian-fixed": mihs.MIHS("gaussian", 400, momentum="fixed"),
    "mihs-ros": mihs.MIHS("ros", 400),
    "dual": "dual",
    "dual-aab": mihs.DualMIHS(subsolver="aab"),
    "primal-dual": "primal-dual",
    "primal-dual-aab": mihs.PrimalDualMIHS(subsolver="aab", inner_iter=4),
    "aopt": mihs.AOptimalIHS(60),
    "ihs": "ihs",
    "damped-ihs": "damped-ihs",
    "acc-ihs": "acc-ihs",
    "mihs-plain-aab": mihs.MIHS(subsolver="plain-aab"),
    "krylov": "krylov",
}


@pytest.mark.parametrize("shape", [(130, 12), (12, 40)], ids=["tall", "wide"])
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.quick_cases(2)
def test_every_method(name, shape, scheduler):
    rng = np.random.default_rng(0)
    A, w = normal(rng, shape, complex) + 2, rng.uniform(0.5, 2, shape[0])
    B, lam = normal(rng, (shape[0], 2), complex), np.array([0.3, 2.0])
    lazy = da.from_array(A, (shape[0] // 3, shape[1] // 2))
    options = {"method": METHODS[name], "scheduler": scheduler}
    fit = mihs.solve(lazy, B, lam, weights=w, intercept=True, **options)
    x, intercept = ridge(A, B, lam, w, True)
    assert fit.converged and relative(fit.x, x) < 1e-7 and relative(fit.intercept, intercept) < 1e-6
    assert relative(fit.residual_norm, np.sqrt(w @ abs(B - A @ x - intercept) ** 2)) < 1e-6
    if not name.startswith("primal-dual"):
        fit = mihs.solve(lazy.real, B[:, 0].real, **options)
        assert relative(fit.x, np.linalg.lstsq(A.real, B[:, 0].real)[0]) < 1e-7
        assert fit.rank == 12


@hypothesis.settings(max_examples=250, deadline=None, derandomize=True, database=None)
@hypothesis.given(
    n=st.integers(1, 70),
    d=st.integers(1, 25),
    rank=st.integers(1, 25),
    chunks=st.tuples(st.integers(8, 70), st.integers(5, 25)),
    dtype=st.sampled_from(["f8", "f4", "i2", "c16"]),
    scale=st.integers(-100, 100),
    lam=st.sampled_from([0.0, 1e-3, 10.0]),
    weighted=st.booleans(),
    intercept=st.booleans(),
    sparse=st.booleans(),
    name=st.sampled_from([name for name in METHODS if name not in ("aopt", "mihs-ros")]),
    seed=st.integers(0, 1000),
)
@pytest.mark.exhaustive
def test_random_problems(
    n, d, rank, chunks, dtype, scale, lam, weighted, intercept, sparse, name, seed
):
    rng = np.random.default_rng(seed)
    # Small whole numbers and powers of two keep the rank exact in every dtype.
    A = (rng.integers(-3, 4, (n, rank)) @ rng.integers(-3, 4, (rank, d))).astype(dtype)
    unit = 1 if dtype == "i2" else 2.0**scale
    A = A * unit * (1 + 2j if dtype == "c16" else 1)
    b, w = rng.standard_normal(n), None
    if weighted:
        w = np.append(1.0, rng.choice([0, 0.01, 1, 30], n - 1))
    lam = (lam or name.startswith("primal-dual")) * unit**2 * 1.0
    given = sp.csr_array(A) if sparse else da.from_array(A, chunks)
    fit = mihs.solve(given, b, lam, weights=w, intercept=intercept, method=METHODS[name], seed=seed)
    x = ridge(A, b, lam, w, intercept)[0]
    assert np.linalg.norm(fit.x - x) <= 1e-7 * np.linalg.norm(x) + 1e-13 / unit


def test_the_sketch_does_not_depend_on_the_chunks(client):
    A, b, _ = conditioned(900, 10, 100, 0.1)
    for sketch in ("sparse", "countsketch", "gaussian", "ros"):
        method = mihs.MIHS(sketch, 100)
        fits = [
            mihs.solve(da.from_array(A, rows), b, method=method, tol=0.1, scheduler=scheduler)
            for rows, scheduler in ((900, "threads"), (77, client))
        ]
        assert relative(fits[0].x, fits[1].x) < 1e-11
        assert relative(mihs.solve(A, b, method=method, tol=0.1, seed=1).x, fits[0].x) > 1e-6


@pytest.mark.parametrize("kappa", [1e4, 1e10])
@pytest.mark.parametrize("method", ["auto", "dual", mihs.Direct("gram")])
def test_ill_conditioned_wide_problems(kappa, method):
    A, b, _ = conditioned(40, 3000, kappa, 0.0)
    Q, R = np.linalg.qr(A.T)
    fit = mihs.solve(A, b, method=method)
    assert fit.plan.form == "dual"
    assert relative(fit.x, Q @ np.linalg.solve(R.T, b)) < max(1e-7, 1e-15 * kappa)


def sparse_problem(n, d):
    rng = np.random.default_rng(0)
    A = sp.random_array((n, d), density=0.1, rng=rng).toarray()
    return A, rng.standard_normal(n), rng.uniform(0, 2, n)


@pytest.mark.parametrize("shape", [(500, 30), (30, 500)], ids=["tall", "wide"])
@pytest.mark.parametrize(
    "method", ["auto", "direct", "mihs", "dual", "primal-dual", "aopt", "krylov"]
)
@pytest.mark.parametrize("kind", ["coo", "dask", "operator"])
@pytest.mark.quick_cases(9)
def test_sparse_and_matrix_free(kind, method, shape):
    A, b, w = sparse_problem(*shape)
    if kind == "operator" and method == "aopt":
        with pytest.raises(mihs.InputError, match="LinearOperator does not go with"):
            mihs.solve(aslinearoperator(A), b, method=method)
        return
    given = {
        "coo": sp.coo_matrix(A),
        "dask": da.from_array(A, (shape[0] // 3, shape[1] // 2)).map_blocks(sp.csr_matrix),
        "operator": aslinearoperator(A),
    }[kind]
    fit = mihs.solve(given, b, 0.5, weights=w, intercept=True, method=method)
    x, intercept = ridge(A, b, 0.5, w, True)
    assert relative(fit.x, x) < 1e-7 and fit.intercept == pytest.approx(intercept, abs=1e-6)
    assert relative(fit.predict(given), A @ x + intercept) < 1e-6


@pytest.mark.parametrize("cache", ["memory", "disk"])
@pytest.mark.quick_cases(1)
def test_sparse_blocks_on_workers(client, cache):
    A, b, _ = sparse_problem(600, 20)
    A[7, 3] = np.nan
    for given in (sp.csr_array(A), da.from_array(A, 200).map_blocks(sp.csr_array)):
        fit = mihs.solve(given, b, method="mihs", missing="drop", cache=cache, scheduler=client)
        assert relative(fit.x, lapack_qr(np.delete(A, 7, 0), np.delete(b, 7))) < 1e-7


@pytest.mark.exhaustive
def test_a_sparse_matrix_is_never_made_dense():
    n, d = 400_000, 1500  # 4.8 GB if it were
    rng = np.random.default_rng(0)
    A = sp.csr_array((rng.standard_normal(3 * n), rng.integers(0, d, 3 * n), np.arange(n + 1) * 3))
    before, x = A.indices.copy(), rng.standard_normal(d)
    for method in ("auto", "mihs"):
        fit = mihs.solve(A, A @ x + 2, intercept=True, method=method, memory="600MB")
        assert relative(fit.x, x) < 1e-7
    np.testing.assert_array_equal(A.indices, before)


@pytest.mark.parametrize("method", [mihs.Direct("gram"), "mihs", "krylov"])
def test_a_timestamp_column_in_a_sparse_matrix(method):
    A, b, _ = sparse_problem(3000, 10)
    A[:, 0] = np.linspace(0, 1, 3000).round(4) + 1.7e9
    fit = mihs.solve(sp.csr_array(A), b, intercept=True, method=method)
    A[:, 0] -= 1.7e9
    assert relative(fit.x, ridge(A, b, intercept=True)[0]) < 1e-7


@pytest.mark.parametrize("shape", [(900, 500), (500, 900)])
@pytest.mark.quick_cases(1)
def test_an_operator_with_a_short_sketch(shape):
    A, b, _ = conditioned(*shape, 1e30, dtype=complex)
    method = (mihs.MIHS if shape[0] > shape[1] else mihs.DualMIHS)(sketch_size=150)
    fit = mihs.solve(aslinearoperator(A), b, 1e-2, method=method, intercept=True)
    assert relative(fit.x, ridge(A, b, 1e-2, intercept=True)[0]) < 1e-7


@pytest.mark.parametrize("method", ["auto", "mihs"])
@pytest.mark.parametrize("name", ["well1033", "illc1033"])
def test_matrix_market_problems(reference_data, name, method):
    folder = reference_data / "matrix_market"
    A, b = (scipy.io.mmread(folder / f"{name}{end}.mtx.gz") for end in ("", "_rhs1"))
    assert relative(mihs.solve(A, b, method=method).x, lapack_qr(A.toarray(), b)) < 1e-7


def test_aopt_is_the_same_for_any_chunks_and_seed():
    rng = np.random.default_rng(0)
    A, b = rng.integers(-1, 2, (3000, 8)), rng.standard_normal(3000)  # many equal norms
    method = mihs.AOptimalIHS(200)
    fits = [
        mihs.solve(
            da.from_array(A, rows), b, 1.0, intercept=True, method=method, tol=0.1, seed=rows
        )
        for rows in (3000, 333)
    ]
    assert fits[0].n_iter == fits[1].n_iter and relative(fits[0].x, fits[1].x) < 1e-12


@pytest.mark.parametrize("count", [1, 40, 700, 3000])
@pytest.mark.exhaustive
def test_aopt_keeps_the_largest_rows_in_order(count, scheduler, monkeypatch):
    rng, seen, real = np.random.default_rng(count), [], RowProblem.largest_rows
    A = rng.standard_normal((3000, 5)) * np.linspace(1, 2, 3000)[:, None]  # later rows evict
    b = rng.standard_normal(3000)
    monkeypatch.setattr(
        RowProblem, "largest_rows", lambda *given: seen.append(real(*given)) or seen[-1]
    )
    mihs.solve(da.from_array(A, 170), b, 1.0, method=mihs.AOptimalIHS(count), scheduler=scheduler)
    ((rows, targets, _),), best = seen, np.argsort(-np.linalg.norm(A, axis=1))[:count]
    assert np.array_equal(rows, A[best]) and np.array_equal(targets[:, 0], b[best])


def test_aopt_warns_where_its_steps_are_tiny():
    A, b, _ = conditioned(2000, 20, 1e6)
    with pytest.warns(mihs.ConvergenceWarning):
        fit = mihs.solve(A, b, method="aopt", max_iter=200)
    assert not fit.converged and fit.error_estimate > relative(fit.x, lapack_qr(A, b)) / 10


@pytest.mark.parametrize("shape", [(600, 16), (10, 16)], ids=["tall", "wide"])
@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.quick_cases(1)
def test_sketch_project(shape, accelerated, scheduler):
    A, b, _ = conditioned(*shape, 2, 0.0, dtype=complex)
    method = mihs.SketchProject(accelerated=accelerated)
    options = {"intercept": True, "weights": np.linspace(1, 2, len(b))}
    fit = mihs.solve(da.from_array(A, 150), b + 1, method=method, scheduler=scheduler, **options)
    assert relative(fit.x, ridge(A, b + 1, **options)[0]) < 1e-7


def test_sketch_project_reads_one_block_a_step_and_gains_from_acceleration():
    A, b, x = conditioned(800, 20, 10, 0.0)
    reads = []
    lazy = da.from_array(A, 200).map_blocks(lambda a: reads.append(1) or a, meta=A[:0])
    fast = mihs.solve(lazy, b, method=mihs.SketchProject(8), cache="none", tol=1e-4)
    assert len(reads) == fast.n_iter + 2 * 4 and relative(fast.x, x) < 1e-4
    assert fast.n_iter < mihs.solve(A, b, method=mihs.SketchProject(8, False), tol=1e-4).n_iter


def test_sketch_project_says_when_there_is_no_solution():
    A, b, _ = conditioned(600, 16, 2, 1e-3)
    with pytest.warns(mihs.ConvergenceWarning, match="no exact solution"):
        fit = mihs.solve(A, b, method="sketch-project")
    assert fit.status is mihs.Status.INCONSISTENT and not fit.converged
