"""Which features a problem uses."""

from mihs_dask.data.runtime.table import is_shuffled
from mihs_dask.data.sources.source import Source
from mihs_dask.fitting.planning.objective import Objective
from mihs_dask.fitting.planning.settings import Settings
from mihs_dask.linalg.hessian.penalties import is_matrix
from mihs_dask.solvers.abilities import Feature
from mihs_dask.solvers.regularization.rules import CV, LOO, Rule


def features_of(sources: dict[str, Source], objective: Objective, settings: Settings) -> Feature:
    A, rule = sources["A"], objective.rule
    projected = rule is not None and rule.projected
    uses = {
        Feature.NO_RIDGE: not objective.has_ridge,
        Feature.RIDGE: objective.searching or objective.lam.any(),
        Feature.RULE: isinstance(rule, Rule),
        Feature.PROJECTED_GCV: projected,
        Feature.PROJECTED_GCV_IF_TALL: projected and (A.shape[0] or A.width) >= A.width,
        Feature.CV: isinstance(rule, CV),
        Feature.LOO: isinstance(rule, LOO),
        Feature.PENALTY_WEIGHTS: objective.penalty is not None,
        Feature.PENALTY_MATRIX: objective.penalty is not None and not objective.penalty.is_diagonal,
        Feature.BOUNDS: objective.bounds is not None,
        Feature.FAMILY: not objective.is_gaussian,
        Feature.FAMILY_WITHOUT_RIDGE: not (objective.is_gaussian or objective.has_ridge),
        Feature.PRECISE: settings.precise,
        Feature.STATS: settings.stats,
        Feature.COMPLEX: any(source.dtype.kind == "c" for source in sources.values()),
        Feature.OPERATOR: not A.profile.has_rows,
        Feature.SPARSE: A.profile.is_compact and A.profile.has_rows,
        Feature.ROWS_ONLY: A.decoder is not None or not A.profile.has_columns,
        Feature.UNKNOWN_ROWS: A.shape[0] is None,
        Feature.SHUFFLED: settings.method is not None and is_shuffled(A),  # it takes a search
        Feature.CLUSTERS: "clusters" in sources,
        Feature.CHECKPOINT: settings.checkpoint is not None,
        Feature.GROUPS: "by" in sources,
        Feature.ABSORB: "absorb" in sources,
        Feature.L1: objective.has_l1,
        Feature.MULTINOMIAL: objective.family.has_classes,
    }
    return Feature(sum(feature.value for feature, used in uses.items() if used))


def given_features(penalty: object, bounds: object) -> Feature:
    """Of the arguments that enter the objective only once the columns are known."""
    used = Feature(0) if bounds is None else Feature.BOUNDS
    if penalty is not None:
        used |= Feature.PENALTY if is_matrix(penalty) else Feature.PENALTY_WEIGHTS
    return used
