"""Checks that a model is adequate. Each raises, and the planner picks a stronger one."""

from collections.abc import Iterator

import numpy as np

from mihs_dask.linalg.hessian.conjugate_gradients import ConjugateGradients
from mihs_dask.linalg.hessian.model import LamBelowNoise, Model, Unresolved
from mihs_dask.linalg.protocol import GRADED_RATIO, Array, grading, ratio
from mihs_dask.solvers.base import Job
from mihs_dask.solvers.lam_search import LamSearch

_MOST_SHARE = 0.45  # of a sketch's rows that the statistical dimension may take
_TRIAL_SHARE = 0.1  # of the next rung's time, before the rate of convergence is judged
_LEAST_PROBE_STEPS = 100


class SketchTooSmall(Unresolved):
    def __init__(self, dof: float) -> None:
        super().__init__(
            f"the sketch is too small for a statistical dimension of {dof:.0f} or more"
        )
        self.dof = dof


def check_scales(job: Job, model: Model, lam_search: LamSearch) -> None:
    """A rule cannot weigh columns that the model loses in the rounding of larger ones."""
    search = lam_search.search
    if search is None or search.sketch_too_small:
        return
    scale = model.standard_scale(job.summary.scale)
    if grading(scale) <= GRADED_RATIO:
        return
    if search.model.grading == 1 and search.model.lowest_lam > 0.01 * scale[scale > 0].min() ** 2:
        raise Unresolved("the columns differ too much in scale for this model")


def check_lam(model: Model, lam_search: LamSearch) -> None:
    """A choice that still moves may dip a little below its final value."""
    if (lam_search.lam * np.where(lam_search.frozen, 1, 3) < model.least_trusted_lam).any():
        raise LamBelowNoise


def check_sketch_size(job: Job, lam_search: LamSearch) -> None:
    if (
        job.design.replaceable
        and (lam_search.sketch_too_small | (lam_search.share > _MOST_SHARE)).any()
    ):
        raise SketchTooSmall(float(lam_search.dof.max()))


def check_progress(job: Job, slow: Array) -> None:
    if job.design.replaceable and slow.any():
        raise Unresolved("the iteration is slow")


class Pace:
    """Steps conjugate gradients, and gives way where a higher rung would finish sooner."""

    def __init__(self, job: Job) -> None:
        self._budget, self._targets = job.design.pass_budget, len(job.summary.target_scale)
        self._most_steps, self._spent = max(job.max_iter, _LEAST_PROBE_STEPS), 0.0
        self._progress: list[float] = []  # the least residual so far, in the current run

    def limit(self) -> Iterator[bool]:
        """One item for each step that a search or a probe may take."""
        return (True for _ in range(self._most_steps))

    def step(self, cg: ConjugateGradients, active: Array, goal: float | None) -> None:
        """``goal`` is the share of the first residual at which the run should end, if known."""
        cg.step(active)
        cost = (active.sum() + 2) / (self._targets + 2)
        self._spent += cost
        share = float(ratio(cg.energy, cg.first_energy)[active].max()) ** 0.5
        if not np.isfinite(share):
            raise Unresolved("a product with A is not finite")
        progress = self._progress = self._progress if len(cg.alphas) > 1 else [1.0]
        progress.append(min(progress[-1], max(share, 1e-300)))
        ahead = self._spent
        if goal is not None and len(progress) > 8 and self._spent > _TRIAL_SHARE * self._budget:
            rate = np.log(progress[len(progress) // 2] / progress[-1]) / (len(progress) / 2)
            ahead = max(ahead, cost * float(ratio(np.log(max(progress[-1] / goal, 10)), rate)))
        if ahead > self._budget:
            raise Unresolved("conjugate gradients converge too slowly")
