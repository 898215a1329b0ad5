"""The acceleration that sketch-and-project, matrix inversion and BFGS share.

Gower, Hanzely, Richtárik and Stich, "Accelerated Stochastic Matrix Inversion: General Theory and
Speeding up BFGS Rules for Faster Second-Order Optimization", Algorithm 1.
"""

from collections.abc import Callable

from mihs_dask.errors import InputError, check_between
from mihs_dask.linalg.protocol import Array


def check_parameters(mu: float | None, nu: float | None) -> None:
    if mu is not None:
        check_between("mu", mu, 0)
    if nu is not None:
        check_between("nu", nu, 0)
    if (nu or 1) < 1 or (mu or 0) * (nu or 1) > 1 + 1e-12:
        raise InputError(f"mu is {mu!r} and nu is {nu!r}; they must satisfy 1 ≤ nu ≤ 1/mu.")


class Accelerated:
    """Iterates of a projection. With ``mu·nu = 1`` they are the plain ones."""

    def __init__(self, x: Array, mu: float = 1.0, nu: float = 1.0) -> None:
        self.x = self._v = x
        self.plain = mu * nu >= 1
        self._beta, self._gamma = 1 - (mu / nu) ** 0.5, (mu * nu) ** -0.5
        self._alpha = 1 / (1 + self._gamma * nu)

    def step(self, project: Callable[[Array], Array]) -> None:
        if self.plain:
            self.x = project(self.x)
            return
        y = self._alpha * self._v + (1 - self._alpha) * self.x
        self.x = project(y)
        self._v = self._beta * self._v + (1 - self._beta) * y - self._gamma * (y - self.x)
