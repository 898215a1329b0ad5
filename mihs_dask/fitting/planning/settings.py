"""How a solve runs, and what it reports. None of this changes the minimiser."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mihs_dask.linalg.protocol import Array
from mihs_dask.results.record import Iteration
from mihs_dask.solvers.base import Method
from mihs_dask.solvers.regularization.spread import FoldSpread


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `solve` of these names, once they are checked."""

    method: Method | None = None  # None leaves it to the planner
    tol: float = 1e-8
    max_iter: int | None = None
    x0: Array | None = None
    seed: int = 0
    precise: bool = False
    stats: bool = False
    cov: str = "classical"
    memory: float | None = None
    cache: str = "auto"
    checkpoint: str | os.PathLike[str] | None = None
    storage_options: dict[str, Any] | None = field(default=None, repr=False)
    scheduler: Any = None
    progress: bool | None = None
    callback: Callable[[Iteration], object] | None = None
    held_out: list[Any] | None = None  # receives the errors of each fold, or of each row for LOO
    spread: FoldSpread | None = None  # receives how much the folds differ
