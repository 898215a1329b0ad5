"""The memory that conjugate gradients need on the client."""

from mihs_dask.fitting.planning.workload import Workload
from mihs_dask.linalg.hessian.stacked import least_weight, penalty_sizes
from mihs_dask.linalg.matrices.profiles import CodedProfile, Profile
from mihs_dask.solvers.base import Design
from mihs_dask.solvers.random_probes import null_entries

_VECTOR_COPIES, _NULL_BASIS_COPIES = 14, 4
_INDEX_BYTES = 4
_GRAPH_BYTES_A_ROW = 40


def crossing_bytes(profile: Profile, rows: int) -> float:
    """For the cross-tabulation of a table's factors, and as much again for their graphs."""
    if not (isinstance(profile, CodedProfile) and profile.has_two_large_factors):
        return 0.0
    return 2**22 + rows * (_INDEX_BYTES * len(profile.factors) + 8 + _GRAPH_BYTES_A_ROW)


def model_bytes(design: Design, work: Workload, vectors: int) -> float:
    """``vectors`` is the most that one pass multiplies."""
    objective, penalty = work.objective, work.objective.penalty
    numbers = _VECTOR_COPIES * vectors * work.order
    definite = objective.has_ridge and (penalty is None or least_weight(penalty) > 0)
    if not definite:
        numbers += _NULL_BASIS_COPIES * null_entries(work.order, penalty)
    rows, factor = (0, 0.0) if penalty is None else penalty_sizes(penalty)
    numbers += vectors * rows  # L·x
    preconditioner = factor * (work.word + _INDEX_BYTES)
    preconditioner += 2 * crossing_bytes(work.profile, work.length) * (penalty is None)
    return numbers * work.word + design.preconditioned * preconditioner
