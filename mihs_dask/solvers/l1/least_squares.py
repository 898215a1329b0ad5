"""Least squares with an L1 penalty: minimise on the summary, and confirm with true gradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from mihs_dask.linalg.elastic_net import ColumnTerms, ElasticNet
from mihs_dask.linalg.hessian.cholesky import gram_rounding
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.protocol import EPS, Array, HessianSummary, Point, RowAccess, norms, ratio
from mihs_dask.solvers.abilities import ANY_ROWS, FAMILIES, GIVEN_LAM, Feature
from mihs_dask.solvers.base import Job
from mihs_dask.solvers.l1.active_set import ActiveSet
from mihs_dask.solvers.l1.interface import Anchor, Minimiser, Minimum, Verdict
from mihs_dask.solvers.l1.products import ByProducts
from mihs_dask.solvers.l1.working_set import Summarise, WorkingSet
from mihs_dask.solvers.solution import Solution, Status, status_at

ABILITIES = ANY_ROWS | GIVEN_LAM | FAMILIES | Feature.OPERATOR | Feature.CV | Feature.BOUNDS
ABILITIES |= Feature.PENALTY_WEIGHTS | Feature.GROUPS | Feature.ABSORB | Feature.MULTINOMIAL
STRETCH = 8  # values of lam whose solutions on a working set one pass checks
MAX_ITER = 100  # by default; one of them may take hundreds of products
_FORCING = 1e-3
_LEAST_RESIDUAL = 1e-6  # of the target's squares: a smaller one cancels in a Gram matrix
_WORTH_A_QR = 1e-8  # an error from which a Gram matrix gives way

Record = Callable[[Array, Array, Array], None]  # takes lam, the error and the squared residual


def minimiser_for(
    summary: HessianSummary,
    net: ElasticNet,
    product: Callable[[Array], Point],
    summarise: Summarise,
    forcing: float,
    tol: float = 0.0,
) -> Minimiser:
    """The last two are as in `ByProducts`."""
    if summary.request.exact:
        return ActiveSet(summary)

    def times(v: Array) -> Array:
        return -product(v[:, None]).gradient[:, 0]

    beyond = ByProducts(times, summary.scale, forcing, tol)
    if not net.working_columns:
        return beyond
    return WorkingSet(summary.scale, summarise, net.working_columns, beyond, net.price)


def anchor_in(summary: HessianSummary, target: int) -> Anchor:
    """What an exact summary knows of that target's gradient."""
    if summary.start is None:
        assert summary.targets is not None
        zero, side = np.zeros(len(summary.scale)), summary.targets[:, target]
        return Anchor(zero, zero, float(side @ side), side=side)
    noise = EPS * gram_rounding(summary.length) * summary.target_scale[target]
    return replace(_anchor_at(summary.start, target), noise=noise)


def _anchor_at(point: Point, target: int) -> Anchor:
    return Anchor(point.x[:, target], point.gradient[:, target], float(point.rss[target]))


def relative_error(error: float, x: Array) -> float:
    """Where ``x`` is zero, it is exact."""
    return float(ratio(error, norms(x[:, None])[0])) if x.any() else 0.0


@dataclass
class _Target:
    """The state of one column of ``x``."""

    terms: ColumnTerms
    x: Array
    rss: float = np.nan
    error: float = np.inf
    verdict: Verdict | None = None  # once it has ended


