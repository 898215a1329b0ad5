"""The arguments of a solve, checked before any data is read."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.utils import parse_bytes

from mihs_dask.accumulators.first_pass import Spec
from mihs_dask.errors import InputError, check_between, check_choice, check_count, check_flag
from mihs_dask.protocol import Array
from mihs_dask.regularization.rules import GCV, Rule
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.runtime.table import is_shuffled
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
from mihs_dask.sources.frames import is_pandas
from mihs_dask.sources.labels import match_columns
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
    scheduler: Any = None
    progress: bool | None = None
    callback: Callable[[Any], Any] | None = None
    cov: str = "classical"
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
        check_choice("missing", self.missing, ("raise", "drop"))
        check_choice("cache", self.cache, ("auto", "memory", "disk", "none"))
        check_between("tol", self.tol, 0, 1)
        check_count("max_iter", self.max_iter)
        check_count("seed", self.seed, least=0, optional=False)
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback is {self.callback!r}; give a function of one argument.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint is {self.checkpoint!r}; give the path of a folder.")
        self.tol, self.seed = float(self.tol), int(self.seed) % 2**62
        self.lam = _lam(_by_name("lam", self.lam, b), b.width)
        self.memory = _memory(self.memory)
        if not isinstance(self.method, Method):
            check_choice("method", self.method, ("auto", *METHODS))
            self.method = None if self.method == "auto" else METHODS[self.method]()
        refusal = self.method and _refusal(self, A)
        if refusal:
            raise InputError(f"method={self.method.name!r} {refusal}")
        if self.precise and not A.profile.has_rows:
            raise InputError("precise=True needs the entries of A, which a LinearOperator hides.")
        if not isinstance(A.decoder, Categories):
            self.bind(sources)

    def bind(self, sources: dict[str, Source]) -> None:
        """Check the arguments that have a value for each column."""
        A, b = sources["A"], sources["b"]
        self.x0 = _start(_by_name("x0", self.x0, A), A, b)

    def _check_covariance(self, clusters: Source | None) -> None:
        check_choice("cov", self.cov, COVARIANCES)
        self.stats |= self.cov != "classical" or clusters is not None
        if clusters is not None and clusters.ways > 2:
            raise InputError(f"clusters has {clusters.ways} columns; give one or two.")
        if clusters is not None and self.cov in ("HC2", "HC3"):
            raise InputError(f"cov={self.cov!r} does not go with clusters. Leave cov out.")

    @property
    def rule(self) -> Rule | None:
        return self.lam if isinstance(self.lam, Rule) else None

    @property
    def searching(self) -> bool:
        return self.rule is not None

    @property
    def least_lam(self) -> float | None:
        return None if self.rule else float(self.lam.min())

    def spec(self, dataset: Dataset) -> Spec:
        A, b = dataset.sources["A"], dataset.sources["b"]
        dtype = complex if dataset.is_complex else float
        drop = self.missing == "drop"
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
    def penalised(self) -> bool:
        return self.rule is not None or bool((self.lam > 0).all())


def _by_name(name: str, values: Any, source: Source) -> Any:
    """A pandas object whose index names the columns of ``source``, in the order of those."""
    found = tuple(map(str, values.index)) if is_pandas(values) else ()
    names = source.feature_names if found else None
    order = match_columns(name, found, names) if names and set(found) == set(names) else None
    return values if order is None else values.iloc[order]


def _lam(lam: Any, targets: int) -> Array | Rule:
    if isinstance(lam, str) and lam == "gcv":
        return GCV()
    if isinstance(lam, Rule):
        levels = getattr(lam, "noise_std", None)
        if isinstance(levels, tuple) and len(levels) != targets:
            raise InputError(f"noise_std has {len(levels)} entries and b has {targets} target(s).")
        return lam
    values = np.asarray(lam)
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(
            f"lam is {lam!r}; give a finite number ≥ 0, one for each target, 'gcv', or a rule."
        )
    if values.shape not in ((), (1,), (targets,)):
        raise InputError(f"lam has shape {values.shape} and b has {targets} target(s).")
    return np.broadcast_to(values, targets).astype(float)


def _memory(memory: Any) -> float | None:
    if memory is None:
        return None
    try:
        size = parse_bytes(memory) if isinstance(memory, str) else memory
        check_between("memory", size, 1)
    except ValueError:
        raise InputError(f"memory is {memory!r}; give a size such as '2GB', or bytes.") from None
    return float(size)


def _start(x0: Any, A: Source, b: Source) -> Array | None:
    if x0 is None:
        return None
    start, shape = np.asarray(x0), (A.width, *b.shape[1:])
    if start.shape != shape:
        raise InputError(f"x0 has shape {start.shape}; it needs the shape of x, {shape}.")
    dtype = np.result_type(A.dtype.type, b.dtype.type, float)
    if not np.can_cast(start.dtype, dtype, "same_kind") or not np.isfinite(start).all():
        raise InputError("x0 must hold finite numbers, and real ones for a real problem.")
    return start.reshape(A.width, -1).astype(complex if dtype.kind == "c" else float)


def _refusal(options: Options, A: Source) -> str | None:
    """Why the chosen method cannot do this, and what can."""
    method, rule = options.method, options.rule
    if isinstance(method, PrimalDualMIHS):
        if not options.penalised:
            return "divides by lam, so it needs lam > 0. For lam = 0 use 'mihs' or 'dual'."
        if isinstance(rule, GCV) and rule.projected and (A.shape[0] or np.inf) >= A.width:
            return "has no projected GCV for a tall problem. Use lam='gcv', or 'mihs'."
    if isinstance(method, DualMIHS):
        if A.shape[0] is None:
            return "needs a known number of rows. Call compute_chunk_sizes(), or use 'mihs'."
        if A.decoder is not None or not A.profile.has_columns:
            return "reads A by columns, which categories and stored CSR do not allow. Use 'auto'."
        if is_shuffled(A):
            return "needs the rows in one order, which a shuffle does not keep. Persist A first."
        if options.precise or options.stats:
            return "has neither precise=True nor stats=True. Use 'direct'."
    if isinstance(method, Krylov):
        if options.precise or options.stats:
            return "has neither precise=True nor stats=True. Use 'direct'."
        if getattr(rule, "projected", False):
            return "has no projected GCV. Use lam='gcv', or 'mihs'."
    if isinstance(method, AOptimalIHS) and rule is not None:
        return "has no model from which to choose lam. Give a number, or use 'mihs'."
    if isinstance(method, SketchProject):
        if rule is not None or options.lam.any():
            return "solves consistent systems, so it needs lam = 0. For ridge use 'mihs'."
        if options.precise:
            return "has no precise=True. Use 'direct'."
    needs_rows = isinstance(method, AOptimalIHS | SketchProject) or method == Direct("qr")
    if needs_rows and not A.profile.has_rows:
        return "reads rows of A, which a LinearOperator does not have. Use 'mihs'."
    if getattr(method, "sketch", None) == "ros" and A.profile.is_compact and A.profile.has_rows:
        return "with sketch='ros' would make the sparse A dense. Use sketch='sparse'."
    return None
