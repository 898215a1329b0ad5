"""Multinomial regression as a solver of the pipeline."""

from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.data.sources.labels import listed
from mihs_dask.errors import InputError, quoted
from mihs_dask.fitting.glm import resuming
from mihs_dask.fitting.multinomial.newton import ClassNewton
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.plan import Plan
from mihs_dask.solvers.abilities import ANY_ROWS, FAMILIES, GIVEN_LAM, Feature
from mihs_dask.solvers.solution import Solution

ABILITIES = ANY_ROWS | GIVEN_LAM | FAMILIES | Feature.OPERATOR | Feature.CV
ABILITIES |= Feature.PENALTY | Feature.BOUNDS | Feature.L1
_USUAL_PASSES = 35
_REASON = "Newton's method makes a pass for each product with the Hessian of all classes."


class MultinomialSolver(Solver):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._newton = ClassNewton(problem)

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.objective.family.has_classes

    @property
    def plan(self) -> Plan:
        plan = self._newton.plan
        passes, reasons = plan.passes + _USUAL_PASSES, (*plan.reasons, _REASON)
        return replace(plan, passes=passes, seconds=10 * plan.seconds, reasons=reasons)

    def solve(self) -> Solution:
        problem = self.problem
        record, start = partial(resuming.record, problem), resuming.start_of(problem)
        solution = self._newton.minimise(float(problem.objective.lam[0]), record, start)
        if self._newton.escape is not None:
            effects, A = np.ptp(self._newton.escape, axis=1), problem.A
            names = A.feature_names or [f"x{j}" for j in range(A.width)]
            columns = np.argsort(-effects)[: np.count_nonzero(effects)]
            solution.remark = f"They are: {listed([names[j] for j in columns], 10)}."
        return solution


def path(problem: Problem, lams: Array) -> list[Solution]:
    """The solution for each of ``lams`` in turn, each started from the last."""
    newton = ClassNewton(problem.with_lam(lams.max() if problem.objective.has_l1 else lams.min()))
    found = [newton.minimise(lam, lambda _: None) for lam in lams.tolist()]
    if len(newton.absent) and problem.b.classes:
        raise InputError(
            f"All rows of the class {quoted(problem.b.classes[newton.absent[0]])} are in one fold, "
            f"so the others cannot fit it. Remove that class, or give folds that share it."
        )
    return found


def largest_lams(problem: Problem) -> Array:
    """The least ``lam`` at which an L1 penalty leaves nothing to fit."""
    net = problem.elastic_net()
    least = net.least_fit()
    newton = ClassNewton(
        problem.with_lam(1.0).minimising(bounds=np.array([least.lower, least.upper]))
    )
    x = newton.minimise(1.0, lambda _: None).x
    return np.array(
        [max(net.largest_lam(*pair) for pair in zip(x.T, newton.gradient.T, strict=True))]
    )
