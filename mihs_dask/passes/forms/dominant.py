"""Columns of a wide ``A`` that dwarf the others, and so make all its rows look alike.

The client holds them as ``Q·T``, and the passes skip them. In the basis ``Q`` they make a few
coordinates of the dual problem large, which is harmless, and ``Tᴴy`` gives their coefficients
without cancellation.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from mihs_dask.linalg.protocol import EPS, Array, adjoint_times, norms, probes

_DOMINANT = 1e3  # the dual form loses this factor in x, and its square in the residual
_NOISE = 30 * EPS  # of a column's norm: what is left of one that depends on larger ones


def dominant_columns(sizes: Array, rows: int, lam: float, thorough: bool) -> Array:
    """Those far above the penalty and the bulk (if ``thorough``, the least); largest first."""
    falling = -sizes[sizes > 0]
    if not (count := len(falling)):
        return np.zeros(0, int)
    # As a rule, the columns above this one span every direction, and smaller ones do no harm.
    place = min(count - 1, count if thorough else min(4 * rows, (rows + count) // 2))
    typical = -np.partition(falling, place)[place]
    bulk = np.hypot(typical * max(1, count / rows) ** 0.5, lam**0.5)
    found = np.flatnonzero(sizes > _DOMINANT * bulk)
    return found[np.argsort(-sizes[found], kind="stable")]


class Dominant:
    def __init__(self, columns: Array) -> None:
        # Householder's QR is accurate row by row if the large rows come first.
        self._rows = np.argsort(-norms(columns.T), kind="stable")
        (packed, self._scalars), T, order = scipy.linalg.qr(
            columns[self._rows], mode="raw", pivoting=True
        )
        self._reflectors = packed[:, : len(T)]
        remainders = np.hypot.accumulate(np.abs(T[::-1]), axis=0)[::-1]
        T[remainders <= _NOISE * norms(T)] = 0
        self.adjoint = np.zeros(columns.shape[::-1], T.dtype)  # of T, with the columns in place
        self.adjoint[order, : len(T)] = T.conj().T

    def _reflect(self, v: Array, adjoint: bool) -> Array:
        name, turned = ("unmqr", "C") if self._scalars.dtype.kind == "c" else ("ormqr", "T")
        multiply = scipy.linalg.get_lapack_funcs(name, (self._reflectors,))
        flag, work = turned if adjoint else "N", 64 * (v.shape[1] + 65)
        return np.asarray(multiply("L", flag, self._reflectors, self._scalars, v, work)[0])

    def rotate(self, v: Array) -> Array:
        """``Qᴴ·v``."""
        return self._reflect(v[self._rows], adjoint=True)

    def rotate_back(self, v: Array) -> Array:
        return self._reflect(v, adjoint=False)[np.argsort(self._rows)]

    def bound(self, sizes: Array) -> Array:
        """The size of the terms that ``rotate`` adds up, given that of each row."""
        return norms(self.rotate(sizes[:, None] * probes(len(sizes), 16)).T)

    def error(self, inverse: Callable[[Array], Array]) -> float:
        """The relative error that rounding these columns leaves in ``x``.

        It is large if they are nearly dependent. ``inverse`` applies ``(H + lam·I)⁻¹``.
        """
        y = inverse(probes(self.adjoint.shape[1], 4).astype(self.adjoint.dtype))
        return float(2 * EPS * np.linalg.norm(norms(self.adjoint.T)[:, None] * (self.adjoint @ y)))

    def coefficients(self, y: Array, gradient: Array, lam: Array, others: Array) -> Array:
        """``Tᴴy``, after an exact step in the coordinates where ``T`` outweighs the ``others``.

        Without it, an error that is small against all of ``x`` could ruin the fitted values.
        ``gradient`` lacks the term of these columns.
        """
        x, sizes = self.adjoint @ y, norms(self.adjoint)
        large = sizes > others
        unit, sizes = self.adjoint[:, large] / sizes[large], sizes[large]
        slope = gradient[large] / sizes[:, None] - adjoint_times(unit, x)
        gram = adjoint_times(unit, unit)
        for value in np.unique(lam):
            # The rows of T are dependent where its columns are, hence the small shift.
            shifted = gram + np.diag(value / sizes**2 + 1e-12)
            x[:, lam == value] += unit @ np.linalg.solve(shifted, slope[:, lam == value])
        return x
