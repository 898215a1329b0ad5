"""Which rows a fit with absorbed effects rests on.

Correia, "Singletons, Cluster-Robust Standard Errors and Fixed Effects: A Bad Mix".
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.effects.crossing import Crossing, Tally
from mihs_dask.passes.effects.rows import KeptRows


@dataclass(frozen=True)
class Sample:
    kept: KeptRows
    level_rows: Array
    rows: int  # those of weight zero too
    dropped: tuple[int, int, int]  # for a gap, as singletons, and for want of variation


def sample_of(problem: Problem, first: Crossing) -> Sample:
    """To drop a level may leave others with a single row, or with no variation."""
    complete, gaps, counted = first.counts.tolist()
    if not counted:
        cause = "every row has a missing value" if gaps and not complete else "every weight is zero"
        raise InputError(f"Nothing is left to fit: {cause}.")
    factors, family = problem.dataset.sources["absorb"].factors, problem.objective.family
    levels, gone = len(first.weights), np.zeros(0, bool)

    def tally() -> Array:
        if first.overflowed:
            kept = KeptRows(bool(gaps), gone)
            found = problem.dataset.fold(partial(Tally, levels, family), kept, label="count")
            return np.asarray(found.total.T)
        total = np.zeros((levels, 2))
        for part in first.parts:
            part.add_tally(gone, total)
        return total.T

    (rows, escapes), left, singletons, constant = tally(), counted, 0, 0
    while True:
        lacks_variation = (np.abs(escapes) == rows) & (rows > 0)
        dropping = lacks_variation if lacks_variation.any() else rows == 1
        if not dropping.any():
            break
        gone = dropping | gone if len(gone) else dropping
        (rows, escapes), before = tally(), left
        left = int(rows[: len(factors.spans[0])].sum())
        if lacks_variation.any():
            constant += before - left
        else:
            singletons += before - left
    if not left:
        raise InputError(
            f"Nothing is left to fit: the effects fit every row by themselves ({singletons} are "
            f"singletons, and {constant} at levels without variation). Absorb fewer factors."
        )
    rows_kept = complete - singletons - constant
    return Sample(
        KeptRows(bool(gaps), gone), rows.astype(np.float32), rows_kept, (gaps, singletons, constant)
    )
