"""What the first rows say of the whole. Only hints: a wrong one costs time, never accuracy."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from mihs_dask.hessian.build import LARGE
from mihs_dask.hessian.cholesky import normal_solve, ridge_scale, smallest_eigenvalue, upper_factor
from mihs_dask.hessian.model import Unresolved, signs
from mihs_dask.matrices.kernels.lapack import gram_of
from mihs_dask.matrices.kernels.threads import one_blas_thread
from mihs_dask.planning.costs import Hints
from mihs_dask.protocol import Array, adjoint_times, dot, norms
from mihs_dask.runtime.dataset import Dataset


@dataclass
class Sample:
    a: Array
    b: Array | None
    share: float  # of all rows


def take_sample(dataset: Dataset, dual: bool, count: int, intercept: bool) -> Sample | None:
    """The first rows (columns if ``dual``), where they can be read without running a graph."""
    A, axis = dataset.sources["A"], int(dual)
    if A.reader is None or A.profile.is_compact:
        return None
    head = dataset.head(count, axis)
    parts = {name: v.astype(np.result_type(v, float), copy=False) for name, v in head.items()}
    a, b = (parts["A"].T, None) if dual else (parts["A"], parts.get("b"))
    with np.errstate(all="ignore"):
        root = np.sqrt(parts.get("weights", np.ones((len(a), 1))))
        sizes = np.abs(a.sum(axis=1)) + root[:, 0]  # not by BLAS, whose threads would spin on
        usable = (sizes + (0 if b is None else np.abs(b).sum(axis=1)) < 1e70) & (root[:, 0] > 0)
    if usable.sum() < max(2, len(a) / 2):
        return None

    def standard(values: Array) -> Array:
        values = values if usable.all() else values[usable]
        if intercept:
            values = values - values[0] if not dual else values - values[:, :1]
            values -= values.mean(axis=axis, keepdims=True)
        return values * root[usable] if "weights" in parts else values

    return Sample(standard(a), None if b is None else standard(b), count / A.shape[axis])


def conditioning(sample: Sample, lam: float) -> Hints:
    a, (p, d) = sample.a, sample.a.shape
    with one_blas_thread() if d < LARGE else nullcontext():  # idle threads would slow the pass
        scale = ridge_scale(np.sqrt(dot(a, a)), lam * sample.share)
        gram = gram_of(a, scale, float32=False)
        bias = max(1 - (d / p) ** 0.5, 0.1) ** 2  # few rows make the least eigenvalue too small
        # The penalty has no such bias, so it is given one. A column that is empty so far, such as
        # a rare level, says nothing.
        gram[np.diag_indices(d)] = 1 - (1 - bias) * ((lam * sample.share) ** 0.5 / scale) ** 2
        try:
            factor = upper_factor(gram.copy(), 1e-13)
        except Unresolved:
            values = scipy.linalg.eigvalsh(gram)
            rest = values[values > 1e-13]
            # Past a gap, the columns are exactly dependent, and a Gram matrix can handle that.
            return Hints(float(rest[0]) if rest[0] > 1e-7 and d - len(rest) <= 64 else 0.0)
    with one_blas_thread():  # NumPy's threads and SciPy's would compete for the cores
        least, errors = smallest_eigenvalue(factor), normal_solve(factor, signs(d, 4))
        error_spread = max(1.0, least * float(norms(errors).mean()))
        found = Hints(min(1.0, least / bias), error_spread)
        if sample.b is None:
            return found
        slope = adjoint_times(a, sample.b) / scale[:, None]
        x = normal_solve(factor.astype(slope.dtype), slope) / scale[:, None]
        residual = sample.b - a @ x
    close = dot(residual, residual) < 1e-7 * dot(sample.b, sample.b)
    return replace(found, guess=x * close) if close.any() else found


def statistical_dimension(sample: Sample, lam: float | None) -> float | None:
    """For ``lam``, or for what GCV would choose if None. None if the sample cannot tell."""
    a, p = sample.a, len(sample.a)
    # All in SciPy's BLAS: the threads of NumPy's would spin on while these work.
    name, turn = ("herk", 2) if a.dtype.kind == "c" else ("syrk", 1)
    gram = scipy.linalg.get_blas_funcs(name, (a,))(1.0, a.T, trans=turn, lower=1).conj()
    needs_vectors = lam is None and sample.b is not None
    found = scipy.linalg.eigh(gram, eigvals_only=not needs_vectors)
    values, vectors = found if needs_vectors else (found, None)
    values = np.maximum(values, 0.0)
    if values[-1] < 1e-250:  # the values of lam below would underflow
        return None
    if lam is not None:
        shift = lam * sample.share
    elif sample.b is None:
        shift = 1e-6 * values[-1]  # no target to look at: suppose three digits of signal
    else:
        grid = values[-1] * np.logspace(-13, 0, 40)
        squares = (np.abs(adjoint_times(vectors, sample.b)) ** 2).sum(axis=1)
        kept = grid / (values[:, None] + grid)
        best = grid[np.argmin(squares @ kept**2 / kept.sum(axis=0) ** 2)]
        shift = best * sample.share  # the best lam stays as rows are added; the spectrum grows
    shift, dof = max(shift, 1e-14 * values[-1]), 0.0
    for _ in range(30):  # p rows see the penalty as 1 / (1 − dof/p) times what it is
        dof = float((values / (values + shift * max(1 - dof / p, 1e-3))).sum())
    return dof if dof < 0.85 * p else None
