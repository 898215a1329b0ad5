"""The combinations of arguments that are refused. They follow from what the solvers declare."""

from collections.abc import Iterator

from mihs_dask import choice
from mihs_dask.errors import InputError
from mihs_dask.glm import newton
from mihs_dask.solvers import bounded, lam_search, precise
from mihs_dask.solvers.abilities import NAMES, Feature
from mihs_dask.solvers.base import Method
from mihs_dask.solvers.methods import METHODS
from mihs_dask.solvers.sketch_project import SketchProject

# What takes over when one of these features is used, and what that can do besides.
_SOLVED_WITH = {
    Feature.FAMILY: newton.ABILITIES,
    Feature.BOUNDS: bounded.ABILITIES,
    Feature.PRECISE: precise.ABILITIES,
    Feature.PROJECTED_GCV: lam_search.PROJECTED_ABILITIES,
    Feature.LOO: choice.LOO_ABILITIES,
}
_DEFAULTS = [kind() for kind in METHODS.values()]


def check_supported(used: Feature, method: Method | None) -> None:
    for feature, abilities in _SOLVED_WITH.items():
        for other in used & ~(abilities | feature) if feature in used else ():
            raise InputError(
                f"{NAMES[feature]} does not go with {NAMES[other]}. Leave one of them out."
            )
    for feature in used & ~method._traits.abilities if method else ():
        assert method is not None
        able = [name for name, kind in METHODS.items() if used in kind()._traits.abilities]
        able = [name for name in able if name != SketchProject.name]  # it needs exact data
        shown = repr(method.name) if method in _DEFAULTS else repr(method)
        raise InputError(
            f"{NAMES[feature]} does not go with method={shown}. "
            f"Use one of {', '.join(map(repr, ['auto', *able]))}."
        )


def table(variants: list[Method]) -> Iterator[tuple[str, list[str]]]:
    """For the docs: each feature or method, and what it does not go with."""
    for feature, abilities in _SOLVED_WITH.items():
        yield NAMES[feature], [NAMES[other] for other in ~(abilities | feature)]
    named = {repr(name): kind() for name, kind in METHODS.items()}
    for name, method in (named | {repr(method): method for method in variants}).items():
        yield name, [NAMES[other] for other in ~method._traits.abilities]
