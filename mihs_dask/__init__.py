"""Least squares and ridge regression for matrices that do not fit in memory.

The names in ``__all__``, and the modules ``estimators`` and ``problems``, are the public interface.
"""

import importlib

from mihs_dask._version import __version__
from mihs_dask.api import explain, solve, statistical_dimension
from mihs_dask.errors import ClusterError, ConvergenceWarning, InputError, MemoryBudgetError
from mihs_dask.fit import Fit, Iteration, load
from mihs_dask.hessian.aab import aab_solve
from mihs_dask.lazy import delayed_solve
from mihs_dask.methods.aopt import AOptimalIHS
from mihs_dask.methods.base import Status
from mihs_dask.methods.bfgs import minimize_bfgs
from mihs_dask.methods.classic import IHS, AcceleratedIHS, DampedIHS
from mihs_dask.methods.direct import Direct
from mihs_dask.methods.inversion import invert_spd
from mihs_dask.methods.mihs import MIHS, DualMIHS
from mihs_dask.methods.primal_dual import PrimalDualMIHS
from mihs_dask.methods.sketch_project import SketchProject
from mihs_dask.planning.plan import Plan
from mihs_dask.regularization.rules import GCV, UPRE, Discrepancy

__all__ = [
    "GCV",
    "IHS",
    "MIHS",
    "UPRE",
    "AOptimalIHS",
    "AcceleratedIHS",
    "ClusterError",
    "ConvergenceWarning",
    "DampedIHS",
    "Direct",
    "Discrepancy",
    "DualMIHS",
    "Fit",
    "InputError",
    "Iteration",
    "MemoryBudgetError",
    "Plan",
    "PrimalDualMIHS",
    "SketchProject",
    "Status",
    "__version__",
    "aab_solve",
    "delayed_solve",
    "explain",
    "invert_spd",
    "load",
    "minimize_bfgs",
    "solve",
    "statistical_dimension",
]


def __getattr__(name: str) -> object:
    if name in ("estimators", "problems"):  # on first use: scikit-learn is optional
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
