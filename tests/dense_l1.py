"""L1 penalties and many classes, from dense NumPy alone."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax, softmax


def violation(x, slope, l1, lower, upper):
    """For each coefficient, by how much minus half the smooth gradient breaks optimality."""
    up = np.where(x < upper, slope - np.where(x < 0, -l1, l1), 0)
    down = np.where(x > lower, np.where(x > 0, l1, -l1) - slope, 0)
    return np.maximum(np.maximum(up, down), 0)


def minimise_quadratic(H, c, l1, lower, upper, x=None):
    """``xᵀHx − 2cᵀx + 2·l1·|x|`` within bounds, by ADMM and a solve on its free columns."""
    scale = np.sqrt(np.where(H.diagonal() > 0, H.diagonal(), 1))
    H, c, l1 = H / np.outer(scale, scale), c / scale, l1 / scale
    given, (lower, upper) = (lower, upper), (lower * scale, upper * scale)
    x = np.clip(np.zeros(len(c)) if x is None else x * scale, lower, upper)
    for attempt in range(400):
        free = (lower < x) & (x < upper) & ((x != 0) | (l1 == 0))
        polished, pull = x.copy(), (c - H @ x - l1 * np.sign(x))[free]
        polished[free] += np.linalg.lstsq(H[np.ix_(free, free)], pull, rcond=1e-12)[0]
        polished = np.clip(polished, lower, upper)
        if violation(polished, c - H @ polished, l1, lower, upper).max() <= 1e-12 * abs(c).max():
            return np.select([polished == lower, polished == upper], given, polished / scale)
        rho = (0.3, 0.03, 0.003)[attempt % 3]
        inverse, dual = np.linalg.inv(H + rho * np.eye(len(c))), (c - H @ x) / rho
        for _ in range(20 + 5 * attempt):
            smooth = inverse @ (c + rho * (x - dual)) + dual
            x = np.clip(np.sign(smooth) * np.maximum(abs(smooth) - l1 / rho, 0), lower, upper)
            dual = smooth - x
    raise RuntimeError("The reference did not converge.")


@dataclass
class DenseClasses:
    """Multinomial regression. ``lam`` multiplies ``‖Lx‖² + 2·l1·|x|``, summed over the classes."""

    A: np.ndarray
    y: np.ndarray  # the places of the classes
    weights: np.ndarray
    L: np.ndarray
    l1: np.ndarray
    intercept: bool
    bounds: tuple | None
    classes: int

    def on_rows(self, rows):
        return replace(self, **{name: getattr(self, name)[rows] for name in ("A", "y", "weights")})

    def chances(self, x, intercept):
        return softmax(self.A @ x + intercept, axis=1)

    def deviance(self, x, intercept):
        logs = log_softmax(self.A @ x + intercept, axis=1)
        return -2 * self.weights @ logs[np.arange(len(self.y)), self.y]

    def objective(self, lam, x, intercept):
        penalty = np.sum((self.L @ x) ** 2) + 2 * self.l1 @ abs(x).sum(axis=1)
        return self.deviance(x, intercept) + lam * penalty

    def solve(self, lam):
        """By Newton's method. Where a shift changes nothing, the classes add up to zero."""
        (n, d), K = self.A.shape, self.classes
        rows = np.column_stack([self.A, np.full(n, 1.0 * self.intercept)])
        ridge = np.kron(np.pad(lam * self.L.T @ self.L, (0, 1)), np.eye(K))
        l1 = np.repeat(np.append(lam * self.l1, 0), K)
        ends = zip(self.bounds or (-np.inf, np.inf), (-np.inf, np.inf), strict=True)
        lower, upper = (np.repeat(np.append(np.broadcast_to(e, d), free), K) for e, free in ends)

        def parts(flat):
            return flat.reshape(-1, K)[:-1], flat.reshape(-1, K)[-1]

        point = np.zeros((d + 1) * K)
        for _ in range(200):
            p = self.chances(*parts(point))
            spread = self.weights[:, None, None] * p[:, :, None] * (np.eye(K) - p[:, None, :])
            H = np.einsum("ij,ikl,im->jkml", rows, spread, rows, optimize=True).reshape(ridge.shape)
            side = ((rows.T * self.weights) @ (np.eye(K)[self.y] - p)).ravel() + H @ point
            if l1.any() or self.bounds:
                step = minimise_quadratic(H + ridge, side, l1, lower, upper, point) - point
            else:
                step = np.linalg.lstsq(H + ridge, side, rcond=1e-12)[0] - point
            if np.ptp(rows @ step.reshape(-1, K), axis=1).max() < 1e-9:
                x, intercept = parts(point + step)
                return x, intercept - intercept.mean()
            here = self.objective(lam, *parts(point))
            while not self.objective(lam, *parts(point + step)) <= here + 1e-9:
                step /= 2
            point += step
        raise RuntimeError("The reference did not converge.")

    def cross_validated(self, lam, folds):
        total = 0
        for fold in np.unique(folds):
            rest = self.on_rows(folds != fold)
            share = rest.weights.sum() / self.weights.sum() if self.l1.any() else 1
            total += self.on_rows(folds == fold).deviance(*rest.solve(share * lam))
        return total / self.weights.sum()
