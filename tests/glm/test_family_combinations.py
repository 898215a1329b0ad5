"""A family with several targets, bounds, an operator and rows that do not count; a new family."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
import statsmodels.api as sm
from reference import conditioned, relative
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit, xlogy
from test_families import PEERS, draw, families, newton, problem, whole

import mihs_dask as mihs
from mihs_dask.passes.families import Family, Terms


def several(family, k=3, n=300):
    A, _, w, offset = problem(family, n, 4)
    rng = np.random.default_rng(1)
    B = np.column_stack([draw(family, (A - 1) @ rng.normal(0, 0.4, 4), rng) for _ in range(k)])
    return A, B, w, offset


def peer_fit(peer, A, b, w=None, offset=None, **options):
    model = sm.GLM(b, sm.add_constant(A), peer, offset, var_weights=w)
    return model.fit(tol=1e-13, tol_criterion="params", **options)


def column(fit, j):
    return np.r_[fit.intercept[j], fit.x[:, j]]


@pytest.mark.parametrize(
    "family, missing, k",
    [("binomial", "raise", 3), ("poisson", "drop", 3), ("gamma", "per-target", 3)]
    + [pytest.param("poisson", how, 18, marks=pytest.mark.exhaustive) for how in ("raise", "drop")],
)
def test_several_targets(family, missing, k, tmp_path):
    A, B, w, offset = several(family, k)
    if missing != "raise":
        B[:20, 0] = B[10:40, 2] = A[50, 1] = np.nan
    rows = {"weights": w, "offset": offset, "missing": missing}
    mihs.solve(A, B, family=family, intercept=True, stats=True, **rows).save(tmp_path / "f")
    fit = mihs.load(tmp_path / "f")
    means, scores = fit.predict(A, offset=offset), fit.score(A, B, **rows)
    for j in range(k):
        kept = ~np.isnan(np.c_[A, B[:, j] if missing == "per-target" else B]).any(axis=1)
        given = B[kept, j], w[kept], offset[kept]
        peer, null = (peer_fit(PEERS[family], a, *given) for a in (A[kept], A[kept, :0]))
        assert relative(column(fit, j), peer.params) < 1e-7
        assert relative(np.r_[fit.intercept_stderr[j], fit.stderr[:, j]], peer.bse) < 1e-6
        assert relative(fit.covariance[..., j], peer.cov_params()[1:, 1:]) < 1e-6
        assert relative(means[kept, j], peer.fittedvalues) < 1e-7
        assert fit.deviance[j] == pytest.approx(peer.deviance) and fit.dof[j] == 4
        assert scores[j] == pytest.approx(1 - peer.deviance / null.deviance)
    assert fit.n_dropped == {"raise": 0, "drop": 41, "per-target": 1}[missing]


def test_each_target_has_its_lam_start_and_robust_errors(scheduler):
    A, B, _, _ = several("poisson", 2)
    penalty, lams, seen = np.array([0.0, 1, 2, 3]), [0.0, 30.0], []
    options = {"family": "poisson", "intercept": True, "penalty": penalty}
    fit = mihs.solve(
        da.from_array(A, 150),
        B,
        lams,
        cov="HC0",
        scheduler=scheduler,
        callback=seen.append,
        **options,
    )
    for j, lam in enumerate(lams):
        exact = newton(sm.add_constant(A), B[:, j], "poisson", lam * np.r_[0, penalty])
        assert relative(column(fit, j), exact) < 1e-7
    peer = peer_fit(PEERS["poisson"], A, B[:, 0], cov_type="HC0")
    assert relative(fit.stderr[:, 0], peer.bse[1:]) < 1e-6
    assert len(seen) == fit.n_iter and relative(seen[-1].residual_norm, fit.residual_norm) < 1e-12
    centred = options | {"intercept": False}
    first = mihs.solve(A, B, lams, **centred)
    assert mihs.solve(A, B, lams, x0=first.x, **centred).n_iter == 4 < first.n_iter


def test_a_checkpoint_keeps_the_finished_targets(tmp_path):
    A, B, _, _ = several("binomial")
    options = {"family": "binomial", "intercept": True, "stats": True}

    def interrupt(entry):
        if np.isfinite(entry.residual_norm[2]):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mihs.solve(A, B, callback=interrupt, checkpoint=tmp_path / "c", **options)
    fit, fresh = mihs.solve(A, B, checkpoint=tmp_path / "c", **options), mihs.solve(A, B, **options)
    assert fit.passes < fresh.passes / 2 and fit.rank == fresh.rank == 4
    pd.testing.assert_frame_equal(fit.to_frame(), fresh.to_frame())


def test_a_fault_names_its_target():
    A, B, _, _ = several("binomial")
    targets = pd.DataFrame(B, columns=["u", "v", "w"]).assign(v=1.0 * (A[:, 0] > 1))
    with pytest.warns(mihs.ConvergenceWarning, match=r"'x0'.*1 target\(s\), first 'v'"):
        fit = mihs.solve(A, targets, family="binomial", intercept=True, stats=True)
    assert fit.status is mihs.Status.SEPARATED and np.isnan(fit.stderr[:, 1]).all()
    assert relative(fit.stderr[:, 2], peer_fit(PEERS["binomial"], A, B[:, 2]).bse[1:]) < 1e-6
    targets.loc[7, "w"] = 2
    with pytest.raises(mihs.InputError, match=r"b has 2, .* row 7 .* column 'w'"):
        mihs.solve(A, targets, family="binomial", callback=pytest.fail)


def within_bounds(A, b, family, lam, lower, upper, w=1.0):
    """SciPy finds which bounds hold, and Newton's method the other coefficients."""
    design, peer = sm.add_constant(A), PEERS[family]
    lower, upper = np.r_[-np.inf, lower], np.r_[np.inf, upper]
    ridge = lam * (np.arange(len(lower)) > 0)

    def objective(x):
        mean = peer.fitted(design @ x)
        score = b / mean - 1 if family == "gamma" else b - mean
        return peer.deviance(b, mean, w) + ridge @ x**2, 2 * (ridge * x - design.T @ (w * score))

    limits, tight = scipy.optimize.Bounds(lower, upper), {"ftol": 1e-15, "gtol": 1e-9}
    x = scipy.optimize.minimize(objective, 0 * ridge, jac=True, bounds=limits, options=tight).x
    free = (lower < x) & (x < upper)
    held = design[:, ~free] @ x[~free]
    x[free] = newton(design[:, free], b, family, ridge[free], w, held, x[free])
    return x, free[1:]


