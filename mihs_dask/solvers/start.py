"""The start that the summary itself gives: the solution of the compressed problem."""

import numpy as np

from mihs_dask.linalg.hessian.cholesky import times
from mihs_dask.linalg.hessian.model import Model, PathModel
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.protocol import Array, HessianSummary, Point, dot
from mihs_dask.solvers.base import Job
from mihs_dask.solvers.regularization.rules import GCV, Rule
from mihs_dask.solvers.regularization.search import Search

_ROUNDS = 8


def first_point(job: Job, model: Model, x: Array | None) -> tuple[Array, Point | None]:
    """Where to start, if not at ``x``, and the point there if its gradient needs no pass."""
    summary, dual, exact = job.summary, job.problem.dual, job.summary.request.exact
    if x is None and summary.start is not None and not (dual and job.x0 is not None):
        return summary.start.x, summary.start
    if x is None and (dual or not exact):
        x = job.x0
    if x is None:
        x = compressed_solution(summary, model, job.lam, job.problem.observations)
        if exact:
            return x, compressed_point(summary, x)
    return model.project(x), None


def compressed_point(summary: HessianSummary, x: Array) -> Point:
    assert summary.targets is not None
    if summary.request.float32:  # a product would first copy the sketch to float64
        residual = np.array(summary.targets, order="C")
        shift, w = np.zeros(len(x)), np.ones(len(residual))
        gradient = Dense(summary.matrix).gradient(shift, x, w, residual)
        return Point(x, gradient, dot(residual, residual))
    residual = summary.targets - times(summary.matrix, x) if x.any() else summary.targets
    return Point(x, times(summary.matrix, residual, adjoint=True), dot(residual, residual))


def compressed_solution(
    summary: HessianSummary, model: Model, lam: Array | Rule, observations: float
) -> Array:
    """Minimise ``‖SAx − Sb‖² + lam·‖x‖²`` by the model's solves, with refinement."""
    assert summary.targets is not None
    exact, m, k = summary.request.exact, summary.sketch_size, summary.targets.shape[1]
    search = None
    if isinstance(lam, Rule):
        assert isinstance(model, PathModel)
        # In a sketch each row has the noise of n/m rows, so this errs toward a large, safe lam.
        rule, size, rows = (lam, np.inf, observations) if exact else (GCV(), m, m)
        search = Search(rule, model, rows, False, size, np.zeros(k), compressed=True)
    x = np.zeros((model.order, k), summary.dtype)
    last, values = np.full(k, np.inf), np.zeros(k) if isinstance(lam, Rule) else lam
    for iteration in range(_ROUNDS):
        point = compressed_point(summary, x)
        # A search is only as exact as the residual it starts from is small.
        if search is not None and (point.rss < 1e-4 * last).any():
            values, last = search.choose(point).lam, point.rss
        slope = point.gradient - values * model.weigh(x)
        step = model.solve(slope, values)
        x, energy = x + step, dot(slope, step)
        # The sketched solution is itself this far from the true one.
        share = 0 if exact else 1e-2 * min(1, model.order / m)
        if iteration and (energy <= share * point.rss).all():
            break
        if iteration >= 2 and (energy <= 1e-30 * summary.target_scale**2).all():
            break
    return x


def expected_lam(
    summary: HessianSummary, model: PathModel, rule: GCV, x: Array, rows: float
) -> Array:
    """GCV's choice for the sketched problem, scaled from its noise to that of all ``rows``."""
    m, plain = summary.sketch_size, GCV(per_target=rule.per_target)
    search = Search(plain, model, m, False, m, np.zeros(x.shape[1]), compressed=True)
    return search.choose(compressed_point(summary, x)).lam * m / max(m, rows)
