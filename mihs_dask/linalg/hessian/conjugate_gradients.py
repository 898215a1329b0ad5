"""Preconditioned conjugate gradients, for several right-hand sides with steps of their own."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from mihs_dask.linalg.protocol import Array, dot, ratio

Columns = slice | Array
Apply = Callable[[Array, Columns], Array]  # takes some columns, and which they are
DRIFT = 1e-14  # of the first residual: below it, the recurrence no longer follows the true one


class ConjugateGradients:
    """Solves ``K·x = g`` from zero. ``energy`` is ``rᴴ·M⁻¹·r`` for the residual ``r``."""

    def __init__(self, times: Apply, precondition: Apply, g: Array) -> None:
        self._times, self._precondition = times, precondition
        self.x, self.residual = np.zeros_like(g), g.copy()
        self._direction = precondition(g, slice(None))
        self.energy = self.first_energy = dot(g, self._direction)
        self.gain = np.zeros(g.shape[1])  # gᴴx, which grows to gᴴ·K⁻¹·g
        self.alphas: list[Array] = []  # zero where a column took no step
        self.betas: list[Array] = []

    def step(self, active: Array) -> None:
        """Only the ``active`` columns are multiplied. One that has stopped stays so."""
        which: Columns = slice(None) if active.all() else active
        direction, before = self._direction[:, which], self.energy[which]
        image = self._times(direction, which)
        curvature = dot(direction, image)
        alpha = ratio(before * (curvature > 0), curvature)
        self.x[:, which] += alpha * direction
        self.residual[:, which] -= alpha * image
        residual = self.residual[:, which]
        step = self._precondition(residual, which)
        # Without curvature, what is left of the residual is rounding noise in a null space.
        after = dot(residual, step) * (alpha != 0)
        beta = ratio(after, before)
        step += beta * direction
        self._direction[:, which] = step
        self.energy = self.energy.copy()
        self.energy[which] = after
        self.gain[which] += alpha * before
        for history, values in ((self.alphas, alpha), (self.betas, beta)):
            history.append(np.zeros(len(active)))
            history[-1][which] = values

    def reduced_by(self, factor: float) -> Array:
        """Which residuals have fallen to this share of the first."""
        return ~(self.energy > factor**2 * self.first_energy)

    def least_ritz_value(self) -> float:
        """The least eigenvalue of ``M⁻¹·K`` that the steps have met."""
        least = np.inf
        for alpha, beta in zip(np.transpose(self.alphas), np.transpose(self.betas), strict=True):
            alpha, beta = alpha[alpha > 0], beta[alpha > 0][:-1]
            if len(alpha):
                diagonal = 1 / alpha + np.append(0, beta / alpha[:-1])
                found = scipy.linalg.eigvalsh_tridiagonal(
                    diagonal, np.sqrt(beta) / alpha[:-1], select="i", select_range=(0, 0)
                )
                least = min(least, max(found[0], 0.0))
        return least
