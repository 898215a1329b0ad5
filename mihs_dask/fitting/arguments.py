"""The arguments of a solve, checked before any data is read."""

import numbers
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.utils import parse_bytes

from mihs_dask.data.sources.categories import Categories
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import (
    InputError,
    check_between,
    check_choice,
    check_count,
    check_flag,
    quoted,
)
from mihs_dask.fitting.planning import per_column
from mihs_dask.fitting.planning.features import features_of, given_features
from mihs_dask.fitting.planning.objective import Objective
from mihs_dask.fitting.planning.settings import Settings
from mihs_dask.fitting.refusals import check_supported
from mihs_dask.passes.families import family_of
from mihs_dask.solvers.abilities import NAMES, Feature
from mihs_dask.solvers.base import Method
from mihs_dask.solvers.methods import METHODS
from mihs_dask.solvers.regularization.rules import CV, Rule, Validation
from mihs_dask.solvers.regularization.spread import FoldSpread

COVARIANCES = ("classical", "HC0", "HC1", "HC2", "HC3")


@dataclass(frozen=True)
class Arguments:
    """Those with a value for each column stay as they were given, until the levels are known."""

    objective: Objective
    settings: Settings
    penalty: Any = None
    bounds: Any = None
    x0: Any = None
    intercept0: Any = None  # that goes with x0, for Newton's method
    may_have_labels: bool = False  # a binomial target has shown a value that is no share

    @property
    def standardizes(self) -> bool:
        """Whether the penalty is the columns' variances, which take a pass."""
        named = isinstance(self.penalty, str) and self.penalty == per_column.STANDARDIZED
        return named and bool(self.objective.searching or self.objective.lam.any())

    def resolved(self, sources: dict[str, Source]) -> tuple[Objective, Settings]:
        """Without the penalty, if it `standardizes`."""
        A, b, objective = sources["A"], sources["b"], self.objective
        penalty = per_column.penalty(self.penalty, A, "c" in (A.dtype.kind, b.dtype.kind))
        if not (objective.searching or objective.lam.any()):
            penalty = None
        objective = replace(objective, penalty=penalty, bounds=per_column.bounds(self.bounds, A))
        if objective.family.has_classes:
            if b.classes is None:
                return objective, self.settings
            b = replace(b, shape=(b.shape[0], len(b.classes)), grid=None)
        x0 = per_column.start(self.x0, A, b)
        takes_level = objective.intercept and not objective.is_gaussian
        if x0 is not None and self.intercept0 is not None and takes_level:
            x0 = np.vstack([x0, self.intercept0])
        return objective, replace(self.settings, x0=x0)


def check_arguments(
    sources: dict[str, Source],
    lam: Any = 0.0,
    *,
    intercept: Any = False,
    missing: Any = "raise",
    family: Any = "gaussian",
    l1_ratio: Any = 0.0,
    repeats: bool = False,
    penalty: Any = None,
    bounds: Any = None,
    x0: Any = None,
    intercept0: Any = None,
    **settings: Any,
) -> Arguments:
    """The keywords are those of `solve`, and the further fields of `Objective` and `Settings`."""
    b = sources["b"]
    check_flag("intercept", intercept)
    intercept = intercept if b.formula is None else b.formula.intercept
    check_choice("missing", missing, ("raise", "drop", "per-target"))
    lam = per_column.lam(lam, b)
    rule = lam if isinstance(lam, Rule | Validation) else None
    if "folds" in sources and not isinstance(rule, CV):
        raise InputError("folds is for cross-validation; pass lam=CV() as well.")
    l1_ratio = _l1_ratio(l1_ratio)
    objective = Objective(
        lam=np.zeros(b.width) if rule else lam,
        rule=rule,
        intercept=bool(intercept) and "absorb" not in sources,  # the effects hold it
        family=family_of(family),
        missing="drop" if missing == "per-target" and b.width == 1 else missing,
        repeats=repeats,
        l1_ratio=l1_ratio if rule or lam.any() else 0.0,
        scales_columns=isinstance(penalty, str) and penalty == per_column.STANDARDIZED,
    )
    checked = _checked(Settings(**settings), sources.get("clusters"))
    if isinstance(rule, CV) and objective.missing != "per-target":
        checked = replace(checked, spread=FoldSpread(b.width))
    used = features_of(sources, objective, checked) | given_features(penalty, bounds)
    check_supported(used, checked.method)
    _check_triples(objective, checked, used)
    if objective.family.has_classes:
        _check_multinomial(sources, used)
    arguments = Arguments(objective, checked, penalty, bounds, x0, intercept0)
    if not isinstance(sources["A"].decoder, Categories):
        arguments.resolved(sources)  # to raise now, and not when a delayed solve runs
    return arguments


