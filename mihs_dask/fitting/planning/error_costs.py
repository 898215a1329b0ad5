"""The memory that standard errors take, and so how many targets one pass serves."""

import math
from dataclasses import dataclass

from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.matrices.profiles import TILE_BYTES

MOST_COVARIANCE_ENTRIES = 2**25
_COVARIANCE_SHARE, _SUMS_SHARE = 1 / 4, 1 / 4  # of the budget
_FEW_COLUMNS = 32  # up to which a whole matrix for each lam costs less than its diagonal
_TILE_ROWS, _TILE_COPIES, _BASIS_COPIES, _SQUARES = 512, 4, 5, 4


@dataclass(frozen=True)
class ErrorPlan:
    kind: str  # the argument cov
    covariance: bool  # whether the solution keeps it
    whole_meats: bool  # whether a pass adds up a matrix for each target, or only the variances
    targets: int  # in one pass, at most
    sum_bytes: float  # of one task; the targets whose clusters do not fit wait for another pass
    most_bytes: float  # of the sums by cluster of a single target


def keeps_covariance(problem: Problem, columns: int) -> bool:
    return columns**2 * problem.b.width <= MOST_COVARIANCE_ENTRIES


class ErrorCosts:
    """In bytes, beyond those of the solve. The number of clusters is known only after a pass."""

    def __init__(self, problem: Problem, eliminates: bool, one_basis: bool = False) -> None:
        """With ``one_basis``, a pencil serves every ``lam`` even under a penalty matrix."""
        A, objective = problem.A, problem.objective
        resources, word = problem.dataset.executor.resources, problem.spec.dtype.itemsize
        threads = math.ceil(resources.threads / resources.processes)
        eliminated = len(A.profile.eliminated) if eliminates else 0
        columns = A.width - eliminated
        order, rows = columns + 1, A.shape[0] or math.inf
        self._kind = problem.settings.cov
        self._targets = problem.b.width
        self._budget = problem.settings.memory or resources.worker_memory
        self._copies = 3 * threads + 1  # of a task's sums, while they grow and are merged
        self._most_bytes = self._budget / (3 * threads + 6)

        lams_differ = self._targets > 1 and (objective.searching or len(set(objective.lam)) > 1)
        self._covariance = keeps_covariance(problem, columns)
        self._whole_meats = self._covariance or (lams_differ and columns <= _FEW_COLUMNS)
        self.covariance_a_target = word * columns**2 if self._covariance else 0
        if self._targets > 1:  # the result is returned whole, so it is never a reason to refuse
            share = _COVARIANCE_SHARE * self._budget / self._targets
            self.covariance_a_target = min(self.covariance_a_target, int(share))

        run = min(TILE_BYTES / 2, word * self._targets * order**2)  # of sandwiches, on the client
        self.fixed = self._targets * self.covariance_a_target  # however many a pass serves
        self.fixed += _TILE_COPIES * run + _SQUARES * word * order**2
        self._a_target = 4.0 * word * A.width
        self._clusters_a_target = 0.0  # if each row is a cluster
        if lams_differ and not one_basis and (eliminated or objective.penalty is not None):
            self._a_target += _BASIS_COPIES * word * A.width * order
        if problem.is_robust:
            tile_rows = min(rows, _TILE_ROWS) if A.profile.has_rows else rows
            tile = max(TILE_BYTES / 2, word * tile_rows * order)
            self.fixed += threads * _TILE_COPIES * tile
        if (clusters := problem.dataset.sources.get("clusters")) is not None:
            self._clusters_a_target = self._copies * word * (2**clusters.ways - 1) * rows * order
        elif problem.is_robust:
            self._a_target += self._copies * word * order * (order if self._whole_meats else 2)

    def _for_sums(self, room: float) -> float:
        return max(0.0, room - self.fixed)

    def memory(self, room: float | None = None) -> float:
        """The peak, if they may take ``room``. Without it, what a cache should leave them."""
        for_sums = _SUMS_SHARE * self._budget if room is None else self._for_sums(room)
        of_all = self._targets * (self._a_target + self._clusters_a_target)
        return self.fixed + min(of_all, max(for_sums, self._a_target))

    def plan(self, room: float, at_once: int = 1) -> ErrorPlan:
        """For each of ``at_once`` batches of targets that are worked on side by side."""
        room = self._for_sums(room)
        # The clusters get at least half of the room, and whatever the targets leave.
        for_targets = room / 2 if self._clusters_a_target else room
        targets = int(min(self._targets, max(1, for_targets / at_once // self._a_target)))
        left = max(0.0, room - at_once * targets * self._a_target)
        sum_bytes = left / max(self._copies, 2 * at_once)  # the client holds each batch's result
        return ErrorPlan(
            kind=self._kind,
            covariance=self._covariance,
            whole_meats=self._whole_meats,
            targets=targets,
            sum_bytes=sum_bytes,
            most_bytes=max(self._most_bytes, sum_bytes),
        )
