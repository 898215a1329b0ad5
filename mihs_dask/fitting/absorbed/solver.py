"""Absorbed effects as a solver of the pipeline."""

from dataclasses import replace

import numpy as np

from mihs_dask.errors import log, warn
from mihs_dask.fitting.absorbed import slopes
from mihs_dask.fitting.absorbed.budget import EffectsBudget
from mihs_dask.fitting.absorbed.demeaning import MOST_STEPS, Demeaner, Within
from mihs_dask.fitting.absorbed.newton import EffectsNewton
from mihs_dask.fitting.absorbed.sample import Sample, sample_of
from mihs_dask.fitting.glm.targets import Joined, check_targets, one_target
from mihs_dask.fitting.inference import statistics
from mihs_dask.fitting.inference.sandwich import noise_variance, r_squared
from mihs_dask.fitting.planning.error_costs import keeps_covariance
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.linalg.effects.model import Goal
from mihs_dask.linalg.protocol import Array, dot
from mihs_dask.passes.effects.rows import KeptRows
from mihs_dask.results.plan import Plan, Step
from mihs_dask.solvers.abilities import ANY_ROWS, FAMILIES, GIVEN_LAM, Feature
from mihs_dask.solvers.solution import Solution, Status, status_at

ABILITIES = ANY_ROWS | GIVEN_LAM | FAMILIES | Feature.RULE | Feature.PENALTY | Feature.BOUNDS
ABILITIES = ABILITIES & ~Feature.CHECKPOINT | Feature.STATS | Feature.L1
_NEWTON_PASSES = 1 + 3 * 7
_DWARFING = 1e6  # the squares of all rows over those of the rows that are kept
_BY_PASSES = "With the memory for the factors' cross-tabulation, it would take far fewer steps."


