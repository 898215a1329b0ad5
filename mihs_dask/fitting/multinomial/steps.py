"""Newton's steps for many classes. A step has a row for each column, and one for the constant."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.elastic_net import ColumnTerms, ElasticNet
from mihs_dask.linalg.hessian.build import build_model
from mihs_dask.linalg.hessian.conjugate_gradients import Columns, ConjugateGradients
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.kernels.lapack import mirror
from mihs_dask.linalg.kernels.threads import one_blas_thread
from mihs_dask.linalg.protocol import Array, HessianSummary, Request, ratio
from mihs_dask.passes.accumulators.classes import ClassHessian, ClassPoint, ClassProduct
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.solvers.l1.interface import Anchor, Verdict
from mihs_dask.solvers.l1.products import ByProducts
from mihs_dask.solvers.l1.working_set import WorkingSet

_MOST_PRODUCTS = 1000
_LOOSEST, _TIGHTEST, _L1_FORCING = 0.2, 1e-3, 0.03
_ALIKE = 16  # the ratio of the values of lam that share a factor
_MOST_DRIFT = 0.5  # of the scores, after which the Hessian of a working set is made again
_ACTIVE = np.ones(1, bool)


class Steps:
    """For one ``lam``. ``shares`` are about the mean chances of the classes."""

    shortfall = 0.0  # an estimate of the error of the last step's x
    rank: int | None = None  # of A

    def __init__(
        self, problem: Problem, rows: RowProblem, summary: HessianSummary, shares: Array
    ) -> None:
        self._problem, self._rows, self._summary, self._shares = problem, rows, summary, shares
        self._lam = float(problem.objective.lam[0])

    def _times(self, point: ClassPoint, v: Array) -> Array:
        found = self._problem.dataset.fold(partial(ClassProduct, point, v), label="product")
        return np.asarray(found.image)

    def pull(self, values: Array) -> Array:
        """Half the gradient of the penalty, without any L1 part."""
        objective, x = self._problem.objective, values[:-1]
        weighed = x if objective.penalty is None else objective.penalty.weigh(x)
        return np.pad(self._lam * (1 - objective.l1_ratio) * weighed, ((0, 1), (0, 0)))

    def l1_rise(self, values: Array, step: Array) -> float:
        return 0.0

    def feasible(self, values: Array) -> Array:
        """The nearest point of those that the steps keep to."""
        raise NotImplementedError

    def after(self, values: Array, step: Array) -> Array:
        return values + step

    def centred(self, values: Array) -> Array:
        """With a sum of zero over the classes, in each row where that changes nothing."""
        return values

    def step(self, point: ClassPoint, slope: Array, deviance: float, moved: float) -> Array:
        """``moved`` is the most that the scores have changed since the last call."""
        raise NotImplementedError

    def verdict(self) -> Verdict:
        raise NotImplementedError


class ByKronecker(Steps):
    """Conjugate gradients, on coefficients that add up to zero over the classes.

    The preconditioner is the Hessian where every row has the chances ``shares``: their covariance
    times ``AᴴA``, as in Böhning, "Multinomial Logistic Regression Algorithm".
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

    def _preconditioned(self, slope: Array) -> Array:
        counts, slope = self._rows.row_counts, slope @ self._basis
        mean = counts.centre.offset_a
        with one_blas_thread():  # idle threads would slow the pass that follows
            step = self._solve(slope[:-1] - np.outer(mean, slope[-1]))
        level = self._rows.form.intercept * slope[-1] / counts.weight - mean @ step
        return np.asarray(np.vstack([step, level]) / self._spreads @ self._basis.T)

    def step(self, point: ClassPoint, slope: Array, deviance: float, moved: float) -> Array:
        shape = slope.shape

        def times(v: Array, _: Columns) -> Array:
            return (self._times(point, v.reshape(shape)) + self.pull(v.reshape(shape))).reshape(
                -1, 1
            )

        def precondition(g: Array, _: Columns) -> Array:
            return self._preconditioned(g.reshape(shape)).reshape(-1, 1)

        cg = ConjugateGradients(times, precondition, slope.reshape(-1, 1))
        # A step need be no more exact than the quadratic model, nor than tol asks.
        change = (abs(cg.energy[0]) / self._rows.row_counts.weight) ** 0.5
        plain = np.linalg.norm(self._preconditioned(slope)[:-1]) / self._weakest
        needed = ratio(self._problem.settings.tol * np.linalg.norm(point.values[:-1]), 5 * plain)
        forcing = float(np.clip(max(change, needed), _TIGHTEST, _LOOSEST))
        while not cg.reduced_by(forcing)[0] and len(cg.alphas) < _MOST_PRODUCTS:
            cg.step(_ACTIVE)
        self._weakest = max(min(cg.least_ritz_value(), self._weakest), 1e-16)
        left = self._preconditioned(cg.residual.reshape(shape))[:-1]
        self.shortfall = float(np.linalg.norm(left)) / self._weakest
        return cg.x.reshape(shape)

    def verdict(self) -> Verdict:
        is_known = self.rank is not None and not self._lam
        return Verdict(0.0, (self.rank or 0) * len(self._spreads) if is_known else np.nan)


