"""What iterating on random vectors shows of a Hessian: its weakest direction, rank and trace.

The least Ritz value of the real problem can be far too large for a long time, since ``b`` may have
next to nothing in a weak direction. A random vector has a part in each.
"""

from typing import cast

import numpy as np

from mihs_dask.linalg.hessian.conjugate_gradients import ConjugateGradients
from mihs_dask.linalg.hessian.diagonal import Diagonal
from mihs_dask.linalg.hessian.factor import RANK_CUTOFF
from mihs_dask.linalg.hessian.model import Unresolved, signs
from mihs_dask.linalg.hessian.penalties import Penalty
from mihs_dask.linalg.hessian.stacked import Stacked, StackedModels
from mihs_dask.linalg.protocol import EPS, Array, Point, RowAccess, dot, grading, norms
from mihs_dask.solvers.base import Job
from mihs_dask.solvers.replanning import Pace

# Numbers in a basis of the null space. With weights, doing without one slows only the free columns.
_MOST_NULL_ENTRIES, _MOST_NULL_ENTRIES_WITH_WEIGHTS = 2**22, 2**18
_EXACT_TRACE_ORDER = 32
_MOST_NULL_VECTORS = 64
_SMALL_LAM = 1e-8  # of a squared column norm: below it, lam bounds the error too loosely
_GONE = 1e-4  # also the chance that a probe has too little of a direction to show it
_MOST_UNIFORM_GRADING = 1e6
_REDUCTIONS = (1e-11, 1e-4, 1e-4, 1e-4)  # of the gradient, between two that are computed anew


