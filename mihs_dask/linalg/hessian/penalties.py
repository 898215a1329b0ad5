"""The penalty ``‖Lx‖²`` in place of ``‖x‖²``."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mihs_dask.linalg.protocol import Array, Penalty, adjoint_times, norms

__all__ = ["Penalty", "PenaltyMatrix", "is_matrix"]


class PenaltyMatrix(Penalty):
    """``values`` is a dense or sparse ``L``, or the diagonal of ``LᴴL``."""

    def __init__(self, values: Array | sp.csr_array) -> None:
        self.values = values
        self.order, self.is_diagonal = values.shape[-1], values.ndim == 1

    def weigh(self, x: Array) -> Array:
        L = self.values
        return L[:, None] * x if self.is_diagonal else adjoint_times(L, L @ x)

    @cached_property
    def diagonal(self) -> Array:
        L = self.values
        return L if self.is_diagonal else np.ravel((abs(L) ** 2).sum(axis=0))

    @cached_property
    def rows(self) -> Array:
        if self.is_diagonal:
            return super().rows
        L = self.values if isinstance(self.values, np.ndarray) else self.values.toarray()
        L = L[L.any(axis=1)]
        if not len(L):
            return L
        unit = L / np.where(norms(L) > 0, norms(L), 1.0)
        rank = np.linalg.matrix_rank(unit / norms(unit.T)[:, None])
        if rank == len(L):
            return L
        return adjoint_times(np.linalg.svd(unit, full_matrices=False)[0][:, :rank], L)

    def digest(self) -> list[int | str]:
        return [*self.values.shape[:-1], *super().digest()]


def is_matrix(given: object) -> bool:
    """Whether the argument ``penalty`` is more than a weight for each column."""
    if isinstance(given, Penalty):
        return not given.is_diagonal
    return np.ndim(given) == 2  # type: ignore[arg-type]
