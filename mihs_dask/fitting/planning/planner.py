"""Pick the fastest design that fits the memory budget, and the next if it gives way."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

from mihs_dask.data.runtime.cache import CachePolicy
from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.errors import MemoryBudgetError, log
from mihs_dask.fitting.planning import costs, probe, reading, speed
from mihs_dask.fitting.planning.budget import Budget, Estimate
from mihs_dask.fitting.planning.candidates import FailedAttempts, wants_dual
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.planning.reasons import conditioning_reason, reasons_for, shortage
from mihs_dask.fitting.planning.selection import MOST_ATTEMPTS, TRIVIAL_SECONDS, Selection
from mihs_dask.linalg.hessian.model import NeedsFloat64, Unresolved
from mihs_dask.results.plan import Plan
from mihs_dask.solvers.base import Design
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.krylov import Krylov
from mihs_dask.solvers.regularization.rules import LOO
from mihs_dask.solvers.replanning import SketchTooSmall

Result = TypeVar("Result")


@dataclass(frozen=True)
class Decision:
    design: Design
    plan: Plan
    policy: CachePolicy

    def apply(self, dataset: Dataset) -> None:
        dataset.policy, dataset.executor.threads = self.policy, self.plan.threads


class Planner:
    def __init__(self, problem: Problem, primal: bool = False) -> None:
        """With ``primal``, the passes go over rows even if ``A`` is wide."""
        self._problem, self._primal = problem, primal
        self._budget = budget = Budget(problem, dual=not primal and wants_dual(problem))
        self.work, self.by_rows = budget.work, budget.by_rows
        self.block_limit = budget.block_limit
        self.room = min(budget.client_room, budget.worker_room)  # that a solve may add to a process
        self.hints = costs.Hints()
        self._selection = Selection(budget, probed_dof=None)
        self._failures = FailedAttempts()
        self._reasons: list[str] = []

    def first(self) -> Decision:
        best = self._first()
        if best is None:
            raise self._refusal(self._selection.leanest(), list(self._alternatives()))
        return self._decide(best)

    def resume(self, design: Design) -> Decision:
        self._reasons.append("The design is that of the checkpoint.")
        estimate = None
        if design.request.kind == "diagonal":
            estimate = self._selection.lowest_rung(self._best(), self.hints, resumed=True)
        elif design.aab and self._problem.objective.least_lam and not design.inner_size:
            plain = design.method._traits.subsolver == "plain-aab"
            estimate = self._selection.fitted(replace(design, preconditioned=not plain), self.hints)
        estimate = estimate or self._selection.fitted(design, self.hints)
        if estimate is None:
            raise self._refusal([design], [])  # a checkpoint is for these arguments alone
        return self._decide(estimate)

    def climb(self, decision: Decision, attempt: Callable[[Decision], Result]) -> Result:
        """The result of the first design that does not give way. Raises if none is left."""
        log.log(self._problem.dataset.log_level, "plan:\n%s", decision.plan)
        while True:
            try:
                return attempt(decision)
            except Unresolved as failure:
                failure.__traceback__ = None  # frees the summary before the next one is built
                successor = self.after(decision.design, failure)
                if successor is None:
                    raise
                decision = successor
                log.info("the plan changes, since %s:\n%s", str(failure), decision.plan)

    def after(self, design: Design, failure: Unresolved) -> Decision | None:
        """The design to take over from one that failed, if there is any."""
        self.hints, self._failures = self._learn(design, failure)
        self._reasons.append(f"A first attempt gave way: {failure}.")
        best = self._best()
        if self.work.profile.eliminated and not self._failures.krylov_failed:
            best = self._selection.lowest_rung(best, self.hints) or best
        return None if best is None else self._decide(best)

    def _best(self) -> Estimate | None:
        return self._selection.best(self.hints, self._failures)

    def _first(self) -> Estimate | None:
        """The first rows are read only if what they show could change the choice."""
        best = self._best()
        if self._problem.objective.has_l1:  # only the condition of the columns in use counts
            return best
        worth_a_look = best is None or best.seconds > TRIVIAL_SECONDS
        if worth_a_look and (dof := probe.dimension(self._budget, best)) is not None:
            margin = 1.4 if self._problem.objective.searching else 1.1
            self.hints.dof = min(self.work.order, margin * dof + 8)
            self._selection = Selection(self._budget, probed_dof=self.hints.dof)
            self._reasons.append(f"The first rows put the statistical dimension near {dof:.0f}.")
            best = self._best()
        if best is not None and (rate := reading.slow_rate(self._budget, best)) is not None:
            self._budget.work_of(best.design).timed_seconds = rate
            self._reasons.append(f"The first blocks came at {1e-6 / rate:.3g} MB/s on each thread.")
            best = self._best()
        if best is not None and (found := probe.condition(self._budget, best)) is not None:
            self.hints = replace(found, dof=self.hints.dof)
            self._reasons.append(conditioning_reason(self.work, self.hints))
            best = self._best()
        return self._selection.lowest_rung(best, self.hints) or best

    def _learn(self, design: Design, failure: Unresolved) -> tuple[costs.Hints, FailedAttempts]:
        hints, order, size = self.hints, self.work.order, design.request.size
        failures = replace(self._failures, attempts=self._failures.attempts + 1)
        if design.request.kind == "qr":
            failures.attempts = MOST_ATTEMPTS
        elif design.request.kind == "diagonal":
            failures.krylov_failed = True
        elif design.request.kind == "gram":
            hints = replace(hints, weakest=0.0)
            failures.gram_failed = True
        elif isinstance(failure, SketchTooSmall):
            hints = replace(hints, dof=min(order, 2 * failure.dof))
            failures.least_size = size + 1
        elif isinstance(failure, NeedsFloat64):
            hints = replace(hints, weakest=0.0)
            failures.float32_failed = True
        elif design.aab:
            failures.aab_failed = True
        else:
            hints = replace(hints, dof=None)
            failures.least_size = int(1.2 * size) if size < order else 0
            failures.least_slab_size = max(failures.least_slab_size, 2 * design.request.slab_size)
            failures.sketches_failed += 1
            failures.float32_failed = True
        return hints, failures

    def _decide(self, best: Estimate) -> Decision:
        design, work, request = best.design, self._budget.work_of(best.design), best.design.request
        policy, traits = best.caching.policy, design.method._traits
        # A CountSketch of ample size is slow only where it has added up rows that A relies on.
        ample = request.size >= 4 * work.order
        collides = request.kind == "countsketch" and ample and not design.aab
        if traits.gives_way and (collides or traits.sketch_size is None):
            failures = self._learn(design, SketchTooSmall(request.size))[1]
            hints = replace(best.hints, dof=min(work.order, request.size / 2))
            design = replace(design, replaceable=self._selection.best(hints, failures) is not None)
        design = replace(design, ill_conditioned=best.hints.weakest == 0 and not request.float32)
        sides = 3 * work.length * work.targets * work.word
        kept = policy.memory if policy.keep_a else min(policy.memory, sides)
        throttled = best.resources.threads < self._budget.resources.threads
        why = reasons_for(design, work, best.hints, work.settings.method is not None, throttled)
        plan = Plan(
            method=design.method.name,
            form="dual" if design.dual else "primal",
            summary=request.kind,
            sketch_size=request.size or None,
            sketch_nonzeros=request.nonzeros or None,
            inner_sketch_size=design.inner_size or None,
            subsolver="none" if request.kind == "diagonal" else "aab" if design.aab else "factor",
            cache=best.caching.place,
            blocks=work.blocks,
            threads=best.resources.threads,
            processes=best.resources.processes,
            passes=math.ceil(best.passes),
            seconds=self._stated_seconds(best),
            client_memory=int(best.client_bytes + kept * best.resources.in_process),
            worker_memory=int(best.worker_bytes + kept),
            budget=int(self._budget.size),
            reasons=(*self._reasons, *why, best.caching.reason),
        )
        return Decision(design, plan, policy)

    def _stated_seconds(self, best: Estimate) -> float:
        """Reads that were timed are at this machine's speed already, and workers have their own."""
        if best.seconds < speed.LEAST_SECONDS or not best.resources.in_process:
            return best.seconds
        work = self._budget.work_of(best.design)
        timed = best.passes * work.data_bytes * work.timed_seconds / best.resources.threads
        timed = min(timed, best.seconds)
        return timed + (best.seconds - timed) * speed.slowness()

    def _refusal(self, among: list[Design], alternatives: list[str]) -> MemoryBudgetError:
        return MemoryBudgetError(shortage(self._budget, among, alternatives))

    def _alternatives(self) -> Iterator[str]:
        """Changes of the arguments for which a plan does fit the budget."""
        problem, objective, settings = self._problem, self.work.objective, self.work.settings
        # These plan a factor that a step of their own needs, whatever the user's method is.
        if self._primal or settings.method == Direct("gram") or isinstance(objective.rule, LOO):
            return
        changes = {}
        if settings.method is not None:
            changes["pass method='auto'"] = problem.using(method=None)
        if problem.features in Krylov()._traits.abilities:
            changes["pass method='krylov', if A is well-conditioned"] = problem.using(
                method=Krylov()
            )
        if settings.stats:
            changes["do without standard errors"] = problem.using(stats=False)
        if settings.precise:
            changes["leave out precise"] = problem.using(precise=False)
        if objective.bounds is not None:
            changes["leave out bounds"] = problem.minimising(bounds=None)
        for advice, other in changes.items():
            planner = Planner(other)
            found = planner._first()
            if found is not None and found.hints.dof == planner.hints.dof:  # not a mere guess
                yield advice
        if not (objective.has_ridge or objective.penalty):
            found = Planner(problem.with_lam(1.0))._first()
            if found is not None and found.design.request.size and found.hints.dof:
                yield f"set a lam that leaves at most {found.hints.dof:.0f} degrees of freedom"
            elif found is not None:
                yield "set lam > 0"
