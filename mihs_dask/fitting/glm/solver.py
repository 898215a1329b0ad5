"""A generalised linear model as a solver of the pipeline."""

from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.data.sources.categories import Encoding
from mihs_dask.data.sources.labels import listed
from mihs_dask.fitting.glm import resuming
from mihs_dask.fitting.glm.newton import Newton, Record
from mihs_dask.fitting.glm.targets import Joined, check_targets, each_target, one_target
from mihs_dask.fitting.inference import statistics
from mihs_dask.fitting.inference.sandwich import noise_variance
from mihs_dask.fitting.planning.error_costs import keeps_covariance
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.linalg.protocol import Array, Request
from mihs_dask.passes.accumulators.first_pass import FirstPass
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.results.coefficients import INTERCEPT
from mihs_dask.results.plan import Plan, Step
from mihs_dask.solvers.solution import Solution

_USUAL_PASSES = 10
_RESULT_VECTORS = 3  # like x, that are kept of each target


class GeneralisedLinear(Solver):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        with one_target(problem, 0) as first:
            self._newton = Newton(first)

    @staticmethod
    def suits(problem: Problem) -> bool:
        return not problem.objective.is_gaussian

    @property
    def plan(self) -> Plan:
        """Newton's method makes about ten passes, a third of them with a summary."""
        problem, plan = self.problem, self._newton.plan
        iterates = plan.summary == "diagonal"
        passes = plan.passes * _USUAL_PASSES if iterates else plan.passes + _USUAL_PASSES
        reasons = (*plan.reasons, "Newton's method renews that summary whenever it pays.")
        plan = replace(plan, passes=passes, seconds=4 * plan.seconds, reasons=reasons)
        d, k = problem.A.width, problem.b.width
        if k == 1:
            return plan
        covariances = d * d * k if keeps_covariance(self.problem, d) else 0
        results = 8 * (_RESULT_VECTORS * d * k + (covariances if problem.settings.stats else 0))
        results *= 1 if problem.settings.checkpoint is None else 2
        checking = problem.step("check the targets", 1, plan.memory)
        solving = problem.step("solve each target", k * passes, plan.memory + results)
        return plan._of_steps([checking, solving])

    def solve(self) -> Solution:
        problem = self.problem
        if problem.b.width > 1:
            return each_target(problem, self._solve_target)
        record = partial(resuming.record, problem)
        return self._minimised(problem, record, resuming.start_of(problem))

    def _solve_target(self, part: Problem, record: Record) -> Solution:
        """With its standard errors, which need the rows' weights at its own solution."""
        if not part.objective.lam.any():
            part = part.minimising(penalty=None)
        self._newton = Newton(part)
        solution = self._minimised(part, record, part.settings.x0)
        if part.settings.stats and solution.status.converged:
            return self._inferred(part, solution)
        return solution

    def _minimised(self, problem: Problem, record: Record, start: Array | None) -> Solution:
        newton = self._newton
        solution = newton.minimise(float(problem.objective.lam[0]), record, start)
        if solution.status.converged and not problem.objective.has_l1:
            solution.rank = newton.curvature.inner.model.rank
            solution.dof = newton.curvature.inner.dof(solution.x)
        if solution.status.converged:
            newton.curvature.release()
        if newton.escape is not None:
            names = _escaping(problem, newton, newton.escape[:, 0])
            solution.remark = f"They are: {names}."
        return solution

    def infer(self, solution: Solution) -> Solution:
        return self._inferred(self.problem, solution) if self.problem.b.width == 1 else solution

    def _inferred(self, problem: Problem, solution: Solution) -> Solution:
        """The errors of the weighted least squares problem there, whose own solution is zero.

        As in statsmodels, classical ones take the expected information and robust ones the
        observed.
        """
        dispersion = problem.objective.family.dispersion
        with problem.dataset.transformed(self._newton.working(expected=not problem.is_robust)):
            rows = RowProblem(problem.dataset, replace(problem.spec, targets=1), None, None)
            summary = rows.summarise(Request("gram"))
            assert summary.start is not None
            working = replace(solution, x=0 * solution.x, rss=summary.start.rss)
            found = statistics.infer(problem, rows, summary, working, self._newton.plan, dispersion)
        if dispersion is None:
            pearson = self._pearson(problem) if problem.is_robust else working.rss
            found.dispersion = noise_variance(pearson, rows.observations - found.dof)
        return replace(found, x=solution.x, rss=solution.rss, r2=None, test_dof=np.array([np.inf]))

    def _pearson(self, problem: Problem) -> Array:
        """The squares of the residuals, at the expected information."""
        make = partial(FirstPass, replace(problem.spec, intercept=False), Request("diagonal"))
        found = problem.dataset.fold(make, self._newton.working(expected=True), label="dispersion")
        return np.asarray(found.squares[-1:])

    def inference_steps(self) -> list[Step]:
        problem, plan = self.problem, self.plan
        information = problem.step("the information matrix", 1, plan.memory)
        steps = [information, *statistics.steps(problem, plan)]
        return [problem.step(s.name, s.passes * problem.b.width, s.memory) for s in steps]


def path(problem: Problem, lams: Array) -> list[Solution]:
    """The solution for each of ``lams`` in turn, each started from the last."""
    problem = problem.with_lam(lams.max() if problem.objective.has_l1 else lams.min())
    found = [Joined(problem) for _ in lams]
    uneven_gaps = check_targets(problem)
    for j in range(problem.b.width):
        with one_target(problem, j, uneven_gaps) as part:
            newton = Newton(part)
            for joined, lam in zip(found, lams.tolist(), strict=True):
                joined.add(j, newton.minimise(lam, lambda _: None))
    return [joined.solution() for joined in found]


def largest_lams(problem: Problem) -> Array:
    """For each target, the least ``lam`` at which an L1 penalty leaves nothing to fit."""
    net, found = problem.elastic_net(), []
    least = net.least_fit()
    problem = problem.with_lam(1.0).minimising(bounds=np.array([least.lower, least.upper]))
    uneven_gaps = check_targets(problem)
    for j in range(problem.b.width):
        with one_target(problem, j, uneven_gaps) as part:
            newton = Newton(part)
            x = newton.minimise(1.0, lambda _: None).x[:, 0]
            found.append(net.largest_lam(x, newton.gradient))
    return np.array(found)


def _escaping(problem: Problem, newton: Newton, direction: Array) -> str:
    A, has_intercept = problem.A, problem.objective.intercept
    names = [*(A.feature_names or (f"x{j}" for j in range(A.width))), INTERCEPT]
    direction, sizes = direction.copy(), np.append(newton.sizes, newton.counts[2] ** 0.5)
    is_relative = has_intercept and isinstance(A.decoder, Encoding)
    for name, levels in A.decoder.reference_levels() if is_relative else ():
        if not levels:
            continue
        # If most levels move alike, it is the reference level that moves against them.
        moves = np.append(direction[levels], 0.0)
        usual = np.sort(moves)[len(moves) // 2]
        if len(moves) == 2:  # the intercept tells which of the two it is
            usual = moves[0] * (abs(moves[0] + direction[-1]) < abs(direction[-1]))
        direction[levels] -= usual
        direction[-1] += usual
        direction, sizes = (
            np.insert(direction, -1, -usual),
            np.insert(sizes, -1, sizes[levels].max()),
        )
        names.insert(-1, name)
    effects = np.abs(direction) * sizes
    columns = np.flatnonzero(effects[:-1] > 1e-4 * effects.max())
    return listed([names[j] for j in columns[np.argsort(-effects[columns])]] or names[-1:], 10)
