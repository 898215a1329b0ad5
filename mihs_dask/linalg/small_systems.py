"""Many small least squares problems at once. The first axis of each array runs over them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mihs_dask.linalg.hessian.factor import RANK_CUTOFF
from mihs_dask.linalg.kernels.runs import triangular_inverses
from mihs_dask.linalg.protocol import EPS, Array
from mihs_dask.linalg.triangles import FRACTIONAL, WEIGHTED, Triangles, absorb_each

_CLEARLY_REGULAR = 30 * RANK_CUTOFF  # a least singular value from which no SVD is needed
_UNMOVED = 1e-7  # of a null vector, an entry that counts as zero


def adjoints(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)


def squares(values: Array, axis: int | tuple[int, ...]) -> Array:
    return np.asarray((values.conj() * values).real.sum(axis=axis))


def products(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("gij,gj->gi", matrices, vectors))


@dataclass(frozen=True, eq=False)
class Systems:
    """``‖Ax − b‖²`` is ``‖Rx − z‖² + rest``, once any intercept has been taken out."""

    R: Array
    z: Array
    rest: Array
    shift: Array  # the means of A and then of b are this plus the offset; 0 without an intercept
    offset: Array
    weight: Array
    observations: Array  # rows that carry weight, less one for an intercept

    @classmethod
    def of(cls, triangles: Triangles, intercept: bool, repeats: bool = False) -> "Systems":
        """With ``repeats``, whole-number weights count as repeated rows."""
        d, counts, shift = triangles.columns, triangles.counts, triangles.shift
        first, factor = triangles.factor[:, :1], triangles.factor[:, 1:, 1:].copy()
        rest, root = triangles.rest.copy(), first[:, :, :1]
        if intercept:
            offset = (first[:, :, 1:] / np.where(root == 0, 1, root))[:, 0]
        else:
            absorb_each(factor, rest, first[:, :, 1:] + root * shift[:, None])
            shift = offset = np.zeros_like(shift)
        are_repeats = repeats & (counts[:, FRACTIONAL] == 0)
        rows = np.where(are_repeats, triangles.weight, counts[:, WEIGHTED])
        R, z = factor[:, :, :d], factor[:, :, d:]
        return cls(R, z, rest, shift, offset, triangles.weight, rows - intercept)

    @property
    def mean_a(self) -> Array:
        return (self.shift + self.offset)[:, : self.R.shape[1]]

    @cached_property
    def inverse(self) -> "Inverses":
        return Inverses(self.R)

    def intercept(self, x: Array, target: int) -> Array:
        d = x.shape[1]
        parts = [m[:, d + target] - (m[:, :d] * x).sum(axis=1) for m in (self.shift, self.offset)]
        return np.asarray(parts[0] + parts[1])

    def stacked_on(self, rows: Array) -> tuple[Array, Array]:
        """``R`` and ``z`` with further ``rows`` of ``A``, whose targets are zero."""
        factor, (count, d, k) = np.concatenate([self.R, self.z], axis=2), self.z.shape
        padded = np.zeros((count, rows.shape[1], d + k), factor.dtype)
        padded[:, :, :d] = rows
        absorb_each(factor, np.zeros((count, k)), padded)
        return factor[:, :, :d], factor[:, :, d:]

    def rows(self, index: int) -> tuple[Array, Array]:
        """A small ``A`` and ``b`` that have the same residual norms."""
        R, z = self.R[index], self.z[index]
        return np.vstack([R, 0 * R[:1]]), np.vstack([z, np.sqrt(self.rest[index])])


class Inverses:
    """Pseudo-inverses of triangles, which give the shortest solution. Rank is on unit columns."""

    def __init__(self, R: Array) -> None:
        self.sizes, places = np.sqrt(squares(R, 1)), np.arange(R.shape[1])
        self._scale = np.where(self.sizes > 0, self.sizes, 1.0)
        unit = np.divide(R, self._scale[:, None], order="C")
        # A zero column, such as a level that a group lacks, is set aside without an SVD.
        idle = (self.sizes == 0) & ~R.any(axis=2)
        unit[:, places, places] += idle
        with np.errstate(all="ignore"):
            self.matrices = triangular_inverses(unit)
            self.condition = np.sqrt(squares(self.matrices, (1, 2)))  # of the unit columns
            doubtful = np.flatnonzero(~(self.condition < 1 / _CLEARLY_REGULAR))
            self.matrices /= self._scale[:, :, None]
        self.rank = len(places) - idle.sum(axis=1)
        self._idle, self._doubtful, self._null = idle, doubtful, unit[:0]
        if len(doubtful):
            self._by_svd(unit[doubtful])
        self.matrices[:, places, places] *= ~idle

    def _by_svd(self, unit: Array) -> None:
        which, scale = self._doubtful, self._scale[self._doubtful, :, None]
        U, values, Vh = np.linalg.svd(unit)
        kept = values > RANK_CUTOFF
        inverse = np.divide(1, values, out=np.zeros_like(values), where=kept)
        condition = np.sqrt(squares(inverse, 1))
        null = (adjoints(Vh) * ~kept[:, None])[:, :, ::-1]
        # Rounding noise in them would be amplified by columns of very different scales.
        null[np.abs(null) < np.minimum(100 * EPS * condition, 1e-9)[:, None, None]] = 0
        basis = np.linalg.qr(null / scale)[0] * ~kept[:, None, ::-1]
        matrices = (adjoints(Vh) * inverse[:, None]) @ adjoints(U) / scale
        for _ in range(2):
            matrices -= basis @ (adjoints(basis) @ matrices)
        self.matrices[which], self.condition[which], self._null = matrices, condition, null
        self.rank[which] -= (~kept).sum(axis=1)

    def determined(self, mean: Array) -> Array:
        """Which coefficients no null vector changes, with the intercept last."""
        moved = np.column_stack([self._idle, (self._idle & (mean != 0)).any(axis=1)])
        which, null = self._doubtful, self._null
        unit_mean = (mean / self._scale)[which, None]
        shifts = np.abs(unit_mean @ null) > _UNMOVED * (np.abs(unit_mean) @ np.abs(null))
        moved[which] |= np.column_stack([squares(null, 2) > _UNMOVED**2, shifts.any(axis=(1, 2))])
        return ~moved
