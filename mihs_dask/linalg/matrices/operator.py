"""The kind that has only products: a ``LinearOperator``, which is always one block."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from mihs_dask.errors import InputError
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.profiles import OperatorProfile
from mihs_dask.linalg.matrices.sketches import Sketch
from mihs_dask.linalg.protocol import Array, norms, probes

_PANEL_BYTES = 2**24
_FEW_COLUMNS, _NORM_PROBES = 64, 16


class Operator(Matrix):
    """``root·(operator − shift)``."""

    profile = OperatorProfile()
    nbytes = 0

    def __init__(
        self, operator: LinearOperator, shift: Array | None = None, root: Array | float = 1.0
    ) -> None:
        self.shape, self.dtype = operator.shape, np.dtype(operator.dtype or float)
        self._operator, self._root = operator, np.broadcast_to(root, self.shape[0])
        self._shift = np.zeros(self.shape[1]) if shift is None else shift
        self._step = max(1, _PANEL_BYTES // (16 * max(self.shape)))
        self._moments: Array | None = None  # a by-product of the first sweep over its entries

    def rows(self, index: slice | Array) -> Matrix:
        wanted = np.arange(self.shape[0])[index]
        if isinstance(index, slice) and len(wanted) == self.shape[0]:
            return self
        rows = [self.adjoint_times(np.eye(self.shape[0], 1, -i)).conj() for i in wanted]
        return Dense(np.reshape(rows, (len(wanted), self.shape[1])))

    def to_array(self) -> Array:
        return np.hstack([panel for _, panel in self._panels()])

    def transposed(self) -> Matrix:
        return Operator(self._operator.T)

    def conjugated(self) -> Matrix:
        return Operator(self._operator.T.H)

    def without_rows(self, mask: Array) -> Matrix:
        return Operator(self._operator, self._shift, self._root * ~mask)

    def standardised(self, dtype: DTypeLike, shift: Array, root: Array | None) -> Matrix:
        root = self._root if root is None else self._root * root
        return Operator(self._operator, (self._shift + shift).astype(dtype), root)

    def times(self, x: Array) -> Array:
        return self._root[:, None] * (np.asarray(self._operator.matmat(x)) - self._shift @ x)

    def adjoint_times(self, r: Array) -> Array:
        r = self._root[:, None] * r
        return np.asarray(self._operator.rmatmat(r)) - np.outer(self._shift.conj(), r.sum(axis=0))

    def gradient(self, shift: Array, x: Array, w: Array, r: Array) -> Array:
        if shift.any() or self._shift.any() or (self._root != 1).any():
            return super().gradient(shift, x, w, r)
        # The temporary arrays of a shift and a root can take as long as the products.
        r -= self._operator.matmat(x)
        return np.asarray(self._operator.rmatmat(w[:, None] * r))

    def _panels(self) -> Iterator[tuple[slice, Array]]:
        d, moments = self.shape[1], []
        for j in range(0, d, self._step):
            panel = _finite(self.times(np.eye(d, min(self._step, d - j), -j)))
            moments.append(Dense(panel).moments(np.zeros(len(panel)))[1:])
            yield slice(j, j + self._step), panel
        self._moments = np.hstack(moments)

    def add_gram(self, gram: Array) -> None:
        for columns, panel in self._panels():
            gram[:, columns] += _finite(self.adjoint_times(panel))
        # A shifted constant column is exactly zero, where the adjoint leaves rounding noise.
        assert self._moments is not None  # from the sweep above
        gram[self._moments[1] == 0] = 0

    def add_sketch(self, out: Array, sketch: Sketch, start: int) -> None:
        """It applies the operator once for each column, or its adjoint for each row of ``out``."""
        S = sketch.as_csr(self.shape[0]) if len(out) < self.shape[1] else None
        if S is None:
            for columns, panel in self._panels():
                part = np.zeros((len(out), panel.shape[1]), out.dtype)
                sketch.add(part, panel, start)
                out[:, columns] += part
            return
        for i in range(0, len(out), self._step):
            rows = slice(i, i + self._step)
            out[rows] += _finite(self.adjoint_times(S[rows].toarray().T)).conj().T
        self._moments = np.array(Dense(out).moments(np.zeros(len(out)))[1:])  # it keeps the norms

    def moments(self, root: Array) -> tuple[Array, Array, Array]:
        """The last two are estimates, unless a sweep has been made or is cheap."""
        if self._moments is None and self.shape[1] <= _FEW_COLUMNS:
            for _ in self._panels():
                pass
        sums = _finite(self.adjoint_times(root[:, None]))[:, 0].conj()
        if self._moments is not None:
            return sums * (self._moments[1] > 0), self._moments[0], self._moments[1]
        sizes, generator = np.zeros(self.shape[1]), np.random.default_rng(0)
        for _ in range(_NORM_PROBES // 4):
            noise = generator.standard_normal((self.shape[0], 4)) / _NORM_PROBES**0.5
            sizes = np.hypot(sizes, norms(_finite(self.adjoint_times(noise)).T))
        # Differences that chance explains would make a preconditioner worse than none.
        typical = np.median(sizes)
        sizes[(sizes > typical / 4) & (sizes < 2.5 * typical)] = typical
        # A constant column is left as rounding noise, which must not count as its size.
        sizes = np.hypot(sizes, 0.01 * np.abs(self._shift) * norms(self._root))
        return sums, sizes**2, sizes

    def centre(self, w: Array, dtype: DTypeLike) -> Array:
        shares = np.column_stack([w / w.sum(), np.arange(len(w)) == w.argmax()])
        mean, anchor = _finite(self.adjoint_times(shares)).conj().T.astype(dtype)
        return np.asarray(np.where(np.isclose(mean, anchor, 1e-12, 0), anchor, mean))

    def row_norms(self) -> Array:
        """An estimate."""
        return norms(self.times(probes(self.shape[1], 16)).T)

    def is_finite(self) -> bool:
        return True  # its products are checked

    def rows_where(self, test: Callable[[Array], Array]) -> Array:
        return np.zeros(self.shape[0], dtype=bool)

    def tile_width(self) -> float:
        return 0

    def fingerprint(self, i: int) -> Array:
        return np.asarray(self._operator.rmatvec(np.eye(1, self.shape[0], i)[0]))


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise InputError("A, a LinearOperator, returned a NaN or an infinity.")
    return values
