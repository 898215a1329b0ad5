"""Every model of the Hessian with a penalty, against QR of the stacked system."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from reference import conditioned, normal, relative
from scipy.sparse.linalg import aslinearoperator

import mihs_dask as mihs
from mihs_dask.linalg.hessian.penalties import Penalty

METHODS = ["ihs", "damped-ihs", "acc-ihs", "aopt"]
WITHOUT_A_FACTOR = [
    mihs.MIHS(subsolver="aab"),
    mihs.MIHS(subsolver="plain-aab"),
    mihs.PrimalDualMIHS(),
]


def weights(d):
    return np.r_[0, np.geomspace(0.1, 10, d - 3), 0, 0]


def stacked(A, b, lam, L):
    """The shortest solution, and the degrees of freedom."""
    response = np.linalg.pinv(np.vstack([A, lam**0.5 * L]), 1e-13)[:, : len(A)]
    return response @ b, np.einsum("ij,ji", A, response).real


def low_rank(n, d, dtype=float):
    """Its statistical dimension is about 15 at lam = 1."""
    rng = np.random.default_rng(0)
    A = normal(rng, (n, 40), dtype) * 0.7 ** np.arange(40) @ normal(rng, (40, d), dtype) / 20
    A[:, [0, -1, -2]] += normal(rng, (n, 3), dtype)
    return A, A @ normal(rng, (d,), dtype) + normal(rng, (n,), dtype)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["weights", "matrix"])
def test_the_classic_methods(method, kind):
    A, b, _ = conditioned(2000, 12, 3)
    L = np.diag(weights(12) ** 0.5) if kind == "weights" else np.diff(np.eye(12), axis=0)
    fit = mihs.solve(A, b, 0.5, penalty=weights(12) if kind == "weights" else L, method=method)
    assert fit.converged and relative(fit.x, stacked(A, b, 0.5, L)[0]) < 1e-7


@pytest.mark.parametrize("dtype", [pytest.param(float, marks=pytest.mark.exhaustive), complex])
@pytest.mark.parametrize(
    "method",
    [mihs.MIHS(sketch_size=120), mihs.AcceleratedIHS(sketch_size=120), *WITHOUT_A_FACTOR],
    ids=repr,
)
@pytest.mark.quick_cases(1)
def test_weights_without_a_square_factor(method, dtype):
    (A, b), p = low_rank(900, 160, dtype), weights(160)
    A[:, -1] = 3 * A[:, -2]  # the free columns depend on each other
    fit = mihs.solve(A, b, 1.0, penalty=p, method=method)
    x, dof = stacked(A, b, 1.0, np.diag(p**0.5))
    assert fit.converged and relative(fit.x, x) < min(1e-7, 10 * fit.error_estimate)
    assert fit.dof == pytest.approx(dof, rel=0.25)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(A @ x - b), rel=1e-7)


@pytest.mark.parametrize(
    "method",
    [mihs.MIHS(sketch_size=90), mihs.MIHS(subsolver="aab"), mihs.PrimalDualMIHS(sketch_size=90)],
    ids=repr,
)
@pytest.mark.quick_cases(1)
def test_a_rule_with_weights_without_a_square_factor(method):
    (A, b), p = low_rank(600, 100), weights(100)

    def score(lam):
        x, dof = stacked(A, b, lam, np.diag(p**0.5))
        return np.linalg.norm(A @ x - b) ** 2 / (len(A) - dof) ** 2

    fit = mihs.solve(A, b, "gcv", penalty=p, method=method)
    assert fit.converged and score(fit.lam) < 1.003 * min(map(score, np.logspace(-3, 2, 16)))
    assert relative(fit.x, stacked(A, b, fit.lam, np.diag(p**0.5))[0]) < 1e-7


def test_weights_plan_no_square_matrix_where_ridge_has_none():
    A = np.broadcast_to(1.0, (100_000, 20_000))
    options = {"method": mihs.MIHS(sketch_size=300), "memory": "1GB"}
    plain = mihs.explain(A, A[:, 0], 1.0, **options)
    weighted = mihs.explain(A, A[:, 0], 1.0, penalty=weights(20_000), **options)
    assert weighted.client_memory < 1.5 * plain.client_memory


@pytest.mark.parametrize("method", [*WITHOUT_A_FACTOR, "dual"], ids=repr)
def test_a_matrix_needs_a_factor(method):
    with pytest.raises(mihs.InputError, match="a matrix as penalty does not go with method"):
        mihs.solve(*conditioned(50, 4, 10)[:2], 1.0, penalty=np.ones((1, 4)), method=method)


class Spread(Penalty):
    """A toy: the squared distance of the coefficients from their mean."""

    def __init__(self, order):
        self.order = order

    def weigh(self, x):
        return x - x.mean(axis=0)


@pytest.mark.parametrize("lam", [0.3, "gcv", mihs.CV(2, [0.01, 1.0, 100.0])], ids=repr)
@pytest.mark.parametrize("method", ["auto", "mihs"])
def test_a_penalty_from_outside_the_package(lam, method):
    (A, b, _), L = conditioned(400, 8, 10, noise=0.3), np.eye(8) - 1 / 8
    fit = mihs.solve(A, b, lam, penalty=Spread(8), method=method, stats=True)
    given = mihs.solve(A, b, lam, penalty=L, method=method, stats=True)
    assert fit.converged and relative(fit.x, stacked(A, b, fit.lam, L)[0]) < 1e-7
    assert fit.lam == pytest.approx(given.lam, rel=1e-3)
    assert relative(fit.stderr, given.stderr) < 1e-3


def test_a_penalty_from_outside_with_a_family_bounds_and_a_checkpoint(tmp_path):
    A, L = np.random.default_rng(0).normal(size=(200, 8)), np.eye(8) - 1 / 8
    b = np.random.default_rng(1).poisson(np.exp(A[:, 0] / 2))
    for options in ({"family": "poisson"}, {"bounds": (0, 0.2)}, {"checkpoint": tmp_path}):
        fit = mihs.solve(A, b, 30.0, penalty=Spread(8), **options)
        options.pop("checkpoint", None)
        assert relative(fit.x, mihs.solve(A, b, 30.0, penalty=L, **options).x) < 1e-7
    with pytest.raises(mihs.InputError, match="8"):
        mihs.solve(A, b, 1.0, penalty=Spread(7))


@pytest.mark.parametrize("method", ["auto", "dual", "primal-dual"])
@pytest.mark.parametrize("kind", [float, complex, sp.csr_array, aslinearoperator])
@pytest.mark.quick_cases(2)
def test_weights_in_the_dual_form(method, kind):
    rng, p = np.random.default_rng(0), weights(300)
    A = normal(rng, (30, 300), complex if kind is complex else float) + 2
    A[:, -1] = 3 * A[:, -2]
    B, w = normal(rng, (30, 2), A.dtype.type) + 50, rng.uniform(1, 2, 30)
    given = A if kind in (float, complex) else kind(A)
    fit = mihs.solve(given, B, [2, 90], penalty=p, weights=w, intercept=True, method=method)
    assert fit.converged and fit.plan.form == "dual"
    Z, Y = (w[:, None] ** 0.5 * (v - np.average(v, 0, w)) for v in (A, B))
    for j, lam in enumerate(fit.lam):
        x, dof = stacked(Z, Y[:, j], lam, np.diag(p**0.5))
        assert relative(fit.x[:, j], x) < 1e-8
        assert fit.dof[j] == pytest.approx(dof, rel=1e-6 if fit.plan.method == "direct" else 0.1)
        assert fit.residual_norm[j] == pytest.approx(np.linalg.norm(Z @ x - Y[:, j]), rel=1e-6)
    assert relative(fit.intercept, np.average(B - A @ fit.x, 0, w)) < 1e-10


@pytest.mark.parametrize("method", ["auto", "dual"])
@pytest.mark.parametrize("case", ["tiny weight", "tiny free column", "graded", "all rows spanned"])
@pytest.mark.quick_cases(3)
def test_the_dual_form_measures_the_error_of_the_coefficients(case, method, scheduler):
    rng = np.random.default_rng(1)
    A, b, p = rng.normal(size=(20, 150)), rng.normal(size=20), weights(150)
    if case == "tiny weight":
        p[5] = 1e-14
    elif case == "tiny free column":
        A[:, 0] *= 1e-6
    elif case == "graded":
        p[1:-2] = np.geomspace(1e-6, 1e6, 147)
    else:
        p[:25] = 0
    A_in_blocks = da.from_array(A, chunks=(10, 40))
    fit = mihs.solve(A_in_blocks, b, 5.0, penalty=p, method=method, scheduler=scheduler)
    error = relative(fit.x, stacked(A, b, 5.0, np.diag(p**0.5))[0])
    assert fit.converged and error < 1e-8


@pytest.mark.parametrize("rule", ["gcv", mihs.Discrepancy(1.0)], ids=repr)
def test_a_rule_chooses_alike_in_both_forms(rule):
    (A, b), p = low_rank(60, 150), weights(150)
    dual, primal = (mihs.solve(A, b, rule, penalty=q) for q in (p, np.diag(p**0.5)))
    assert (dual.plan.form, primal.plan.form) == ("dual", "primal")
    assert dual.lam == pytest.approx(primal.lam, rel=0.02)
    x, dof = stacked(A, b, dual.lam, np.diag(p**0.5))
    assert relative(dual.x, x) < 1e-8 and dual.dof == pytest.approx(dof, rel=1e-6)


def test_bad_input_in_the_dual_form():
    (A, b), p = low_rank(20, 60), weights(60)
    with pytest.raises(mihs.InputError, match="for all targets or for none"):
        mihs.solve(A, np.c_[b, b], [0, 1], penalty=p, method="dual")
    A[7, 0] = np.nan
    with pytest.raises(mihs.InputError, match="NaN or masked value in row 7"):
        mihs.solve(A, b, 1.0, penalty=p)
    x = stacked(np.delete(A, 7, 0), np.delete(b, 7), 1.0, np.diag(p**0.5))[0]
    assert relative(mihs.solve(A, b, 1.0, penalty=p, missing="drop").x, x) < 1e-8
