"""What a fit knows of each of its groups, beside the values per target."""

import enum
from dataclasses import dataclass

from mihs_dask.linalg.protocol import Array


class Outcome(enum.IntEnum):
    """The numbers are stored in saved fits."""

    FITTED = 0
    NO_ROWS = 1
    SEPARATED = 2
    UNCONVERGED = 3


NOTES = ("", "no rows", "separated", "not converged")  # for each outcome


@dataclass(frozen=True, eq=False)
class GroupMarks:
    rows: Array
    rank: Array
    outcome: Array  # for each target in turn, and each group
