"""The choice of lam, against the same rule evaluated on an SVD."""

import numpy as np
import pytest
from reference import conditioned, relative, ridge, rule_by_svd

import mihs_dask as mihs

pytestmark = pytest.mark.usefixtures("serial_blas")

AAB = {"subsolver": "aab"}


def settling_iteration(fit):
    return next(entry.iteration for entry in fit.history if entry.lam == fit.lam)


@pytest.mark.parametrize("noise", [1e-4, 0.01, 0.1, 1.0])
@pytest.mark.parametrize("kappa", [2, 1e3, 1e8, 1e16])
@pytest.mark.quick_cases(1)
def test_gcv_on_tall_problems(kappa, noise):
    A, b, truth = conditioned(4000, 150, kappa, noise, smooth=True)
    lam, best = rule_by_svd(A, b)
    for method in ("auto", "mihs", mihs.MIHS(sketch_size=600), mihs.MIHS(**AAB)):
        fit = mihs.solve(A, b, "gcv", method=method)
        assert relative(fit.x, truth) <= 1.15 * relative(best, truth), method
        assert relative(fit.x, ridge(A, b, fit.lam)[0]) < 1e-7, method
        assert settling_iteration(fit) <= 20
    assert mihs.solve(A, b, "gcv", method="direct").lam == pytest.approx(lam, rel=0.02)


@pytest.mark.parametrize("noise", [0.01, 0.1])
@pytest.mark.parametrize(
    ("shape", "kappa", "methods"),
    [
        ((200, 3000), 1e8, ["dual", mihs.DualMIHS(**AAB), "direct"]),
        ((700, 900), 1e40, ["primal-dual", mihs.PrimalDualMIHS(**AAB), "dual"]),
        ((900, 700), 1e40, ["primal-dual", "mihs"]),
    ],
    ids=["wide", "nearly square, wide", "nearly square, tall"],
)
@pytest.mark.exhaustive
def test_gcv_in_the_other_hybrids(shape, kappa, methods, noise):
    A, b, truth = conditioned(*shape, kappa, noise, smooth=True)
    best = rule_by_svd(A, b)[1]
    for method in methods:
        fit = mihs.solve(A, b, "gcv", method=method)
        assert relative(fit.x, truth) <= 1.25 * relative(best, truth), method
        assert relative(fit.x, ridge(A, b, fit.lam)[0]) < 1e-7, method
        assert settling_iteration(fit) <= 20


def test_the_search_costs_no_pass():
    A, b, _ = conditioned(6000, 100, 1e6, 0.01, smooth=True)
    method = mihs.MIHS(sketch_size=800)
    chosen = mihs.solve(A, b, "gcv", method=method)
    assert chosen.passes == chosen.n_iter + 1
    assert chosen.passes <= mihs.solve(A, b, chosen.lam, method=method).passes + 4


@pytest.mark.exhaustive
def test_a_sketch_that_proves_too_small_grows():
    """The first rows have a low rank, and mislead the planner."""
    A, b, _ = conditioned(5000, 800, 10, 0.01)
    A[:200, 5:] = 0
    fit = mihs.solve(A, b, 1e-4, method="mihs")
    assert any("too small" in reason for reason in fit.plan.reasons)
    assert fit.plan.sketch_size > 1600 and relative(fit.x, ridge(A, b, 1e-4)[0]) < 1e-7
    b = A @ np.ones(800) + 1e-3 * np.random.default_rng(0).standard_normal(5000)
    fit = mihs.solve(A, b, "gcv", method="mihs")
    assert relative(fit.x, np.ones(800)) < 1.15 * relative(rule_by_svd(A, b)[1], np.ones(800))


def test_a_given_sketch_that_limits_lam_is_not_called_converged():
    A, b, _ = conditioned(3000, 200, 10, 0.01)
    with pytest.warns(mihs.ConvergenceWarning, match="sketch_size"):
        fit = mihs.solve(A, b, "gcv", method=mihs.MIHS(sketch_size=150))
    assert fit.lam_at_limit and not fit.converged


@pytest.mark.parametrize("method", ["direct", "mihs"])
def test_per_target_and_shared(method):
    A, quiet, _ = conditioned(3000, 60, 1e5, 0.001, smooth=True)
    B = np.column_stack([quiet, conditioned(3000, 60, 1e5, 0.3, smooth=True)[1]])
    each = mihs.solve(A, B, "gcv", method=method)
    np.testing.assert_allclose(each.lam, [rule_by_svd(A, b)[0] for b in B.T], rtol=0.3)
    shared = mihs.solve(A, B, mihs.GCV(per_target=False), method=method)
    assert each.lam[0] < shared.lam[0] == shared.lam[1] < each.lam[1]
    assert relative(shared.x, ridge(A, B, shared.lam)[0]) < 1e-7


def test_an_intercept_takes_a_degree_of_freedom():
    A, b, _ = conditioned(25, 10, 100, 0.2, smooth=True)
    Q = np.linalg.qr(np.ones((25, 1)), mode="complete")[0][:, 1:]
    expected = rule_by_svd(Q.T @ A, Q.T @ b)[0]
    assert mihs.solve(A + 5, b, "gcv", intercept=True).lam == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("method", ["auto", mihs.Direct("gram"), "mihs"])