class Absorbed(Solver):
    """It finds the standard errors on its way, since they need the effects in every column."""

    def __init__(self, problem: Problem, solver_of: slopes.SolverOf) -> None:
        super().__init__(problem)
        objective, self._solver_of = problem.objective, solver_of
        has_gaps = objective.missing == "per-target"
        self._in_turn = problem.b.width > 1 and (has_gaps or not objective.is_gaussian)
        self._turns = problem.b.width if self._in_turn else 1
        self._passes = self._turns * (2 if objective.is_gaussian else _NEWTON_PASSES)
        self._passes += self._in_turn
        passes = self._passes + self._turns * problem.is_robust
        self._budget = EffectsBudget(problem, problem.b.width // self._turns, passes)
        # The error of the effects enters the standard errors, but x only squared.
        self._accuracy = float(np.clip(problem.settings.tol / 100, 1e-12, 1e-6))

    @staticmethod
    def suits(problem: Problem) -> bool:
        return "absorb" in problem.dataset.sources

    @property
    def plan(self) -> Plan:
        plan = self._budget.plan(self._passes)
        return plan._of_steps([self.problem.step("solve", self._passes, plan.memory)])

    def inference_steps(self) -> list[Step]:
        passes = self._turns * self.problem.is_robust
        if not self._in_turn:  # the memory decides how many targets a pass serves
            passes = statistics.steps(self.problem, self._budget.after_cells())[0].passes
        return [self.problem.step("standard errors", passes, self.plan.memory)]

    def solve(self) -> Solution:
        problem = self.problem
        log.info("plan:\n%s", self.plan)
        if not self._in_turn:
            return self._of_targets(problem)
        self._budget.apply(problem.dataset)
        uneven_gaps, joined = check_targets(problem), Joined(problem)
        dropped = []
        for j in range(problem.b.width):
            with one_target(problem, j, uneven_gaps) as part:
                found = self._of_targets(part)
            joined.add(j, found, keeps_covariance(problem, problem.A.width))
            dropped.append(found.dropped)
        fewest = min(dropped, key=sum)
        solution = joined.solution()
        rows = solution.n_rows + solution.n_dropped - sum(fewest)
        return replace(solution, n_rows=rows, n_dropped=sum(fewest), dropped=fewest)

    def _record(self, lam: Array, error: Array, rss: Array) -> None:
        """Where the targets take turns, each entry of the history is of the present one."""
        k = self.problem.b.width
        self.problem.history.record(np.resize(lam, k), error, np.resize(rss, k))

    def _of_targets(self, problem: Problem) -> Solution:
        self._budget.apply(problem.dataset)
        objective, demeaner = problem.objective, Demeaner(problem, self._budget)
        if objective.is_gaussian:
            sample, within = self._demeaned(problem, demeaner)
            solution = self._least_squares(problem, demeaner, sample, within)
        else:
            sample = sample_of(problem, demeaner.cross(None, objective.family, with_sums=False))
            solution = self._of_family(problem, demeaner, sample)
        if solution.status is Status.MAX_ITER and demeaner.is_by_passes:
            solution.remark = _BY_PASSES
        assert solution.effects is not None
        solution.effects[sample.level_rows == 0] = np.nan
        return replace(
            solution,
            intercept=np.zeros(len(solution.lam)),
            n_rows=sample.rows,
            n_dropped=sum(sample.dropped),
            dropped=sample.dropped,
        )

    def _demeaned(self, problem: Problem, demeaner: Demeaner) -> tuple[Sample, Within]:
        objective, steps = problem.objective, problem.settings.max_iter or MOST_STEPS

        def report(errors: Array, squares: Array) -> None:
            self._record(objective.lam, errors, squares[problem.A.width :])

        crossing = demeaner.cross(None, objective.family, with_sums=True)
        sample = sample_of(problem, crossing)
        goal = Goal(crossing.squares, self._accuracy, steps, report)
        crossed = KeptRows(sample.kept.has_gaps, np.zeros(0, bool))
        within = demeaner.within(crossing, crossed, sample.kept, goal)
        if sample.dropped[1] and (crossing.squares > _DWARFING * within.sizes**2).any():
            del crossing, within  # the singletons' values left the other rows too few digits
            crossing = demeaner.cross(sample.kept)
            goal = Goal(crossing.squares, self._accuracy, steps, report)
            within = demeaner.within(crossing, sample.kept, sample.kept, goal)
        return sample, within

    def _least_squares(
        self, problem: Problem, demeaner: Demeaner, sample: Sample, within: Within
    ) -> Solution:
        d, dof = problem.A.width, slopes.effects_dof(problem, sample, within)
        found = slopes.solve_slopes(problem, within, dof, self._solver_of, None)
        error = found.error + slopes.demeaning_error(problem, within, found.x, found.lam)
        status = status_at(error, problem.settings.tol) if found.status.converged else found.status
        of_a, of_b = np.hsplit(within.effects.values, [d])
        assert demeaner.model is not None and within.summary.targets is not None
        effects = demeaner.model.normalised(of_b - of_a @ found.x, sample.level_rows)
        demeaner.model = None  # the standard errors take its memory
        solution = replace(
            found,
            error=error,
            status=status if within.is_finished else Status.MAX_ITER,
            effects=effects,
            target_sizes=within.sizes[d:],
            identified=slopes.identified(within, found.lam),
            r2_within=r_squared(found.rss, dot(within.summary.targets, within.summary.targets)),
        )
        self._record(solution.lam, solution.error, solution.rss)
        if not (problem.settings.stats and solution.status.converged):
            return solution
        rows = slopes.WithinRows(problem, within, sample.kept, dof)
        solution = slopes.with_errors(problem, rows, within, solution, self._budget.after_cells())
        return replace(solution, r2=r_squared(solution.rss, within.spreads[d:]))

    def _of_family(self, problem: Problem, demeaner: Demeaner, sample: Sample) -> Solution:
        newton = EffectsNewton(problem, demeaner, sample, self._solver_of, self._accuracy)

        solution = newton.minimise(lambda at: self._record(at.lam, at.error, at.rss))
        assert demeaner.model is not None
        solution.effects = demeaner.model.normalised(
            newton.point.effects.values.copy(), sample.level_rows
        )
        solution.identified = slopes.identified(newton.within, solution.lam)
        if newton.separated_rows and solution.status.converged:
            warn(
                f"The effects of {newton.separating} together fit {newton.separated_rows} row(s) "
                f"exactly, and have no finite values there. The coefficients are the limit's."
            )
        if not (problem.settings.stats and solution.status.converged):
            return solution
        return self._family_errors(problem, newton, demeaner, sample, solution)

    def _family_errors(
        self,
        problem: Problem,
        newton: EffectsNewton,
        demeaner: Demeaner,
        sample: Sample,
        solution: Solution,
    ) -> Solution:
        """As in fixest: from the expected information, and always with a small-sample factor."""
        fixed = problem.objective.family.dispersion
        if fixed is None:
            newton.weigh_here(self._accuracy, expected=True)
        demeaner.model, within = None, newton.within
        dof, targets = slopes.effects_dof(problem, sample, within), within.summary.targets
        assert targets is not None
        rows = slopes.WithinRows(problem, within, newton.rows, dof)
        pearson, spare = dot(targets, targets), rows.observations - solution.dof
        dispersion = noise_variance(pearson if fixed is None else fixed * spare, spare)
        solution.dispersion = dispersion if fixed is None else None
        dispersion = dispersion * noise_variance(np.array([within.counts.weighted - 1.0]), spare)
        working = replace(solution, x=0 * solution.x, rss=pearson)
        plan = self._budget.after_cells()
        found = slopes.with_errors(problem, rows, within, working, plan, float(dispersion[0]))
        test_dof = found.test_dof if fixed is None else np.array([np.inf])
        return replace(found, x=solution.x, rss=solution.rss, r2=None, test_dof=test_dof)
