"""What each stored format calls the attributes of our objects. docs/formats.md has their meaning.

The stored names, on the left, never change. A private attribute is renamed on the right alone.
"""

from collections.abc import Mapping
from typing import Any

Schema = dict[str, str]  # from a stored name to the dotted path of an attribute


def _same(names: str) -> Schema:
    return {name: name for name in names.split()}


def _private(names: str) -> Schema:
    return {name: f"_{name}" for name in names.split()}


def _within(stored: str, attribute: str, schema: Schema) -> Schema:
    return {f"{stored}.{name}": f"{attribute}.{path}" for name, path in schema.items()}


FIT_COUNTS = _same("rank n_iter passes n_rows n_dropped")
FIT_ARRAYS = _same("x intercept lam lam_at_limit error_estimate residual_norm dof")
FIT_OPTIONAL_ARRAYS = _same(
    "stderr intercept_stderr r2 covariance r2_within log_likelihood aic bic path"
)
FIT_OPTIONAL_ARRAYS |= _private("curve test_dof identified effects spread observations")
FIT_OPTIONAL_ARRAYS |= _private("level_covariance centre clusters")
FIT_HISTORY = _same("iteration passes seconds lam error_estimate residual_norm")
FIT_LABELS = _same("features target_shape is_complex feature_names target_names feature_dim")
FIT_LABELS |= _same("has_intercept family offset feature_dtype")  # from version 2
FIT_DESCRIPTION = {"target": "target", "cov": "cov", "cluster_names": "clusters", "rule": "rule"}
FIT_MARKS = {"group_rows": "rows", "group_rank": "rank", "group_outcome": "outcome"}
FIT_ENCODING = _same("names labelled dropped")
FIT_PLAN = _same(
    "method form summary sketch_size sketch_nonzeros inner_sketch_size subsolver cache blocks "
    "threads processes passes seconds client_memory worker_memory budget reasons"
)

SUMMARY_ARRAYS = _same("factor rest shift counts")
SUMMARY_LABELS = _same("features target_shape is_complex feature_names target_names feature_dim")
SUMMARY_LABELS |= _same("offset feature_dtype")
SUMMARY_DETAILS = _same("target window drop_first")

CHECKPOINT_DESIGN = _same("dual aab inner_size")
CHECKPOINT_REQUEST = _same("kind size nonzeros seed slab_rows slab_size") | {"single": "float32"}
CHECKPOINT_SUMMARY = _same("shift sums squares sizes counts guess column_sizes") | {
    "matrix": "compression.matrix",
    "side": "compression.side",
}
CHECKPOINT_STATE = {
    "tally.trial": "next_x",
    "tally.turn": "iteration",
    **_within("tally", "best", _same("rss error done") | {"answer": "x"}),
    **_within("penalty", "lam_search", _same("lam dof frozen at_limit change curve")),
    **_within("penalty", "lam_search", {"cramped": "sketch_too_small", "refuted": "rejected"}),
    **_within("monitor", "stopping.monitor", _same("energy best sizes")),
    **_within("monitor", "stopping.monitor", {"idle": "stalled", "trail": "history"}),
    **_within("stepper", "momentum", _same("alpha beta previous x gradient direction image")),
}
# By the name of a class, the paths that it does not have. Any other missing attribute is an error.
_LACKED = {
    "FirstPass": "column_sizes",
    "Fixed": "alpha beta x gradient direction image",
    "Guarded": "previous",
    "_Run": "iteration best stopping momentum lam_search.frozen lam_search.change "
    "lam_search.rejected",
}


def _find(owner: object, path: str) -> tuple[object, str] | None:
    """The object and the name of the attribute at a path; None if it is declared to be lacking."""
    lacked = _LACKED.get(type(owner).__name__, "").split()
    name, _, rest = path.partition(".")
    if name in lacked or path in lacked:
        return None
    value = getattr(owner, name)
    return _find(value, rest) if rest else (owner, name)


def export(source: object, schema: Schema, keep_none: bool = True) -> dict[str, Any]:
    """The attributes of ``source`` under their stored names."""
    places = {name: _find(source, path) for name, path in schema.items()}
    values = {name: getattr(*place) for name, place in places.items() if place is not None}
    return {name: value for name, value in values.items() if keep_none or value is not None}


def restore(target: object, schema: Schema, stored: Mapping[str, object]) -> None:
    """Set those attributes of ``target`` that are stored."""
    for name in schema.keys() & stored.keys():
        if place := _find(target, schema[name]):
            setattr(*place, stored[name])


def arguments(schema: Schema, stored: Mapping[str, Any]) -> dict[str, Any]:
    """The stored values as the arguments of a constructor. JSON's lists become tuples again."""
    values = {attribute: stored[name] for name, attribute in schema.items()}
    return {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}
