"""The Krylov and momentum baselines of the papers, in memory, counted in passes.

A product with A and one with Aᵀ count as one pass together, which favours the baselines.
"""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse


def lsqr_iterates(A, b, N=None):
    """LSQR (Paige and Saunders) on A·N; yields x = N·y after each iteration."""
    right = (lambda v: v) if N is None else (lambda v: N @ v)
    left = (lambda v: v) if N is None else (lambda v: N.T @ v)
    phi_bar = np.linalg.norm(b)
    u = b / phi_bar
    v = left(A.T @ u)
    alpha = rho_bar = np.linalg.norm(v)
    v = w = v / alpha
    y = np.zeros_like(v)
    while True:
        u = A @ right(v) - alpha * u
        u /= (beta := np.linalg.norm(u))
        v = left(A.T @ u) - beta * v
        v /= (alpha := np.linalg.norm(v))
        rho = np.hypot(rho_bar, beta)
        c, s = rho_bar / rho, beta / rho
        y = y + c * phi_bar / rho * w
        w, rho_bar, phi_bar = v - s * alpha / rho * w, -c * alpha, s * phi_bar
        yield right(y)


def blendenpik(A, m, rng):
    """The preconditioner from the QR of a subsampled DCT of A."""
    mixed = scipy.fft.dct(A * rng.choice([-1, 1], (len(A), 1)), axis=0, norm="ortho")
    return np.linalg.inv(np.linalg.qr(mixed[rng.choice(len(A), m, replace=False)], mode="r"))


def lsrn(A, m, rng):
    """The preconditioner from the SVD of a Gaussian sketch."""
    _, s, Vt = np.linalg.svd(rng.standard_normal((m, len(A))) @ A, full_matrices=False)
    return Vt.T / s


def hybrid_lsqr_iterates(A, b):
    """Reorthogonalised bidiagonalisation, with lam from the thesis's corrected GCV (4.2)."""
    size = np.linalg.norm(b)
    U, V, B = b[:, None] / size, np.zeros((A.shape[1], 0)), np.zeros((1, 0))

    def extended(basis, v):
        for _ in range(2):
            v = v - basis @ (basis.T @ v)
        return np.column_stack([basis, v / np.linalg.norm(v)]), np.linalg.norm(v)

    for _ in range(A.shape[1]):
        V, alpha = extended(V, A.T @ U[:, -1])
        U, beta = extended(U, A @ V[:, -1])
        B = np.pad(B, ((0, 1), (0, 1)))
        B[-2:, -1] = alpha, beta
        P, s, Qt = np.linalg.svd(B)
        c, grid = size * P[0], s[0] ** 2 * np.logspace(-14, 0, 281)[:, None]
        kept = grid / (s**2 + grid)
        scores = (kept**2 @ c[:-1] ** 2 + c[-1] ** 2) / (len(b) - len(s) + kept.sum(axis=1)) ** 2
        yield V @ (Qt.T @ (s * c[:-1] / (s**2 + grid[scores.argmin()])))


def interval_momentum_iterates(A, b, m, rng):
    """M-IHS whose weights come from an eigenvalue interval that Rayleigh quotients widen."""
    places = rng.integers(0, m // 8, (len(A), 8)) + np.arange(8) * (m // 8)
    signs = rng.choice([-1, 1], places.size) / 8**0.5
    S = scipy.sparse.csc_array((signs, places.ravel(), np.arange(len(A) + 1) * 8), (m, len(A)))
    Q, R = np.linalg.qr(S @ A)
    W, z, r = A @ np.linalg.inv(R), Q.T @ (S @ b), 1.1 * (A.shape[1] / m) ** 0.5
    low, high, step, before = (1 + r) ** -2, (1 - r) ** -2, 0, None
    while True:
        g = W.T @ (b - W @ z)
        if before is not None:
            y = before - g
            least, most = step @ y / (step @ step), y @ y / (step @ y)
            if least < low or most > high:
                low, high = (
                    (least / 1.2 if least < low else low),
                    (most * 1.2 if most > high else high),
                )
                step = 0
        roots = high**0.5 + low**0.5
        step = 4 / roots**2 * g + ((high**0.5 - low**0.5) / roots) ** 2 * step
        z, before = z + step, g
        yield scipy.linalg.solve_triangular(R, z)
