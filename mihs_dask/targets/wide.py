"""A wide ``A`` as a square one with the same inner products of rows, which has the same fits."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from mihs_dask.accumulators import Accumulator
from mihs_dask.accumulators.columns import joined
from mihs_dask.accumulators.folds import Folds
from mihs_dask.forms.dual import ColumnProblem
from mihs_dask.hessian.build import factor_of
from mihs_dask.hessian.model import Unresolved
from mihs_dask.matrices.block import Block
from mihs_dask.planning.options import Options
from mihs_dask.planning.plan import Plan
from mihs_dask.planning.planner import Planner
from mihs_dask.protocol import Array, Request, norms
from mihs_dask.report import Answer
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.solvers.direct import Direct
from mihs_dask.sources.door import open_source
from mihs_dask.targets.spectral import Spectral

COPIES = 4  # of A, while it is rotated


class _Rows(Accumulator):
    def __init__(self, drop: bool) -> None:
        self._drop = drop
        self.pieces: dict[int, Array] = {}

    def add(self, block: Block) -> None:
        Block(block.a, {}, block.start).screened(self._drop)
        self.pieces[block.start] = np.array(block.a.to_array())

    def merge(self, other: "_Rows") -> None:
        self.pieces.update(other.pieces)


def _with_rows(dataset: Dataset, rows: Array) -> Dataset:
    square = replace(open_source("A", rows), row_labels=dataset.sources["A"].row_labels)
    return dataset.sibling(dataset.sources | {"A": square})


class Wide:
    """Many targets of a wide ``A``, solved on its square stand-in."""

    def __init__(self, dataset: Dataset, options: Options, folds: Folds | None) -> None:
        self._dataset, self._options, self._folds = dataset, options, folds
        self._square: Spectral | None = None

    @property
    def plan(self) -> Plan:
        if self._square is None:  # a plan needs only the size
            zeros = np.broadcast_to(0.0, (self._dataset.sources["A"].shape[0],) * 2)
            self._square = Spectral(_with_rows(self._dataset, zeros), self._options, self._folds)
        return replace(self._square.plan, form="dual")

    def solve(self) -> Answer:
        rotated = _Rotated(self._dataset, self._options)
        self._square = Spectral(rotated.dataset, self._options, self._folds)
        rotated.restore(answer := self._square.solve())
        self._dataset.passes += rotated.dataset.passes
        return answer


class _Rotated:
    """``A − anchor = L·Qᴴ``, on the client. With many targets, ``A`` is no larger than ``x``."""

    def __init__(self, dataset: Dataset, options: Options) -> None:
        alone = dataset.sibling({"A": dataset.sources["A"]}, plain=True)
        A = joined(alone.fold(partial(_Rows, options.missing != "raise")).pieces)
        A, dataset.passes = A.astype(np.result_type(A, float), copy=False), dataset.passes + 1
        missing = np.isnan(A).any(axis=1)
        self._anchor = np.nan_to_num(A[missing.argmin()]) * options.intercept
        A -= self._anchor
        A[missing] = 0
        # Householder's QR is accurate row by row if the large rows come first.
        self._sizes = norms(A)
        order = np.argsort(-self._sizes, kind="stable")
        Q, R, pivots = scipy.linalg.qr(A[:, order].conj().T, True, mode="economic", pivoting=True)
        self._Q, L = Q[np.argsort(order)], R[:, np.argsort(pivots)].conj().T
        # Beyond the rank, the columns of L are rounding noise, which unit scaling would magnify.
        noise = 100 * np.finfo(float).eps * norms(self._sizes[:, None] * self._Q)
        L[:, norms(L) <= noise] = 0
        L[missing] = np.nan
        self.dataset = _with_rows(dataset, np.ascontiguousarray(L))

    def restore(self, answer: Answer) -> None:
        answer.x, answer.sizes = self._Q @ answer.x, self._sizes
        answer.intercept = answer.intercept - self._anchor @ answer.x


def by_kernel(dataset: Dataset, options: Options) -> Dataset:
    """From one pass over the columns. It serves to choose ``lam``, and gives no coefficients."""
    A = dataset.sources["A"]
    alone = dataset.sibling({"A": A, "b": open_source("b", np.zeros(A.shape[0]))}, plain=True)
    plain = replace(options, method=Direct(), stats=False, precise=False)
    planner = Planner(alone, plain)
    decision = planner.first()
    alone.arrange(1, planner.block_limit)
    problem = ColumnProblem(alone, plain.spec(alone), 0.0, planner.block_limit)
    try:
        factor = factor_of(problem.summarise(decision.design.request), None, problem.product, True)
    except Unresolved:
        factor = factor_of(problem.summarise(Request("qr")), None, None, False)
    dataset.passes += alone.passes
    return _with_rows(dataset, problem.as_rows(factor.rows()))
