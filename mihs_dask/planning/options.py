"""The arguments of a solve, checked before any data is read."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dask.utils import parse_bytes

from mihs_dask.accumulators.first_pass import Spec
from mihs_dask.errors import (
    InputError,
    check_between,
    check_choice,
    check_count,
    check_flag,
    quoted,
)
from mihs_dask.families import FAMILIES
from mihs_dask.planning import arguments
from mihs_dask.planning.refusals import refusal
from mihs_dask.protocol import Array
from mihs_dask.regularization.rules import Rule, Validation
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.solvers.aopt import AOptimalIHS
from mihs_dask.solvers.base import Method
from mihs_dask.solvers.classic import IHS, AcceleratedIHS, DampedIHS
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.dual_mihs import DualMIHS
from mihs_dask.solvers.krylov import Krylov
from mihs_dask.solvers.mihs import MIHS
from mihs_dask.solvers.primal_dual import PrimalDualMIHS
from mihs_dask.solvers.sketch_project import SketchProject
from mihs_dask.sources.categories import Categories
from mihs_dask.sources.source import Source

_CLASSES = (Direct, MIHS, DualMIHS, PrimalDualMIHS, AOptimalIHS, IHS, DampedIHS, AcceleratedIHS)
METHODS: dict[str, type[Method]] = {cls.name: cls for cls in (*_CLASSES, SketchProject, Krylov)}

COVARIANCES = ("classical", "HC0", "HC1", "HC2", "HC3")


@dataclass
class Options:
    """As in `solve`. Once checked, ``lam`` is a rule or an array, and ``method`` None for auto."""

    lam: Any = 0.0
    intercept: bool = False
    missing: str = "raise"
    method: Any = "auto"
    tol: float = 1e-8
    max_iter: int | None = None
    x0: Any = None
    seed: int = 0
    precise: bool = False
    stats: bool = False
    memory: Any = None
    cache: str = "auto"
    checkpoint: Any = None
    storage_options: dict[str, Any] | None = field(default=None, repr=False)  # for the checkpoint
    scheduler: Any = None
    progress: bool | None = None
    callback: Callable[[Any], Any] | None = None
    cov: str = "classical"
    penalty: Any = None
    bounds: Any = None
    family: str = "gaussian"
    primal: bool = False  # even if A is wide
    held_out: list[Any] | None = None  # receives the errors of each fold, or of each row for LOO
    repeats: bool = False  # whole-number weights count as repeated rows
    observations: float | None = None  # how many rows the given ones stand for

    def check(self, sources: dict[str, Source]) -> None:
        """All that does not depend on the levels of categories; `bind` does the rest."""
        A, b = sources["A"], sources["b"]
        for name in ("intercept", "precise", "stats"):
            check_flag(name, getattr(self, name))
            setattr(self, name, bool(getattr(self, name)))
        self._check_covariance(sources.get("clusters"))
        if self.progress is not None:
            check_flag("progress", self.progress)
        check_choice("missing", self.missing, ("raise", "drop", "per-target"))
        check_choice("family", self.family, tuple(FAMILIES))
        check_choice("cache", self.cache, ("auto", "memory", "disk", "none"))
        check_between("tol", self.tol, 0, 1)
        check_count("max_iter", self.max_iter)
        check_count("seed", self.seed, least=0, optional=False)
        if self.callback is not None and not callable(self.callback):
            raise InputError(
                f"callback is {quoted(self.callback)}; give a function of one argument."
            )
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(
                f"checkpoint is a {type(self.checkpoint).__name__}; give a folder's path or URL."
            )
        self.tol, self.seed = float(self.tol), int(self.seed) % 2**62
        self.lam = arguments.lam(self.lam, b)
        self.memory = _memory(self.memory)
        if not isinstance(self.method, Method):
            check_choice("method", self.method, ("auto", *METHODS))
            self.method = None if self.method == "auto" else METHODS[self.method]()
        if why := refusal(self, sources):
            raise InputError(why)
        if self.missing == "per-target" and b.width == 1:
            self.missing = "drop"
        if not isinstance(A.decoder, Categories):
            self.bind(sources)

    def bind(self, sources: dict[str, Source]) -> None:
        """Check the arguments that have a value for each column."""
        A, b = sources["A"], sources["b"]
        self.x0, self.bounds = arguments.start(self.x0, A, b), arguments.bounds(self.bounds, A)
        penalty = arguments.penalty(self.penalty, A, "c" in (A.dtype.kind, b.dtype.kind))
        self.penalty = penalty if self.rule or self.lam.any() else None

    def _check_covariance(self, clusters: Source | None) -> None:
        check_choice("cov", self.cov, COVARIANCES)
        self.stats |= self.cov != "classical" or clusters is not None
        if clusters is not None and clusters.ways > 2:
            raise InputError(f"clusters has {clusters.ways} columns; give one or two.")
        if clusters is not None and self.cov in ("HC2", "HC3"):
            raise InputError(f"cov={self.cov!r} does not go with clusters. Leave cov out.")

    @property
    def rule(self) -> Any:
        return self.lam if isinstance(self.lam, Rule | Validation) else None

    @property
    def searching(self) -> bool:
        return self.rule is not None

    @property
    def least_lam(self) -> float | None:
        """What the penalty adds to every eigenvalue; None if a rule decides."""
        return 0.0 if self.penalty is not None else None if self.rule else float(self.lam.min())

    def for_targets(self, targets: Array) -> "Options":
        """For some targets that have the same gaps."""
        lam = self.lam if self.rule else self.lam[targets]
        if isinstance(getattr(lam, "noise_std", None), tuple):
            lam = replace(lam, noise_std=np.array(lam.noise_std)[targets])
        x0 = None if self.x0 is None else self.x0[:, targets]
        return replace(self, lam=lam, x0=x0, missing="drop", callback=None)

    def spec(self, dataset: Dataset) -> Spec:
        A, b = dataset.sources["A"], dataset.sources["b"]
        dtype = complex if dataset.is_complex else float
        drop = self.missing != "raise"
        return Spec(
            A.width,
            b.width,
            np.dtype(dtype),
            self.intercept,
            drop,
            self.repeats,
            A.profile.eliminated,
        )

    @property
    def has_ridge(self) -> bool:
        return self.rule is not None or bool((self.lam > 0).all())

    @property
    def needs_factor(self) -> bool:
        """Whether a dense model must be a factor of the whole primal Hessian."""
        return self.penalty is not None or self.bounds is not None or self.family != "gaussian"

    @property
    def penalised(self) -> bool:
        """Whether a model may rely on ``lam`` in the directions that it lacks."""
        return self.has_ridge and not self.needs_factor


def _memory(memory: Any) -> float | None:
    if memory is None:
        return None
    try:
        size = parse_bytes(memory) if isinstance(memory, str) else memory
        check_between("memory", size, 1)
    except ValueError:
        raise InputError(
            f"memory is {quoted(memory)}; give a size such as '2GB', or bytes."
        ) from None
    return float(size)
