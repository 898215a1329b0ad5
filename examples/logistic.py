"""Logistic regression on a Dask array by accelerated BFGS, from an inverted sketched Hessian."""

import dask
import dask.array as da
import numpy as np
import scipy.linalg
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import mihs_dask as mihs
from mihs_dask import problems

LAM = 1.0


def sketched_hessian(A, rows):
    """At x = 0 the Hessian is AᵀA/4 + lam·I. Each block adds to a CountSketch of A."""
    parts = [
        dask.delayed(scipy.linalg.clarkson_woodruff_transform)(block, rows, seed)
        for seed, block in enumerate(A.to_delayed().ravel())
    ]
    sketch = dask.delayed(sum)(parts).compute()
    return sketch.T @ sketch / 4 + LAM * np.eye(A.shape[1])


def main():
    problem = problems.correlated(40_000, 30, condition=20, chunk=10_000)
    A = (300 * problem.A).persist()
    chance = (A @ problem.x / 3).map_blocks(expit)
    signs = da.where(
        da.random.default_rng(0).random(len(A), chunks=10_000) < chance, 1, -1
    ).persist()

    def fun_and_grad(x):
        margins = signs * (A @ x)
        loss, slope = dask.compute(
            da.logaddexp(0, -margins).sum(), (signs * (-margins).map_blocks(expit)) @ A
        )
        return loss + LAM * x @ x / 2, LAM * x - slope

    start = mihs.invert_spd(sketched_hessian(A, 600), sketch="block", tol=1e-2).inverse
    found = mihs.minimize_bfgs(
        fun_and_grad, np.zeros(A.shape[1]), inverse_hessian=start, mu=0.05, nu=10, tol=1e-6
    )
    peer = LogisticRegression(C=1 / LAM, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    expected = peer.fit(*dask.compute(A, signs)).coef_[0]
    difference = np.linalg.norm(found.x - expected) / np.linalg.norm(expected)
    print(f"{found.n_iter} iterations, {found.n_evaluations} passes, {found.n_restarts} restarts")
    print(f"relative difference from scikit-learn: {difference:.1e}")
    assert found.converged and difference < 1e-5


if __name__ == "__main__":
    main()
