"""Steps with an L1 penalty or bounds, on working sets of pairs of a column and a class."""

from dataclasses import replace

import numpy as np

from mihs_dask.fitting.glm.steps import FORCING
from mihs_dask.fitting.multinomial.steps import Steps, flattened
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.elastic_net import ColumnTerms
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.protocol import Array, HessianSummary, Request
from mihs_dask.passes.accumulators.classes import ClassPoint
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.solvers.l1.interface import Anchor, Verdict
from mihs_dask.solvers.l1.products import ByProducts
from mihs_dask.solvers.l1.working_set import WorkingSet

_MOST_DRIFT = 0.5  # of the scores, after which the Hessian of a working set is made again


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
        of_columns = problem.objective.unit_terms(problem.A.width).times(self._lam)
        terms = _class_terms(of_columns, len(shares), problem.objective.intercept)
        is_loose = (terms.l1 + terms.ridge == 0) & np.isinf(terms.lower) & np.isinf(terms.upper)
        self._shape, self._reference = (len(shares), problem.A.width + 1), int(shares.argmax())
        self._is_loose = is_loose.reshape(self._shape)[0]
        for ends in (terms.lower, terms.upper):
            ends.reshape(self._shape)[self._reference, self._is_loose] = 0
        self._terms, self._drift = terms, np.inf
        sizes = np.append(summary.scale, rows.row_counts.weight**0.5)
        self._scale = np.outer(np.sqrt(shares * (1 - shares)), sizes).ravel()
        self._beyond = ByProducts(self._flat_product, self._scale, FORCING)

    def _shaped(self, flat: Array) -> Array:
        return np.ascontiguousarray(flat.reshape(self._shape).T)

    def _flat_product(self, v: Array) -> Array:
        return flattened(self._times(self._point, self._shaped(v)))

    def _summarise(self, entries: Array, kind: str) -> HessianSummary:
        if kind != "gram":
            raise Unresolved("the columns in use are too ill-conditioned for a Gram matrix")
        gram = self._hessian(self._point, entries)
        scale, length = np.sqrt(gram.diagonal()), self._summary.length
        return HessianSummary(Request("gram"), gram, None, scale, np.zeros(0), length)

    def l1_rise(self, values: Array, step: Array) -> float:
        return self._terms.l1_rise(flattened(values), flattened(step))

    def feasible(self, values: Array) -> Array:
        values = values - self._is_loose[:, None] * values[:, [self._reference]]
        return self._shaped(self._terms.feasible(flattened(values)))

    def after(self, values: Array, step: Array) -> Array:
        """Exactly on any bound that the step was computed to reach."""
        return np.where(step == self._best - values, self._best, values + step)

    def step(self, point: ClassPoint, slope: Array, deviance: float, moved: float) -> Array:
        self._point, self._drift = point, self._drift + moved
        if self._drift > _MOST_DRIFT:
            most, self._drift = self._problem.working_columns, 0.0
            sets = WorkingSet(self._scale, self._summarise, most, self._beyond)
            self._minimiser = sets if most else self._beyond
        x = flattened(point.values)
        anchor = Anchor(x, flattened(slope) + self._terms.ridge * x, deviance)
        self._found = self._minimiser.minimise(anchor, self._terms, x)
        self.shortfall, self._best = self._found.shortfall, self._shaped(self._found.x)
        return self._best - point.values

    def centred(self, values: Array) -> Array:
        return values - self._is_loose[:, None] * values.mean(axis=1, keepdims=True)

    def verdict(self) -> Verdict:
        """Its ambiguous entries are those of the flat values."""
        verdict = self._found.judge()
        return replace(verdict, dof=verdict.dof - self._rows.form.intercept * (self._shape[0] - 1))
