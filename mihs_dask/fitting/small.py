"""A small, well-conditioned problem in memory, solved without a plan or a scheduler."""

import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from mihs_dask.data.sources.source import Source
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.matrices.block import BadRow, Block
from mihs_dask.linalg.protocol import EPS, Array, Request, dot
from mihs_dask.passes.accumulators.first_pass import FirstPass
from mihs_dask.results.plan import Plan, qr_plan
from mihs_dask.solvers.abilities import GIVEN_LAM
from mihs_dask.solvers.solution import Solution, Status

_MOST_OPERATIONS = 2e7  # of a QR that takes about as long as planning would
_MOST_CONDITION = 1e7
_REASON = "The problem is small and in memory, so one QR solves it at once."


class OneQR(Solver):
    """It gives way wherever the general solver has more to say."""

    @staticmethod
    def suits(problem: Problem) -> bool:
        objective, settings, sources = problem.objective, problem.settings, problem.dataset.sources
        asked = [settings.scheduler, settings.memory, settings.checkpoint, settings.callback]
        asked += [settings.method, problem.observations]
        if any(value is not None for value in asked) or settings.progress:
            return False
        if settings.cache != "auto" or objective.missing == "per-target":
            return False
        if sources.keys() - {"A", "b", "weights"} or not all(map(_is_in_memory, sources.values())):
            return False
        if problem.features not in GIVEN_LAM or (objective.lam != objective.lam[0]).any():
            return False
        n, d = problem.A.shape
        return bool(n > d and n * (d + problem.b.width + 1) ** 2 <= _MOST_OPERATIONS)

    @property
    def plan(self) -> Plan:
        memory = 32 * self.problem.A.shape[0] * (self.problem.A.width + self.problem.b.width + 1)
        memory += 2**20
        return replace(qr_plan(memory, memory, (_REASON,)), passes=1)

    def solve(self) -> Solution:
        problem, n = self.problem, self.problem.A.shape[0]
        sources = problem.dataset.sources
        values = {name: source.data.read_alone(0, n).to_array() for name, source in sources.items()}
        rows = FirstPass(problem.spec, Request("qr"))
        try:
            rows.add(Block(Dense(values.pop("A")), values))
        except BadRow:
            raise Unresolved("a pass names the column of a bad row") from None
        rows.pack()
        solution = _solved(rows, problem.objective.lam, problem.settings.tol)
        problem.dataset.count_pass()
        return solution


def _is_in_memory(source: Source) -> bool:
    return source.reader is not None and not (source.reader.chunk_bytes or source.reader.is_store)


def _solved(rows: FirstPass, lams: Array, tol: float) -> Solution:
    d, k, lam = rows.form.columns, rows.form.targets, float(lams[0])
    last = copy.copy(rows)
    last.compression = copy.copy(rows.compression)
    last.compression.matrix = rows.compression.matrix.copy()
    summary, counts = last.finish()
    assert summary.targets is not None
    R, t, scale = summary.matrix, summary.targets, summary.scale[:, None]
    inverse, singular = lapack.dtrtri(R[:d])
    with np.errstate(all="ignore"):
        if singular or not np.abs(scale * inverse).max() < _MOST_CONDITION:
            raise Unresolved("the columns are nearly dependent")
        T = np.hstack([R, t])
        if lam:
            T = np.triu(lapack.dgeqrf(np.vstack([T, lam**0.5 * np.eye(d, d + k)]))[0])
            inverse = lapack.dtrtri(T[:d, :d])[0]
        x = lapack.dtrtrs(T[:d, :d], T[:d, d:])[0]
        residual, shares = t - R @ x, R @ inverse
        rnorm = np.sqrt(dot(residual, residual))
        # The bound of a backward stable solve, column by column.
        error = np.linalg.norm(inverse @ (scale * inverse).T) * rnorm
        error += np.linalg.norm(inverse) * (
            np.sqrt(dot(scale * x, scale * x)) + summary.target_scale
        )
        error = 4 * EPS * error / np.sqrt(dot(x, x))
    if not error.max() <= tol:
        raise Unresolved("one QR may miss tol")
    return Solution(
        x=x,
        intercept=counts.centre.intercept(x),
        lam=lams,
        rss=rnorm**2,
        error=error,
        dof=np.full(k, np.vdot(shares, shares) if lam else float(d)),
        status=Status.CONVERGED,
        rank=d,
        n_rows=counts.rows,
        n_dropped=counts.dropped,
        triangle=rows,
    )
