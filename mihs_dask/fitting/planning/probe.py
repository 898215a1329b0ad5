"""What the first rows say of the whole. Only hints: a wrong one costs time, never accuracy."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from mihs_dask.fitting.planning.budget import Budget, Estimate
from mihs_dask.fitting.planning.costs import Hints, probe_seconds
from mihs_dask.linalg.hessian.build import LARGE
from mihs_dask.linalg.hessian.cholesky import (
    normal_solve,
    ridge_scale,
    smallest_eigenvalue,
    upper_factor,
)
from mihs_dask.linalg.hessian.model import Unresolved, signs
from mihs_dask.linalg.kernels.lapack import gram_of
from mihs_dask.linalg.kernels.threads import one_blas_thread
from mihs_dask.linalg.matrices.sketches import SKETCHES
from mihs_dask.linalg.protocol import Array, adjoint_times, dot, norms
from mihs_dask.solvers.mihs import MIHS


@dataclass
class Sample:
    a: Array
    b: Array | None
    share: float  # of all rows


def dimension(budget: Budget, best: Estimate | None) -> float | None:
    """The statistical dimension, if it could decide the size of a sketch and the rows show it."""
    work, objective, method = budget.work, budget.work.objective, budget.work.settings.method
    traits = (method or MIHS())._traits
    if not (objective.penalised and traits.summaries[0] in SKETCHES) or work.order < 200:
        return None
    if best is not None and best.seconds < 0.05 and method is None:
        return None
    # With a given size, the dimension only decides between a factor and AAb_Solver.
    if traits.sketch_size and (traits.subsolver != "auto" or traits.sketch_size < 2 * LARGE):
        return None
    room = int(budget.client_room / (8 * work.order * work.word))
    sample = _take_sample(budget, max(2, min(work.length, work.order // 4, 1200, room)))
    if sample is None:
        return None
    lam = None if objective.searching else float(objective.lam.min())
    if objective.penalty is None:
        return statistical_dimension(sample, lam)
    # Weights are a ridge on scaled columns, and each column without one counts in full.
    weights = objective.penalty.diagonal
    scaled = sample.a[:, weights > 0] / np.sqrt(weights[weights > 0])
    dof = statistical_dimension(replace(sample, a=scaled), lam) if scaled.size else None
    return None if dof is None else dof + np.count_nonzero(weights == 0)


def condition(budget: Budget, best: Estimate) -> Hints | None:
    """It rules a Gram matrix in or out, and says whether a sketch needs the slower QR."""
    work, request = budget.work, best.design.request
    if request.kind == "diagonal":
        return None
    if request.exact or work.objective.penalised or best.design.method._traits.sketch_size:
        matters = request.kind == "gram"
    else:
        matters = not work.read_seconds and probe_seconds(work.order) < 0.03 * best.seconds
    # A float32 sketch that fails costs a pass, which is dear if it has to be read again.
    matters |= request.float32 and best.caching.place != "memory" and bool(work.read_seconds)
    count = 2 * work.order + 50
    sample = _take_sample(budget, count) if matters and 8 * count <= work.length else None
    return None if sample is None else conditioning(sample, work.objective.least_lam or 0.0)


def _take_sample(budget: Budget, count: int) -> Sample | None:
    """The first rows (columns in the dual form), where they can be read without running a graph."""
    work, dataset, A = budget.work, budget.problem.dataset, budget.problem.A
    dual, axis = work.dual, int(work.dual)
    if A.reader is None or A.profile.is_compact:
        return None
    if 6 * count * work.order * work.word + 2 * work.chunk_bytes > budget.client_room:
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
        if work.objective.intercept:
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
            pivoted = scipy.linalg.get_lapack_funcs("pstrf", (gram,))
            packed, _, rank, _ = pivoted(gram.T, tol=1e-12, overwrite_a=1)
            weakest = smallest_eigenvalue(np.asfortranarray(packed[:rank, :rank]))
            # Past a gap, the columns are exactly dependent, and a Gram matrix can handle that.
            return Hints(min(1.0, weakest) if weakest > 1e-7 and d - rank <= 64 else 0.0)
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