def _l1_ratio(given: Any) -> float:
    if isinstance(given, bool) or not (isinstance(given, numbers.Real) and 0 <= float(given) <= 1):
        raise InputError(f"l1_ratio is {quoted(given)}; give a number from 0 to 1.")
    return float(given)


def _check_triples(objective: Objective, settings: Settings, used: Feature) -> None:
    """The refusals that depend on more than a pair of features."""
    for feature in used & (Feature.BOUNDS | Feature.L1):
        if Feature.GROUPS | Feature.FAMILY in used:
            raise InputError(
                f"by does not go with both a family and {NAMES[feature]}. Leave one of them out."
            )
    is_shared = objective.rule and not objective.rule.per_target
    for feature in used & (Feature.GROUPS | Feature.ABSORB | Feature.L1):
        if objective.missing == "per-target" and is_shared:
            raise InputError(
                f"{NAMES[feature]} does not go with both missing='per-target' and one lam for all "
                f"targets. Use {'CV()' if objective.has_l1 else 'GCV()'}."
            )
    if Feature.ABSORB in used and settings.cov in ("HC2", "HC3"):
        raise InputError(f"cov={settings.cov!r} does not go with absorb. Use 'HC1'.")


def _check_multinomial(sources: dict[str, Source], used: Feature) -> None:
    if sources["b"].width > 1:
        raise InputError(
            f"b has {sources['b'].width} columns; the multinomial family takes one, of labels."
        )
    if "offset" in sources:
        raise InputError("offset does not go with the multinomial family. Leave it out.")
    if Feature.BOUNDS | Feature.PENALTY_MATRIX in used:
        raise InputError(
            "The multinomial family does not go with both bounds and a matrix as penalty. Leave "
            "one of them out."
        )


def _checked(given: Settings, clusters: Source | None) -> Settings:
    check_flag("precise", given.precise)
    check_flag("stats", given.stats)
    if given.progress is not None:
        check_flag("progress", given.progress)
    check_choice("cache", given.cache, ("auto", "memory", "disk", "none"))
    check_between("tol", given.tol, 0, 1)
    check_count("max_iter", given.max_iter)
    check_count("seed", given.seed, least=0, optional=False)
    if given.callback is not None and not callable(given.callback):
        raise InputError(f"callback is {quoted(given.callback)}; give a function of one argument.")
    if not isinstance(given.checkpoint, str | os.PathLike | None):
        kind = type(given.checkpoint).__name__
        raise InputError(f"checkpoint is a {kind}; give a folder's path or URL.")
    check_choice("cov", given.cov, COVARIANCES)
    if clusters is not None and clusters.ways > 2:
        raise InputError(f"clusters has {clusters.ways} columns; give one or two.")
    if clusters is not None and given.cov in ("HC2", "HC3"):
        raise InputError(f"cov={given.cov!r} does not go with clusters. Leave cov out.")
    return replace(
        given,
        method=_method(given.method),
        tol=float(given.tol),
        seed=int(given.seed) % 2**62,
        precise=bool(given.precise),
        stats=bool(given.stats) or given.cov != "classical" or clusters is not None,
        memory=_memory(given.memory),
    )


def _method(given: Any) -> Method | None:
    if given is None or isinstance(given, Method):
        return given
    check_choice("method", given, ("auto", *METHODS))
    return None if given == "auto" else METHODS[given]()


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