class Lasso:
    """For the rows of one summary. Its minimiser keeps what it has learnt between the calls."""

    def __init__(
        self,
        rows: RowAccess,
        summary: HessianSummary,
        net: ElasticNet,
        tol: float,
        max_iter: int | None,
    ) -> None:
        self._rows, self._summary, self._net = rows, summary, net
        self._tol, self._max_iter = tol, max_iter or MAX_ITER
        self._minimiser = minimiser_for(
            summary, net, rows.product, rows.summarise_columns, _FORCING, tol
        )

    def solve(
        self, lam: Array, start: Array | None, record: Record, verify: bool = False
    ) -> Solution:
        """With a ``lam`` for each target. ``verify`` asks for a true gradient in any case."""
        targets = self._targets([self._net.at(value) for value in lam], start)
        self._iterate(targets, partial(record, lam), verify)
        return _solution(targets, lam, self._tol)

    def path(self, lams: Array) -> Iterator[Solution]:
        """For each of the falling ``lams`` in turn, started from an earlier one."""
        k, start = len(self._summary.target_scale), None
        length = STRETCH if k == 1 and isinstance(self._minimiser, WorkingSet) else 1
        for first in range(0, len(lams), length):
            # The least value comes first, and chooses the working set for all.
            rising = lams[first : first + length][::-1]
            each = [self._targets([self._net.at(lam)] * k, start) for lam in rising]
            self._iterate([target for own in each for target in own], lambda *_: None)
            for lam, targets in zip(rising[::-1], each[::-1], strict=True):
                found = _solution(targets, np.full(k, lam), self._tol)
                start = found.x if found.status.converged else start
                yield found

    def largest_lams(self) -> Array:
        """For each target, the least ``lam`` at which the penalty leaves nothing to fit."""
        targets = self._targets([self._net.least_fit()] * len(self._summary.target_scale), None)
        self._iterate(targets, lambda *_: None)
        x = np.column_stack([target.x for target in targets])
        pairs = zip(x.T, self._rows.gradient(x).gradient.T, strict=True)
        return np.array([self._net.largest_lam(*pair) for pair in pairs])

    def _targets(self, terms: list[ColumnTerms], start: Array | None) -> list[_Target]:
        start = np.zeros((len(self._summary.scale), len(terms))) if start is None else start
        return [_Target(own, own.feasible(x)) for own, x in zip(terms, start.T, strict=True)]

    def _iterate(
        self, targets: list[_Target], record: Callable[[Array, Array], None], verify: bool = False
    ) -> None:
        """One column of ``b`` may stand for all the ``targets``."""
        summary = self._summary
        share_a_set = len(targets) > len(summary.target_scale)
        for iteration in range(self._max_iter):
            left = [j for j, target in enumerate(targets) if target.verdict is None]
            if not left:
                return
            if summary.request.exact and not iteration:
                for j in left:
                    self._on_the_summary(targets[j], j, verify)
            else:
                point = self._rows.gradient(np.column_stack([target.x for target in targets]))
                for j in left:
                    if isinstance(self._minimiser, WorkingSet):
                        self._minimiser.is_frozen = share_a_set and j != left[0]
                    self._refine(targets[j], _anchor_at(point, j))
            record(*np.array([(target.error, target.rss) for target in targets]).T)

    def _on_the_summary(self, target: _Target, j: int, verify: bool) -> None:
        anchor = anchor_in(self._summary, j)
        found = self._minimiser.minimise(anchor, target.terms, target.x)
        verdict, target.x, target.rss = found.judge(), found.x, found.rss
        error = relative_error(verdict.error, found.x)
        # Only the rows can tell a duplicate from a column that a Gram matrix takes for one.
        is_doubtful = len(verdict.ambiguous) or found.rss < _LEAST_RESIDUAL * anchor.rss
        if error <= self._tol and not (verify or (anchor.side is None and is_doubtful)):
            target.error, target.verdict = max(error, EPS), verdict

    def _refine(self, target: _Target, anchor: Anchor) -> None:
        found, before = self._minimiser.minimise(anchor, target.terms, target.x), target.error
        # The coefficients of large columns are small, and must settle too.
        pair, scale = np.column_stack([found.x - target.x, found.x]), self._summary.scale[:, None]
        step = max(float(ratio(*norms(pair))), float(ratio(*norms(scale * pair))))
        left = found.step_share * step + float(ratio(found.shortfall, norms(pair)[1]))
        target.x, target.rss, target.error = found.x, found.rss, max(left, EPS)
        if target.error <= self._tol or (target.error > before / 2 and not found.is_partial):
            self._conclude(target, found)

    def _conclude(self, target: _Target, found: Minimum) -> None:
        """Unless its verdict shows that further steps, or a QR, would help."""
        verdict = found.judge()
        target.error = max(target.error, relative_error(verdict.error, found.x))
        if target.error > max(self._tol, _WORTH_A_QR):
            if self._summary.request.kind == "gram":
                raise Unresolved("the Gram matrix is too ill-conditioned for the columns in use")
            if isinstance(self._minimiser, WorkingSet) and self._minimiser.harden():
                target.error = np.inf
                return
        if target.error <= self._tol or not found.is_partial:
            target.verdict = verdict


def run(job: Job) -> Solution:
    lam, rows = job.given_lam, cast(RowAccess, job.problem)
    assert lam is not None and job.elastic_net is not None
    lasso = Lasso(rows, job.summary, job.elastic_net, job.tol, job.max_iter)
    return lasso.solve(lam, job.x0, job.record, job.verify)


def _solution(targets: list[_Target], lam: Array, tol: float) -> Solution:
    x = np.column_stack([target.x for target in targets])
    error, dof = np.array([target.error for target in targets]), np.full(len(lam), np.nan)
    is_ambiguous = np.zeros(x.shape, bool)
    for j, target in enumerate(targets):
        if target.verdict is not None:
            dof[j] = target.verdict.dof
            is_ambiguous[target.verdict.ambiguous, j] = True
    has_ended = all(target.verdict is not None for target in targets)
    return Solution(
        x=x,
        lam=lam,
        rss=np.array([target.rss for target in targets]),
        error=error,
        dof=dof,
        status=status_at(error, tol) if has_ended else Status.MAX_ITER,
        ambiguous=is_ambiguous,
    )
