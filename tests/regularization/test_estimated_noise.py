"""UPRE without a noise level."""

import numpy as np
import pytest
from reference import conditioned, relative, rule_by_svd
from scipy.sparse.linalg import aslinearoperator

import mihs_dask as mihs

A, b, _ = conditioned(600, 80, 1e5, 0.05, smooth=True)


@pytest.mark.parametrize("method", ["auto", "mihs", "primal-dual"])
@pytest.mark.quick_cases(1)
def test_the_noise_is_that_of_the_residual_without_a_penalty(method):
    variance = np.linalg.lstsq(A, b)[1][0] / (600 - 80)
    lam, x = rule_by_svd(A, b, lambda rss, dof: rss + 2 * variance * dof)
    fit = mihs.solve(A, b, mihs.UPRE(), method=method)
    assert fit.lam == pytest.approx(lam, rel=0.02 if method == "auto" else 0.4)
    assert relative(fit.x, x) < 0.1 and fit.plan.steps[0].name == "estimate the noise"


def test_rows_without_weight_do_not_count():
    padded = np.vstack([A, A]), np.r_[b, b + 1]
    fit = mihs.solve(*padded, mihs.UPRE(), weights=np.arange(1200) < 600, intercept=True)
    assert fit.lam == pytest.approx(mihs.solve(A, b, mihs.UPRE(), intercept=True).lam, rel=1e-3)


@pytest.mark.parametrize("given", [A[:70], A[:80], aslinearoperator(A)])
def test_without_spare_rows_or_a_factor_gcv_gives_the_noise(given):
    n = given.shape[0]
    assert mihs.solve(given, b[:n], mihs.UPRE()).lam == pytest.approx(
        rule_by_svd(A[:n], b[:n])[0], rel=0.2
    )


def test_each_target_has_its_own_noise_and_may_have_none():
    x = np.arange(80.0)
    fit = mihs.solve(A, np.column_stack([b, 100 * b, A @ x, 0 * b]), mihs.UPRE())
    assert fit.lam[0] == pytest.approx(fit.lam[1], rel=1e-3)
    assert relative(fit.x[:, 2], x) < 1e-5 and not fit.x[:, 3].any()


def test_the_discrepancy_principle_still_needs_a_level():
    with pytest.raises(mihs.InputError, match="noise_std is None"):
        mihs.Discrepancy(None)
