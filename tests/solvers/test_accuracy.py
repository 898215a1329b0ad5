"""QR's accuracy, honest estimates, and the papers' rates."""

import warnings

import numpy as np
import pytest
from reference import conditioned, exact_solution, lapack_qr, relative, ridge
from sklearn.linear_model import Ridge

import mihs_dask as mihs

pytestmark = pytest.mark.usefixtures("serial_blas")

METHODS = ["auto", "mihs", mihs.Direct("gram"), mihs.Direct("qr"), mihs.MIHS(sketch_size=160)]


@pytest.mark.parametrize("noise", [0.0, 1e-9, 1e-4, 1.0])
@pytest.mark.parametrize("kappa", [1, 1e2, 1e4, 1e6, 1e8, 1e10])
@pytest.mark.parametrize("tol", [1e-8, 1e-14])
@pytest.mark.quick_cases(1)
def test_error_is_that_of_qr_and_its_estimate_is_honest(kappa, noise, tol):
    A, b, _ = conditioned(3000, 40, kappa, noise)
    exact = exact_solution(A, b)
    allowed = max(10 * tol, 30 * relative(lapack_qr(A, b), exact))
    for method in METHODS:
        fit = mihs.solve(A, b, method=method, tol=tol)
        error = relative(fit.x, exact)
        assert fit.converged and fit.rank == 40
        assert error <= allowed, method
        assert error <= 10 * fit.error_estimate, method
        assert (fit.status is mihs.Status.CONVERGED) == (fit.error_estimate <= tol)
        residual = np.linalg.norm(b - A @ fit.x)
        assert fit.residual_norm == pytest.approx(residual, rel=1e-5, abs=1e-7 * np.linalg.norm(b))


@pytest.mark.parametrize("kappa", [1e12, 3e12])
def test_full_rank_just_above_the_cutoff(kappa):
    A, b, _ = conditioned(3000, 40, kappa, noise=0)
    exact = exact_solution(A, b)
    for method in METHODS:
        fit = mihs.solve(A, b, method=method)
        assert fit.converged and fit.rank == 40
        assert relative(fit.x, exact) <= 30 * relative(lapack_qr(A, b), exact), method


@pytest.mark.parametrize("kappa", [1e4, 1e7, 1e10])
def test_large_residual_outside_the_range(kappa):
    """Here the error of any solver grows with κ², and the planted x stays small."""
    A, b, x = conditioned(2000, 30, kappa, 1e-3)
    Q = np.linalg.qr(A)[0]
    b = A @ x + (b - Q @ (Q.T @ b))
    exact = exact_solution(A, b)
    for method in METHODS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mihs.ConvergenceWarning)
            fit = mihs.solve(A, b, method=method)
        assert fit.converged
        assert relative(fit.x, exact) <= max(1e-7, 30 * relative(lapack_qr(A, b), exact)), method


@pytest.mark.exhaustive
def test_estimate_is_honest_when_one_direction_carries_the_error():
    A, b, _ = conditioned(1500, 20, 2, 0.1)
    A[:, 0] *= 1e-5
    exact = lapack_qr(A, b)
    for seed in range(100):
        fit = mihs.solve(A, b, method=mihs.MIHS(sketch_size=80), seed=seed, tol=1e-6)
        assert relative(fit.x, exact) <= 10 * fit.error_estimate


@pytest.mark.parametrize("method", ["auto", "mihs", mihs.Direct("gram")])
def test_weights_and_intercept_agree_with_scikit_learn(method):
    rng = np.random.default_rng(1)
    A, B, w = rng.normal(5, 2, (4000, 25)), rng.normal(3, 1, (4000, 3)), rng.uniform(0, 3, 4000)
    lam = np.array([0.1, 10.0, 1e3])
    fit = mihs.solve(A, B, lam, weights=w, intercept=True, method=method, tol=1e-10)
    peer = Ridge(lam, solver="svd").fit(A, B, sample_weight=w)
    assert relative(fit.x, peer.coef_.T) < 1e-9
    assert relative(fit.intercept, peer.intercept_) < 1e-9
    assert relative(fit.residual_norm, np.sqrt(w @ (B - peer.predict(A)) ** 2)) < 1e-9


def measured_rate(fit):
    errors = np.array([entry.error_estimate for entry in fit.history])[3:-2]
    return np.exp(np.polyfit(np.arange(len(errors)), np.log(errors), 1)[0])


