"""Columns of a wide ``A`` without a penalty.

Like the intercept, they fit their part of any residual. So the dual problem is posed in the
coordinates that are orthogonal to them, and their coefficients are found last.
"""

import numpy as np
import scipy.linalg

from mihs_dask.linalg.protocol import Array, adjoint_times, norms
from mihs_dask.passes.forms.dominant import Dominant

_DEPENDENT = 2e-13  # a singular value of unit columns; the primal form has the same limit


class FreeColumns:
    def __init__(self, columns: Array) -> None:
        self.sizes = norms(columns)
        unit = columns / np.where(self.sizes > 0, self.sizes, 1.0)
        left, values, right = np.linalg.svd(unit, full_matrices=False)
        self.rank = rank = int(np.count_nonzero(values > _DEPENDENT))
        self._basis = left[:, :rank]
        self._rotation = Dominant(self._basis if rank else columns[:, :1])
        self._inverse = _right_inverse(values[:rank, None] * right[:rank] * self.sizes, self.sizes)

    def _outside(self, rotated: Array) -> Array:
        """If they span every row, one coordinate stays, as a zero."""
        return rotated[self.rank :] if self.rank < len(rotated) else np.zeros_like(rotated[:1])

    def remove(self, v: Array) -> Array:
        return self._outside(self._rotation.rotate(v))

    def restore(self, v: Array) -> Array:
        """The adjoint of `remove`."""
        padded = np.pad(v, ((self.rank, 0), (0, 0)))[: len(self._basis)]
        return self._rotation.rotate_back(padded)

    def bound(self, sizes: Array) -> Array:
        """The size of the terms that `remove` adds up, given that of each row."""
        return self._outside(self._rotation.bound(sizes))

    def coefficients(self, residual: Array) -> Array:
        """The shortest that fit it best."""
        return self._inverse @ adjoint_times(self._basis, residual)


def _right_inverse(rows: Array, sizes: Array) -> Array:
    """The pseudoinverse of a matrix of full row rank, whose columns have these ``sizes``."""
    inverse = np.zeros(rows.shape[::-1], rows.dtype)
    if len(rows):
        # Householder's QR is accurate row by row if the large rows come first.
        order = np.argsort(-sizes, kind="stable")
        Q, R, pivots = scipy.linalg.qr(rows[:, order].conj().T, mode="economic", pivoting=True)
        inverse[np.ix_(order, pivots)] = scipy.linalg.solve_triangular(R, Q.conj().T).conj().T
    return inverse
