"""The SVD of a matrix whose columns differ much in size. The usual one blurs the small ones."""

import numpy as np
import scipy.linalg

from mihs_dask.hessian.model import Unresolved
from mihs_dask.protocol import Array


def jacobi_svd(rows: Array) -> tuple[Array, Array]:
    """The singular values and the right vectors of a matrix of full row rank."""
    if rows.dtype.kind == "c":
        # SciPy has only the real routine, which finds each vector v a second time as i·v.
        real = np.block([[rows.real, -rows.imag], [rows.imag, rows.real]])
        values, vectors = jacobi_svd(real)
        vectors = vectors[: rows.shape[1]] + 1j * vectors[rows.shape[1] :]
        distinct = scipy.linalg.qr(vectors, mode="r", pivoting=True)[1][: len(rows)]
        vectors = vectors[:, distinct]
        overlap = scipy.linalg.cholesky(vectors.conj().T @ vectors)
        return values[distinct], scipy.linalg.solve_triangular(overlap, vectors.T, trans="T").T
    rank, order = rows.shape
    square = np.pad(rows, ((0, order - rank), (0, 0)))
    # joba=0 keeps the small values. Asking for one set of vectors alone would cost it digits.
    values, _, vectors, work, _, info = scipy.linalg.lapack.dgejsv(square, joba=0)
    if info:
        raise Unresolved("the Jacobi SVD does not converge")
    return values[:rank] * (work[0] / work[1]), vectors[:, :rank]
