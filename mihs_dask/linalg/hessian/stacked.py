"""Models for a penalty ``‖Lx‖²`` that need no dense factor: those of ``A`` stacked on ``√lam·L``.

One model serves targets whose ``lam`` are alike. It is built for the least of them, so that a lower
bound on its eigenvalues holds for the others.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.sparse.linalg import spilu

from mihs_dask.linalg.hessian.conjugate_gradients import Columns
from mihs_dask.linalg.hessian.diagonal import Diagonal
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.hessian.penalties import Penalty, PenaltyMatrix
from mihs_dask.linalg.protocol import Array, norms, probes

_MOST_FILL = 30  # entries of the factor for each of LᴴL; images take 10 to 20
_STIFF = 100  # the penalty's diagonal over the Hessian's, from which a factor saves time
_SHIFT = 1e-14  # of the penalty's diagonal, which keeps the pivots positive
_EMPTY_SHIFT = 1e-8  # the same for a column of zeros in A
_POWER_STEPS = 8


class Stacked(Diagonal):
    """The diagonal of ``H + lam·LᴴL``. Its ``scale`` holds the column norms of the stack."""

    penalty: Penalty

    def __init__(self, scale: Array, lam: Array, penalty: Penalty, rows: float = np.inf) -> None:
        """``rows`` bounds the rank of ``A``."""
        self.penalty = penalty
        self._squares = scale**2
        self.added = lam.min() * penalty.diagonal
        super().__init__(np.sqrt(self._squares + self.added), np.zeros(1))
        self.lam, self.ridge = lam, lam * least_weight(penalty)
        if penalty.is_diagonal and np.count_nonzero(scale) > rows:
            self._follow_weights()

    def _follow_weights(self) -> None:
        """Scaling a wide matrix by its own norms would spread the eigenvalues at ``lam``."""
        both = (self._squares > 0) & (self.added > 0)
        if both.any():
            ratios = self._squares[both] / self.added[both]
            typical = float(np.median(ratios))
            if ratios.max() / max(typical, 1.0) < typical:
                diagonal = np.where(self.added > 0, (typical + 1) * self.added, self._squares)
                self._invert(diagonal[:, None])

    @property
    def free(self) -> Array:
        """The columns in which a null vector can have entries."""
        return self.live & (self.added == 0) if self.penalty.is_diagonal else self.live

    def make_uniform(self) -> None:
        """Steps with it then have no part in the null space."""
        diagonal = np.where(self.free, self.scale[self.free].max(), self.scale) ** 2
        self._invert(diagonal[:, None])

    @property
    def hides_a_term(self) -> bool:
        """Whether a direction that only ``A`` or only ``L`` determines could pass for null."""
        both = (self._squares > 0) & (self.added > 0)
        ratios = self.added[both] / self._squares[both]
        too_stiff = not self.penalty.is_diagonal and (ratios > 1e18).any()
        return bool(too_stiff or (ratios < 1e-18).any())


class SparseFactor(Stacked):
    """The Hessian's diagonal plus all of ``lam·LᴴL``. Raises if the factor would be too full."""

    def __init__(self, scale: Array, lam: Array, penalty: PenaltyMatrix, dtype: DTypeLike) -> None:
        super().__init__(scale, lam, penalty)
        L, root = sp.csr_array(penalty.values), np.sqrt(self.inverse[:, 0])
        L = L @ sp.diags_array(root * lam.min() ** 0.5)
        shift = np.where(self.live, np.where(scale > 0, _SHIFT, _EMPTY_SHIFT), 1.0)
        unit = sp.csc_array(
            L.conj().T @ L + sp.diags_array((scale * root) ** 2 + shift), dtype=dtype
        )
        # Unlike splu, this stops at a limit of memory, by dropping entries. The check finds that.
        try:
            self._factor = spilu(
                unit,
                drop_tol=0.0,
                fill_factor=_MOST_FILL,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise Unresolved("the sparse factor of the penalty is singular") from None
        self._root = root[:, None]
        v = probes(self.order, 1).astype(dtype)
        if not norms(unit @ self._factor.solve(unit @ v) - unit @ v)[0] < 1e-10 * norms(v)[0]:
            raise Unresolved("the sparse factor of the penalty is too full")

    def precondition(self, g: Array, which: Columns) -> Array:
        return np.asarray(self._root * self._factor.solve(self._root * g))

    @cached_property
    def inverse_norm(self) -> Array:
        """By the power method, with a margin."""
        v = probes(self.order, 1)
        for _ in range(_POWER_STEPS):
            v = self.project(self.precondition(self.project(v / norms(v)), slice(None)))
        return 2 * norms(v)


class StackedModels:
    """Gives the better of the two models for each ``lam``."""

    def __init__(
        self, scale: Array, penalty: Penalty, rows: float, dtype: DTypeLike, may_factor: bool
    ) -> None:
        self._scale, self._penalty, self._rows, self._dtype = scale, penalty, rows, dtype
        self._to_factor = _as_matrix(penalty) if may_factor else None

    def diagonal(self, lam: Array) -> Stacked:
        return Stacked(self._scale, lam, self._penalty, self._rows)

    def best(self, lam: Array) -> Stacked:
        stiff = lam.min() * self._penalty.diagonal > _STIFF * self._scale**2
        # A few stiff columns cost only a few steps.
        if self._to_factor and stiff.sum() > min(100, len(stiff) / 10):
            try:
                return SparseFactor(self._scale, lam, self._to_factor, self._dtype)
            except Unresolved:
                self._to_factor = None
        return self.diagonal(lam)


def least_weight(penalty: Penalty) -> float:
    """A lower bound on the eigenvalues of ``LᴴL``."""
    return float(penalty.diagonal.min()) if penalty.is_diagonal else 0.0


def _as_matrix(penalty: Penalty) -> PenaltyMatrix | None:
    """Weights need no factor, and a penalty that only multiplies has none."""
    return penalty if isinstance(penalty, PenaltyMatrix) and not penalty.is_diagonal else None


def penalty_sizes(penalty: Penalty) -> tuple[int, float]:
    """The rows of a matrix ``L``, and the most entries that its `SparseFactor` holds."""
    matrix = _as_matrix(penalty)
    if matrix is None:
        return 0, 0.0
    L, order = matrix.values, matrix.order
    lengths = np.count_nonzero(L, axis=1) if isinstance(L, np.ndarray) else np.diff(L.indptr)
    # A row couples each pair of its columns.
    entries = order + float(lengths @ (lengths - 1.0))
    return L.shape[0], min(_MOST_FILL * entries, 2.0 * order**2)