@families
@pytest.mark.parametrize("lam, n", [(0.0, 400), (5.0, 7000)])
def test_bounds(family, lam, n):
    A, b, w, _ = problem(family, n)
    lower, upper = np.array([0.3, 0, 0, -0.1, -np.inf, 0.1]), np.array([1, 9, 0.1, 0, np.inf, 0.1])
    fit = mihs.solve(A, b, lam, family=family, weights=w, intercept=True, bounds=(lower, upper))
    exact, free = within_bounds(A, b, family, lam, lower, upper, w)
    assert fit.converged and relative(whole(fit), exact) < 1e-7
    assert (fit.x[~free] == exact[1:][~free]).all() and 0 < free.sum() < 5
    assert fit.dof == pytest.approx(free.sum(), rel=0.02 if lam else 1e-9)


def test_a_bound_may_end_a_separation():
    A, _, _, _ = problem("binomial", 300, 2)
    options = {"family": "binomial", "intercept": True}
    b = 1.0 * (A[:, 0] > 1)
    fit = mihs.solve(A, b, bounds=(-8, 8), **options)
    exact = within_bounds(A, b, "binomial", 0.0, [-8, -8], [8, 8])[0]
    assert fit.x[0] == 8 and relative(whole(fit), exact) < 1e-7
    with pytest.warns(mihs.ConvergenceWarning, match="They are: 'x0'"):
        assert mihs.solve(A, b, bounds=(0, None), **options).status is mihs.Status.SEPARATED


def test_cross_validation_within_bounds_for_two_targets():
    A, B, _, _ = several("poisson", 2, 120)
    folds, lams, limits = np.arange(120) % 2, [1.0, 100.0], (np.zeros(4), np.full(4, np.inf))
    rule = mihs.CV(lams=lams, per_target=True)
    fit = mihs.solve(A, B, rule, family="poisson", folds=folds, intercept=True, bounds=limits)
    expected = np.zeros((2, 2))
    for i, j, fold in np.ndindex(2, 2, 2):
        out = folds == fold
        x = within_bounds(A[~out], B[~out, j], "poisson", lams[i], *limits)[0]
        expected[i, j] += PEERS["poisson"].deviance(B[out, j], np.exp(x[0] + A[out] @ x[1:])) / 120
    np.testing.assert_allclose(fit.scores, expected, rtol=1e-4)
    for j, best in enumerate(expected.argmin(axis=0)):
        exact = within_bounds(A, B[:, j], "poisson", lams[best], *limits)[0]
        assert relative(column(fit, j), exact) < 1e-7


@pytest.mark.parametrize(
    "family, lam, options",
    [
        ("binomial", 0.0, {"stats": True}),
        ("poisson", 0.0, {"method": "mihs"}),
        ("gamma", 3.0, {"method": "krylov"}),
        ("poisson", 3.0, {"bounds": (-9, 9)}),
    ],
)
def test_an_operator(family, lam, options):
    A, b, w, offset = problem(family)
    b[5], kept = np.nan, np.arange(800) != 5
    rows = {"weights": w, "offset": offset, "missing": "drop"}
    fit = mihs.solve(aslinearoperator(A), b, lam, family=family, intercept=True, **rows, **options)
    given = b[kept], family, lam * (np.arange(7) > 0), w[kept], offset[kept]
    assert relative(whole(fit), newton(sm.add_constant(A[kept]), *given)) < 1e-7
    assert fit.score(aslinearoperator(A), b, **rows) == pytest.approx(fit.score(A, b, **rows))
    if "stats" in options:
        peer = peer_fit(PEERS[family], A[kept], b[kept], w[kept], offset[kept])
        assert relative(fit.stderr, peer.bse[1:]) < 1e-6


