"""Steps for a smooth penalty: conjugate gradients, with a pass for each product."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from mihs_dask.fitting.multinomial.steps import Steps, flattened
from mihs_dask.fitting.planning.costs import SECONDS_PER_LOCAL_PASS
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.hessian.build import build_model
from mihs_dask.linalg.hessian.conjugate_gradients import Columns, ConjugateGradients
from mihs_dask.linalg.kernels.threads import one_blas_thread
from mihs_dask.linalg.matrices.profiles import SECONDS_PER_FLOP
from mihs_dask.linalg.protocol import Array, HessianSummary, Request, ratio
from mihs_dask.passes.accumulators.classes import ClassPoint
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.solvers.l1.interface import Verdict

_LEAST_PRODUCTS, _MOST_PRODUCTS = 5, 1000
_DAMPING = 1e-12  # of the diagonal, so that dependent columns have a factor
_LOOSEST, _TIGHTEST = 0.2, 1e-3
_ALIKE = 16  # the ratio of the values of lam that share a factor
_ACTIVE = np.ones(1, bool)


def _hessian_in_products(problem: Problem, rows: int) -> float:
    """What the whole Hessian and its factor cost; infinite where they do not fit."""
    d, classes, profile = problem.A.width, problem.vectors, problem.A.profile
    order = (d + 1) * classes
    if order > problem.working_columns:
        return np.inf
    product = rows * profile.gradient_seconds(d, 2 * classes, False) + SECONDS_PER_LOCAL_PASS
    each_row = profile.summary_seconds(Request("gram"), order, 0)
    return _LEAST_PRODUCTS + (rows * each_row + order**3 * SECONDS_PER_FLOP) / product


class ByKronecker(Steps):
    """Conjugate gradients, on coefficients that add up to zero over the classes.

    The preconditioner is the Hessian where every row has the chances ``shares``: their covariance
    times ``AᴴA``, as in Böhning, "Multinomial Logistic Regression Algorithm". Where the classes are
    nearly separated that is a poor one, and the Hessian itself takes over if it fits.
    """

    def __init__(
        self, problem: Problem, rows: RowProblem, summary: HessianSummary, shares: Array
    ) -> None:
        super().__init__(problem, rows, summary, shares)
        contrasts = scipy.linalg.helmert(len(shares)).T
        covariance = contrasts.T @ (np.diag(shares) - np.outer(shares, shares)) @ contrasts
        self._spreads, turn = np.linalg.eigh(covariance)
        self._basis, self._weakest = contrasts @ turn, 1.0
        penalty, lams = problem.objective.penalty, self._lam / self._spreads
        self._exact: tuple[Array, bool] | None = None  # its Cholesky factor
        self._price = _hessian_in_products(problem, summary.length)
        self._solve: Callable[[Array], Array]
        self._project: Callable[[Array], Array] = np.asarray
        if summary.request.kind == "diagonal":
            weights = np.ones(1) if penalty is None else penalty.diagonal
            diagonal = summary.scale[:, None] ** 2 + np.outer(weights, lams)
            self._solve = partial(np.multiply, ratio(1.0 * (diagonal > 0), diagonal))
            return
        steps = np.floor(np.log(self._spreads.max() / self._spreads) / math.log(_ALIKE))
        lams = lams.min() * _ALIKE**steps
        model = build_model(summary, lams, rows.product, False, penalty)
        self._solve, self.rank = lambda g: model.solve(g, lams), model.rank
        self._project = model.project

    def feasible(self, values: Array) -> Array:
        values = values - values.mean(axis=1, keepdims=True)
        return np.vstack([self._project(values[:-1]), values[-1]])

    def _factor(self, point: ClassPoint) -> None:
        order, classes = point.values.shape
        self._exact = None
        hessian = self._hessian(point, np.arange(order * classes))
        blocks, ridge = hessian.reshape(classes, order, classes, order), self.pull(np.eye(order))
        sizes = np.einsum("kjkj->j", blocks) / classes + ridge.diagonal()
        sizes[sizes == 0] = 1
        places = np.arange(order)
        blocks[:, places, :, places] += sizes[:, None, None]  # for the shift of all classes
        for k in range(classes):
            blocks[k, :, k] += ridge + np.diag(_DAMPING * sizes)
        if not self._rows.form.intercept:
            blocks[:, -1], blocks[..., -1] = 0, 0
            blocks[:, -1, :, -1] = np.eye(classes)
        try:
            self._exact = scipy.linalg.cho_factor(hessian.T, overwrite_a=True, check_finite=False)
            self._weakest = 1.0
        except np.linalg.LinAlgError:
            self._price = np.inf

    def _preconditioned(self, slope: Array) -> Array:
        if self._exact is not None:
            with one_blas_thread():
                flat = flattened(self.feasible(slope))
                step = scipy.linalg.cho_solve(self._exact, flat, check_finite=False)
                return self.feasible(step.reshape(slope.shape[::-1]).T)
        counts, slope = self._rows.row_counts, slope @ self._basis
        mean = counts.centre.offset_a
        with one_blas_thread():  # idle threads would slow the pass that follows
            step = self._solve(slope[:-1] - np.outer(mean, slope[-1]))
        level = self._rows.form.intercept * slope[-1] / counts.weight - mean @ step
        return np.asarray(np.vstack([step, level]) / self._spreads @ self._basis.T)

    def step(self, point: ClassPoint, slope: Array, deviance: float, moved: float) -> Array:
        cg, has_arrived = self._iterated(point, slope, min(self._price, _MOST_PRODUCTS))
        if not has_arrived and self._price < np.inf:
            self._factor(point)
            cg = self._iterated(point, slope, _MOST_PRODUCTS)[0]
        self._weakest = max(min(cg.least_ritz_value(), self._weakest), 1e-16)
        left = self._preconditioned(cg.residual.reshape(slope.shape))[:-1]
        self.shortfall = float(np.linalg.norm(left)) / self._weakest
        return cg.x.reshape(slope.shape)

    def _iterated(
        self, point: ClassPoint, slope: Array, most: float
    ) -> tuple[ConjugateGradients, bool]:
        """Also whether so many products were enough."""
        shape = slope.shape

        def times(v: Array, _: Columns) -> Array:
            image = self._times(point, v.reshape(shape)) + self.pull(v.reshape(shape))
            image[-1] *= self._rows.form.intercept
            return image.reshape(-1, 1)

        def precondition(g: Array, _: Columns) -> Array:
            return self._preconditioned(g.reshape(shape)).reshape(-1, 1)

        cg = ConjugateGradients(times, precondition, slope.reshape(-1, 1))
        # A step need be no more exact than the quadratic model, nor than tol asks.
        change = (abs(cg.energy[0]) / self._rows.row_counts.weight) ** 0.5
        plain = np.linalg.norm(self._preconditioned(slope)[:-1]) / self._weakest
        needed = ratio(self._problem.settings.tol * np.linalg.norm(point.values[:-1]), 5 * plain)
        forcing = float(np.clip(max(change, needed), _TIGHTEST, _LOOSEST))
        while not cg.reduced_by(forcing)[0] and len(cg.alphas) < most:
            cg.step(_ACTIVE)
        return cg, bool(cg.reduced_by(forcing)[0])

    def verdict(self) -> Verdict:
        is_known = self.rank is not None and not self._lam
        return Verdict(0.0, (self.rank or 0) * len(self._spreads) if is_known else np.nan)