def _flat(values: Array) -> Array:
    """One class after the other."""
    return values.T.ravel()


def _class_terms(terms: ColumnTerms, classes: int, intercept: bool) -> ColumnTerms:
    """For the flat values, from those for the columns of ``A``."""
    reach = np.inf if intercept else 0.0
    pairs = zip(vars(terms).values(), (0.0, 0.0, -reach, reach), strict=True)
    return ColumnTerms(*(np.tile(np.append(own, last), classes) for own, last in pairs))


class OnWorkingSets(Steps):
    """With an L1 penalty or bounds. A column that has neither is held at zero for one class."""

    def __init__(
        self, problem: Problem, rows: RowProblem, summary: HessianSummary, shares: Array
    ) -> None:
        super().__init__(problem, rows, summary, shares)
        net = ElasticNet(problem.objective.unit_terms(problem.A.width))
        terms = _class_terms(net.at(self._lam), len(shares), problem.objective.intercept)
        is_loose = (terms.l1 + terms.ridge == 0) & np.isinf(terms.lower) & np.isinf(terms.upper)
        self._shape, self._reference = (len(shares), problem.A.width + 1), int(shares.argmax())
        self._is_loose = is_loose.reshape(self._shape)[0]
        for ends in (terms.lower, terms.upper):
            ends.reshape(self._shape)[self._reference, self._is_loose] = 0
        self._terms, self._drift = terms, np.inf
        sizes = np.append(summary.scale, rows.row_counts.weight**0.5)
        self._scale = np.outer(np.sqrt(shares * (1 - shares)), sizes).ravel()
        self._beyond = ByProducts(self._flat_product, self._scale, _L1_FORCING)

    def _shaped(self, flat: Array) -> Array:
        return np.ascontiguousarray(flat.reshape(self._shape).T)

    def _flat_product(self, v: Array) -> Array:
        return _flat(self._times(self._point, self._shaped(v)))

    def _summarise(self, entries: Array, kind: str) -> HessianSummary:
        if kind != "gram":
            raise Unresolved("the columns in use are too ill-conditioned for a Gram matrix")
        classes, columns = np.divmod(entries, self._shape[1])
        make, size = partial(ClassHessian, self._point, columns, classes), 8 * len(entries) ** 2
        gram = self._problem.dataset.fold(make, label="working set", result_bytes=size).result()
        mirror(gram)
        scale, length = np.sqrt(gram.diagonal()), self._summary.length
        return HessianSummary(Request("gram"), gram, None, scale, np.zeros(0), length)

    def l1_rise(self, values: Array, step: Array) -> float:
        return self._terms.l1_rise(_flat(values), _flat(step))

    def feasible(self, values: Array) -> Array:
        values = values - self._is_loose[:, None] * values[:, [self._reference]]
        return self._shaped(self._terms.feasible(_flat(values)))

    def after(self, values: Array, step: Array) -> Array:
        """Exactly on any bound that the step was computed to reach."""
        return np.where(step == self._best - values, self._best, values + step)

    def step(self, point: ClassPoint, slope: Array, deviance: float, moved: float) -> Array:
        self._point, self._drift = point, self._drift + moved
        if self._drift > _MOST_DRIFT:
            most, self._drift = self._problem.working_columns, 0.0
            sets = WorkingSet(self._scale, self._summarise, most, self._beyond)
            self._minimiser = sets if most else self._beyond
        x = _flat(point.values)
        anchor = Anchor(x, _flat(slope) + self._terms.ridge * x, deviance)
        self._found = self._minimiser.minimise(anchor, self._terms, x)
        self.shortfall, self._best = self._found.shortfall, self._shaped(self._found.x)
        return self._best - point.values

    def centred(self, values: Array) -> Array:
        return values - self._is_loose[:, None] * values.mean(axis=1, keepdims=True)

    def verdict(self) -> Verdict:
        """Its ambiguous entries are those of the flat values."""
        verdict = self._found.judge()
        return replace(verdict, dof=verdict.dof - self._rows.form.intercept * (self._shape[0] - 1))
