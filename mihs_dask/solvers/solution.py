"""What every solver returns."""

import enum
import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mihs_dask.linalg.hessian.model import Model
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.first_pass import FirstPass
from mihs_dask.solvers.marks import GroupMarks

_PER_TARGET = (
    "x", "lam", "rss", "error", "dof", "intercept", "at_limit", "curve", "target_sizes", "stderr",
    "intercept_stderr", "covariance", "r2", "test_dof", "identified", "effects", "r2_within",
    "level_covariance", "centre", "clusters", "dispersion", "ambiguous", "path",
)  # fmt: skip


class Status(enum.Enum):
    """How a solve ended. Each value is a sentence that says so."""

    CONVERGED = "The estimated error is within tol."
    ROUNDING_LIMIT = (
        "Rounding stopped progress above tol, as it would in a QR solve; error_estimate gives the "
        "accuracy reached, and precise=True or a larger lam improves it."
    )
    MAX_ITER = "The iteration limit came first; raise max_iter, or use method='auto'."
    DIVERGED = "The iteration diverged; use a larger sketch_size, or method='auto'."
    UNRESOLVED = (
        "No model of the Hessian that the method and the memory budget allow resolves the "
        "problem; raise memory, sketch_size or lam, or leave the method to 'auto'."
    )
    INCONSISTENT = (
        "Ax = b has no exact solution, which this method needs; use method='auto' for the least "
        "squares solution."
    )
    SEPARATED = (
        "No finite coefficients maximise the likelihood, since some columns separate the classes "
        "or pick out zero counts; set lam > 0, or remove those columns."
    )

    @property
    def converged(self) -> bool:
        return self in (Status.CONVERGED, Status.ROUNDING_LIMIT)


@dataclass(kw_only=True)
class Solution:
    """Each array has the targets as its last axis, except ``column_sizes``."""

    x: Array
    lam: Array
    rss: Array  # or the deviance
    error: Array  # the estimate of the relative error of x
    dof: Array
    status: Status
    intercept: Array | None = None  # a method works on centred rows, and leaves it to its caller
    at_limit: Array | None = None
    curve: Array | None = None  # (lam or score, grid point, target)
    path: Array | None = None  # (column, grid point, target), with an L1 penalty
    ambiguous: Array | None = None  # like x: where another minimiser of an L1 penalty differs
    rank: int | None = None
    model: Model | None = None
    n_rows: int = 0
    n_dropped: int = 0
    column_sizes: Array = field(default_factory=lambda: np.zeros(0))  # their norms, if known
    target_sizes: Array | None = None
    remark: str = ""  # for the warning
    triangle: FirstPass | None = None  # of all rows, where the solver has it to spare
    groups: Any = None  # the `Groups` of ``by``; each target then has an entry for each of them
    marks: GroupMarks | None = None
    effects: Array | None = None  # of the levels of all absorbed factors; NaN where one is dropped
    r2_within: Array | None = None
    dropped: tuple[
        int, ...
    ] = ()  # with effects: rows with a gap, singletons, and without variation
    stderr: Array | None = None
    intercept_stderr: Array | None = None
    covariance: Array | None = None
    r2: Array | None = None
    test_dof: Array | None = None  # of the t distribution
    identified: Array | None = None  # like x, with a last row for the intercept
    centre: Array | None = None  # like x: the means of the columns
    level_covariance: Array | None = None  # of the fitted value there: with x, and with itself
    clusters: Array | None = None  # their number, for each way
    dispersion: Array | None = None  # of a family, where it is estimated
    observations: Array | None = None  # the rows of positive weight
    log_likelihood: Array | None = None
    aic: Array | None = None
    bic: Array | None = None

    def per_target(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in _PER_TARGET}
        return {name: values for name, values in arrays.items() if values is not None}


def status_at(error: Array, tol: float) -> Status:
    """Of an iteration that has ended by itself."""
    return Status.CONVERGED if error.max() <= tol else Status.ROUNDING_LIMIT


class Collected:
    """Arrays whose last axis is filled some targets at a time. The rest is NaN or False."""

    def __init__(self, targets: int) -> None:
        self._targets, self._lock = targets, threading.Lock()
        self.arrays: dict[str, Array] = {}

    def put(self, targets: Array, values: dict[str, Array]) -> None:
        is_run = len(targets) and targets[-1] - targets[0] + 1 == len(targets)
        places = slice(targets[0], targets[-1] + 1) if is_run else targets
        for name, value in values.items():
            with self._lock:
                if name not in self.arrays:
                    fill = False if value.dtype == bool else np.nan
                    shape = (*value.shape[:-1], self._targets)
                    self.arrays[name] = np.full(shape, fill, value.dtype)
            self.arrays[name][..., places] = value

    def solution(self, tol: float, **shared: Any) -> Solution:
        """Of what `Solution.per_target` gave for each part."""
        error = np.nan_to_num(self.arrays["error"], posinf=np.inf)  # no rows, no error
        fields: dict[str, Any] = self.arrays | {"error": error, "status": status_at(error, tol)}
        return Solution(**fields | shared)
