"""Checks that a model is adequate. Each raises, and the planner picks a stronger one."""

from mihs_dask.hessian.model import LamBelowNoise, Model, Unresolved
from mihs_dask.protocol import GRADED_RATIO, Array, grading
from mihs_dask.solvers.base import Job
from mihs_dask.solvers.penalty import Penalty

_MOST_SHARE = 0.45  # of a sketch's rows that the statistical dimension may take


class SketchTooSmall(Unresolved):
    def __init__(self, dof: float) -> None:
        super().__init__(
            f"the sketch is too small for a statistical dimension of {dof:.0f} or more"
        )
        self.dof = dof


def check_scales(job: Job, penalty: Penalty) -> None:
    """A rule cannot weigh columns that the model loses in the rounding of larger ones."""
    search, scale = penalty.search, job.summary.scale
    if search is None or search.sketch_too_small or grading(scale) <= GRADED_RATIO:
        return
    if search.model.grading == 1 and search.model.lowest_lam > 0.01 * scale[scale > 0].min() ** 2:
        raise Unresolved("the columns differ too much in scale for this model")


def check_lam(model: Model, penalty: Penalty) -> None:
    if penalty.lam.min() < model.least_trusted_lam:
        raise LamBelowNoise


def check_sketch_size(job: Job, penalty: Penalty) -> None:
    if job.design.replaceable and (penalty.sketch_too_small | (penalty.share > _MOST_SHARE)).any():
        raise SketchTooSmall(float(penalty.dof.max()))


def check_progress(job: Job, slow: Array) -> None:
    if job.design.replaceable and slow.any():
        raise Unresolved("the iteration is slow")
