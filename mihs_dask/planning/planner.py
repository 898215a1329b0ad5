"""Pick the fastest design that fits the memory budget, and say why."""

import math
from dataclasses import dataclass, replace

from dask.utils import format_bytes

from mihs_dask.errors import MemoryBudgetError
from mihs_dask.hessian.build import LARGE
from mihs_dask.hessian.model import NeedsFloat64, Unresolved
from mihs_dask.planning import costs, probe
from mihs_dask.planning.caching import choose_cache
from mihs_dask.planning.candidates import FailedAttempts, designs, krylov_design, wants_dual
from mihs_dask.planning.options import Options
from mihs_dask.planning.plan import Plan, reasons_for, remedy
from mihs_dask.planning.workload import Workload
from mihs_dask.runtime import limits
from mihs_dask.runtime.cache import CachePolicy
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.runtime.executors import Resources
from mihs_dask.runtime.table import is_shuffled
from mihs_dask.solvers.base import Design
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.krylov import Krylov
from mihs_dask.solvers.mihs import MomentumSketch
from mihs_dask.solvers.replanning import SketchTooSmall

_MOST_ATTEMPTS = 8
_TRIVIAL_SECONDS = 0.004  # where QR costs no more than this, nothing is gained by less
_LATER_PASSES = 10  # that other solves are taken to make over a reused dataset
_COMPILER_BYTES = 1.5e8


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
    def __init__(self, dataset: Dataset, options: Options) -> None:
        self._dataset, self._options = dataset, options
        self._resources = resources = dataset.executor.resources
        self._held = limits.resident_memory() + _COMPILER_BYTES
        self._adopt(options.memory or resources.worker_memory)
        self.hints, self._failures = costs.Hints(), FailedAttempts()
        self._reasons: list[str] = []
        self._probed = False

    def _adopt(self, budget: float) -> None:
        """Set the budget, and the block size that follows from it."""
        resources, A = self._resources, self._dataset.sources["A"]
        self._budget = self._worker_room = budget
        self._client_room = resources.client_memory
        if self._options.memory:
            # The budget is for the whole process; but what the caller holds is not ours to count.
            self._worker_room = self._client_room = budget - min(self._held, budget / 4)
        per_process = -(-resources.threads // resources.processes)
        self.block_limit = max(2.0**16, min(2.0**29, self._worker_room / (8 * per_process)))
        dual = wants_dual(self._options, A.shape[0], A.width) and not is_shuffled(A)
        dual &= A.profile.has_columns
        self.work, self.by_rows = (
            Workload(self._dataset.sources, form, self.block_limit, resources.in_process)
            for form in (dual, False)
        )

    @property
    def room(self) -> float:
        """The bytes that a solve may add to any one process."""
        return min(self._client_room, self._worker_room)

    def _work_of(self, design: Design) -> Workload:
        return self.work if design.dual else self.by_rows

    def first(self) -> Decision:
        best = self._best(self.hints, self._failures)
        if best is None or best.seconds > _TRIVIAL_SECONDS:
            self._probe_dimension(best)
            best = self._best(self.hints, self._failures)
        if best is not None and self._conditioning_matters(best):
            self._probe_conditioning()
            best = self._best(self.hints, self._failures)
        best = self._lowest_rung(best) or best
        if best is None:
            raise self._refusal()
        return self._decide(best)

    def _lowest_rung(self, rival: _Estimate | None, resumed: bool = False) -> _Estimate | None:
        """Conjugate gradients, if they should come before the best design with a dense model."""
        options, work = self._options, self.by_rows
        if options.method or options.precise or options.stats or options.observations is not None:
            return None
        if options.needs_factor and (options.bounds is not None or not options.least_lam):
            return None
        hints = costs.Hints() if self.work.dual else self.hints
        found = self._fitted(krylov_design(options), hints)
        if found is None or getattr(options.rule, "projected", False):
            return None
        # A sketch for a guessed dimension may fail too, so it is only a last resort.
        sure = rival is not None and rival.hints.dof == self.hints.dof and not _is_plain_aab(rival)
        if rival is None or not sure:
            design = replace(found.design, replaceable=rival is not None)
            return replace(found, design=design) if work.profile.is_compact or resumed else None
        enough = 2 * found.passes <= (options.max_iter or math.inf)
        if not (resumed or (enough and found.seconds < rival.seconds)):
            return None
        budget = found.passes * rival.seconds / found.seconds
        return replace(found, design=replace(found.design, replaceable=True, pass_budget=budget))

    def resume(self, design: Design) -> Decision:
        self._reasons.append("The design is that of the checkpoint.")
        estimate = None
        if design.request.kind == "diagonal":
            estimate = self._lowest_rung(self._best(self.hints, self._failures), resumed=True)
        elif design.aab and self._options.least_lam and not design.inner_size:
            plain = getattr(design.method, "subsolver", "") == "plain-aab"
            estimate = self._fitted(replace(design, preconditioned=not plain), self.hints)
        estimate = estimate or self._fitted(design, self.hints)
        if estimate is None:
            raise self._refusal([design])
        return self._decide(estimate)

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
        resources, work, options = self._resources, self._work_of(design), self._options
        while True:
            client, worker = costs.peak_memory(design, work, options, resources)
            if client <= self._client_room and worker <= self._worker_room:
                break
            if resources.threads == 1 or not resources.in_process:
                return None
            resources = replace(resources, threads=resources.threads * 2 // 3)
        passes, room = costs.passes(design, work, hints, options), self._worker_room - worker
        robust = options.cov != "classical" or "clusters" in self._dataset.sources  # one more pass
        reads = passes + robust + _LATER_PASSES * self._dataset.reused
        cache = choose_cache(work, self._resources, options.cache, room, reads)
        seconds = costs.seconds(design, work, hints, options, resources, cache[0] != "none")
        return _Estimate(design, resources, hints, client, worker, passes, seconds, cache)

    def _fitting(self, hints: costs.Hints, failures: FailedAttempts) -> list[_Estimate]:
        found = designs(self._options, self.work, hints.dof or self.work.order, failures)
        fitting = [estimate for design in found if (estimate := self._fitted(design, hints))]
        doubles = [e for e in fitting if not e.design.request.float32]
        if self._options.searching:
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
        options, work = self._options, self.work
        if failures.attempts >= _MOST_ATTEMPTS:
            return None
        gram_is_asked = options.method == Direct("gram")
        no_gram = costs.gram_error(work, hints) > costs.REFINABLE and not gram_is_asked
        if no_gram and (work.profile.has_rows or not options.method):
            failures = replace(failures, gram_failed=True, float32_failed=True)
        fitting = self._fitting(hints, failures)
        # With a penalty, a sketch for less than the full dimension may do; it grows if not. Where
        # nothing is known of the dimension, that is usually faster than a subsolver that iterates.
        smaller, unknown = hints, hints.dof is None and options.method is None
        while options.penalised and (not fitting or (unknown and not any(map(_factored, fitting)))):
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
        return probe.take_sample(self._dataset, work.dual, count, self._options.intercept)

    def _probe_dimension(self, best: _Estimate | None) -> None:
        options, work = self._options, self.work
        if not options.penalised or work.order < 200 or isinstance(options.method, Direct | Krylov):
            return
        if best is not None and best.seconds < 0.05 and options.method is None:
            return
        size = getattr(options.method, "sketch_size", None)
        # With a given size, the dimension only decides between a factor and AAb_Solver.
        if size and (getattr(options.method, "subsolver", "") != "auto" or size < 2 * LARGE):
            return
        room = int(self._client_room / (8 * work.order * work.word))
        sample = self._sample(max(2, min(work.length, work.order // 4, 1200, room)))
        dof = None if sample is None else probe.statistical_dimension(sample, options.least_lam)
        if dof is not None:
            margin = 1.1 if options.rule is None else 1.4
            self.hints.dof, self._probed = min(work.order, margin * dof + 8), True
            self._reasons.append(f"The first rows put the statistical dimension near {dof:.0f}.")

    def _conditioning_matters(self, best: _Estimate) -> bool:
        """It rules a Gram matrix in or out, and says whether a sketch needs the slower QR."""
        request, order = best.design.request, self.work.order
        if request.kind == "diagonal":
            return False
        size_is_given = getattr(best.design.method, "sketch_size", None)
        if request.exact or self._options.penalised or size_is_given:
            return request.kind == "gram"
        return not self.work.read_seconds and costs.probe_seconds(order) < 0.03 * best.seconds

    def _probe_conditioning(self) -> None:
        work, count = self.work, 2 * self.work.order + 50
        sample = None if 8 * count > work.length else self._sample(count)
        if sample is None:
            return
        found = probe.conditioning(sample, self._options.least_lam or 0.0)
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
        guarded = isinstance(design.method, MomentumSketch) and design.method.momentum == "guarded"
        # A CountSketch of ample size is slow only where it has added up rows that A relies on.
        ample = request.size >= 4 * work.order
        collides = request.kind == "countsketch" and ample and not design.aab
        if guarded and (collides or design.method.sketch_size is None):  # type: ignore[attr-defined]
            failures = self._learn(design, SketchTooSmall(request.size))[1]
            hints = replace(best.hints, dof=min(work.order, request.size / 2))
            design = replace(design, replaceable=self._best(hints, failures) is not None)
        design = replace(design, ill_conditioned=best.hints.weakest == 0 and not request.float32)
        sides = 3 * work.length * work.targets * work.word
        kept = policy.memory if policy.keep_a else min(policy.memory, sides)
        throttled = best.resources.threads < self._resources.threads
        why = reasons_for(design, work, best.hints, self._options.method is not None, throttled)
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
        options, resources, budget = self._options, self._resources, self._budget
        if resources.in_process:
            resources = replace(resources, threads=1)
        dof = float(self.work.order)
        while options.penalised and dof / 1.5 >= self._least_dof():
            dof /= 1.5
        among = among or list(designs(options, self.work, dof, FailedAttempts()))
        if self.by_rows.profile.is_compact and not (
            options.method or options.stats or options.precise or options.needs_factor
        ):
            among.append(krylov_design(options))
        for _ in range(30):  # a larger budget makes larger blocks, which need a little more
            need = min(
                max(costs.peak_memory(d, self._work_of(d), options, resources)) for d in among
            )
            enough = 1.02 * min(need + self._held, need / 0.75)
            if need <= self._worker_room:
                break
            self._adopt(enough)
        by_krylov = any(design.request.kind == "diagonal" for design in among)
        return MemoryBudgetError(
            f"The leanest plan needs {format_bytes(int(enough))} in one process, and the budget is "
            f"{format_bytes(int(budget))}. {remedy(self.work, need, options.penalised, by_krylov)}"
        )
