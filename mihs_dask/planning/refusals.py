"""The combinations of arguments that are not supported. docs/limits.md lists them."""

from typing import Any

import numpy as np

from mihs_dask.regularization.rules import CV, GCV, LOO, Rule
from mihs_dask.runtime.table import is_shuffled
from mihs_dask.solvers.aopt import AOptimalIHS
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.dual_mihs import DualMIHS
from mihs_dask.solvers.krylov import Krylov
from mihs_dask.solvers.mihs import MIHS
from mihs_dask.solvers.primal_dual import PrimalDualMIHS
from mihs_dask.solvers.sketch_project import SketchProject
from mihs_dask.sources.source import Source

# Each feature, and those that it does not go with.
_CONFLICTS = {
    "family": (
        "a rule other than CV", "bounds", "precise", "several targets", "complex data",
        "a LinearOperator", "a specialised method",
    ),
    "penalty": ("precise", "projected GCV", "method='krylov'", "a specialised method"),
    "bounds": (
        "a rule other than CV", "stats", "precise", "checkpoint", "complex data", "method='mihs'",
        "method='krylov'", "a specialised method",
    ),
    "CV": ("checkpoint",),
    "LOO": ("checkpoint", "a LinearOperator"),
    "missing='per-target'": ("checkpoint", "one rule for all targets"),
}  # fmt: skip


def refusal(options: Any, sources: dict[str, Source]) -> str | None:
    A, method, lam = sources["A"], options.method, options.lam
    if "folds" in sources and not isinstance(lam, CV):
        return "folds is for cross-validation; pass lam=CV() as well."
    if method and (why := _of_method(options, A)):
        return f"method={method.name!r} {why}"
    if options.precise and not A.profile.has_rows:
        return "precise=True needs the entries of A, which a LinearOperator hides."
    factored = isinstance(method, MIHS) and "aab" not in method.subsolver
    used = {
        "family": options.family != "gaussian",
        "penalty": options.penalty is not None,
        "bounds": options.bounds is not None,
        "CV": isinstance(lam, CV),
        "LOO": isinstance(lam, LOO),
        "missing='per-target'": options.missing == "per-target" and sources["b"].width > 1,
        "a rule other than CV": isinstance(lam, Rule | LOO),
        "projected GCV": getattr(lam, "projected", False),
        "one rule for all targets": not getattr(lam, "per_target", True),
        "precise": options.precise,
        "stats": options.stats,
        "checkpoint": options.checkpoint is not None,
        "several targets": sources["b"].width > 1,
        "complex data": any(source.dtype.kind == "c" for source in sources.values()),
        "a LinearOperator": not A.profile.has_rows,
        "method='mihs'": factored,
        "method='krylov'": isinstance(method, Krylov),
        "a specialised method": not (factored or isinstance(method, Direct | Krylov | None)),
    }
    for feature, others in _CONFLICTS.items():
        for other in others if used[feature] else ():
            if used[other]:
                feature = f"family={options.family!r}" if feature == "family" else feature
                other = f"method={method!r}" if other == "a specialised method" else other
                return f"{feature} does not go with {other}. Leave one of them out."
    if used["family"] and used["method='krylov'"] and not options.has_ridge:
        return f"family={options.family!r} with method='krylov' needs lam > 0."
    return None


def _of_method(options: Any, A: Source) -> str | None:
    """Why the chosen method cannot do this, and what can."""
    method, rule = options.method, options.rule
    if isinstance(method, PrimalDualMIHS):
        if not options.has_ridge:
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
    if isinstance(method, AOptimalIHS) and isinstance(rule, Rule):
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
