"""The penalty ``‖Lx‖²`` in place of ``‖x‖²``."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mihs_dask.protocol import EPS, Array, adjoint_times, norms

_TILE_ENTRIES = 2**19


class Penalty:
    """A subclass sets ``order`` and defines `weigh`; it may know the other members better."""

    order: int  # the number of columns
    is_diagonal = False  # LᴴL is: the penalty has a weight for each column

    def weigh(self, x: Array) -> Array:
        """``LᴴL·x``, for a matrix ``x``."""
        raise NotImplementedError

    @cached_property
    def diagonal(self) -> Array:
        """Of ``LᴴL``."""
        d = self.order
        if self.is_diagonal:
            return self.weigh(np.ones((d, 1)))[:, 0].real
        step = max(1, _TILE_ENTRIES // d)
        parts = (
            self.weigh(np.eye(d, step, -j))[j:].diagonal().real.copy() for j in range(0, d, step)
        )
        return np.concatenate(list(parts))

    @cached_property
    def rows(self) -> Array:
        """A dense matrix of full row rank whose Gram matrix is ``LᴴL``."""
        root = np.sqrt(self.diagonal)
        if self.is_diagonal:
            return np.diag(root)[root > 0]
        scale = np.where(root > 0, root, 1.0)
        values, vectors = np.linalg.eigh(self.weigh(np.diag(1 / scale)) / scale[:, None])
        kept = values > 10 * EPS * self.order**0.5 * values[-1]
        return (vectors[:, kept] * np.sqrt(values[kept])).conj().T * root

    def digest(self) -> list[int | str]:
        """What a checkpoint recognises it by."""
        probe = np.cos(np.arange(self.order))[:, None]
        return [self.order, f"{np.abs(self.weigh(probe))[:, 0] @ (2 + probe[:, 0]):.8e}"]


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
        L = self.values.toarray() if sp.issparse(self.values) else self.values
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
