"""The public building blocks, and the test problems."""

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from reference import conditioned, normal, relative
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mihs_dask as mihs
from mihs_dask import problems
from mihs_dask.linalg.hessian.bidiagonal import inverse_trace


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize(("shape", "lam"), [((80, 30), 0.0), ((80, 30), 0.3), ((10, 30), 2.0)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_aab_solve(wrap, shape, lam, dtype):
    rng = np.random.default_rng(0)
    A, b = normal(rng, shape, dtype), normal(rng, (30, 3), dtype) * [1, 0, 1e-30]
    found = mihs.aab_solve(wrap(A), b, lam, tol=1e-14)
    expected = np.linalg.solve(A.conj().T @ A + lam * np.eye(30), b)
    assert found.converged and not found.x[:, 1].any()
    assert max(relative(found.x[:, j], expected[:, j]) for j in (0, 2)) < 1e-12


def test_aab_solve_at_a_breakdown():
    assert mihs.aab_solve(np.eye(3), [1.0, 0, 0], 1.0).x == pytest.approx([0.5, 0, 0])
    assert mihs.aab_solve(np.zeros((2, 2)), [1.0, 2], 4.0).x == pytest.approx([0.25, 0.5])
    with pytest.warns(mihs.ConvergenceWarning):
        assert not mihs.aab_solve(np.diag([1.0, 0]), [0.0, 1.0]).converged


def test_trace_of_a_tridiagonal_inverse():
    diagonal, upper = np.random.default_rng(0).standard_normal((2, 40))
    B, lam = np.diag(diagonal) + np.diag(upper[:-1], 1), np.array([1e-4, 1.0, 1e3])
    expected = [np.trace(np.linalg.inv(B.T @ B + value * np.eye(40))) for value in lam]
    np.testing.assert_allclose(inverse_trace(diagonal, upper[:-1], lam), expected, rtol=1e-9)


@pytest.mark.parametrize("shape", [(3000, 200), (200, 3000)])
def test_statistical_dimension(shape):
    A, sigma = conditioned(*shape, 1e6)[0], np.geomspace(1, 1e-6, 200)
    expected = np.sum(sigma**2 / (sigma**2 + 1e-3))
    assert mihs.statistical_dimension(da.from_array(A, 500), 1e-3) == pytest.approx(expected, 1e-9)
    method = mihs.MIHS(sketch_size=600, subsolver="aab")
    assert mihs.statistical_dimension(A, 1e-3, method=method) == pytest.approx(expected, 0.15)


def spd(eigenvalues, dtype=float):
    Q = np.linalg.qr(normal(np.random.default_rng(0), (len(eigenvalues),) * 2, dtype))[0]
    return (Q * eigenvalues) @ Q.conj().T


@pytest.mark.parametrize("sketch", ["coordinate", "uniform", "block", "gaussian"])
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("options", [{}, {"accelerated": False}, {"mu": "heuristic"}])
@pytest.mark.quick_cases(8)
def test_invert_spd(sketch, symmetric, options):
    H = spd(np.arange(1.0, 13), complex if sketch == "block" else float)
    found = mihs.invert_spd(H, sketch=sketch, symmetric=symmetric, **options)
    assert found.converged and relative(found.inverse, np.linalg.inv(H)) < 1e-7
    assert not symmetric or np.array_equal(found.inverse, found.inverse.conj().T)


def test_acceleration_meets_the_papers_rate():
    H = spd(np.array([1.0] + [100.0] * 19))
    fast, plain = (mihs.invert_spd(H, tol=1e-4, accelerated=flag) for flag in (True, False))
    assert (fast.mu, fast.nu) == pytest.approx((1 / H.trace(), H.trace() / H.diagonal().min()))
    assert fast.n_iter < 2 * np.log(1e4) * (fast.nu / fast.mu) ** 0.5 < plain.n_iter


def test_invert_the_ridge_hessian_of_a_dask_array():
    A = da.random.default_rng(0).normal(size=(2000, 10), chunks=(500, 10))

    def apply(V):
        return (A.T @ (A @ V)).compute() + 3 * V

    found = mihs.invert_spd(LinearOperator((10, 10), apply, matmat=apply, dtype=float))
    assert relative(found.inverse, np.linalg.inv(apply(np.eye(10)))) < 1e-7


@pytest.mark.parametrize("H", [[[1, 2], [0, 1]], [[1, 2], [2, 1]], [[-1.0]], [[np.nan]], [[1, 2]]])
def test_invert_spd_refuses_other_matrices(H):
    with pytest.raises(mihs.InputError, match=r"^H "):
        mihs.invert_spd(H)


def rosenbrock(x):
    return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)


@pytest.mark.parametrize(("mu", "nu"), [(1, 1), (0.01, 10), (1e-6, 10)])
def test_bfgs_finds_the_minimum(mu, nu):
    found = mihs.minimize_bfgs(rosenbrock, [-1.2, 1.0, 0.5], mu=mu, nu=nu)
    assert found.converged and found.x == pytest.approx(np.ones(3), abs=1e-6)
    assert (np.diff(found.history) <= 1e-12).all() and (found.n_restarts > 0 or mu > 1e-3)


def test_the_classic_update_is_a_special_case():
    H = spd(np.arange(1.0, 6))
    with pytest.warns(mihs.ConvergenceWarning, match="max_iter"):
        found = mihs.minimize_bfgs(lambda x: (x @ H @ x / 2, H @ x), np.ones(5), max_iter=1)
    s = found.x - 1
    V = np.eye(5) - np.outer(H @ s, s) / (s @ H @ s)
    np.testing.assert_allclose(found.inverse_hessian, V.T @ V + np.outer(s, s) / (s @ H @ s))


@pytest.mark.parametrize("profile", ["geometric", "phillips", "heat", "baart"])
@pytest.mark.parametrize("shape", [(2000, 30), (30, 2000)])
def test_correlated_problems(profile, shape):
    sigma = problems.spectrum(profile, 30, 1e6)
    assert sigma[[0, -1]] == pytest.approx([1, 1e-6]) and (np.diff(sigma) <= 0).all()
    for chunk, rtol in ((None, 1e-6), (300, 0.2)):
        problem = problems.correlated(*shape, profile=profile, condition=1e6, chunk=chunk)
        A, b = da.compute(problem.A, problem.b)
        np.testing.assert_allclose(np.linalg.svd(A, compute_uv=False), sigma, rtol)
        assert np.std(b - A @ problem.x) == pytest.approx(problem.noise_std, rel=0.3)
        assert relative(b, A @ problem.x) == pytest.approx(0.01, rel=0.4)


def test_imaging_problems():
    rays = problems.tomography(20, angles=12).A
    # The rays of one direction are a pixel apart, so their lengths add up to the image's area.
    np.testing.assert_allclose(rays.sum(axis=1).reshape(12, -1).sum(axis=1), 400, rtol=0.02)
    assert rays.data.min() > 0 and rays.data.max() <= 2**0.5
    spot = (problems.deblurring(21, width=2).A @ np.eye(441)[220]).reshape(21, 21)
    assert spot.sum() == pytest.approx(1, abs=1e-5)
    assert spot.sum(axis=0) @ np.arange(-10, 11) ** 2 == pytest.approx(4, rel=1e-3)
