"""UPRE without a noise level: a first solve estimates it from its residual.

Özaslan, "Fast and Robust Solution Techniques for Large Scale Linear Least Squares Problems",
section 2.2.2.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.data.runtime.properties import UnlockedProperty
from mihs_dask.errors import MemoryBudgetError
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.linalg.protocol import Array, Request
from mihs_dask.passes.accumulators.first_pass import FirstPass
from mihs_dask.passes.accumulators.gaps import Patterns
from mihs_dask.results.plan import Plan
from mihs_dask.solvers.regularization.rules import GCV, UPRE
from mihs_dask.solvers.solution import Solution

LEAST_SPARE_ROWS = 10  # beyond the columns, for the residual at lam = 0 to show the noise
_ROUGH_TOL = 1e-6
_LEAST_NOISE = 1e-150  # for an exact fit; its square is still a number


class NoiseFirst(Solver):
    def __init__(self, problem: Problem, solver_of: Callable[[Problem], Solver]) -> None:
        super().__init__(problem)
        self._solver_of = solver_of
        self._last: Solver | None = None
        tol = max(problem.settings.tol, _ROUGH_TOL)
        self._rough = problem.inner().using(
            method=None, stats=False, precise=False, tol=tol, max_iter=None
        )
        weighted = "weights" in problem.dataset.sources
        self._must_count = weighted or problem.objective.missing == "per-target"

    @staticmethod
    def suits(problem: Problem) -> bool:
        rule = problem.objective.rule
        return isinstance(rule, UPRE) and rule.noise_std is None

    def _by_gcv(self) -> Solver:
        return self._solver_of(self._rough.minimising(rule=GCV()))

    @UnlockedProperty
    def _without_penalty(self) -> Solver | None:
        A = self.problem.A
        rows = self.problem.observations or A.shape[0] or np.inf
        if A.profile.has_rows and rows >= A.width + LEAST_SPARE_ROWS:
            with contextlib.suppress(MemoryBudgetError):
                plain = self._rough.with_lam(0.0).minimising(penalty=None)
                solver = self._solver_of(plain)
                return None if solver.plan.summary == "diagonal" else solver
        return None

    def _with_noise(self, levels: Array) -> Solver:
        problem = replace(self.problem, prepared_by=())
        return self._solver_of(problem.minimising(rule=UPRE(levels)))

    @property
    def plan(self) -> Plan:
        first = (self._without_penalty or self._by_gcv()).plan
        passes = first.passes + self._must_count
        step = self.problem.step("estimate the noise", passes, first.memory)
        plan = (self._last or self._with_noise(np.ones(self.problem.b.width))).plan
        return plan._of_steps([step, *plan.steps])

    def solve(self) -> Solution:
        self._last = self._with_noise(self.problem.stage("noise", self._estimate)["levels"])
        return self._last.solve()

    def _estimate(self) -> dict[str, Array]:
        found = (self._without_penalty or self._by_gcv()).solve()
        observations = self._observations(found)
        too_few = (observations - found.dof < LEAST_SPARE_ROWS / 2).any()
        if self._without_penalty and (too_few or not found.status.converged):
            found = self._by_gcv().solve()
        variance = found.rss / np.maximum(observations - found.dof, _LEAST_NOISE)
        return {"levels": np.maximum(np.nan_to_num(np.sqrt(variance)), _LEAST_NOISE)}

    def _observations(self, found: Solution) -> Array | float:
        """The rows of positive weight, less one for an intercept."""
        problem = self.problem
        if problem.observations is not None:
            return problem.observations
        if not self._must_count:
            return found.n_rows - problem.objective.intercept
        problem.dataset.arrange(0, problem.budget / 64)
        fold = partial(problem.dataset.fold, label="count")
        if problem.objective.missing == "per-target":
            rows = fold(partial(Patterns, problem.b.width, problem.spec.dtype)).marks[0]
            return np.asarray(rows - problem.objective.intercept)
        counts = fold(partial(FirstPass, problem.spec, Request("diagonal"))).finish()[1]
        return float(counts.observations(problem.spec))
