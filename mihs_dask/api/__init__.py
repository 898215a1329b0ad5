"""Every public name. The package passes them on when one is first used."""

from mihs_dask._version import __version__
from mihs_dask.api.loading import load
from mihs_dask.api.solving import delayed_solve, explain, solve, statistical_dimension
from mihs_dask.api.summaries import Summary, summarize
from mihs_dask.errors import ClusterError, ConvergenceWarning, InputError, MemoryBudgetError
from mihs_dask.linalg.hessian.aab import aab_solve
from mihs_dask.passes.families import Tweedie
from mihs_dask.results.fit import Fit
from mihs_dask.results.plan import Plan
from mihs_dask.results.record import Iteration
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.krylov import Krylov
from mihs_dask.solvers.mihs import MIHS, DualMIHS
from mihs_dask.solvers.papers.aopt import AOptimalIHS
from mihs_dask.solvers.papers.bfgs import minimize_bfgs
from mihs_dask.solvers.papers.classic import IHS, AcceleratedIHS, DampedIHS
from mihs_dask.solvers.papers.inversion import invert_spd
from mihs_dask.solvers.papers.sketch_project import SketchProject
from mihs_dask.solvers.primal_dual import PrimalDualMIHS
from mihs_dask.solvers.regularization.rules import CV, GCV, LOO, UPRE, Discrepancy
from mihs_dask.solvers.solution import Status

__all__ = [
    "CV",
    "GCV",
    "IHS",
    "LOO",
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
    "Krylov",
    "MemoryBudgetError",
    "Plan",
    "PrimalDualMIHS",
    "SketchProject",
    "Status",
    "Summary",
    "Tweedie",
    "__version__",
    "aab_solve",
    "delayed_solve",
    "explain",
    "invert_spd",
    "load",
    "minimize_bfgs",
    "solve",
    "statistical_dimension",
    "summarize",
]
