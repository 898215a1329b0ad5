"""The fastest of the designs that fit a budget."""

import math
from dataclasses import replace
from functools import partial

from mihs_dask.fitting.planning import costs, slabs
from mihs_dask.fitting.planning.budget import Budget, Estimate
from mihs_dask.fitting.planning.candidates import FailedAttempts, designs, krylov_design
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.solvers.base import Design
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.krylov import Krylov

MOST_ATTEMPTS = 8
TRIVIAL_SECONDS = 0.004  # where QR costs no more than this, nothing is gained by less
_SLAB_MARGIN_SECONDS = 0.1
_SHRINKING = 1.5  # the ratio of two guesses at the statistical dimension


def may_iterate(problem: Problem) -> bool:
    """Whether it is left to the planner to choose conjugate gradients, and they can solve it."""
    objective = problem.objective
    if problem.settings.method or problem.observations is not None or objective.has_l1:
        return False
    able = problem.features in Krylov()._traits.abilities
    return able and bool(objective.is_gaussian or objective.least_lam)


def _is_factored(estimate: Estimate) -> bool:
    return not (estimate.design.aab or estimate.design.inner_size)


def _is_plain_aab(estimate: Estimate) -> bool:
    return estimate.design.aab and not estimate.design.preconditioned


def _weighed_seconds(estimate: Estimate) -> float:
    """Slabs must be clearly quicker, since their tasks decode the blocks between them twice."""
    return estimate.seconds + _SLAB_MARGIN_SECONDS * bool(estimate.design.request.slab_rows)


class Selection:
    def __init__(self, budget: Budget, probed_dof: float | None) -> None:
        """``probed_dof`` is the statistical dimension, if the first rows have shown it."""
        self._budget, self._work, self._problem = budget, budget.work, budget.problem
        self._is_probed = probed_dof is not None
        self._least_dof = 100.0 if probed_dof is None else max(30.0, probed_dof / 2)

    def fitted(self, design: Design, hints: costs.Hints) -> Estimate | None:
        """Conjugate gradients get the memory for a sparse factor, if there is that much."""
        if design.request.kind == "diagonal":
            roomy = self._budget.estimate(replace(design, preconditioned=True), hints)
            if roomy is not None:
                return roomy
        return self._budget.estimate(design, hints)

    def best(self, hints: costs.Hints, failures: FailedAttempts) -> Estimate | None:
        """Among the designs with a dense model, unless a method is asked for."""
        work, method = self._work, self._problem.settings.method
        if failures.attempts >= MOST_ATTEMPTS:
            return None
        no_gram = costs.gram_error(work, hints) > costs.REFINABLE and method != Direct("gram")
        if no_gram and (work.profile.has_rows or not method):
            failures = replace(failures, gram_failed=True, float32_failed=True)
        fitting = self._fitting(hints, failures)
        # With a penalty, a sketch for less than the full dimension may do; it grows if not. Where
        # nothing is known of the dimension, that is usually faster than a subsolver that iterates.
        wants_factor = hints.dof is None and method is None
        for dof in self._smaller_dofs(hints.dof or work.order):
            if fitting and (not wants_factor or any(map(_is_factored, fitting))):
                break
            found = self._fitting(replace(hints, dof=dof), failures)
            if not fitting or any(map(_is_factored, found)):
                fitting = found
        by_qr = [e for e in fitting if e.design.request.kind == "qr"]
        trivial = [e for e in by_qr if e.seconds < TRIVIAL_SECONDS]
        # The time of AAb_Solver depends on the spectrum, unless it has a preconditioner that fits.
        known = [
            e for e in fitting if not e.design.aab or (e.design.preconditioned and self._is_probed)
        ]
        preconditioned = [e for e in fitting if e.design.preconditioned]
        among = trivial or known or preconditioned or fitting
        return min(among, key=_weighed_seconds, default=None)

    def lowest_rung(
        self, rival: Estimate | None, hints: costs.Hints, resumed: bool = False
    ) -> Estimate | None:
        """Conjugate gradients, if they should come before the best design with a dense model."""
        work = self._work
        if not may_iterate(self._problem):
            return None
        found = self.fitted(krylov_design(work), costs.Hints() if work.dual else hints)
        if found is None:
            return None
        # A sketch for a guessed dimension may fail too, so it is only a last resort.
        if rival is None or rival.hints.dof != hints.dof or _is_plain_aab(rival):
            design = replace(found.design, replaceable=rival is not None)
            return replace(found, design=design) if work.profile.is_compact or resumed else None
        enough = 2 * found.passes <= (self._problem.settings.max_iter or math.inf)
        if not (resumed or (enough and found.seconds < rival.seconds)):
            return None
        passes = found.passes * rival.seconds / found.seconds
        return replace(found, design=replace(found.design, replaceable=True, pass_budget=passes))

    def leanest(self) -> list[Design]:
        """The designs that would be tried last for want of memory."""
        work = self._work
        dof = min(self._smaller_dofs(work.order), default=work.order)
        found = list(designs(work, dof, FailedAttempts()))
        if work.profile.is_compact and may_iterate(self._problem):
            found.append(krylov_design(work))
        return found

    def _smaller_dofs(self, dof: float) -> list[float]:
        found = []
        while self._problem.objective.penalised and (dof := dof / _SHRINKING) >= self._least_dof:
            found.append(dof)
        return found

    def _fitting(self, hints: costs.Hints, failures: FailedAttempts) -> list[Estimate]:
        found = designs(self._work, hints.dof or self._work.order, failures)
        fitting = [estimate for design in found if (estimate := self.fitted(design, hints))]
        fitting = self._held_or_by_slabs(fitting)
        doubles = [e for e in fitting if not e.design.request.float32]
        sizes = {e.design.request.size for e in doubles if _is_factored(e)}
        # A float32 sketch may have to be replaced, so another must fit as well.
        if not any(sizes):
            return doubles
        if not self._problem.objective.searching:
            return fitting
        # For a rule float32 saves a seventh of the time, and a small lam would repeat it all.
        singles = [e for e in fitting if e.design.request.float32]
        return doubles + [e for e in singles if e.design.request.size not in sizes]

    def _held_or_by_slabs(self, fitting: list[Estimate]) -> list[Estimate]:
        """No task on a cluster returns more than a triangle, if slabs can do without."""
        by_slabs = [e for e in fitting if e.design.request.slab_rows]
        if not by_slabs:
            return fitting
        if not self._budget.resources.in_process:
            size = partial(costs.summary_size, work=self._work)
            most = max(size(by_slabs[0].design), slabs.LEAST_SKETCH_BYTES)
            return [e for e in fitting if size(e.design) <= most]
        # A sketch of a given size is the one of the papers, wherever that fits.
        held = [e for e in fitting if not e.design.request.slab_rows]
        is_given = by_slabs[0].design.method._traits.sketch_size is not None
        return held if is_given and any(map(_is_factored, held)) else fitting
