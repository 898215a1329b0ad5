"""What goes into a method and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mihs_dask.errors import check_choice, check_count
from mihs_dask.linalg.elastic_net import ElasticNet
from mihs_dask.linalg.hessian.build import build_model, quick_path_model, with_penalty
from mihs_dask.linalg.hessian.diagonal import Diagonal
from mihs_dask.linalg.hessian.model import Model
from mihs_dask.linalg.matrices.sketches import SKETCHES
from mihs_dask.linalg.protocol import Array, HessianSummary, Point, Quadratic, Request
from mihs_dask.solvers.abilities import DRIVEN, Feature, Traits
from mihs_dask.solvers.regularization.rules import Rule
from mihs_dask.solvers.solution import Solution


@dataclass(frozen=True)
class Design:
    """A method with every choice made."""

    method: "Method"
    request: Request
    dual: bool = False
    aab: bool = False
    inner_size: int = 0
    replaceable: bool = False  # a stronger design could take over from this one
    ill_conditioned: bool = False  # no Gram matrix is expected to resolve the problem
    pass_budget: float = np.inf  # the passes that take as long as the next rung would
    preconditioned: bool = False  # AAb_Solver has the memory for a smaller sketch's factor


@dataclass
class Job:
    """One attempt at a problem."""

    problem: Quadratic
    design: Design
    summary: HessianSummary
    lam: Array | Rule
    tol: float
    max_iter: int  # what is left of it
    x0: Array | None
    record: Callable[[Array, Array, Array], None]  # takes lam, the error and the squared residual
    save: Callable[[object], None] | None = None
    restore: Callable[[object], bool] | None = None
    verify: bool = False  # the summary comes from a checkpoint: confirm it on the data
    best: Array | None = None  # the latest iterate, from which the next attempt starts
    bounds: Array | None = None  # (lower or upper, column)
    elastic_net: ElasticNet | None = None  # with an L1 part; it includes the bounds
    crossed: Callable[[Array], Diagonal] | None = None  # for a lam, a model of two large factors

    @property
    def given_lam(self) -> Array | None:
        return None if isinstance(self.lam, Rule) else self.lam

    @property
    def sketch_size(self) -> float:
        return np.inf if self.summary.request.exact else self.summary.sketch_size

    def factored_model(self, ill_conditioned: bool = False) -> Model:
        product = self.problem.product
        return build_model(
            self.summary, self.given_lam, product, ill_conditioned, self.problem.penalty
        )

    def quick_path_model(self) -> Model | None:
        return quick_path_model(self.summary, self.problem.penalty)

    def model_of_rows(self, build: Callable[[Array], Model]) -> Model:
        """For a model that ``build`` makes from the rows of a sketch, for the penalty ``‖x‖²``."""
        return with_penalty(self.summary, self.problem.product, self.problem.penalty, build)


class Iterate(NamedTuple):
    """What a method yields in each iteration."""

    point: Point  # that a pass has just evaluated
    base: Point  # where the step starts: that point, or a better one that momentum has found
    step: Array | None  # (M + lam·P)⁻¹·g at the base, if the method has it for the job's model
    next_x: Array


class Method:
    name: ClassVar[str]

    @property
    def _traits(self) -> Traits:
        return Traits()

    def _run(self, job: Job) -> Solution:
        raise NotImplementedError


@dataclass(frozen=True)
class Sketched(Method):
    sketch: str = "sparse"
    sketch_size: int | None = None

    def __post_init__(self) -> None:
        check_choice("sketch", self.sketch, tuple(SKETCHES))
        check_count("sketch_size", self.sketch_size)

    @property
    def _traits(self) -> Traits:
        abilities = DRIVEN | Feature.PENALTY
        if self.sketch == "ros":  # its transform would fill sparse rows
            abilities &= ~Feature.SPARSE
        return Traits(abilities=abilities, summaries=(self.sketch,), sketch_size=self.sketch_size)
