"""A generalised linear model as a solver of the pipeline."""

from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.forms.primal import RowProblem
from mihs_dask.forms.summarise import data_digest, first_rows_digest
from mihs_dask.glm.newton import Newton
from mihs_dask.inference import statistics
from mihs_dask.planning.problem import Problem, Solver
from mihs_dask.protocol import Array, Request
from mihs_dask.results.coefficients import INTERCEPT
from mihs_dask.results.plan import Plan, Step
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.solvers.solution import Solution
from mihs_dask.sources.labels import listed

_USUAL_PASSES = 10


class GeneralisedLinear(Solver):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if problem.b.width > 1:
            raise InputError("a family does not go with several targets. Fit them one by one.")
        self._newton = Newton(problem)

    @staticmethod
    def suits(problem: Problem) -> bool:
        return not problem.objective.is_gaussian

    @property
    def plan(self) -> Plan:
        """Newton's method makes about ten passes, a third of them with a summary."""
        plan, why = self._newton.plan, "Newton's method renews that summary whenever it pays."
        iterates = plan.summary == "diagonal"
        passes = plan.passes * _USUAL_PASSES if iterates else plan.passes + _USUAL_PASSES
        return replace(plan, passes=passes, seconds=4 * plan.seconds, reasons=(*plan.reasons, why))

    def solve(self) -> Solution:
        problem, newton, dataset = self.problem, self._newton, self.problem.dataset
        checkpoint, start, lam = problem.checkpoint, problem.settings.x0, problem.objective.lam
        if checkpoint is not None:
            checkpoint.check_data(data_digest(dataset), partial(first_rows_digest, dataset))
            start = checkpoint.restore_iterate(start, problem.A.width)

        def record(found: Solution) -> None:
            if checkpoint is not None and found.intercept is not None:
                checkpoint.save_iterate(np.vstack([found.x, found.intercept]))
            problem.history.record(lam, found.error, found.rss)

        solution = newton.minimise(float(lam[0]), record, start)
        if solution.status.converged and not newton.curvature.iterates:
            solution.rank, solution.dof = (
                newton.curvature.model.rank,
                newton.curvature.model.dof(lam),
            )
        if newton.escape is not None:
            solution.remark = f"They are: {_escaping(dataset, newton, newton.escape[:, 0])}."
        return solution

    def infer(self, solution: Solution) -> Solution:
        """The errors of the weighted least squares problem there, whose own solution is zero.

        As in statsmodels, classical ones take the expected information and robust ones the
        observed.
        """
        problem, dispersion = self.problem, self.problem.objective.family.dispersion
        with problem.dataset.transformed(self._newton.working(expected=not problem.is_robust)):
            rows = RowProblem(problem.dataset, problem.spec, None, None)
            summary = rows.summarise(Request("gram"))
            assert summary.start is not None
            working = replace(solution, x=0 * solution.x, rss=summary.start.rss)
            found = statistics.infer(problem, rows, summary, working, self._newton.plan, dispersion)
        return replace(found, x=solution.x, rss=solution.rss, r2=None, test_dof=np.array([np.inf]))

    def inference_steps(self) -> list[Step]:
        information = self.problem.step("the information matrix", 1, self.plan.memory)
        return [information, *statistics.steps(self.problem, self.plan)]


def _escaping(dataset: Dataset, newton: Newton, direction: Array) -> str:
    A = dataset.sources["A"]
    names = [*(A.feature_names or (f"x{j}" for j in range(A.width))), INTERCEPT]
    effects = np.abs(direction) * np.append(newton.sizes, newton.counts[2] ** 0.5)
    columns = np.flatnonzero(effects[:-1] > 1e-4 * effects.max())
    return listed([names[j] for j in columns[np.argsort(-effects[columns])]] or names[-1:], 10)
