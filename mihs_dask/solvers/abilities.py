"""What a call can ask for, and so what a solver has to declare that it can do."""

import enum
from dataclasses import dataclass


class Feature(enum.Flag):
    NO_RIDGE = enum.auto()
    RIDGE = enum.auto()
    RULE = enum.auto()
    PROJECTED_GCV = enum.auto()
    PROJECTED_GCV_IF_TALL = enum.auto()
    CV = enum.auto()
    LOO = enum.auto()
    PENALTY_WEIGHTS = enum.auto()  # any penalty but ‖x‖² uses this one
    PENALTY_MATRIX = enum.auto()
    BOUNDS = enum.auto()
    FAMILY = enum.auto()
    FAMILY_WITHOUT_RIDGE = enum.auto()
    PRECISE = enum.auto()
    STATS = enum.auto()
    COMPLEX = enum.auto()
    OPERATOR = enum.auto()
    SPARSE = enum.auto()
    ROWS_ONLY = enum.auto()
    UNKNOWN_ROWS = enum.auto()
    SHUFFLED = enum.auto()
    CLUSTERS = enum.auto()
    CHECKPOINT = enum.auto()
    GROUPS = enum.auto()
    ABSORB = enum.auto()
    L1 = enum.auto()
    MULTINOMIAL = enum.auto()
    PENALTY = PENALTY_WEIGHTS | PENALTY_MATRIX


NAMES = {
    Feature.NO_RIDGE: "lam = 0",
    Feature.RIDGE: "lam > 0",
    Feature.RULE: "GCV, UPRE or Discrepancy",
    Feature.PROJECTED_GCV: "projected GCV",
    Feature.PROJECTED_GCV_IF_TALL: "projected GCV on a tall A",
    Feature.CV: "CV",
    Feature.LOO: "LOO",
    Feature.PENALTY_WEIGHTS: "penalty",
    Feature.PENALTY_MATRIX: "a matrix as penalty",
    Feature.BOUNDS: "bounds",
    Feature.FAMILY: "a family",
    Feature.FAMILY_WITHOUT_RIDGE: "a family at lam = 0",
    Feature.PRECISE: "precise",
    Feature.STATS: "stats",
    Feature.COMPLEX: "complex data",
    Feature.OPERATOR: "a LinearOperator",
    Feature.SPARSE: "sparse rows",
    Feature.ROWS_ONLY: "categories or stored CSR",
    Feature.UNKNOWN_ROWS: "an unknown number of rows",
    Feature.SHUFFLED: "rows from a shuffle",
    Feature.CLUSTERS: "clusters",
    Feature.CHECKPOINT: "checkpoint",
    Feature.GROUPS: "by",
    Feature.ABSORB: "absorb",
    Feature.L1: "l1_ratio",
    Feature.MULTINOMIAL: "the multinomial family",
}

# Rows in any number and order, of any kind that has entries, and with or without a checkpoint.
ANY_ROWS = Feature.SPARSE | Feature.ROWS_ONLY | Feature.UNKNOWN_ROWS | Feature.SHUFFLED
ANY_ROWS |= Feature.CLUSTERS | Feature.CHECKPOINT
ANY_DATA = ANY_ROWS | Feature.COMPLEX | Feature.OPERATOR
GIVEN_LAM = Feature.NO_RIDGE | Feature.RIDGE
VALIDATION = Feature.CV | Feature.LOO  # they choose lam before the method runs
RULES = Feature.RULE | Feature.PROJECTED_GCV | Feature.PROJECTED_GCV_IF_TALL
FAMILIES = Feature.FAMILY | Feature.FAMILY_WITHOUT_RIDGE
# What the `Driver` gives to any method whose model is a factor or a spectrum.
DRIVEN = ANY_DATA | GIVEN_LAM | VALIDATION | RULES | Feature.PRECISE | Feature.STATS


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a method declares. The refusals, the planner and the docs follow from it."""

    abilities: Feature = ANY_DATA | GIVEN_LAM | VALIDATION
    summaries: tuple[str, ...] = ("sparse",)  # that it can step with; see `Request.kind`
    forms: tuple[str, ...] = ("primal",)
    max_iter: int = 300
    sketch_size: int | None = None  # if the user has given it
    by_slabs: bool = False  # the triangle of a sketch serves it as well as the rows
    sketch_judges: bool = False  # the sketch only estimates the error
    least_multiple: int = 0  # of the statistical dimension, that its sketch needs
    guarded: bool = True  # no sketch can make it diverge
    gives_way: bool = False  # a larger sketch may take over from it
    subsolver: str = "factor"
    inner_size: int | None = None  # of a second sketch: None without one, 0 for the default
    momentum: bool = True
    sketches_again: bool = False  # in each iteration
    model_copies: int = 1