class TestInvariants:
    def test_rescaling(self, method):
        A, b, _ = conditioned(2000, 40, 1e4, 0.01, smooth=True)
        plain = mihs.solve(A, b, "gcv", method=method)
        for p, q in ((1e-30, 1.0), (1e9, 1e-9), (1e40, 1e60)):
            scaled = mihs.solve(p * A, q * b, "gcv", method=method)
            assert scaled.lam == pytest.approx(plain.lam * p**2, rel=0.01)
            assert relative(scaled.x * p / q, plain.x) < 1e-3

    @pytest.mark.parametrize("kappa", [2, 1e5])
    def test_noiseless_data(self, method, kappa):
        A, b, truth = conditioned(2000, 40, kappa, 0.0)
        assert relative(mihs.solve(A, b, "gcv", method=method).x, truth) < 1e-7

    def test_pure_noise(self, method):
        A = conditioned(2000, 40, 100)[0]
        b = np.random.default_rng(5).standard_normal(2000)
        fit = mihs.solve(A, b, "gcv", method=method)
        assert np.linalg.norm(fit.x) < 0.05 * np.linalg.norm(ridge(A, b)[0])

    def test_a_choice_at_the_limit_is_reported(self, method):
        A = conditioned(500, 5, 2)[0]
        b = np.random.default_rng(5).standard_normal(500)
        fit = mihs.solve(A, b - 0.99 * A @ ridge(A, b)[0], "gcv", method=method)
        assert fit.lam_at_limit and "limit of the search" in repr(fit)

    def test_one_large_column_does_not_hide_the_others(self, method):
        rng = np.random.default_rng(0)
        A = np.column_stack([1e9 * rng.standard_normal(3000), np.eye(6)[rng.integers(0, 6, 3000)]])
        truth = np.array([1e-9, -3, -2, -1, 1, 2, 3])
        b = A @ truth + 0.1 * rng.standard_normal(3000)
        assert relative(mihs.solve(A, b, "gcv", intercept=True, method=method).x, truth) < 0.01


@pytest.mark.parametrize(
    ("shape", "method"),
    [((3000, 80), "direct"), ((3000, 80), "mihs"), ((150, 2000), "dual"), ((150, 2000), "direct")],
)
def test_rules_that_know_the_noise(shape, method):
    A, b, truth = conditioned(*shape, 1e6, 0.02, smooth=True)
    n = len(b)
    std = np.linalg.norm(b - A @ truth) / n**0.5
    fit = mihs.solve(A, b, mihs.Discrepancy(std), method=method)
    assert np.linalg.norm(b - A @ fit.x) == pytest.approx(std * n**0.5, rel=2e-3)
    lam, best = rule_by_svd(A, b, lambda rss, dof: rss + 2 * std**2 * dof)
    fit = mihs.solve(A, b, mihs.UPRE(std), method=method)
    assert fit.lam == pytest.approx(lam, rel=0.02 if method == "direct" else 0.5)
    assert relative(fit.x, truth) <= 1.15 * relative(best, truth)


@pytest.mark.parametrize("method", ["direct", "mihs", mihs.MIHS(**AAB)])
def test_projected_gcv(method):
    A, b, truth = conditioned(3000, 150, 1e8, 0.01, smooth=True)
    Q, R = np.linalg.qr(A)
    lam, best = rule_by_svd(R, Q.T @ b)
    fit = mihs.solve(A, b, mihs.GCV(projected=True), method=method)
    assert fit.lam == pytest.approx(lam, rel=0.02 if method == "direct" else 0.5)
    assert relative(fit.x, truth) <= 1.25 * relative(best, truth)


@pytest.mark.parametrize("options", [{}, {"precise": True}, {"method": "mihs"}])
@pytest.mark.parametrize("shape", [(40, 40), (30, 40)])
@pytest.mark.parametrize("kappa", [1e6, 1e8])
@pytest.mark.quick_cases(2)
def test_rounding_noise_is_no_minimum_when_no_freedom_is_left(shape, kappa, options):
    for seed in range(12):
        A = conditioned(*shape, kappa, seed=seed)[0]
        b = np.random.default_rng(seed).standard_normal(shape[0])
        fit = mihs.solve(A, b, "gcv", **options)
        U, sigma, _ = np.linalg.svd(A, full_matrices=False)
        kept = [lam / (sigma**2 + lam) for lam in (fit.lam, rule_by_svd(A, b)[0])]
        ours, best = (np.sum((f * (U.T @ b)) ** 2) / f.sum() ** 2 for f in kept)
        # An interpolating fit can score best by luck; passing it over does no harm.
        assert ours <= 1.25 * best or (fit.lam > 1e-6 and ours <= 1.05 * b @ b / len(b) ** 2)
        assert relative(fit.x, ridge(A, b, fit.lam)[0]) < 1e-6