def test_an_operator_that_separates():
    A, _, _, _ = problem("binomial", 300, 3)
    with pytest.warns(mihs.ConvergenceWarning, match="They are: 'x2'"):
        mihs.solve(aslinearoperator(A), A[:, 2] > 1, family="binomial", intercept=True)


@pytest.mark.parametrize("size", [1e20, 1e200])
@pytest.mark.parametrize("dropped", [False, True])
@pytest.mark.parametrize(
    "family, container, options",
    [
        ("binomial", np.asarray, {"cov": "HC1"}),
        ("poisson", sp.csr_array, {"method": "krylov"}),
        ("gamma", np.asarray, {"bounds": (0, None)}),
        ("gaussian", np.asarray, {"bounds": (0, None)}),
    ],
)
@pytest.mark.quick_cases(6)
def test_a_row_that_does_not_count(family, container, options, dropped, size):
    A, b, w, offset = problem("gamma" if family == "gaussian" else family, 200, 4)
    options = options | {"family": family, "intercept": True, "missing": "drop"}
    clean = mihs.solve(A[1:], b[1:], 2.0, weights=w[1:], offset=offset[1:], **options)
    score = clean.score(A[1:], b[1:], weights=w[1:], offset=offset[1:])
    A[0], offset[0] = size, size
    b[0], w[0] = (np.nan, 1.0) if dropped else (-size, 0.0)
    fit = mihs.solve(container(A), b, 2.0, weights=w, offset=offset, **options)
    assert fit.converged and relative(whole(fit), whole(clean)) < 1e-7
    assert fit.deviance == pytest.approx(clean.deviance)
    assert fit.stderr is None or relative(fit.stderr, clean.stderr) < 1e-7
    assert fit.score(A, b, weights=w, offset=offset, missing="drop") == pytest.approx(score)


@dataclass
class NegativeBinomial(Family):
    alpha: float
    name, targets, dispersion = "negative binomial", "of at least 0", 1.0

    def mean(self, eta):
        return np.exp(eta)

    def link(self, mean):
        return np.log(mean)

    def terms(self, y, eta):
        mean, r = np.exp(eta), 1 / self.alpha
        loss = xlogy(y, y / mean) - (y + r) * np.log((y + r) / (mean + r))
        share = expit(eta - np.log(r))
        return Terms(2 * loss, y - (y + r) * share, (y + r) * share * (1 - share))

    def allows(self, y):
        return y >= 0

    def start(self, y):
        return y + 0.1


@pytest.mark.exhaustive
def test_a_family_of_the_caller(scheduler, tmp_path):
    A, b, _, _ = problem("poisson", 300)
    lazy, family = da.from_array(A, 150), NegativeBinomial(0.5)
    fit = mihs.solve(lazy, b, family=family, intercept=True, cov="HC0", scheduler=scheduler)
    peer = peer_fit(sm.families.NegativeBinomial(alpha=0.5), A, b, cov_type="HC0")
    assert relative(whole(fit), peer.params) < 1e-7 and relative(fit.stderr, peer.bse[1:]) < 1e-6
    assert relative(fit.predict(lazy).compute(), peer.fittedvalues) < 1e-7
    assert fit.score(A, b) == pytest.approx(1 - peer.deviance / peer.null_deviance)
    assert fit.family == "negative binomial" and fit.family in repr(fit)
    with pytest.raises(mihs.InputError, match=r"NegativeBinomial\(alpha=0.5\).* cannot be saved"):
        fit.save(tmp_path / "f")
    assert not (tmp_path / "f").exists()
    mihs.solve(A, b, family=family, checkpoint=tmp_path / "c")
    with pytest.raises(mihs.InputError, match="another family"):
        mihs.solve(A, b, family=NegativeBinomial(2.0), checkpoint=tmp_path / "c")


@pytest.mark.parametrize("matrix", [False, True])
def test_conjugate_gradients_take_the_penalty(matrix):
    A, b, _, _ = problem("poisson", 300)
    A[:, 2] = 0  # only the penalty determines its coefficient
    weights = np.array([0.0, 1, 2, 3, 4, 500])
    L = np.diff(np.eye(6), axis=0) if matrix else np.diag(weights**0.5)
    options = {"method": "krylov", "penalty": L if matrix else weights}
    fit = mihs.solve(A, b, 7.0, family="poisson", intercept=True, **options)
    exact = newton(sm.add_constant(A), b, "poisson", 7**0.5 * np.c_[0 * L[:, 0], L])
    assert fit.plan.summary == "diagonal" and relative(whole(fit), exact) < 1e-7


def test_newton_climbs_from_a_gram_matrix():
    A = conditioned(600, 8, 1e9, seed=0)[0] * 25
    b = draw("poisson", A[:, 0], np.random.default_rng(0))
    fit = mihs.solve(A, b, family="poisson", method=mihs.Direct("gram"))
    assert fit.converged and fit.plan.summary == "qr"
    assert relative(A @ fit.x, A @ newton(A, b, "poisson", start=fit.x)) < 1e-6