@pytest.mark.parametrize("subsolver", ["factor", "aab"])
@pytest.mark.parametrize("kappa", [1e2, 1e8])
@pytest.mark.exhaustive
def test_fixed_momentum_contracts_at_the_papers_rate(subsolver, kappa):
    A, b, _ = conditioned(8000, 300, kappa)
    lam, m = 1e-3, 1200
    sigma = np.linalg.svd(A, compute_uv=False)
    dof = np.sum(sigma**2 / (sigma**2 + lam))
    method = mihs.MIHS(sketch_size=m, subsolver=subsolver, momentum="fixed")
    fit = mihs.solve(A, b, lam, method=method, tol=1e-11)
    assert relative(fit.x, ridge(A, b, lam)[0]) < 1e-10
    assert measured_rate(fit) == pytest.approx((dof / m) ** 0.5, rel=0.15)
    assert fit.dof == pytest.approx(dof, rel=0.1)


def test_damped_ihs_contracts_at_its_rate():
    A, b, _ = conditioned(8000, 200, 1e4)
    fit = mihs.solve(A, b, method=mihs.DampedIHS(sketch_size=2000))
    assert measured_rate(fit) == pytest.approx(2 * 0.1**0.5 / 1.1, rel=0.1)


def coherent(n, d):
    """A few rows carry each column, as with rare levels of a category."""
    rng = np.random.default_rng(0)
    A = 1e-3 * rng.standard_normal((n, d)) / n**0.5
    A[rng.permutation(n)[:d], np.arange(d)] = 1.0
    return A


@pytest.mark.parametrize(
    ("A", "method"),
    [
        (np.random.default_rng(0).standard_normal((1000, 50)), mihs.MIHS(sketch_size=100)),
        (coherent(1500, 200), mihs.MIHS(sketch_size=800)),
        (coherent(1500, 200), mihs.MIHS("countsketch", 4000)),
    ],
    ids=["gaussian", "coherent", "countsketch"],
)
@pytest.mark.exhaustive
def test_guarded_momentum_converges_for_200_seeds(A, method):
    b = np.random.default_rng(1).standard_normal(len(A))
    exact = lapack_qr(A, b)
    for seed in range(200):
        fit = mihs.solve(A, b, method=method, seed=seed, scheduler="synchronous")
        assert fit.converged and relative(fit.x, exact) < 1e-7


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("length", [4100, 5200, 9300])
@pytest.mark.parametrize("saving", [False, True])
def test_the_streaming_qr_holds_every_row(tmp_path, wide, length, saving):
    """Refinement would hide rows that the factor lacks; the statistical dimension does not."""
    A, b, _ = conditioned(*(length, 80)[:: -1 if wide else 1], 1e8, 0.01, smooth=True)
    options = {"method": mihs.Direct("qr"), "checkpoint": tmp_path if saving else None}
    fit, values = mihs.solve(A, b, "gcv", **options), np.linalg.svd(A, compute_uv=False) ** 2
    assert fit.dof == pytest.approx(np.sum(values / (values + fit.lam)), rel=1e-9)
    assert relative(fit.x, ridge(A, b, fit.lam)[0]) < 1e-8


def test_fixed_momentum_says_when_it_diverges():
    A = coherent(1500, 200)
    with pytest.warns(mihs.ConvergenceWarning, match="diverged"):
        fit = mihs.solve(
            A, A.sum(axis=1) + 1, method=mihs.MIHS("countsketch", 4000, momentum="fixed")
        )
    assert not fit.converged and np.isfinite(fit.x).all()


def test_a_sketch_that_loses_a_direction_is_drawn_again():
    A, b = np.eye(300, 100), np.arange(300.0)
    fit = mihs.solve(A, b, method=mihs.MIHS("countsketch", 400))
    assert fit.rank == 100 and relative(fit.x, b[:100]) < 1e-7
    assert any("lost a direction" in reason for reason in fit.plan.reasons)


def test_a_countsketch_that_nearly_loses_one_is_replaced():
    A, b = coherent(1500, 200), np.random.default_rng(1).standard_normal(1500)
    fits = [mihs.solve(A, b, method=mihs.MIHS("countsketch", 4000), seed=i) for i in range(10)]
    assert any("is slow" in repr(fit.plan) and fit.plan.sketch_nonzeros == 8 for fit in fits)
    assert {fit.plan.sketch_size for fit in fits} == {4000}


