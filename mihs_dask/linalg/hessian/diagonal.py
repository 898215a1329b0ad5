"""The lowest rung of the ladder: the Hessian's diagonal, and what is known of the rest."""

import numpy as np

from mihs_dask.linalg.hessian.conjugate_gradients import Columns
from mihs_dask.linalg.hessian.model import Model
from mihs_dask.linalg.protocol import Array, norms, ratio


class Diagonal(Model):
    """Steps with it leave the columns of norm zero alone, and do not estimate the error."""

    weakest = 0.0  # a lower bound on the eigenvalues of M⁻¹·(H + lam·I), outside a null space
    singular = False  # there is a null space, and no basis of it
    is_oblique = False  # what its steps leave of a random vector says nothing of the rank
    null_error = 0.0  # the relative error that the rounding of `null` may cause

    def __init__(self, scale: Array, lam: Array, uniform: bool = False) -> None:
        """A ``uniform`` model keeps the iterates in the row space of ``A``."""
        self.order, self.scale, self.live = len(scale), scale, scale > 0
        self.lam = lam
        self.ridge = lam  # what the penalty adds to every eigenvalue
        squares = (np.full_like(scale, scale.max()) if uniform else scale)[:, None] ** 2
        self._invert(squares + (lam[:1] if (lam == lam[0]).all() else lam))

    def _invert(self, diagonal: Array) -> None:
        """It has a column for each target, or one for all."""
        self.inverse = self.live[:, None] / np.where(diagonal > 0, diagonal, 1.0)

    @property
    def inverse_norm(self) -> Array:
        """The largest eigenvalue of ``M⁻¹``."""
        return np.asarray(self.inverse.max(axis=0))

    def precondition(self, g: Array, which: Columns) -> Array:
        return g * (self.inverse if self.inverse.shape[1] == 1 else self.inverse[:, which])

    def error(self, g: Array, energy: Array) -> Array:
        """A bound on ``‖(H + lam·I)⁻¹·g‖``, given ``energy = gᴴ·M⁻¹·g``."""
        bound = np.where(energy == 0, 0.0, np.inf)
        if self.ridge.any():
            bound = ratio(norms(g), self.ridge)
        if self.weakest:
            least = np.maximum(self.weakest / self.inverse_norm, self.ridge)
            bound = np.minimum(bound, np.sqrt(energy / self.weakest) / np.sqrt(least))
        return bound
