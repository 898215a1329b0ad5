"""Two large factors in ``categorical``: their cross-tabulation preconditions the passes."""

from functools import partial

import numpy as np

from mihs_dask.fitting.planning.krylov_costs import crossing_bytes
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.effects.categories import CrossedCategories, level_spans
from mihs_dask.linalg.effects.model import CrossTabulation, Goal
from mihs_dask.linalg.hessian.diagonal import Diagonal
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.matrices.coded import Coded
from mihs_dask.linalg.matrices.profiles import CodedProfile
from mihs_dask.linalg.matrices.sketches import row_integers
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.effects.crossing import Crossing, CrossingRequest
from mihs_dask.passes.forms.primal import RowProblem

_TRIAL_ACCURACY, _TRIAL_STEPS = 1e-10, 100


def _as_absorbed(spans: list[range], block: Block) -> Block:
    """With a random target, on which the model finds its rung."""
    assert isinstance(block.a, Coded)
    levels = block.a.levels() + 1 + np.array([span.start for span in spans], np.int32)
    noise = row_integers(0, block.start, block.rows, 2**20)[:, None] / 2**19 - 1
    columns = block.with_columns(absorb=levels, b=noise).columns
    return Block(Dense(np.zeros((block.rows, 0))), columns, block.start)


def _has_reference(problem: Problem) -> list[bool]:
    return [lacks for _, lacks in problem.A.decoder.indicators()]


def can_cross(problem: Problem) -> bool:
    """Without an intercept, a reference level is no mere convention."""
    is_real = problem.spec.dtype.kind == "f"
    if not (problem.A.profile.has_two_large_factors and is_real):
        return False
    return problem.objective.intercept or not any(_has_reference(problem))


def crossed_model(problem: Problem, rows: RowProblem, scale: Array, lam: Array) -> Diagonal:
    """For one value of ``lam``. It takes a pass."""
    profile = problem.A.profile
    assert isinstance(profile, CodedProfile)
    spans, room = level_spans(profile), crossing_bytes(profile, rows.row_counts.rows)
    make = partial(Crossing, CrossingRequest(spans[-1].stop, 1, room, room))
    size = 16 * spans[-1].stop
    found = rows.fold(
        make, partial(_as_absorbed, spans), label="cross-tabulation", result_bytes=size
    )
    ridge = np.full(spans[-1].stop, lam[0]) if lam[0] else None
    cores = problem.dataset.executor.resources.client_cores
    table = CrossTabulation(found.parts, spans, found.weights[:, 0], cores, room, ridge)
    table.solve(found.sums, Goal(found.squares, _TRIAL_ACCURACY, _TRIAL_STEPS))
    return CrossedCategories(scale, lam, profile, table, _has_reference(problem))