@pytest.mark.parametrize("subsolver", ["factor", "aab"])
@pytest.mark.quick_cases(1)
def test_a_sketch_may_be_shorter_than_d(subsolver):
    A, b, _ = conditioned(3000, 600, 1e16)
    fit = mihs.solve(A, b, 1e-2, method=mihs.MIHS(sketch_size=250, subsolver=subsolver))
    assert relative(fit.x, ridge(A, b, 1e-2)[0]) < 1e-7 and fit.passes < 35


def test_aab_does_not_trust_its_small_steps():
    A, b, _ = conditioned(2000, 30, 1e9, 1e-8)
    fit = mihs.solve(A, b, method=mihs.MIHS(subsolver="aab"))
    assert relative(fit.x, lapack_qr(A, b)) < 1e-5


def test_max_iter_warns_and_keeps_the_iterate():
    A, b, _ = conditioned(2000, 30, 1e3)
    seen = []
    with pytest.warns(mihs.ConvergenceWarning, match="max_iter"):
        fit = mihs.solve(A, b, method="mihs", max_iter=3, callback=seen.append)
    assert fit.status is mihs.Status.MAX_ITER and not fit.converged
    assert (fit.n_iter, fit.passes) == (3, 4) and tuple(seen) == fit.history
    assert 0.1 < relative(fit.x, lapack_qr(A, b)) / fit.error_estimate < 10


def nist(folder, name):
    """The design matrix, the target, and the certified coefficients and standard errors."""
    lines = (folder / "nist" / f"{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines[30:60]]
    certified = np.array([row[1:3] for row in rows if row and row[0][1:].isdigit()], float)
    data = np.loadtxt(lines[60:])
    y, x = data[:, 0], data[:, 1:]
    if name == "Longley":
        x = np.column_stack([np.ones(len(y)), x])
    elif not name.startswith("NoInt"):
        x = x ** np.arange(len(certified))
    return x, y, *certified.T


NIST = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius"]
NIST += [f"Wampler{i}" for i in range(1, 6)]


@pytest.mark.parametrize("method", ["auto", "mihs", mihs.Direct("gram")])
@pytest.mark.parametrize("name", NIST)
@pytest.mark.quick_cases(12)
def test_nist_coefficients(reference_data, name, method):
    A, y, certified, _ = nist(reference_data, name)
    rtol = 1e-7 if name == "Filip" else 1e-13
    np.testing.assert_allclose(mihs.solve(A, y, precise=True, method=method).x, certified, rtol)
    if not name.startswith("NoInt"):
        fit = mihs.solve(A[:, 1:], y, intercept=True, precise=True, method=method)
        np.testing.assert_allclose([fit.intercept, *fit.x], certified, rtol)


def test_precise_does_not_take_a_slow_iteration_for_the_end():
    A, b, _ = conditioned(16, 7, 1e5, 0.01)
    exact = exact_solution(A, b)
    for seed in range(30):
        fit = mihs.solve(A, b, precise=True, method="mihs", seed=seed)
        np.testing.assert_allclose(fit.x, exact, 2e-15)


def test_nist_filip_by_default(reference_data):
    A, y, certified, _ = nist(reference_data, "Filip")
    fit = mihs.solve(A, y)
    assert fit.rank == 11
    np.testing.assert_allclose(fit.x, certified, 1e-7)


@pytest.mark.parametrize("name", NIST)
def test_nist_standard_errors(reference_data, name):
    A, y, certified, stderr = nist(reference_data, name)
    exact_fit = 1e-9 * np.abs(certified).max() * (not stderr.any())
    np.testing.assert_allclose(mihs.solve(A, y, stats=True).stderr, stderr, 1e-6, exact_fit)


@pytest.mark.parametrize("method", ["auto", "mihs"])
def test_precise_reaches_the_last_digit(method, scheduler):
    A, b, _ = conditioned(1500, 12, 1e9, 0.1)
    fit = mihs.solve(A, b, precise=True, method=method, scheduler=scheduler)
    assert relative(fit.x, exact_solution(A, b)) < 1e-15


def test_precise_with_complex_data_weights_and_a_penalty():
    A, b, _ = conditioned(500, 8, 10, 0.1, dtype=complex)
    w = np.linspace(0, 2, 500)
    fit = mihs.solve(
        A + 1, b, 0.01, weights=w, intercept=True, precise=True, method="mihs", tol=1e-3
    )
    x, intercept = ridge(A + 1, b, 0.01, w, True)
    assert relative(fit.x, x) < 1e-12 and abs(fit.intercept - intercept) < 1e-12
