"""The rules without a factor: bounds on the residual and the trace for every ``lam`` at once.

Golub and von Matt, "Generalized Cross-Validation for Large-Scale Problems". Conjugate gradients at
``lam = 0`` on ``b`` and on a few targets of random signs give the coefficients of Gauss's and
Radau's quadrature, which lie on either side of the truth. No basis is stored.
"""

import numpy as np

from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.protocol import EPS, GRADED_RATIO, Array, grading, ratio
from mihs_dask.solvers.regularization.grids import POINTS_A_DECADE, rule_grid
from mihs_dask.solvers.regularization.minimum import (
    Choice,
    interpolated_minimum,
    is_flat_below,
    last_minimum,
)
from mihs_dask.solvers.regularization.rules import GCV, Rule, score, target_groups

_TURN = 1e-10  # an imaginary part of lam, by which the same sums give their derivative
_ROUNDOFF = 30 * EPS
_MOST_GRADING = 1e6
# A minimum counts once it has stood for this multiple of its steps, and for this many more. Weaker
# directions, which could hold a better one, show up in that time.
_PATIENCE, _LEAST_PATIENCE = 2.5, 40


class Quadrature:
    """The columns are the targets, then the probes. ``H`` is in units of ``unit``, its trace."""

    def __init__(
        self,
        rule: Rule,
        scale: Array,
        observations: float,
        rss: Array,
        values: Array,
        shares: Array,
    ) -> None:
        """``values`` are eigenvalues outside ``H``, and ``shares`` what each target has in them."""
        k = shares.shape[1]
        if grading(scale) > _MOST_GRADING:
            raise Unresolved("the columns differ too much in scale for a rule without a factor")
        self._rule = rule
        self._n, self._k = observations, k
        self._rss = rss
        self.unit = float(scale @ scale) or 1.0
        smallest = np.min(scale[scale > 0] ** 2 / self.unit, initial=1.0)
        values = values / self.unit
        self._logs = np.log(rule_grid(min(EPS, 1e-10 * smallest), values.max(initial=1.0)))
        self._lam = np.exp(self._logs)[:, None] * (1 + 1j * _TURN)
        lost = self._lam.real / (values + self._lam.real)
        self._outside = lost**2 @ shares, (1 - lost).sum(axis=1)  # the residual, and the dof
        # Where columns differ much, there are decades without an eigenvalue above the small ones.
        graded = grading(scale) > GRADED_RATIO
        self._must_reach = np.searchsorted(self._lam.real[:, 0], smallest) if graded else -1
        self._steps, self._since = 0, np.zeros(k)

    def start(self, energy: Array) -> None:
        # At each lam: the squared residual of the normal equations, what lam adds to the next pivot
        # of the tridiagonal matrix, and Gauss's value for gᴴ·(H + lam·I)⁻¹·g.
        self._energy, self._excess = energy + 0 * self._lam, self._lam + 0 * energy
        self._gauss = np.zeros_like(self._energy)

    def add(self, alpha: Array, beta: Array) -> None:
        """One step's coefficients. A ``beta`` of zero ends a column."""
        plain = 1 / np.where(alpha > 0, alpha, 1.0)
        pivot = plain + self._excess
        self._gauss += self._energy / pivot * (alpha > 0)
        self._energy *= beta * (plain / pivot) ** 2
        self._excess = self._lam + beta * plain * self._excess / pivot
        self._steps += 1

    def _fit(self, values: Array) -> tuple[Array, Array, Array]:
        """The squared residuals, their rounding errors, and the degrees of freedom."""
        k, lam = self._k, self._lam.real
        penalty = -values[:, :k].imag / _TURN  # lam·‖x‖²
        rss = self._rss[:k] - values[:, :k].real - penalty
        noise = _ROUNDOFF * (self._rss[:k] + np.abs(penalty) / lam)
        return rss + self._outside[0], noise, values[:, k:].real.mean(axis=1) + self._outside[1]

    def choose(self) -> tuple[Choice, bool]:
        """The best ``lam`` among those whose bounds are close, and whether it is final."""
        n, k, rule, logs = self._n, self._k, self._rule, self._logs
        rss, noise, dof = self._fit(self._gauss)
        least_rss, _, most_dof = self._fit(self._gauss + self._energy / self._excess)
        spare = np.where(n - dof > 1e-9 * n, n - dof, 0.0)
        curve = np.zeros((2, len(logs), k))
        curve[0] = self._lam.real * self.unit
        choice = Choice(np.ones(k), np.zeros(k), np.zeros(k, bool), np.zeros(k, bool), curve)
        final, lowest = True, len(logs) - 2
        for group in target_groups(rule, k):
            upper, lower, blur = (v[:, group].sum(axis=1) for v in (rss, least_rss, noise))
            safe = np.maximum(upper, 0.0) + blur
            values = score(rule, group[0], safe, spare, n)
            gap = ratio(np.maximum(upper - lower, 0), safe) + 2 * ratio(most_dof - dof, spare)
            # One degree of freedom moves the score by 2/n, and its minimum is as flat as that.
            loose = np.flatnonzero(gap > 0.05 * (dof + 1) / max(n, 1))
            first = min(loose.max(initial=-1) + 1, len(logs) - 2)
            known = values[first:, None]
            best = first + last_minimum(known)[0]
            resolved = (
                values[best] <= values.min() and first <= np.arange(len(logs))[self._must_reach]
            )
            if isinstance(rule, GCV) and upper[0] <= blur[0] and spare[0] >= 0.5:  # an exact fit
                best, resolved = first, first == 0
            since = (self._since[group[0]] or self._steps) if resolved else 0
            self._since[group] = since
            waited = self._steps >= max(_PATIENCE * since, since + _LEAST_PATIENCE)
            final &= first == 0 or bool(since and waited)
            place = np.array([best - first])
            found = interpolated_minimum(rule, logs[first:], known, place)
            choice.lam[group] = np.exp(found) * self.unit
            choice.dof[group] = np.interp(found, logs, dof)
            choice.at_limit[group] = is_flat_below(known, place, 1e-9) | (best == len(logs) - 1)
            curve[1][:, group] = values[:, None]
            lowest = min(lowest, first)
        choice.curve = curve[:, lowest :: POINTS_A_DECADE // 4]
        return choice, final
