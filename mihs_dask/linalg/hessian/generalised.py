"""The model for a penalty ``‖Lx‖²``: the factor of the rows stacked on ``√lam·L``."""

from functools import cached_property

import numpy as np

from mihs_dask.linalg.hessian.factor import Factor, from_rows
from mihs_dask.linalg.hessian.model import PathModel, Unresolved
from mihs_dask.linalg.hessian.penalties import Penalty
from mihs_dask.linalg.hessian.pencil import Pencil
from mihs_dask.linalg.hessian.spectrum import Spectrum
from mihs_dask.linalg.protocol import Array, Point, dot, norms


class Generalised(PathModel):
    """Its ``null`` space is the one that the rows and ``L`` share."""

    penalty: Penalty

    def __init__(self, factor: Factor, penalty: Penalty) -> None:
        self.order, self.rank = factor.order, factor.rank
        self.penalty = penalty
        self.rows, self._plain = factor.rows(), factor
        sizes, roots = norms(self.rows), norms(penalty.rows)
        both = sizes * roots > 0
        ratios = (sizes[both] / roots[both]) ** 2
        self._balance = float(np.median(ratios)) if both.any() else 1.0
        self._factors: dict[float, Factor] = {}
        if factor.null is not None:
            self.null = self._stacked(self._balance).null

    def _stacked(self, lam: float) -> Factor:
        if lam not in self._factors:
            if len(self._factors) * self.rows.nbytes > 2**26:
                self._factors.clear()
            rows = np.vstack([self.rows, lam**0.5 * self.penalty.rows])
            self._factors[lam] = from_rows(rows, norms(rows), 0.0, None)
        return self._factors[lam]

    def factor(self, lam: float) -> Factor:
        """Of ``M + lam·LᴴL``."""
        found = self._stacked(lam) if lam else self._plain
        if lam and found.rank != self.order - (0 if self.null is None else self.null.shape[1]):
            raise Unresolved("lam is so far from the scale of A that rounding hides one of them")
        return found

    def solve(self, g: Array, lam: Array) -> Array:
        steps = np.empty_like(g)
        for value in np.unique(lam).tolist():
            which = lam == value
            steps[:, which] = self.factor(value).solve(g[:, which], np.zeros(which.sum()))
        return steps

    def whitening(self, lam: float) -> Array:
        return self.factor(lam).whitening(0.0)

    def response(self, lam: float) -> Array:
        """The map from ``Qᴴb`` to the solution."""
        W = self.whitening(lam)
        return W @ (self.rows @ W).conj().T

    def dof(self, lam: Array) -> Array:
        values, places = np.unique(lam, return_inverse=True)
        shares = (self.rows @ self.whitening(value) for value in values.tolist())
        return np.array([dot(share, share).sum() for share in shares])[places]

    @cached_property
    def pencil(self) -> Pencil:
        whitening = self._stacked(self._balance).whitening(0.0)
        return Pencil.of_pair(self.rows, self.penalty.rows, whitening, self._balance)

    @cached_property
    def standard(self) -> PathModel:
        """In the coordinates of the pencil's penalised directions, scaled to a unit penalty."""
        values = self.pencil.eigenvalues
        model = Spectrum.of_values(values, self.pencil.lowest_lam)
        model.grading = max(1.0, model.largest / self._balance) ** 0.5
        model.unpenalised = len(self.pencil.fit) - len(values)
        return model

    def standard_scale(self, scale: Array) -> Array:
        return np.ones(self.standard.order)  # the pencil is made from columns of unit norm

    def in_standard_form(self, point: Point) -> Point:
        """After the step that settles the unpenalised directions."""
        pencil, free = self.pencil, self.pencil.penalty[:, 0] == 0
        g, x = pencil.coordinates(point.gradient), pencil.coordinates(self.weigh(point.x))
        root, drop = np.sqrt(pencil.penalty[~free]), dot(g[free], g[free] / pencil.fit[free])
        return Point(x[~free] / root, g[~free] / root, np.maximum(point.rss - drop, 0.0))
