"""The lowest rung: its error bound, the shortest solution, the rules, and climbing."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from reference import conditioned, lapack_qr, normal, relative, ridge, rule_by_svd
from scipy.sparse.linalg import aslinearoperator

import mihs_dask as mihs
from mihs_dask import problems
from mihs_dask.linalg.hessian.preconditioned import Preconditioned

pytestmark = pytest.mark.usefixtures("serial_blas")


def text(n, d, words=8, seed=0):
    rng = np.random.default_rng(seed)
    columns = (d ** rng.random(n * words)).astype(int) - 1
    A = sp.csr_array((np.ones(n * words), columns, np.arange(n + 1) * words), (n, d))
    return A, A @ rng.standard_normal(d) + rng.standard_normal(n)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.quick_cases(3)
def test_the_estimate_is_never_far_below_the_error(seed):
    rng = np.random.default_rng(seed)
    n, d = rng.integers(20, 200), rng.integers(5, 90)
    A, b, _ = conditioned(
        n, d, 10 ** rng.uniform(0, 3.5), 10 ** rng.uniform(-6, 0), seed, smooth=True
    )
    A *= 10 ** rng.uniform(-1, 1, d)
    lam, intercept = rng.choice([0, 1e-9, 1e-5, 0.1]), bool(seed % 3 == 0)
    given = aslinearoperator(A) if seed % 2 else A
    with warnings.catch_warnings(action="ignore", category=mihs.ConvergenceWarning):
        fit = mihs.solve(given, b, lam, method="krylov", intercept=intercept, max_iter=400)
    error = relative(fit.x, ridge(A, b, lam, intercept=intercept)[0])
    assert error <= max(3 * fit.error_estimate, 1e-11)
    assert fit.error_estimate <= 1e-8 or fit.status is not mihs.Status.CONVERGED


@pytest.mark.parametrize("lam", [0.0, 1e-20])
def test_a_weak_direction_that_the_gradient_hides(lam):
    rng = np.random.default_rng(0)
    A = normal(rng, (400, 40))
    A[:, 1] = A[:, 0] + 1e-6 * normal(rng, 400)
    x = normal(rng, 40)
    assert relative(mihs.solve(A, A @ x, lam, method="krylov").x, x) < 1e-8


@pytest.mark.parametrize("copies", [1, 20, 150])
def test_the_shortest_solution_for_any_nullity(copies):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (300, 30)) * np.geomspace(1, 30, 30), normal(rng, 300)
    A = np.hstack([A, 2 * A[:, np.arange(copies) % 30]])
    fit = mihs.solve(sp.csr_array(A), b, method="krylov", x0=np.ones(30 + copies))
    assert fit.status is mihs.Status.CONVERGED and relative(fit.x, np.linalg.lstsq(A, b)[0]) < 1e-8
    assert fit.rank == (30 if copies < 64 else None)


def test_it_says_when_it_cannot_find_the_shortest():
    rng = np.random.default_rng(0)
    A = normal(rng, (20, 200)) * np.geomspace(1, 1e12, 200)
    with pytest.warns(mihs.ConvergenceWarning, match="Column"):
        assert not mihs.solve(A, normal(rng, 20), method="krylov").converged


def test_a_constant_column_of_a_large_operator():
    rng = np.random.default_rng(0)
    A, b = normal(rng, (500, 100)), normal(rng, 500)
    A[:, 7] = 0.3
    fit = mihs.solve(aslinearoperator(A), b, intercept=True, method="krylov")
    assert relative(fit.x, ridge(A, b, intercept=True)[0]) < 1e-8 and fit.rank == 99


@pytest.mark.parametrize("shape", [(3000, 300), (300, 3000)], ids=["tall", "wide"])
@pytest.mark.exhaustive
def test_sparse_blocks_with_everything(shape, scheduler):
    A, b = text(*shape)
    B, w = np.column_stack([b, b[::-1]]), np.linspace(0, 2, len(b))
    lazy = da.from_array(A.toarray(), (shape[0] // 3, -1)).map_blocks(sp.csr_array)
    options = {"weights": w, "intercept": True}
    fit = mihs.solve(lazy, B, [1, 9], method="krylov", scheduler=scheduler, **options)
    x, intercept = ridge(A.toarray(), B, np.array([1, 9]), **options)
    assert relative(fit.x, x) < 1e-8 and relative(fit.intercept, intercept) < 1e-7
    exact = mihs.solve(A, B, [1, 9], method="direct", **options)
    np.testing.assert_allclose(fit.dof, exact.dof, rtol=0.1)


@pytest.mark.parametrize("shape", [(700, 150), (200, 200), (150, 700), (40, 12)])
@pytest.mark.parametrize("name", ["gcv", "upre", "discrepancy"])
@pytest.mark.quick_cases(1)
def test_the_rules_agree_with_the_svd(name, shape):
    A, b, x = conditioned(*shape, 1e5, 0.03, smooth=True)
    n, std = len(b), np.linalg.norm(b - A @ x) / len(b) ** 0.5
    rule, score = {
        "gcv": (mihs.GCV(), lambda rss, dof: rss / (n - dof) ** 2),
        "upre": (mihs.UPRE(std), lambda rss, dof: rss + 2 * std**2 * dof),
        "discrepancy": (mihs.Discrepancy(std), lambda rss, dof: abs(rss - n * std**2)),
    }[name]
    lam, best = rule_by_svd(A, b, score)
    fit = mihs.solve(aslinearoperator(A), b, rule, method="krylov")
    assert fit.lam == pytest.approx(lam, rel=0.02 if name == "discrepancy" else 0.25)
    assert relative(fit.x, x) < 1.05 * relative(best, x) and not fit.lam_at_limit
    assert relative(fit.x, ridge(A, b, fit.lam)[0]) < 1e-8


def test_gcv_with_weights_an_intercept_and_targets():
    A, b = text(2000, 150)
    B = np.column_stack([b, b + 5 * normal(np.random.default_rng(1), 2000)]) + 40
    options = {"weights": np.linspace(0, 2, 2000), "intercept": True}
    for rule in (mihs.GCV(), mihs.GCV(per_target=False)):
        found, exact = (mihs.solve(A, B, rule, method=m, **options) for m in ("krylov", "direct"))
        np.testing.assert_allclose(found.lam, exact.lam, rtol=0.15)
        np.testing.assert_allclose(found.dof, exact.dof, rtol=0.05)


def test_gcv_looks_past_a_gap_in_the_spectrum():
    rng = np.random.default_rng(0)
    A = normal(rng, (1000, 60))
    A[:, 1] = A[:, 0] + 1e-4 * normal(rng, 1000)
    b = 1e4 * (A[:, 1] - A[:, 0]) + 0.1 * normal(rng, 1000)
    assert relative(mihs.solve(A, b, "gcv", method="krylov").x, rule_by_svd(A, b)[1]) < 0.01


def test_gcv_on_exact_data_and_on_noise():
    A, b, x = conditioned(900, 40, 10, 0.0)
    assert relative(mihs.solve(A, b, "gcv", method="krylov").x, x) < 1e-8
    noise = normal(np.random.default_rng(3), 900)
    fit = mihs.solve(A, noise, "gcv", method="krylov")
    assert np.linalg.norm(A @ fit.x) < 0.5 * np.linalg.norm(A @ lapack_qr(A, noise))


def test_auto_needs_no_factor_for_many_sparse_columns():
    A, b = text(20_000, 300_000)
    fit = mihs.solve(A, b, 3.0, memory="500MB")
    assert fit.plan.method == "krylov" and fit.plan.memory < 5e8
    assert np.linalg.norm(A.T @ (b - A @ fit.x) - 3 * fit.x) / 3 < 1e-8 * np.linalg.norm(fit.x)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.exhaustive
def test_auto_climbs_where_the_iteration_is_slow(wide, tmp_path):
    d, rng = 3400, np.random.default_rng(0)
    steps = sp.diags_array([np.ones(d), -np.ones(d - 1)], offsets=[0, 1])
    A = sp.vstack([steps, steps / 2], format="csr")
    A = A.T.tocsr() if wide else A
    x = A.T @ normal(rng, d) if wide else normal(rng, d)
    plan = mihs.explain(A, A @ x)
    assert plan.method == "krylov" and "takes over" in str(plan)
    fit = mihs.solve(A, A @ x, checkpoint=tmp_path)
    assert fit.plan.method != "krylov" and "too slowly" in str(fit.plan)
    assert relative(fit.x, x) < 1e-8 and fit.passes < 300
    assert mihs.solve(A, A @ x, checkpoint=tmp_path).passes < 5


@pytest.mark.parametrize("lam", [1e-3, "gcv"])
@pytest.mark.quick_cases(1)
def test_a_checkpoint_keeps_the_iterate_and_lam(lam, tmp_path):
    problem = problems.deblurring(24)
    arguments, options = (problem.A, problem.b, lam), {"method": "krylov"}
    whole = mihs.solve(*arguments, **options)

    def stop(entry):
        if entry.iteration == whole.n_iter * 3 // 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mihs.solve(*arguments, checkpoint=tmp_path, callback=stop, **options)
    fit = mihs.solve(*arguments, checkpoint=tmp_path, **options)
    assert fit.lam == whole.lam and fit.n_iter < 0.6 * whole.n_iter
    assert relative(fit.x, whole.x) < 2e-8
    fit.save(tmp_path / "fit")
    assert str(mihs.load(tmp_path / "fit").plan) == str(fit.plan)


@pytest.mark.parametrize("options", [{"stats": True}, {"lam": mihs.GCV(projected=True)}])
def test_what_needs_a_factor_is_refused(options):
    with pytest.raises(mihs.InputError, match="does not go with method='krylov'"):
        mihs.solve(np.eye(3), np.ones(3), method="krylov", **options)


@pytest.mark.parametrize(("dtype", "lam"), [(float, 1e-5), (float, 1e-8), (complex, 1e-5)])
@pytest.mark.quick_cases(1)
def test_the_preconditioner_saves_inner_steps(dtype, lam):
    A, b, _ = conditioned(1500, 400, 1e30, dtype=dtype)
    g, lams = (A.conj().T @ b)[:, None], np.array([lam])
    model, calls = Preconditioned(A[:600], lams, 1e-6), []
    model.rough_solve = lambda *given, real=model.rough_solve: calls.append(1) or real(*given)
    exact = np.linalg.solve(A[:600].conj().T @ A[:600] + lam * np.eye(400), g)
    assert relative(model.solve(g, lams), exact) < 1e-3
    assert 3 * len(calls) < mihs.aab_solve(A[:600], g, lam, tol=1e-8).n_iter
    fit = mihs.solve(A, b, lam, method=mihs.MIHS(sketch_size=600, subsolver="aab"))
    assert "precondition" in str(fit.plan) and relative(fit.x, ridge(A, b, lam)[0]) < 1e-7


@pytest.mark.parametrize("frequency", [None, 10.0])
def test_seismic_rays_have_their_length(frequency):
    A = problems.seismic(10, sources=2, receivers=4, frequency=frequency).A
    starts, ends = np.array([10 + 2.5j, 10 + 7.5j]), np.array([7.5j, 2.5j, 2.5, 7.5])
    np.testing.assert_allclose(A.sum(axis=1), np.abs(starts[:, None] - ends).ravel())
    level = A[[1]].toarray().reshape(10, 10)
    assert level.sum(axis=1).argmax() == 2 and (np.count_nonzero(level) == 10) == (not frequency)


def with_huge_columns(kind, rng, n=1200, d=300):
    small = sp.random_array((n, d), density=8 / d, rng=rng).toarray()
    price, start = rng.lognormal(10, 1, n), 1.7e9 + rng.uniform(0, 3e7, n)
    huge = {
        "price": [price],
        "twice": [price, 100 * price],
        "times": [start, start + rng.uniform(0, 1e4, n)],
        "graded": [10.0**power * rng.normal(size=n) for power in (1, 3, 5, 9)],
    }
    return small, np.column_stack(huge[kind])


@pytest.mark.parametrize("kind", ["price", "twice", "times", "graded"])
@pytest.mark.parametrize(("of_small", "of_huge"), [(1, 0), (1, 1e4), (0, 1)])
@pytest.mark.parametrize("rule", ["gcv", mihs.UPRE(0.5)])
@pytest.mark.quick_cases(2)
def test_a_rule_beside_a_few_huge_columns(kind, of_small, of_huge, rule):
    rng = np.random.default_rng(0)
    small, huge = with_huge_columns(kind, rng)
    b = of_small * small @ rng.normal(size=300) + 0.5 * rng.normal(size=1200)
    b += of_huge * (huge[:, -1] - huge[:, -1].mean()) / huge[:, -1].std()
    A = np.hstack([small, huge])
    fit = mihs.solve(sp.csr_array(A), b, rule, intercept=True, method="krylov")
    best, at_ours = (
        mihs.solve(A, b, lam, intercept=True, method="direct") for lam in (rule, fit.lam)
    )

    def score(found):
        rss = found.residual_norm**2
        return rss / (1199 - found.dof) ** 2 if rule == "gcv" else rss + 0.5 * found.dof

    assert fit.converged and score(at_ours) < 1.005 * score(best)
    assert relative(fit.predict(A), at_ours.predict(A)) < 1e-6


@pytest.mark.parametrize("rule", ["gcv", mihs.UPRE(1.0), mihs.Discrepancy(1.0)])
@pytest.mark.parametrize("signal", [0.0, 0.1])
@pytest.mark.quick_cases(2)
def test_a_rule_shrinks_huge_columns_that_fit_only_noise(rule, signal):
    rng = np.random.default_rng(1)
    small = sp.random_array((300, 150), density=0.05, rng=rng).toarray()
    huge = rng.normal(size=(300, 60))
    A, b = np.hstack([small, 1e6 * huge]), rng.normal(size=300) + signal * huge.sum(axis=1)
    fit = mihs.solve(sp.csr_array(A), b, rule, method="krylov")
    exact = mihs.solve(A, b, rule, method="direct")
    assert fit.converged and fit.residual_norm == pytest.approx(exact.residual_norm, rel=0.01)
