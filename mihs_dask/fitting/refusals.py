"""The combinations of arguments that are refused. They follow from what the solvers declare."""

from mihs_dask.errors import InputError
from mihs_dask.fitting import choice
from mihs_dask.fitting.absorbed import solver as absorbed
from mihs_dask.fitting.glm import newton
from mihs_dask.fitting.groups import solver as groups
from mihs_dask.fitting.multinomial import solver as multinomial
from mihs_dask.solvers import bounded, lam_search, precise
from mihs_dask.solvers.abilities import NAMES, Feature
from mihs_dask.solvers.base import Method
from mihs_dask.solvers.l1 import least_squares as lasso
from mihs_dask.solvers.methods import METHODS
from mihs_dask.solvers.papers.sketch_project import SketchProject

# What takes over when one of these features is used, and what that can do besides.
_SOLVED_WITH = {
    Feature.L1: lasso.ABILITIES,
    Feature.MULTINOMIAL: multinomial.ABILITIES,
    Feature.FAMILY: newton.ABILITIES,
    Feature.BOUNDS: bounded.ABILITIES,
    Feature.PRECISE: precise.ABILITIES,
    Feature.PROJECTED_GCV: lam_search.PROJECTED_ABILITIES,
    Feature.LOO: choice.LOO_ABILITIES,
    Feature.GROUPS: groups.ABILITIES,
    Feature.ABSORB: absorbed.ABILITIES,
}
_SPECIAL_CASES = (
    (Feature.PROJECTED_GCV, Feature.PROJECTED_GCV_IF_TALL),
    (Feature.RULE, Feature.PROJECTED_GCV),
    (Feature.FAMILY, Feature.FAMILY_WITHOUT_RIDGE),
)
_REASONS = {
    Feature.L1
    | Feature.STATS: "Standard errors would ignore that the same rows chose the columns, "
    "and that the estimates are shrunk. Fit the chosen columns on other rows, without a penalty.",
    Feature.L1 | Feature.RULE: "Use lam=CV().",
    Feature.L1 | Feature.LOO: "Use lam=CV().",
}
_DEFAULTS = [kind() for kind in METHODS.values()]


def check_supported(used: Feature, method: Method | None) -> None:
    for feature, abilities in _SOLVED_WITH.items():
        for other in used & ~(abilities | feature) if feature in used else ():
            advice = _REASONS.get(feature | other, "Leave one of them out.")
            raise InputError(f"{NAMES[feature]} does not go with {NAMES[other]}. {advice}")
    if Feature.L1 in used:  # its solvers keep to the bounds, whatever the method is
        used &= ~Feature.BOUNDS
    for feature in used & ~method._traits.abilities if method else ():
        assert method is not None
        able = [name for name, kind in METHODS.items() if used in kind()._traits.abilities]
        able = [name for name in able if name != SketchProject.name]  # it needs exact data
        shown = repr(method.name) if method in _DEFAULTS else repr(method)
        raise InputError(
            f"{NAMES[feature]} does not go with method={shown}. "
            f"Use one of {', '.join(map(repr, ['auto', *able]))}."
        )


def table(variants: dict[str, Method]) -> str:
    """For the manual: each feature or method, and what it does not go with."""
    able = {NAMES[feature]: can | feature for feature, can in _SOLVED_WITH.items()}
    methods = {f'"{name}"': kind() for name, kind in METHODS.items()} | variants
    able |= {f"`{name}`": method._traits.abilities for name, method in methods.items()}
    rows = [f"| {name} | {'; '.join(_lacking(can))} |" for name, can in able.items() if ~can]
    return "\n".join(["| this | does not go with |", "| --- | --- |", *rows])


def _lacking(abilities: Feature) -> list[str]:
    lacking = ~abilities
    for wider, special_case in _SPECIAL_CASES:
        if wider in lacking:
            lacking &= ~special_case
    return [NAMES[feature] for feature in lacking]
