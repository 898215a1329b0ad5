"""A few huge columns taken out of the Hessian, for a rule that has no factor.

Their rounding would drown the ``lam`` that suits the others. So small a ``lam`` does not shrink
them, and one that does has usually removed the others. So the two groups are scored apart.
"""

import numpy as np

from mihs_dask.linalg.hessian.factor import Product
from mihs_dask.linalg.protocol import EPS, GRADED_RATIO, Array, Point, adjoint_times, dot

_MOST_COLUMNS, _MOST_ENTRIES = 64, 2**22
_HUGE = 300  # times the median norm
# Eigenvalues of their Gram matrix: the least that a first round resolves, and after it a null one.
_RESOLVED, _NULL = 1e-12, 1e-12
_NO_SHRINKING = 1e-3  # lam over their least eigenvalue


class Deflation:
    """The Schur complement of the huge columns. Without any, it is the Hessian itself."""

    def __init__(self, product: Product, scale: Array, columns: Array, dtype: np.dtype) -> None:
        self._product, self.columns, self.scale = product, columns, scale.copy()
        self.scale[columns] = 0
        # Combinations of the huge columns that are orthonormal, and the Hessian times them.
        self._basis = np.diag(1 / scale[columns]).astype(dtype)
        values, vectors = np.linalg.eigh(adjoint_times(self._basis, self._images()[columns]))
        self._basis = self._basis @ vectors / np.sqrt(np.maximum(values, _RESOLVED))
        images = self._images()
        values, vectors = np.linalg.eigh(adjoint_times(self._basis, images[columns]))
        null = np.linalg.qr(self._basis @ vectors[:, values <= _NULL])[0]
        vectors = vectors[:, values > _NULL] / np.sqrt(values[values > _NULL])
        basis = self._basis @ vectors
        _, lengths, turn = np.linalg.svd(basis - null @ adjoint_times(null, basis), False)
        self._basis, self._coupling = basis @ turn.conj().T, images @ vectors @ turn.conj().T
        # The eigenvalues of their Gram matrix.
        self.values = np.maximum(lengths, EPS * lengths.max(initial=0.0)) ** -2

    def _images(self) -> Array:
        """One at a time, since a pass has no room for more."""
        images = np.zeros((len(self.scale), self._basis.shape[1]), self._basis.dtype)
        for j, combination in enumerate(self._basis.T):
            images[self.columns, j] = combination
            images[:, [j]] = -self._product(images[:, [j]]).gradient
        return images

    def shares(self, gradient: Array) -> Array:
        """The squares of a residual's parts along the directions of ``values``."""
        return np.abs(adjoint_times(self._basis, gradient[self.columns])) ** 2

    def holds_at(self, lam: Array) -> bool:
        """Whether each ``lam`` acts on only one of the two groups."""
        whole = lam <= _NO_SHRINKING * self.values.min(initial=np.inf)
        dof = [(self.scale**2 / (self.scale**2 + value)).sum() for value in lam[~whole]]
        return max(dof, default=0.0) < 1

    def step(self, gradient: Array) -> Array:
        """The coefficients of the huge columns that fit a residual with this gradient."""
        return self._basis @ adjoint_times(self._basis, gradient[self.columns])

    def reduce(self, point: Point) -> Point:
        """The gradient and the residual that are left once the huge columns are fitted."""
        if not len(self.columns):
            return point
        inside = adjoint_times(self._basis, point.gradient[self.columns])
        gradient = point.gradient - self._coupling @ inside
        gradient[self.columns] = 0
        return Point(point.x, gradient, np.maximum(point.rss - dot(inside, inside), 0.0))

    def times(self, v: Array) -> Array:
        return -self.reduce(self._product(v)).gradient


def huge_columns(scale: Array) -> Array:
    """Empty unless they are few, and large enough to matter."""
    typical = np.median(scale[scale > 0]) if scale.any() else 0.0
    found = np.flatnonzero(scale > _HUGE * typical)
    few = len(found) <= np.clip(_MOST_ENTRIES // len(scale), 8, _MOST_COLUMNS)
    return found if few and scale.max() > GRADED_RATIO * typical else found[:0]
