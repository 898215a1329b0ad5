"""Choosing the feature and target columns of a table."""

from collections import Counter
from collections.abc import Sequence

from mihs_dask.errors import InputError
from mihs_dask.sources.labels import listed


def select(
    names: Sequence[str], targets: Sequence[str], columns: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The features (by default, every column that is no target) and the targets."""
    counts = Counter(names)
    features = list(columns) or [name for name in names if name not in targets]
    for name in (*features, *targets):
        if not counts[name]:
            raise InputError(f"There is no column {name!r}. The columns are: {listed(names)}.")
        if counts[name] > 1:
            raise InputError(f"{counts[name]} columns are named {name!r}. Rename them.")
    if set(features) & set(targets):
        raise InputError("A column is in both --columns and --target; it would predict itself.")
    if not features:
        raise InputError("No column is left for A. Check --columns and --target.")
    return features, list(targets)
