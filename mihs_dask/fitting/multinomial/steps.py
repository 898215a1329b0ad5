"""Newton's steps for many classes. A step has a row for each column, and one for the constant."""

from functools import partial

import numpy as np

from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.kernels.lapack import mirror
from mihs_dask.linalg.protocol import Array, HessianSummary
from mihs_dask.passes.accumulators.classes import ClassHessian, ClassPoint, ClassProduct
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.solvers.l1.interface import Verdict


def flattened(values: Array) -> Array:
    """One class after the other."""
    return values.T.ravel()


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

    def _hessian(self, point: ClassPoint, entries: Array) -> Array:
        """For these of the flat values."""
        classes, columns = np.divmod(entries, len(point.values))
        make, size = partial(ClassHessian, point, columns, classes), 8 * len(entries) ** 2
        found = self._problem.dataset.fold(make, label="Hessian", result_bytes=size).result()
        mirror(found)
        return np.asarray(found)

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
