"""A wide ``A`` as a square one with the same inner products of rows, which has the same fits."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from mihs_dask.data.sources.door import open_source
from mihs_dask.fitting.planning.planner import Planner
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.fitting.targets.spectral import Spectral, has_many_targets
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.hessian.build import factor_of
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array, Request, norms
from mihs_dask.passes.accumulators.columns import joined
from mihs_dask.passes.forms.dual import ColumnProblem
from mihs_dask.results.plan import Plan
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.solution import Solution

_COPIES = 4  # of A, while it is rotated


class _AllRows(Accumulator):
    """All rows of ``A``. Those that do not count are zero, or NaN if they are dropped."""

    def __init__(self, drop: bool) -> None:
        self._drop = drop
        self.pieces: dict[int, Array] = {}
        self.counted: dict[int, Array] = {}

    def add(self, block: Block) -> None:
        screened = block.screened(self._drop)[0]
        counts = self.counted[block.start] = screened.weights > 0
        rows = block.a.to_array()
        self.pieces[block.start] = np.where(counts[:, None] | np.isnan(rows), rows, 0)

    def merge(self, other: "_AllRows") -> None:
        self.pieces.update(other.pieces)
        self.counted.update(other.counted)


def with_rows(problem: Problem, rows: Array) -> Problem:
    square = replace(open_source("A", rows), row_labels=problem.A.row_labels)
    return problem.inner(problem.dataset.view(problem.dataset.sources | {"A": square}))


class Wide(Solver):
    """Many targets of a wide ``A``, solved on its square stand-in."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        zeros = np.broadcast_to(0.0, (problem.A.shape[0],) * 2)  # a plan needs only the size
        self._square = Spectral(with_rows(problem, zeros), problem)

    @staticmethod
    def suits(problem: Problem) -> bool:
        if not (problem.is_wide and problem.is_plain) or problem.settings.stats:
            return False
        size = _COPIES * 16 * problem.A.shape[0] * problem.A.width
        return has_many_targets(problem) and size < problem.budget

    @property
    def plan(self) -> Plan:
        plan, (n, d) = self._square.plan, self.problem.A.shape
        memory = plan.memory + _COPIES * 8 * n * d
        steps = [
            self.problem.step("rotate A", 1, memory),
            self.problem.step("solve", plan.passes, memory),
        ]
        return replace(plan, form="dual")._of_steps(steps)

    def solve(self) -> Solution:
        rotated = _Rotated(self.problem)
        self._square = Spectral(with_rows(self.problem, rotated.rows), self.problem)
        return rotated.restored(self._square.solve())


class _Rotated:
    """``A − anchor = L·Qᴴ``, on the client. With many targets, ``A`` is no larger than ``x``."""

    def __init__(self, problem: Problem) -> None:
        found = problem.dataset.fold(partial(_AllRows, problem.spec.drop), label="rows")
        A, absent = joined(found.pieces), ~joined(found.counted)
        A = A.astype(np.result_type(A, float), copy=False)
        missing = np.isnan(A).any(axis=1)
        self._anchor = np.nan_to_num(A[absent.argmin()]) * problem.objective.intercept
        A -= self._anchor
        A[absent] = 0
        # Householder's QR is accurate row by row if the large rows come first.
        self._sizes = norms(A)
        order = np.argsort(-self._sizes, kind="stable")
        Q, R, pivots = scipy.linalg.qr(A[:, order].conj().T, True, mode="economic", pivoting=True)
        self._Q, L = Q[np.argsort(order)], R[:, np.argsort(pivots)].conj().T
        # Beyond the rank, the columns of L are rounding noise, which unit scaling would magnify.
        noise = 100 * np.finfo(float).eps * norms(self._sizes[:, None] * self._Q)
        L[:, norms(L) <= noise] = 0
        L[missing] = np.nan
        self.rows = np.ascontiguousarray(L)

    def restored(self, found: Solution) -> Solution:
        assert found.intercept is not None
        x = self._Q @ found.x
        intercept = found.intercept - self._anchor @ x
        return replace(found, x=x, intercept=intercept, column_sizes=self._sizes)


def by_kernel(problem: Problem) -> Problem:
    """From one pass over the columns. It serves to choose ``lam``, and gives no coefficients."""
    A, dataset = problem.A, problem.dataset
    sides = Block(Dense(np.zeros((A.shape[0], 0))), dataset.gather())
    counts = sides.screened(problem.spec.drop)[0].weights > 0
    given = {"b": np.zeros(A.shape[0]), "weights": counts.astype(float)}
    alone = dataset.view({"A": A} | {n: open_source(n, v) for n, v in given.items()}, plain=True)
    plain = problem.inner(alone).using(method=Direct(), stats=False, precise=False)
    planner = Planner(plain)
    request = planner.first().design.request
    alone.arrange(1, planner.block_limit)
    dual = ColumnProblem(alone, plain.spec, 0.0, planner.block_limit)
    try:
        factor = factor_of(dual.summarise(request), None, dual.product, True)
    except Unresolved:
        factor = factor_of(dual.summarise(Request("qr")), None, None, False)
    return with_rows(problem, dual.as_rows(factor.rows()))