def batch(order: int) -> int:
    """How many random vectors go through one pass."""
    return int(np.clip(2**19 // order, 1, 8))


def probe_count(rows: int, columns: int) -> int:
    """Targets of random signs for a rule: more where a pass is mostly overhead."""
    return int(2 ** np.clip(16 - np.ceil(np.log2(max(rows, columns))), 2, 6))


def null_entries(order: int, penalty: Penalty | None) -> int:
    """The most numbers that the search for a null space keeps."""
    has_weights = penalty is not None and penalty.is_diagonal
    most = _MOST_NULL_ENTRIES_WITH_WEIGHTS if has_weights else _MOST_NULL_ENTRIES
    return min(most, (_MOST_NULL_VECTORS + batch(order)) * order)


def noise_targets(job: Job, count: int) -> Point:
    return cast(RowAccess, job.problem).noise(count, job.design.request.seed)


class RandomProbes:
    def __init__(self, job: Job, pace: Pace) -> None:
        self._job, self._pace, self._scale = job, pace, job.summary.scale
        self._generator = np.random.default_rng([job.design.request.seed, 1])
        self._live = int(np.count_nonzero(self._scale))
        self._rank = float(min(self._live, job.summary.length, job.problem.observations))
        self._squares = self._scale[self._scale > 0] ** 2
        self.finished = True  # no probe ran out of iterations
        self._crossed: Diagonal | None = None

    def _strongest(self, lam: Array) -> Diagonal:
        job = self._job
        if job.crossed is None or job.problem.penalty is not None or (lam != lam[0]).any():
            return Diagonal(self._scale, lam)
        self._crossed = job.crossed(lam)
        return self._crossed

    def model(self, lam: Array) -> Diagonal:
        """A model whose error bound holds, and which leads to the shortest solution."""
        squares, least = self._squares, float(lam.min())
        if not self._live:
            model = Diagonal(self._scale, lam)
            model.rank = 0
            return model
        unpenalised = least < _SMALL_LAM * squares.min()
        if unpenalised and self._live - self._rank > _MOST_NULL_VECTORS:
            return self._in_row_space(lam)
        # Scaling a wide matrix brings in the eigenvalues at lam, which plain steps never meet.
        typical = np.median(squares) if self._live > self._rank else 0.0
        uniform = not unpenalised and bool(squares.max() * (least / max(typical, least)) < typical)
        model = Diagonal(self._scale, lam, uniform) if uniform else self._strongest(lam)
        if least >= _SMALL_LAM * squares.max():
            return model
        left = self._shrink(model, 0.0 if unpenalised else least, 1, not unpenalised)
        if unpenalised and self.finished and not self._find_null(model, left, 0.0):
            return self._in_row_space(lam)
        self._rank = self._rank if model.rank is None else model.rank
        return model

    def stacked_model(self, models: StackedModels, lam: Array) -> Stacked:
        """The same for a penalty, and values of ``lam`` above zero."""
        model, least = models.best(lam), float(lam.min())
        ridge = float(model.ridge.min())
        if not model.live.any() or ridge > _SMALL_LAM * self._squares.max(initial=0.0):
            return model
        definite = ridge > 0 or not model.free.any()
        left = self._shrink(model, least, 1, definite)
        if definite or not (self.finished and left.any()):
            return model
        if model.hides_a_term:
            raise Unresolved("lam is so far from the scale of A that rounding hides one of them")
        if not self._find_null(model, left, least):
            model = models.diagonal(lam)
            _check_uniform(model.scale[model.free])
            model.make_uniform()
            self._shrink(model, least, 1)
            model.singular = True
        model.rank = None  # that of the stack says nothing of A
        return model

    def _in_row_space(self, lam: Array) -> Diagonal:
        _check_uniform(self._scale)
        model = Diagonal(self._scale, lam, uniform=True)
        left = self._shrink(model, 0.0, 1)
        model.singular = True
        if self._rank == self._live:
            self._rank = max(0.0, self._live - float(dot(left, left)[0]))
        return model

    def _shrink(self, model: Diagonal, lam: float, count: int, definite: bool = False) -> Array:
        """Minimise ``‖Av‖² + lam·‖Lv‖²`` from random ``v``, and set ``model.weakest``.

        Returns what is left of each, in the model's units: its part in the null space.
        """
        product, scale = self._job.problem.product, model.scale[:, None]
        of_least_lam = np.array([model.lam.argmin()])
        inverse = model.inverse.max(axis=1, keepdims=True)
        root = np.divide(1, np.sqrt(inverse), where=inverse > 0, out=np.zeros_like(inverse))
        v = self._generator.standard_normal((model.order, count)) * np.sqrt(inverse)
        v, least = v.astype(self._job.summary.dtype), np.inf
        limit = self._pace.limit()
        for reduction in _REDUCTIONS:
            point, pull = product(v), lam * model.weigh(v)
            misfit = np.sqrt(point.rss + np.abs(dot(v, pull))) / np.maximum(
                norms(scale * v), 1e-300
            )
            active = (norms(root * v) > _GONE) & ((misfit > RANK_CUTOFF) | definite)
            if not active.any():
                break
            cg = ConjugateGradients(
                lambda p, _: lam * model.weigh(p) - product(p).gradient,
                lambda g, _: model.precondition(g, of_least_lam),
                point.gradient - pull,
            )
            active &= cg.energy > 0
            while next(limit, False) and active.any():
                self._pace.step(cg, active, 1e-7)
                active &= (norms(root * (v + cg.x)) > _GONE) & ~cg.reduced_by(reduction)
            v, least = v + cg.x, min(least, cg.least_ritz_value())
            if active.any() or (norms(root * v) <= _GONE).all():
                break
        else:
            active = np.ones(1, bool)
        self.finished &= not active.any()
        model.weakest = min(least / 2, model.weakest or 1.0) if self.finished else 0.0
        gone = norms(root * v) <= _GONE
        if self.finished and not gone.all():
            model.null_error = max(model.null_error, EPS, misfit[~gone].max())
        return root * v * ~gone

    def _find_null(self, model: Diagonal, left: Array, lam: float) -> bool:
        """Give the model its rank and a basis of its null space, if that is small."""
        most = min(
            _MOST_NULL_VECTORS, null_entries(model.order, self._job.problem.penalty) // model.order
        )
        if dot(left, left)[0] > most and not model.is_oblique:  # about the null space's dimension
            return False
        basis = left[:, :0]
        while left.any() and basis.shape[1] > left.shape[1] - 4:
            if left.shape[1] > most:
                return False
            left = np.hstack([left, self._shrink(model, lam, batch(model.order))])
            if not self.finished:
                return True
            vectors, values, _ = np.linalg.svd(left, full_matrices=False)
            basis = vectors[:, values > 10 * _GONE]
        model.rank = int(model.live.sum()) - basis.shape[1]
        if basis.size:
            # Rounding noise in the other columns would be amplified by a difference in scale.
            stiffness = max(1.0, model.inverse_norm.max() / model.inverse.max())  # of a factor
            noise = model.null_error * (stiffness / model.weakest) ** 0.5
            support = np.flatnonzero(norms(basis.T) > min(100 * noise, 1e-6))
            support = support[np.argsort(model.scale[support], kind="stable")]
            units = np.sqrt(model.inverse.max(axis=1))[support, None]
            model.null = np.zeros_like(basis)
            model.null[support] = np.linalg.qr(basis[support] * units)[0]
            model.null_error = noise * grading(model.scale[support])
        return True

    def dof(self, lam: Array, most_steps: int) -> Array:
        """``d − lam·tr((H + lam·I)⁻¹)`` to a few percent, by Hutchinson's estimator."""
        values, places = np.unique(lam, return_inverse=True)
        dof = np.full(len(values), float(self._rank))
        matters = values >= _SMALL_LAM * self._squares.min(initial=np.inf)
        for j in np.flatnonzero(matters):
            bound = min(self._rank, (self._squares / (self._squares + values[j])).sum())
            if bound > 0.01:
                count = int(np.clip(2000 / bound, 1, batch(len(self._scale))))
                bound = np.clip(self._trace(values[j], count, most_steps), 0, bound)
            dof[j] = bound
        return dof[places]

    def _trace(self, lam: float, count: int, most_steps: int) -> float:
        product, model = self._job.problem.product, self._crossed
        if model is None or model.lam[0] != lam:
            model = Diagonal(self._scale, np.array([lam]))
        exact = model.order <= _EXACT_TRACE_ORDER
        v = np.eye(model.order) if exact else signs(model.order, count) / count**0.5
        v = (v * model.live[:, None]).astype(self._job.summary.dtype)
        cg = ConjugateGradients(lambda p, _: lam * p - product(p).gradient, model.precondition, v)
        found, settled = [float(self._live)], 1e-9 if exact else 0.01
        while (active := ~cg.reduced_by(1e-8)).any() and len(found) <= most_steps + 40 * exact:
            cg.step(active)
            found.append(self._live - lam * float(cg.gain.sum()))
            if len(found) > 4 and found[2 * len(found) // 3 - 1] - found[-1] < settled * found[-1]:
                break
        return found[-1]

    def stacked_dof(self, model: Diagonal, most_steps: int) -> float:
        """``tr((H + lam·LᴴL)⁺·H)`` at the model's least ``lam``, from targets of random signs."""
        job, product, order = self._job, self._job.problem.product, model.order
        lam, exact = model.lam.min(), order <= _EXACT_TRACE_ORDER
        if exact:
            g = -product(np.eye(order, dtype=job.summary.dtype)).gradient
        else:
            # The variance is at most twice the trace, and this is usually above the trace.
            guess = min(self._rank, (self._scale**2) @ model.inverse[:, 0])
            most = batch(order) if order > 2**16 else probe_count(job.summary.length, order)
            count = 2 ** int(np.log2(np.clip(4000 / max(guess, 1.0), 1, most)))
            g = noise_targets(job, count).gradient
        cg = ConjugateGradients(
            lambda p, _: lam * model.weigh(p) - product(p).gradient, model.precondition, g
        )
        found = [0.0]
        while (active := ~cg.reduced_by(1e-10)).any() and len(found) <= most_steps + 200 * exact:
            cg.step(active)
            found.append(float(np.trace(cg.x).real if exact else cg.gain.mean()))
            if not exact and len(found) > 4 and found[2 * len(found) // 3 - 1] > 0.98 * found[-1]:
                break
        return float(np.clip(found[-1], 0.0, self._rank))


def _check_uniform(scale: Array) -> None:
    if grading(scale) > _MOST_UNIFORM_GRADING:
        raise Unresolved("the shortest solution needs a factor, as the columns differ in scale")
