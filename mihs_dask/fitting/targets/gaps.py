"""Each target on the rows where it is present. Targets with the same gaps share a factor."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.categories import Encoding
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, quoted, warn
from mihs_dask.fitting.planning.error_costs import keeps_covariance
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.fitting.targets.batches import Batches
from mihs_dask.fitting.targets.hessian import Hessian, TooFewFolds, without_targets
from mihs_dask.fitting.targets.patterns import AllPatterns, as_bytes
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.gaps import LevelCounts, Patterns
from mihs_dask.results.plan import Plan
from mihs_dask.solvers.solution import Collected, Solution, Status

_MOST_COLUMNS = 64  # up to which the factors of all patterns are made at once


def _groups(targets: Array, hashes: Array) -> list[Array]:
    group = np.unique(as_bytes(hashes), return_inverse=True)[1]
    order = np.argsort(group, kind="stable")
    return np.split(targets[order], np.flatnonzero(np.diff(group[order])) + 1) if len(order) else []


def _lacks_a_level(dataset: Dataset, encoding: Encoding) -> Array:
    """Whether each target has rows, but none at some level. It takes a pass."""
    make = partial(LevelCounts, dataset.sources["A"].width, dataset.sources["b"].width)
    counts = dataset.fold(make, label="levels").counts
    lacks = np.zeros(counts.shape[1], bool)
    for columns, dropped in encoding.indicators():
        found = counts[columns.start : columns.stop]
        lacks |= (found == 0).any(axis=0) | (dropped & (found.sum(axis=0) == counts[-1]))
    return lacks & (counts[-1] > 0)


def _warn_of(b: Source, targets: Array | list[int], finding: str) -> None:
    if len(targets):
        first = b.names_or_positions[min(targets)]
        warn(f"{len(targets)} target(s), first {quoted(first)}, {finding}.")


class Gaps(Solver):
    def __init__(self, problem: Problem, solver_of: Callable[[Problem], Solver]) -> None:
        """``solver_of`` is for the targets of one pattern."""
        super().__init__(problem)
        d, self._solver_of = problem.A.width, solver_of
        is_simple = problem.is_plain and not (problem.is_robust or problem.objective.searching)
        self._at_once = is_simple and d <= _MOST_COLUMNS
        if self._at_once:
            self._batches = Batches(problem, 10 * (d + 2) ** 2 / d, 0)
        else:  # each pattern has a plan of its own
            self._batches = Batches(problem, 0, 0, factors=False)
        self._with_covariance = keeps_covariance(problem, d)
        self._of_a_pattern: Plan | None = None

    @staticmethod
    def suits(problem: Problem) -> bool:
        rule = problem.objective.rule
        return problem.objective.missing == "per-target" and (rule is None or rule.per_target)

    @property
    def plan(self) -> Plan:
        problem, plan = self.problem, self._batches.plan
        passes = 1 + (problem.A.decoder is not None)
        finding = problem.step("find the gaps", passes, plan.memory)
        if self._at_once:
            return plan._of_steps([finding, problem.step("solve", plan.passes + 1, plan.memory)])
        plan = self._of_a_pattern or self._solver_of(self._pattern(np.arange(1))).plan
        why = "The steps after the gaps are found are repeated for each pattern of gaps."
        return replace(plan, reasons=(*plan.reasons, why))._of_steps([finding, *plan.steps])

    def _pattern(self, targets: Array) -> Problem:
        return self.problem.of_targets(targets).minimising(missing="drop")

    def _all_patterns(self) -> tuple[Hessian | None, AllPatterns | None]:
        if not self._at_once:
            return None, None
        first = self.problem.of_targets(np.arange(1))
        with first.dataset.transformed(partial(without_targets, False)):
            form = replace(first.spec, targets=0)
            hessian = Hessian(self.problem, first.dataset, form, try_gram=False)
        if not AllPatterns.suits(hessian):
            return hessian, None
        return hessian, AllPatterns(hessian, self._with_covariance)

    def _first_sweep(self, together: AllPatterns | None, collected: Collected) -> dict[str, Array]:
        """Solve what can be solved together. Returns the marks of each target's pattern."""
        problem, encoding = self.problem, self.problem.A.decoder
        marks = Collected(problem.b.width)

        def work(part: Dataset, targets: Array) -> None:
            make = partial(Patterns, len(targets), problem.spec.dtype)
            patterns, solved = part.fold(make, label="gaps"), np.zeros(len(targets), bool)
            if together is not None:
                solved, found = together.solve(part, patterns, problem.objective.lam[targets])
                kept = {name: v[..., solved] for name, v in found.items()}
                collected.put(targets[solved], kept)
            left = ~solved & (patterns.marks[0] > 0)
            marks.put(targets, {"marks": patterns.marks, "rows": patterns.rows, "left": left})
            if encoding is not None:
                marks.put(targets, {"lacks": _lacks_a_level(part, encoding)})

        self._batches.each(work)
        if encoding is not None:
            finding = (
                "have no row at some level of a category, so their predictions for it are void"
            )
            _warn_of(problem.b, np.flatnonzero(marks.arrays["lacks"]), finding)
        if not marks.arrays["marks"][0].any():
            raise InputError("Nothing is left to fit: no target is present in any complete row.")
        return marks.arrays

    def _solve_pattern(self, targets: Array) -> dict[str, Array]:
        """Its values per target, and under "outcome" its status and its number of rows in all."""
        try:
            solver = self._solver_of(self._pattern(targets))
            solution = solver.solve()
        except TooFewFolds:
            raise
        except InputError as error:
            name = self.problem.b.names_or_positions[targets[0]]
            raise InputError(f"On the rows of target {quoted(name)}: {error}") from None
        self._of_a_pattern = self._of_a_pattern or solver.plan
        if not self._with_covariance:
            solution.covariance = None
        if not getattr(self.problem.objective.rule, "lams", None):  # each has a grid of its own
            solution.curve = solution.path = None
        outcome = list(Status).index(solution.status), solution.n_rows + solution.n_dropped
        return solution.per_target() | {"outcome": np.array(outcome)}

    def solve(self) -> Solution:
        problem, collected = self.problem, Collected(self.problem.b.width)
        hessian, together = self._all_patterns()
        found = self._first_sweep(together, collected)
        rows, left = found["marks"][0], np.flatnonzero(found["left"])
        statuses, unfitted = [], []
        total = 0 if hessian is None else hessian.counts.rows + hessian.counts.dropped
        for targets in _groups(left, found["marks"][2:, left].T):
            try:
                values = problem.stage(f"gaps {targets[0]}", partial(self._solve_pattern, targets))
            except TooFewFolds:
                unfitted += targets.tolist()
                if len(unfitted) == np.count_nonzero(rows):
                    raise
                continue
            status, total = values.pop("outcome").tolist()
            statuses.append(list(Status)[status])
            collected.put(targets, values)
        _warn_of(problem.b, unfitted, "have all their rows in one fold, and give NaN")
        most = int(found["rows"].max())
        solution = collected.solution(problem.settings.tol, n_rows=most, n_dropped=total - most)
        solution.status = next((s for s in statuses if not s.converged), solution.status)
        if hessian is not None:
            solution.rank, solution.column_sizes = hessian.model.rank, hessian.summary.scale
        return solution
