"""The penalty ``‖Lx‖²`` in place of ``‖x‖²``."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from mihs_dask.protocol import Array, adjoint_times, norms


class PenaltyMatrix:
    """``values`` is a dense or sparse ``L``, or the diagonal of ``LᴴL``."""

    def __init__(self, values: Any) -> None:
        self.values, self.is_diagonal = values, values.ndim == 1

    def weigh(self, x: Array) -> Array:
        """``LᴴL·x``."""
        L = self.values
        return L[:, None] * x if self.is_diagonal else adjoint_times(L, L @ x)

    @cached_property
    def diagonal(self) -> Array:
        """Of ``LᴴL``."""
        L = self.values
        return L if self.is_diagonal else np.ravel((abs(L) ** 2).sum(axis=0))

    @cached_property
    def rows(self) -> Array:
        """A dense matrix of full row rank with the same Gram matrix."""
        if self.is_diagonal:
            return np.diag(np.sqrt(self.values))[self.values > 0]
        L = self.values.toarray() if sp.issparse(self.values) else self.values
        L = L[L.any(axis=1)]
        if not len(L):
            return L
        unit = L / np.where(norms(L) > 0, norms(L), 1.0)
        rank = np.linalg.matrix_rank(unit / norms(unit.T)[:, None])
        if rank == len(L):
            return L
        return adjoint_times(np.linalg.svd(unit, full_matrices=False)[0][:, :rank], L)

    def digest(self) -> list[Any]:
        """What a checkpoint recognises it by."""
        probe = np.cos(np.arange(self.values.shape[-1]))[:, None]
        return [*self.values.shape, f"{np.abs(self.weigh(probe))[:, 0] @ (2 + probe[:, 0]):.8e}"]
