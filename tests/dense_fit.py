"""What a fit of one target should report, from dense NumPy and SciPy alone."""

from dataclasses import dataclass, replace

import numpy as np
from dense_l1 import minimise_quadratic
from scipy.optimize import lsq_linear
from scipy.special import expit, xlogy

_RANK_CUT = 1e-11
POWER = 1.4  # of the Tweedie family


def mean_of(family, eta):
    return {"gaussian": np.asarray, "binomial": expit}.get(family, np.exp)(eta)


def terms(family, y, eta):
    """Each row's deviance and score, and its observed and its expected curvature."""
    mean, ones = mean_of(family, eta), np.ones(len(y))
    if family == "gaussian":
        return np.abs(y - mean) ** 2, y - mean, ones, ones
    if family == "binomial":
        deviance = 2 * (xlogy(y, y / mean) + xlogy(1 - y, (1 - y) / (1 - mean)))
        return deviance, y - mean, mean * (1 - mean), mean * (1 - mean)
    if family == "poisson":
        return 2 * (xlogy(y, y / mean) - y + mean), y - mean, mean, mean
    if family == "tweedie":
        p, own = POWER, y ** (2 - POWER) / ((1 - POWER) * (2 - POWER))
        deviance = 2 * (own - y * mean ** (1 - p) / (1 - p) + mean ** (2 - p) / (2 - p))
        observed = (2 - p) * mean ** (2 - p) + (p - 1) * y * mean ** (1 - p)
        return deviance, (y - mean) * mean ** (1 - p), observed, mean ** (2 - p)
    return 2 * (y / mean - 1 - np.log(y / mean)), y / mean - 1, y / mean, ones


def rank_of(matrix):
    return int(np.linalg.matrix_rank(matrix, _RANK_CUT * np.linalg.norm(matrix)))


