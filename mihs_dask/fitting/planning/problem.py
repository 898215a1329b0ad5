"""An objective on a dataset, and the interface of whatever solves it."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.runtime.table import is_shuffled, line_bytes
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.targets import some_targets
from mihs_dask.fitting.planning.features import features_of
from mihs_dask.fitting.planning.history import History
from mihs_dask.fitting.planning.objective import Objective
from mihs_dask.fitting.planning.settings import Settings
from mihs_dask.linalg.elastic_net import ElasticNet
from mihs_dask.linalg.matrices.profiles import SECONDS_PER_FLOP
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.first_pass import Spec
from mihs_dask.passes.accumulators.folds import Folds
from mihs_dask.results.checkpoint import Checkpoint
from mihs_dask.results.labels import Labels
from mihs_dask.results.plan import Plan, Step
from mihs_dask.solvers.abilities import Feature
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.solution import Solution

_WORKING_SHARE, _WORKING_COPIES = 0.2, 6
_MOST_SPARSE_COLUMNS = 3000  # with more in use, products with sparse rows are quicker than a factor


@dataclass(frozen=True, eq=False)
class Problem:
    dataset: Dataset
    objective: Objective
    settings: Settings
    history: History
    folds: Folds | None = None  # of cross-validation
    checkpoint: Checkpoint | None = None
    observations: float | None = None  # how many rows the given ones stand for, in a summary
    prepared_by: tuple[Step, ...] = ()

    @classmethod
    def of(cls, dataset: Dataset, objective: Objective, settings: Settings) -> "Problem":
        labels = Labels.of(dataset.sources, objective.intercept, objective.family)
        return cls(dataset, objective, settings, History(dataset, labels, settings.callback))

    @property
    def A(self) -> Source:
        return self.dataset.sources["A"]

    @property
    def b(self) -> Source:
        return self.dataset.sources["b"]

    @property
    def spec(self) -> Spec:
        return Spec(
            columns=self.A.width,
            targets=len(self.objective.lam),  # a transform may leave the blocks only one
            dtype=np.dtype(complex if self.dataset.is_complex else float),
            intercept=self.objective.intercept,
            drop=self.objective.missing != "raise",
            repeats=self.objective.repeats,
            eliminated=self.A.profile.eliminated,
        )

    @property
    def budget(self) -> float:
        """Of the client."""
        return self.settings.memory or self.dataset.executor.resources.client_memory

    @property
    def vectors(self) -> int:
        """The columns of ``x``."""
        return len(self.b.classes or ()) if self.objective.family.has_classes else self.b.width

    @property
    def working_columns(self) -> int:
        """The most in a working set, whose matrices get a share of the budget."""
        resources, profile = self.dataset.executor.resources, self.A.profile
        budget = self.settings.memory or min(resources.client_memory, resources.worker_memory)
        most = int((_WORKING_SHARE * budget / (8 * self.working_copies)) ** 0.5)
        most = min(most, _MOST_SPARSE_COLUMNS) if profile.is_compact else most
        entries = (self.A.width + 1) * self.vectors if self.objective.family.has_classes else 0
        return min(most, entries or self.A.width) * profile.has_rows

    @property
    def working_copies(self) -> float:
        """Of the Gram matrix of a working set, in one process."""
        resources = self.dataset.executor.resources
        return _WORKING_COPIES + resources.threads / resources.processes

    def elastic_net(self) -> ElasticNet:
        A, price = self.A, 0.0
        # Only beside passes over dense rows in memory is the Gram matrix of a set dear.
        if A.reader and A.reader.maps(0) and not A.profile.is_compact:
            price = SECONDS_PER_FLOP / A.profile.gradient_seconds(A.width, 1, dual=False)
        return ElasticNet(self.objective.unit_terms(A.width), self.working_columns, price)

    @property
    def is_robust(self) -> bool:
        """Whether its standard errors need the residual of each row."""
        return self.settings.cov != "classical" or "clusters" in self.dataset.sources

    @property
    def is_wide(self) -> bool:
        rows = self.A.shape[0]
        wide = rows is not None and rows < self.A.width and self.objective.penalty is None
        return wide and not is_shuffled(self.A)

    @property
    def is_plain(self) -> bool:
        """Whether a direct solve gives all that is asked for."""
        objective, settings = self.objective, self.settings
        if settings.precise or settings.checkpoint is not None or self.observations is not None:
            return False
        if objective.bounds is not None or objective.has_l1:
            return False
        if objective.rule and objective.rule.projected:
            return False
        if objective.penalty is not None and not objective.has_ridge:
            return False
        direct = settings.method in (None, Direct())
        return direct and self.A.profile.has_rows and objective.is_gaussian

    @property
    def features(self) -> Feature:
        return features_of(self.dataset.sources, self.objective, self.settings)

    def using(self, **settings: Any) -> "Problem":
        return replace(self, settings=replace(self.settings, **settings))

    def minimising(self, **objective: Any) -> "Problem":
        return replace(self, objective=replace(self.objective, **objective))

    def with_lam(self, lam: Array | float) -> "Problem":
        return replace(self, objective=self.objective.with_lam(lam), folds=None, prepared_by=())

    def inner(self, dataset: Dataset | None = None) -> "Problem":
        """For a solve on the way to this one's: with a history of its own, and no checkpoint."""
        settings = replace(self.settings, callback=None, checkpoint=None)
        inner = Problem.of(dataset or self.dataset, self.objective, settings)
        return replace(inner, folds=self.folds, observations=self.observations)

    def of_targets(self, targets: Array, share: float = 1.0, one_task: bool = False) -> "Problem":
        """The inner problem of some targets. The other arguments are those of `Dataset.view`."""
        dataset, x0 = self.dataset, self.settings.x0
        if len(targets) < self.b.width:
            sources = dataset.sources | {"b": some_targets(self.b, targets)}
            dataset = dataset.view(sources, share=share, one_task=one_task)
        part = self.inner(dataset).using(x0=None if x0 is None else x0[:, targets])
        return replace(part, objective=self.objective.of_targets(targets))

    def step(self, name: str, passes: int, memory: float = 0) -> Step:
        size = sum((s.shape[0] or 0) * line_bytes(s, 0) for s in self.dataset.sources.values())
        return Step(name, passes, int(passes * size), int(memory))

    def stage(self, name: str, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
        """A part of the work whose result a checkpoint keeps."""
        return compute() if self.checkpoint is None else self.checkpoint.stage(name, compute)

    def description(self) -> dict[str, Any]:
        """What must be the same for a checkpoint to apply, as far as metadata shows."""
        objective, settings = self.objective, self.settings
        inputs = {name: [*s.shape, s.dtype.name] for name, s in self.dataset.sources.items()}
        options = {name: getattr(settings, name) for name in ("method", "tol", "seed", "precise")}
        options |= {"stats": settings.stats, "lam": objective.rule or objective.lam}
        options |= {"intercept": objective.intercept, "missing": objective.missing}
        later = {  # None, as in the versions without them, unless they are used
            "family": None if objective.is_gaussian else objective.family.description,
            "penalty": objective.penalty and objective.penalty.digest(),
            "l1_ratio": objective.l1_ratio or None,
            "bounds": None if objective.bounds is None else objective.bounds.astype(str).tolist(),
        }
        described = {name: _described(value) for name, value in options.items()}
        return dict.fromkeys(("weights", "offset", "folds")) | inputs | described | later


def _described(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        # Defaults are left out, so that an option added later does not change the description.
        given = ((f.name, getattr(value, f.name), f.default) for f in dataclasses.fields(value))
        changed = {name: _described(v) for name, v, default in given if v != default}
        return [type(value).__name__, changed]
    return np.asarray(value).tolist()


class Solver:
    """One way to solve a problem. Making it reads at most the first rows."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @staticmethod
    def suits(problem: Problem) -> bool:
        return True

    @property
    def plan(self) -> Plan:
        """What it will do; after `solve`, what it came to do."""
        raise NotImplementedError

    def solve(self) -> Solution:
        """Raises `Unresolved` to give way to the next solver that suits the problem."""
        raise NotImplementedError

    def infer(self, solution: Solution) -> Solution:
        """Add the standard errors, unless `solve` has found them on its way."""
        return solution

    def inference_steps(self) -> list[Step]:
        return []
