"""The methods by name."""

from mihs_dask.solvers.base import Method
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.krylov import Krylov
from mihs_dask.solvers.mihs import MIHS, DualMIHS
from mihs_dask.solvers.papers.aopt import AOptimalIHS
from mihs_dask.solvers.papers.classic import IHS, AcceleratedIHS, DampedIHS
from mihs_dask.solvers.papers.sketch_project import SketchProject
from mihs_dask.solvers.primal_dual import PrimalDualMIHS

_CLASSES = (Direct, MIHS, DualMIHS, PrimalDualMIHS, AOptimalIHS, IHS, DampedIHS, AcceleratedIHS)
METHODS: dict[str, type[Method]] = {cls.name: cls for cls in (*_CLASSES, SketchProject, Krylov)}