@dataclass
class DenseProblem:
    """On the rows that count. ``lam`` multiplies ``‖Lx‖²``, and any ``2·l1·|x|``."""

    A: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    L: np.ndarray
    intercept: bool
    family: str
    bounds: tuple | None
    l1: np.ndarray | None = None

    def on_rows(self, rows):
        return replace(self, **{n: getattr(self, n)[rows] for n in ("A", "y", "weights", "offset")})

    def centre(self, values, weights):
        return self.intercept * np.average(values, axis=0, weights=weights)

    def stacked(self, lam, weights):
        centred = np.sqrt(weights)[:, None] * (self.A - self.centre(self.A, weights))
        return np.vstack([centred, np.sqrt(lam) * self.L])

    def terms(self, x, intercept):
        return terms(self.family, self.y, self.A @ x + intercept + self.offset)

    def deviance(self, x, intercept):
        return self.weights @ self.terms(x, intercept)[0]

    def objective(self, lam, x, intercept):
        of_l1 = 0 if self.l1 is None else 2 * self.l1 @ np.abs(x)
        return self.deviance(x, intercept) + lam * (np.sum((self.L @ x) ** 2) + of_l1)

    def _least_squares(self, lam, y, weights):
        matrix, mean = self.stacked(lam, weights), self.centre(y, weights)
        side = np.concatenate([np.sqrt(weights) * (y - mean), np.zeros(len(self.L))])
        if self.l1 is not None and lam:
            ends = self.bounds or (-np.inf, np.inf)
            x = minimise_quadratic(matrix.T @ matrix, side @ matrix, lam * self.l1, *ends)
        elif self.bounds is None:
            x = np.linalg.lstsq(matrix, side, rcond=_RANK_CUT)[0]
        else:
            x = lsq_linear(matrix, side, self.bounds, "bvls", tol=1e-14, max_iter=1000).x
        return x, mean - self.centre(self.A, weights) @ x

    def solve(self, lam):
        """The shortest ``x`` and the intercept. A family takes damped Newton steps."""
        if self.family == "gaussian":
            return self._least_squares(lam, self.y - self.offset, self.weights)

        def objective(point):
            return self.objective(lam, point[:-1], point[-1])

        point = np.zeros(self.A.shape[1] + 1)
        for _ in range(100):
            _, score, curvature, _ = self.terms(point[:-1], point[-1])
            working = self.A @ point[:-1] + point[-1] + score / curvature
            step = np.append(*self._least_squares(lam, working, self.weights * curvature)) - point
            if np.linalg.norm(self.A @ step[:-1] + step[-1]) < 1e-9:
                return (point + step)[:-1], (point + step)[-1]
            with np.errstate(all="ignore"):
                while not objective(point + step) <= objective(point) + 1e-9:
                    step /= 2
            point += step
        raise RuntimeError("The reference did not converge.")

    def influence(self, lam, weights):
        """How ``x`` and, in the last row, the intercept move with each row's weighted score."""
        inverse = np.linalg.pinv(self.stacked(lam, weights), _RANK_CUT)
        on_x = inverse[:, : len(self.y)] / np.sqrt(weights)
        on_intercept = self.intercept / weights.sum() - self.centre(self.A, weights) @ on_x
        return np.vstack([on_x, on_intercept])

    def leverages(self, lam, weights):
        rows = np.column_stack([self.A, np.ones(len(self.y))])
        return weights * np.einsum("ij,ji->i", rows, self.influence(lam, weights)).real

    def covariance(self, lam, x, intercept, kind, clusters):
        """With the intercept last; NaN if no degree of freedom is left. Also gives ``dof``."""
        _, score, observed, expected = self.terms(x, intercept)
        is_classical = kind == "classical" and clusters is None
        weights = self.weights * (expected if is_classical else observed)
        influence, leverages = self.influence(lam, weights), self.leverages(lam, weights)
        n, dof = len(self.y), leverages.sum() - self.intercept
        spare = n - leverages.sum() if n - leverages.sum() > 1e-9 else np.nan
        if is_classical:
            is_known = self.family in ("binomial", "poisson")
            dispersion = 1 if is_known else self.weights @ (np.abs(score) ** 2 / expected) / spare
            return dispersion * (influence * weights) @ influence.conj().T, dof
        moves = influence * self.weights * score
        if clusters is None:
            slack = np.where(leverages < 1 - 1e-9, 1 - leverages, np.nan)
            factor = {"HC0": spare / spare, "HC1": n / spare, "HC2": 1 / slack, "HC3": slack**-2}
            return (moves * factor[kind]) @ moves.conj().T, dof

        def clustered(ids):
            groups = np.unique(ids, axis=0, return_inverse=True)[1].ravel()
            count = groups.max() + 1
            sums = moves @ np.eye(count)[groups]
            return count / (count - 1) * (n - 1) / spare * sums @ sums.conj().T

        if clusters.ndim == 1:
            return clustered(clusters), dof
        return clustered(clusters[:, 0]) + clustered(clusters[:, 1]) - clustered(clusters), dof

    def r2(self, x, intercept):
        y = self.y - self.offset
        total = self.weights @ np.abs(y - self.centre(y, self.weights)) ** 2
        return 1 - self.deviance(x, intercept) / total

    def path(self, lams):
        """The residual sum of squares and ``n − dof`` for each ``lam``, by a generalised SVD."""
        n, matrix, y = len(self.y), self.stacked(1.0, self.weights), self.y - self.offset
        y = np.sqrt(self.weights) * (y - self.centre(y, self.weights))
        basis = np.linalg.svd(matrix, full_matrices=False)[0][:, : rank_of(matrix)]
        U, cosines, Vh = np.linalg.svd(basis[:n], full_matrices=False)
        U, cosines, Vh = U[:, cosines > 1e-9], cosines[cosines > 1e-9], Vh[cosines > 1e-9]
        damping = np.outer(lams, np.linalg.norm(basis[n:] @ Vh.conj().T, axis=0) ** 2)
        left, inside = damping / (cosines**2 + damping), U.conj().T @ y
        unfitted = n - self.intercept - len(cosines)
        outside = np.linalg.norm(y - U @ inside) ** 2 if unfitted else 0
        return left**2 @ np.abs(inside) ** 2 + outside, unfitted + left.sum(axis=1)

    def cross_validated(self, lam, folds):
        total = 0
        for fold in np.unique(folds):
            rest = self.on_rows(folds != fold)
            share = 1 if self.l1 is None else rest.weights.sum() / self.weights.sum()
            total += self.on_rows(folds == fold).deviance(*rest.solve(share * lam))
        return total / self.weights.sum()

    def left_one_out(self, lam):
        residuals = self.terms(*self.solve(lam))[1] / (1 - self.leverages(lam, self.weights))
        return np.average(np.abs(residuals) ** 2, weights=self.weights)
