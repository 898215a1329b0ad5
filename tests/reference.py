"""Independent answers and seeded problems, from NumPy and LAPACK alone."""

import numpy as np
import scipy.linalg


def relative(found, expected):
    size = np.linalg.norm(expected)
    return np.linalg.norm(np.asarray(found) - expected) / (size or 1.0)


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if dtype is complex else values


def conditioned(n, d, kappa, noise=1e-3, seed=0, dtype=float, smooth=False):
    """A with geometric singular values from 1 down, b, and the planted x."""
    rng, r = np.random.default_rng(seed), min(n, d)
    U, V = (np.linalg.qr(normal(rng, (size, r), dtype))[0] for size in (n, d))
    sigma = np.geomspace(1, 1 / kappa, r)
    A = (U * sigma) @ V.conj().T
    x = V @ (normal(rng, r, dtype) * (np.sqrt(sigma) if smooth else 1))
    error = normal(rng, n, dtype)
    return A, A @ x + noise * np.linalg.norm(A @ x) / np.linalg.norm(error) * error, x


def ridge(A, b, lam=0.0, weights=None, intercept=False):
    """The minimum-norm ridge solution and the intercept, by the SVD."""
    dtype = np.result_type(A.dtype, b.dtype, float)
    A, B = A.astype(dtype), b.astype(dtype).reshape(len(b), -1)
    w = np.ones(len(A)) if weights is None else np.asarray(weights, float)
    mean_a, mean_b = (intercept * np.average(v, axis=0, weights=w) for v in (A, B))
    root = np.sqrt(w)[:, None]
    U, s, Vh = np.linalg.svd(root * (A - mean_a), full_matrices=False)
    keep = s > 1e-13 * np.linalg.norm(root * A)
    s = s[keep, None]
    x = Vh[keep].conj().T @ (s / (s**2 + lam) * (U[:, keep].conj().T @ (root * (B - mean_b))))
    return x.reshape(A.shape[1], *b.shape[1:]), (mean_b - mean_a @ x).reshape(b.shape[1:])


def lapack_qr(A, b):
    Q, R = np.linalg.qr(A)
    return scipy.linalg.solve_triangular(R, Q.conj().T @ b)


def exact_solution(A, b):
    """The least squares solution of the stored numbers, refined in integer arithmetic."""
    R, scale = np.linalg.qr(A, mode="r"), 2**200

    def whole(values):
        return np.array([int(v * 2.0**200) for v in values.ravel()], object).reshape(values.shape)

    A_whole, b_whole, x = whole(A), whole(b) * scale, whole(lapack_qr(A, b))
    for _ in range(5):
        gradient = (A_whole.T @ (b_whole - A_whole @ x) / scale**3).astype(float)
        x = x + whole(scipy.linalg.cho_solve((R, False), gradient))
    return (x / scale).astype(float)


def rule_by_svd(A, b, score=None):
    """The lam that minimises score(rss, dof), by default GCV's, and its solution."""
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    c = U.conj().T @ b
    grid = s[0] ** 2 * np.logspace(-16, 4, 4001)
    kept = grid[:, None] / (s**2 + grid[:, None])
    rss = kept**2 @ np.abs(c) ** 2 + np.linalg.norm(b - U @ c) ** 2 * (len(A) > len(s))
    spare = len(A) - len(s) + kept.sum(axis=1)
    lam = grid[np.argmin(rss / spare**2 if score is None else score(rss, len(A) - spare))]
    return lam, Vh.conj().T @ (s * c / (s**2 + lam))
