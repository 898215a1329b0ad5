"""A ``lam`` for each group, from the spectrum of its triangle."""

from dataclasses import dataclass

import numpy as np

from mihs_dask.fitting.noise import LEAST_SPARE_ROWS
from mihs_dask.linalg.hessian.spectrum import NEGLIGIBLE
from mihs_dask.linalg.protocol import EPS, Array
from mihs_dask.linalg.small_systems import Inverses, Systems, adjoints, squares
from mihs_dask.solvers.regularization.grids import HIGHEST
from mihs_dask.solvers.regularization.minimum import Choice, minimise
from mihs_dask.solvers.regularization.rules import GCV, UPRE, Rule, score, target_groups

POINTS = 160  # of each group's grid
_UNIT_GRID = np.exp(np.linspace(0, 1, POINTS))
_FREE = 1e-24  # the penalty's share of a direction below which it is unpenalised


@dataclass(frozen=True)
class _Spectra:
    eigenvalues: Array  # of the data over the penalty; infinite where that is zero
    is_fitted: Array  # which of those directions the data has
    parts: Array  # the squares of each target in each direction
    outside: Array  # and in none

    @classmethod
    def of(cls, systems: Systems, L: Array) -> "_Spectra":
        """A basis that whitens the data and the penalty together makes both diagonal."""
        of_data, of_penalty = squares(systems.R, 1), squares(L, 1)
        balance = (of_data / np.where(of_penalty > 0, of_penalty, np.inf)).max(axis=1)
        balance[balance == 0] = 1
        rows = L * np.sqrt(balance)[:, None, None]
        W = Inverses(systems.stacked_on(rows)[0]).matrices
        U, cosines, Vh = np.linalg.svd(systems.R @ W)
        sines = squares(rows @ W @ adjoints(Vh), 1)
        is_fitted = np.arange(cosines.shape[1]) < systems.inverse.rank[:, None]
        is_fitted &= cosines > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.where(sines > _FREE, balance[:, None] * cosines**2 / sines, np.inf)
        parts = np.abs(adjoints(U) @ systems.z) ** 2
        outside = systems.rest + (parts * ~is_fitted[:, :, None]).sum(axis=1)
        outside += (30 * EPS) ** 2 * parts.sum(axis=1)  # below this, it is only rounding noise
        return cls(np.where(is_fitted, values, np.inf), is_fitted, parts, outside)

    def span(self) -> tuple[Array, Array]:
        """The logarithms of the least and the largest ``lam`` that can matter."""
        finite = np.isfinite(self.eigenvalues)
        least = np.where(finite.any(axis=1), self.eigenvalues.min(axis=1), 1.0)
        largest = np.maximum(np.where(finite, self.eigenvalues, 0.0).max(axis=1), least)
        return np.log(np.maximum(NEGLIGIBLE * least, 1e-300)), np.log(HIGHEST * largest)


def choose(rule: Rule, systems: Systems, L: Array) -> tuple[Array, Array]:
    """``lam``, and whether it is at a limit: a row for each group, and a column for each target."""
    spectra, n = _Spectra.of(systems, L), np.maximum(systems.observations, 0)
    low, high = spectra.span()
    lams = np.exp(low[:, None] + (high - low)[:, None] * np.log(_UNIT_GRID))
    left = lams[:, :, None] / (lams[:, :, None] + spectra.eigenvalues[:, None])
    unfitted = n - spectra.is_fitted.sum(axis=1)
    spare = unfitted + left.sum(axis=2).T
    rss = (spectra.outside[:, None] + (left * left) @ spectra.parts).transpose(2, 1, 0)
    lam, at_limit = np.empty(spectra.outside.shape), np.empty(spectra.outside.shape, bool)
    for targets in target_groups(rule, len(rss)):
        choice = _minimum(rule, targets[0], rss[targets].sum(axis=0), spare, n, unfitted)
        lam[:, targets] = np.exp(low + (high - low) * np.log(choice.lam))[:, None]
        at_limit[:, targets] = choice.at_limit[:, None]
    return lam, at_limit


def _minimum(
    rule: Rule, target: int, rss: Array, spare: Array, n: Array, unfitted: Array
) -> Choice:
    """On the unit grid, with a column for each group."""
    if isinstance(rule, UPRE) and rule.noise_std is None:
        by_residual = rss + 2 * rss[0] / np.maximum(unfitted, 1) * (n - spare)
        by_gcv = score(GCV(), target, rss, spare, n)
        scores = np.where(unfitted >= LEAST_SPARE_ROWS, by_residual, by_gcv)
    else:
        scores = score(rule, target, rss, spare, n)
    # Each column is a group here, which has a choice of its own even if the targets share one.
    return minimise(GCV() if isinstance(rule, GCV) else rule, _UNIT_GRID, scores)
