"""All patterns of gaps at once, for few columns and a given ``lam``.

In a basis that whitens all rows, each pattern's Gram matrix is accurate enough to invert.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.fitting.inference.sandwich import Sandwich, bread_of, noise_variance, with_statistics
from mihs_dask.fitting.targets.hessian import Hessian
from mihs_dask.linalg.protocol import EPS, GRADED_RATIO, Array, dot, grading, norms, ratio
from mihs_dask.passes.accumulators.gaps import GapSums, Patterns, Whitening
from mihs_dask.solvers.solution import Solution, status_at

_CLEAR, _NULL = 1e-7, 1e-12  # eigenvalues of a pattern's whitened Gram matrix, over its trace
_DOF_ROUNDING = 1e-6


class _Factors(NamedTuple):
    """The first axis is that of the patterns, or of the targets."""

    inverse: Array
    means: Array
    centred: Array  # the Gram matrix
    condition: Array  # infinite where the rank is in doubt
    full_rank: Array


def as_bytes(rows: Array) -> Array:
    """One value for each row, which `np.unique` sorts quickly."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]


def _times(matrices: Array, columns: Array) -> Array:
    return np.einsum("kij,jk->ik", matrices, columns)


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)


class AllPatterns:
    def __init__(self, hessian: Hessian, with_covariance: bool) -> None:
        self._hessian = hessian
        self._settings = hessian.settings
        pencil = hessian.pencil
        self._basis = pencil.basis / pencil.fit.T**0.5
        self._penalty = (pencil.penalty / pencil.fit)[:, 0]
        self._constant = hessian.form.intercept / hessian.counts.weight**0.5
        self._with_covariance = with_covariance

    @staticmethod
    def suits(hessian: Hessian) -> bool:
        """With dependent columns, the basis mixes large and small ones."""
        even = grading(hessian.summary.scale) <= GRADED_RATIO and not hessian.settings.stats
        return hessian.pencil_solves and not hessian.fades and (hessian.model.null is None or even)

    def _factor(self, grams: Array, lam: Array, rows: Array) -> _Factors:
        r, weight = len(self._penalty), grams[:, -1, -1].real
        means = grams[:, -1, :-1] / np.where(weight > 0, weight, 1.0)[:, None]
        centred = (
            grams[:, :-1, :-1] - weight[:, None, None] * means.conj()[:, :, None] * means[:, None]
        )
        scale = np.sqrt(np.einsum("kii->k", grams).real[:, None] + lam[:, None] * self._penalty)
        scale = np.where(scale > 0, scale, 1.0)[:, :, None]
        matrix = centred + lam[:, None, None] * np.diag(self._penalty)
        values, vectors = np.linalg.eigh(matrix / scale / _adjoint(scale))
        kept, vectors = values > _NULL, vectors / scale
        inverse = vectors / np.where(kept, values, np.inf)[:, None] @ _adjoint(vectors)
        condition = 1 / np.where(kept, values, 1.0).min(axis=1, initial=1.0)
        rank = kept.sum(axis=1)
        # With too few rows the null space is certain, and the shortest solution has no part in it.
        short = (rank < r) & (rank == rows - self._hessian.form.intercept) & (lam == 0)
        null = self._basis @ (vectors * ~kept[:, None])[short]
        sizes = np.maximum(np.linalg.norm(null, axis=1, keepdims=True), 1e-300)
        removal = np.linalg.pinv(null / sizes) / _adjoint(sizes) @ self._basis
        inverse[short] -= (vectors * ~kept[:, None])[short] @ removal @ inverse[short]
        sure = ((rank == r) | short) & (condition < 1 / _CLEAR)
        sure &= ~short | (self._penalty.max(initial=0.0) < 1e12 * self._penalty.min(initial=np.inf))
        return _Factors(inverse, means, centred, np.where(sure, condition, np.inf), rank == r)

    def _step(
        self, factors: _Factors, sums: GapSums, y: Array, lam: Array, weight: Array
    ) -> tuple[Array, Array]:
        """From ``y``, whose residuals ``sums`` holds: the solution, and its squared residual."""
        means, level = factors.means.T, sums.cross[-1]
        pivot = np.where(weight * self._constant > 0, weight * self._constant**2, np.inf)
        cross = sums.cross[:-1] - means.conj() * level
        step = _times(factors.inverse, cross - lam * self._penalty[:, None] * y[:-1])
        drop = np.abs(level) ** 2 / pivot + dot(step, 2 * cross - _times(factors.centred, step))
        y = y + np.vstack([step, level / pivot - (means * step).sum(axis=0)])
        return y, np.maximum(sums.squares - drop, 0.0)

    def _rounding(
        self, factors: _Factors, x: Array, rss: Array, total: Array, weight: Array
    ) -> Array:
        """The whitened rows carry the rounding of those of ``A``, as the factor of a QR would."""
        scale, reach = self._hessian.summary.scale[:, None], norms(self._basis)
        gain = np.abs(np.einsum("kii->ik", factors.inverse)) * weight / self._hessian.counts.weight
        of_rows = norms((norms(scale * self._basis) * reach)[:, None] * gain) * rss**0.5
        of_x = norms(reach[:, None] * np.sqrt(gain)) * (norms(scale * x) + total**0.5)
        return ratio(4 * EPS * (of_rows + of_x), norms(x))

    def solve(
        self, dataset: Dataset, patterns: Patterns, lam: Array
    ) -> tuple[Array, dict[str, Array]]:
        """Which targets it has solved, and `Solution.per_target` of all."""
        hessian, (rows, weight) = self._hessian, patterns.marks[:2]
        keys = as_bytes(np.column_stack([patterns.marks[2:].T, lam]))
        _, chosen, group = np.unique(keys, return_index=True, return_inverse=True)
        level = patterns.sums / np.where(weight > 0, weight, 1.0) * hessian.form.intercept
        whitening = Whitening(hessian.counts.centre, self._basis, self._constant, level)
        sums = dataset.fold(partial(GapSums, whitening, chosen), label="Gram matrices")
        grams, total = sums.grams.reshape(len(chosen), len(sums.cross), -1), sums.squares
        factors = _Factors(*(v[group] for v in self._factor(grams, lam[chosen], rows[chosen])))
        solved = (rows > 0) & np.isfinite(factors.condition)
        blur = 10 * EPS * np.where(solved, factors.condition, 0.0)
        y, rss = self._step(factors, sums, np.zeros_like(sums.cross), lam, weight)
        if ((rss < 1e6 * blur * total) | (blur > self._settings.tol / 100))[solved].any():
            make = partial(GapSums, replace(whitening, guess=y), chosen[:0])
            y, rss = self._step(factors, dataset.fold(make, label="gradient"), y, lam, weight)
            blur = blur**2
        x = self._basis @ y[:-1]
        error = self._rounding(factors, x, rss, total, weight) + blur
        solution = Solution(
            x=x,
            intercept=level + self._constant * y[-1] - hessian.counts.centre.mean_a @ x,
            lam=lam,
            rss=rss,
            error=error,
            dof=np.einsum("kij,kji->k", factors.inverse, factors.centred).real,
            status=status_at(error, self._settings.tol),
            target_sizes=np.sqrt(total),
        )
        if self._settings.stats:
            solution = with_statistics(
                solution,
                [self._sandwich(factors, solution, rows, weight)],
                columns=np.arange(len(x)),
                total=total,
                identified=np.broadcast_to(factors.full_rank, (len(x) + 1, len(rss))),
                means=hessian.counts.centre.mean_a if hessian.form.intercept else None,
                covariance=self._with_covariance,
            )
        return solved, solution.per_target()

    def _sandwich(
        self, factors: _Factors, solution: Solution, rows: Array, weight: Array
    ) -> Sandwich:
        spare = rows - self._hessian.form.intercept - solution.dof
        spare[spare < _DOF_ROUNDING] = 0
        # The intercept's coordinate follows the others, by the means of the pattern's rows.
        response = np.hstack([factors.inverse, -factors.means[:, None] @ factors.inverse])
        meats = response @ factors.centred @ _adjoint(response)
        meats[:, -1, -1] += self._hessian.counts.weight / np.where(weight > 0, weight, np.inf)
        meats *= noise_variance(solution.rss, spare)[:, None, None]
        mean, columns = self._hessian.counts.centre.mean_a, np.arange(len(self._basis))
        bread = bread_of(self._basis, mean, self._constant, columns)
        return Sandwich(np.arange(len(spare)), bread, meats, spare)
