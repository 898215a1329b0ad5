"""Pick the fastest design that fits the memory budget, and say why."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from dask.utils import format_bytes

from mihs_dask.errors import MemoryBudgetError
from mihs_dask.hessian.build import LARGE
from mihs_dask.hessian.model import NeedsFloat64, Unresolved
from mihs_dask.matrices.sketches import SKETCHES
from mihs_dask.planning import costs, probe
from mihs_dask.planning.caching import choose_cache
from mihs_dask.planning.candidates import FailedAttempts, designs, krylov_design, wants_dual
from mihs_dask.planning.problem import Problem
from mihs_dask.planning.reasons import reasons_for, remedy
from mihs_dask.planning.workload import Workload
from mihs_dask.results.plan import Plan
from mihs_dask.runtime import limits
from mihs_dask.runtime.cache import CachePolicy
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.runtime.executors import Resources
from mihs_dask.solvers.base import Design
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.krylov import Krylov
from mihs_dask.solvers.mihs import MIHS
from mihs_dask.solvers.replanning import SketchTooSmall

_MOST_ATTEMPTS = 8
_TRIVIAL_SECONDS = 0.004  # where QR costs no more than this, nothing is gained by less
_LATER_PASSES = 10  # that other solves are taken to make over a reused dataset
_COMPILER_BYTES = 1.5e8
Result = TypeVar("Result")


@dataclass(frozen=True)
class Decision:
    design: Design
    plan: Plan
    policy: CachePolicy

    def apply(self, dataset: Dataset) -> None:
        dataset.policy, dataset.executor.threads = self.policy, self.plan.threads


@dataclass(frozen=True)
class _Estimate:
    design: Design
    resources: Resources
    hints: costs.Hints
    client: float
    worker: float
    passes: float
    seconds: float
    cache: tuple[str, CachePolicy, str]


def _factored(estimate: _Estimate) -> bool:
    return not (estimate.design.aab or estimate.design.inner_size)


def _is_plain_aab(estimate: _Estimate) -> bool:
    return estimate.design.aab and not estimate.design.preconditioned


class Planner:
    def __init__(self, problem: Problem, primal: bool = False) -> None:
        """With ``primal``, the passes go over rows even if ``A`` is wide."""
        self._problem, self._dataset = problem, problem.dataset
        self._objective, self._settings = problem.objective, problem.settings
        self._dual = not primal and wants_dual(problem)
        self._resources = resources = problem.dataset.executor.resources
        self._held = limits.resident_memory() + _COMPILER_BYTES
        self._adopt(self._settings.memory or resources.worker_memory)
        self.hints, self._failures = costs.Hints(), FailedAttempts()
        self._reasons: list[str] = []
        self._probed = False

    def _adopt(self, budget: float) -> None:
        """Set the budget, and the block size that follows from it."""
        resources = self._resources
        self._budget = self._worker_room = budget
        self._client_room = resources.client_memory
        if self._settings.memory:
            # The budget is for the whole process; but what the caller holds is not ours to count.
            self._worker_room = self._client_room = budget - min(self._held, budget / 4)
        per_process = -(-resources.threads // resources.processes)
        self.block_limit = max(2.0**16, min(2.0**29, self._worker_room / (8 * per_process)))
        self.work = Workload(self._problem, self._dual, self.block_limit)
        self.by_rows = Workload(self._problem, False, self.block_limit)

    @property
    def room(self) -> float:
        """The bytes that a solve may add to any one process."""
        return min(self._client_room, self._worker_room)

    def _work_of(self, design: Design) -> Workload:
        return self.work if design.dual else self.by_rows

    def first(self) -> Decision:
        best = self._first()
        if best is None:
            raise self._refusal()
        return self._decide(best)

    def _first(self) -> _Estimate | None:
        best = self._best(self.hints, self._failures)
        if best is None or best.seconds > _TRIVIAL_SECONDS:
            self._probe_dimension(best)
            best = self._best(self.hints, self._failures)
        if best is not None and self._conditioning_matters(best):
            self._probe_conditioning()
            best = self._best(self.hints, self._failures)
        return self._lowest_rung(best) or best

    def _lowest_rung(self, rival: _Estimate | None, resumed: bool = False) -> _Estimate | None:
        """Conjugate gradients, if they should come before the best design with a dense model."""
        work = self.by_rows
        if self._settings.method or self._problem.observations is not None:
            return None
        if self._problem.features not in Krylov()._traits.abilities:
            return None
        if not (self._objective.is_gaussian or self._objective.least_lam):
            return None
        hints = costs.Hints() if self.work.dual else self.hints
        found = self._fitted(krylov_design(self.work), hints)
        if found is None:
            return None
        # A sketch for a guessed dimension may fail too, so it is only a last resort.
        sure = rival is not None and rival.hints.dof == self.hints.dof and not _is_plain_aab(rival)
        if rival is None or not sure:
            design = replace(found.design, replaceable=rival is not None)
            return replace(found, design=design) if work.profile.is_compact or resumed else None
        enough = 2 * found.passes <= (self._settings.max_iter or math.inf)
        if not (resumed or (enough and found.seconds < rival.seconds)):
            return None
        budget = found.passes * rival.seconds / found.seconds
        return replace(found, design=replace(found.design, replaceable=True, pass_budget=budget))

    def resume(self, design: Design) -> Decision:
        self._reasons.append("The design is that of the checkpoint.")
        estimate = None
        if design.request.kind == "diagonal":
            estimate = self._lowest_rung(self._best(self.hints, self._failures), resumed=True)
        elif design.aab and self._objective.least_lam and not design.inner_size:
            plain = design.method._traits.subsolver == "plain-aab"
            estimate = self._fitted(replace(design, preconditioned=not plain), self.hints)
        estimate = estimate or self._fitted(design, self.hints)
        if estimate is None:
            raise self._refusal([design])
        return self._decide(estimate)

    def climb(self, decision: Decision, attempt: Callable[[Decision], Result]) -> Result:
        """The result of the first design that does not give way. Raises if none is left."""
        while True:
            try:
                return attempt(decision)
            except Unresolved as failure:
                failure.__traceback__ = None  # frees the summary before the next one is built
                successor = self.after(decision.design, failure)
                if successor is None:
                    raise
                decision = successor

    def after(self, design: Design, failure: Unresolved) -> Decision | None:
        """The design to take over from one that failed, if there is any."""
        self.hints, self._failures = self._learn(design, failure)
        self._reasons.append(f"A first attempt gave way: {failure}.")
        best = self._best(self.hints, self._failures)
        if self.work.profile.eliminated and not self._failures.krylov_failed:
            best = self._lowest_rung(best) or best
        return None if best is None else self._decide(best)

    def _learn(self, design: Design, failure: Unresolved) -> tuple[costs.Hints, FailedAttempts]:
        hints, order, size = self.hints, self.work.order, design.request.size
        failures = replace(self._failures, attempts=self._failures.attempts + 1)
        if design.request.kind == "qr":
            failures.attempts = _MOST_ATTEMPTS
        elif design.request.kind == "diagonal":
            failures.krylov_failed = True
        elif design.request.kind == "gram":
            hints, failures.gram_failed = replace(hints, weakest=0.0), True
        elif isinstance(failure, SketchTooSmall):
            hints, failures.least_size = replace(hints, dof=min(order, 2 * failure.dof)), size + 1
        elif isinstance(failure, NeedsFloat64):
            hints, failures.float32_failed = replace(hints, weakest=0.0), True
        elif design.aab:
            failures.aab_failed = True
        else:
            hints, failures.least_size = replace(hints, dof=None), int(1.2 * size) * (size < order)
            failures.sketches_failed += 1
            failures.float32_failed = True
        return hints, failures

    def _fitted(self, design: Design, hints: costs.Hints) -> _Estimate | None:
        """The design on as many threads as fit."""
        resources, work = self._resources, self._work_of(design)
        while True:
            client, worker = costs.peak_memory(design, work, resources)
            if client <= self._client_room and worker <= self._worker_room:
                break
            if resources.threads == 1 or not resources.in_process:
                return None
            resources = replace(resources, threads=resources.threads * 2 // 3)
        passes, room = costs.passes(design, work, hints), self._worker_room - worker
        reads = passes + self._problem.is_robust + _LATER_PASSES * self._dataset.reused
        cache = choose_cache(work, self._resources, self._settings.cache, room, reads)
        seconds = costs.seconds(design, work, hints, resources, cache[0] != "none")
        return _Estimate(design, resources, hints, client, worker, passes, seconds, cache)

    def _fitting(self, hints: costs.Hints, failures: FailedAttempts) -> list[_Estimate]:
        found = designs(self.work, hints.dof or self.work.order, failures)
        fitting = [estimate for design in found if (estimate := self._fitted(design, hints))]
        doubles = [e for e in fitting if not e.design.request.float32]
        if self._objective.searching:
            # For a rule float32 saves a seventh of the time, and a small lam would repeat it all.
            sizes = {e.design.request.size for e in doubles if _factored(e)}
            fitting = doubles + [
                e
                for e in fitting
                if e.design.request.float32 and e.design.request.size not in sizes
            ]
        # A float32 sketch may have to be replaced, so another must fit as well.
        return fitting if any(e.design.request.size and _factored(e) for e in doubles) else doubles

    def _best(self, hints: costs.Hints, failures: FailedAttempts) -> _Estimate | None:
        work = self.work
        if failures.attempts >= _MOST_ATTEMPTS:
            return None
        gram_is_asked = self._settings.method == Direct("gram")
        no_gram = costs.gram_error(work, hints) > costs.REFINABLE and not gram_is_asked
        if no_gram and (work.profile.has_rows or not self._settings.method):
            failures = replace(failures, gram_failed=True, float32_failed=True)
        fitting = self._fitting(hints, failures)
        # With a penalty, a sketch for less than the full dimension may do; it grows if not. Where
        # nothing is known of the dimension, that is usually faster than a subsolver that iterates.
        smaller, unknown = hints, hints.dof is None and self._settings.method is None
        while self._objective.penalised and (
            not fitting or (unknown and not any(map(_factored, fitting)))
        ):
            dof = (smaller.dof or work.order) / 1.5
            if dof < self._least_dof():
                break
            smaller = replace(smaller, dof=dof)
            found = self._fitting(smaller, failures)
            fitting = found if not fitting or any(map(_factored, found)) else fitting
        by_qr = [e for e in fitting if e.design.request.kind == "qr"]
        trivial = [e for e in by_qr if e.seconds < _TRIVIAL_SECONDS]
        # The time of AAb_Solver depends on the spectrum, unless it has a preconditioner that fits.
        known = [
            e for e in fitting if not e.design.aab or (e.design.preconditioned and self._probed)
        ]
        preconditioned = [e for e in fitting if e.design.preconditioned]
        among = trivial or known or preconditioned or fitting
        return min(among, key=lambda e: e.seconds, default=None)

    def _least_dof(self) -> float:
        return max(30.0, (self.hints.dof or 0) / 2 if self._probed else 100.0)

    def _sample(self, count: int) -> probe.Sample | None:
        work = self.work
        if 6 * count * work.order * work.word + 2 * work.chunk_bytes > self._client_room:
            return None
        return probe.take_sample(self._dataset, work.dual, count, self._objective.intercept)

    def _probe_dimension(self, best: _Estimate | None) -> None:
        work = self.work
        traits = (self._settings.method or MIHS())._traits
        sketches = traits.summaries[0] in SKETCHES
        if not (self._objective.penalised and sketches) or work.order < 200:
            return
        if best is not None and best.seconds < 0.05 and self._settings.method is None:
            return
        size = traits.sketch_size
        # With a given size, the dimension only decides between a factor and AAb_Solver.
        if size and (traits.subsolver != "auto" or size < 2 * LARGE):
            return
        room = int(self._client_room / (8 * work.order * work.word))
        sample = self._sample(max(2, min(work.length, work.order // 4, 1200, room)))
        dof = (
            None
            if sample is None
            else probe.statistical_dimension(sample, self._objective.least_lam)
        )
        if dof is not None:
            margin = 1.1 if self._objective.rule is None else 1.4
            self.hints.dof, self._probed = min(work.order, margin * dof + 8), True
            self._reasons.append(f"The first rows put the statistical dimension near {dof:.0f}.")

    def _conditioning_matters(self, best: _Estimate) -> bool:
        """It rules a Gram matrix in or out, and says whether a sketch needs the slower QR."""
        request, order = best.design.request, self.work.order
        if request.kind == "diagonal":
            return False
        size_is_given = best.design.method._traits.sketch_size
        if request.exact or self._objective.penalised or size_is_given:
            return request.kind == "gram"
        return not self.work.read_seconds and costs.probe_seconds(order) < 0.03 * best.seconds

    def _probe_conditioning(self) -> None:
        work, count = self.work, 2 * self.work.order + 50
        sample = None if 8 * count > work.length else self._sample(count)
        if sample is None:
            return
        found = probe.conditioning(sample, self._objective.least_lam or 0.0)
        self.hints, weakest = replace(found, dof=self.hints.dof), found.weakest
        size = f"near {weakest**-0.5:.0e}" if weakest else "beyond 1e+06"
        too_large = costs.gram_error(work, self.hints) > costs.REFINABLE
        verdict = "more than" if too_large else "within what"
        self._reasons.append(
            f"The first rows put the condition number of the scaled columns {size}, {verdict} "
            f"a Gram matrix resolves."
        )

    def _decide(self, best: _Estimate) -> Decision:
        design, work, request = best.design, self._work_of(best.design), best.design.request
        cache, policy, why_cache = best.cache
        traits = design.method._traits
        # A CountSketch of ample size is slow only where it has added up rows that A relies on.
        ample = request.size >= 4 * work.order
        collides = request.kind == "countsketch" and ample and not design.aab
        if traits.gives_way and (collides or traits.sketch_size is None):
            failures = self._learn(design, SketchTooSmall(request.size))[1]
            hints = replace(best.hints, dof=min(work.order, request.size / 2))
            design = replace(design, replaceable=self._best(hints, failures) is not None)
        design = replace(design, ill_conditioned=best.hints.weakest == 0 and not request.float32)
        sides = 3 * work.length * work.targets * work.word
        kept = policy.memory if policy.keep_a else min(policy.memory, sides)
        throttled = best.resources.threads < self._resources.threads
        why = reasons_for(design, work, best.hints, self._settings.method is not None, throttled)
        plan = Plan(
            method=design.method.name,
            form="dual" if design.dual else "primal",
            summary=request.kind,
            sketch_size=request.size or None,
            sketch_nonzeros=request.nonzeros or None,
            inner_sketch_size=design.inner_size or None,
            subsolver="none" if request.kind == "diagonal" else "aab" if design.aab else "factor",
            cache=cache,
            blocks=work.blocks,
            threads=best.resources.threads,
            processes=best.resources.processes,
            passes=math.ceil(best.passes),
            seconds=best.seconds,
            client_memory=int(best.client + kept * best.resources.in_process),
            worker_memory=int(best.worker + kept),
            budget=int(self._budget),
            reasons=(*self._reasons, *why, why_cache),
        )
        return Decision(design, plan, policy)

    def _refusal(self, among: list[Design] | None = None) -> MemoryBudgetError:
        resources, budget = self._resources, self._budget
        if resources.in_process:
            resources = replace(resources, threads=1)
        dof = float(self.work.order)
        while self._objective.penalised and dof / 1.5 >= self._least_dof():
            dof /= 1.5
        among = among or list(designs(self.work, dof, FailedAttempts()))
        by_krylov = self._problem.features in Krylov()._traits.abilities
        if self.by_rows.profile.is_compact and by_krylov and not self._settings.method:
            among.append(krylov_design(self.work))
        for _ in range(30):  # a larger budget makes larger blocks, which need a little more
            need = min(max(costs.peak_memory(d, self._work_of(d), resources)) for d in among)
            enough = 1.02 * min(need + self._held, need / 0.75)
            if need <= self._worker_room:
                break
            self._adopt(enough)
        return MemoryBudgetError(
            f"The leanest plan needs {format_bytes(int(enough))} in one process, and the budget is "
            f"{format_bytes(int(budget))}. {remedy(self.work, need, self._alternatives())}"
        )

    def _alternatives(self) -> list[str]:
        """Changes of the arguments for which a plan does fit the budget."""
        problem, changes = self._problem, {}
        if not self._objective.has_ridge and self._objective.penalty is None:
            changes["set lam > 0, which allows a smaller sketch"] = problem.with_lam(1.0)
        if problem.features in Krylov()._traits.abilities:
            changes["pass method='krylov', if A is well-conditioned"] = problem.using(
                method=Krylov()
            )
        return [change for change, other in changes.items() if Planner(other)._first() is not None]
