"""From the arguments of `predict` and `residuals` to the columns that they read."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mihs_dask.data.sources.formulas.formula import Variable, columns_in, label_columns
from mihs_dask.data.sources.grids import Grid
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.stores import StorageOptions, is_url
from mihs_dask.errors import InputError, check_choice, check_flag
from mihs_dask.results.group_rows import given_ids, ids_to_predict
from mihs_dask.results.intervals import BOUNDS, check_interval
from mihs_dask.results.labels import Labels
from mihs_dask.results.linear import UNSEEN, Question


@dataclass(frozen=True)
class Asked:
    labels: Labels  # of the columns to read, and of the result
    question: Question
    ids: Source | None = None
    offset: Any = None  # unless it is a column
    linear: bool = False
    b: Any = None  # for residuals, unless it is in the table


def named_targets(labels: Labels, b: Any) -> tuple[Variable, ...] | None:
    """The targets, if ``b`` leaves them to the table. A formula's columns stand for its targets."""
    names = [b] if isinstance(b, str) else b
    formula, fitted = labels.formula, labels.target_names or (labels.target,)
    fitted = (labels.target,) if labels.family.has_classes else fitted
    if b is None and formula is None and None in fitted:
        raise InputError("The fit's targets had no names, so give b.")
    if b is not None and not (isinstance(names, list | tuple) and {*map(type, names)} <= {str}):
        return None
    if b is not None and any(os.path.exists(n) or is_url(n) for n in {*names} - {*fitted}):
        return None
    if formula is not None:
        spellings = [formula.text], columns_in(formula.targets), [t.text for t in formula.targets]
        if b is None or list(names) in spellings:
            return tuple(formula.targets)
    names = fitted if b is None or sorted(names) == sorted(map(str, fitted)) else names
    return tuple(Variable(str(name), True) for name in names)


def asked(
    labels: Labels,
    storage_options: StorageOptions,
    *,
    offset: object = None,
    linear: bool = False,
    by: object = None,
    absorb: object = None,
    unseen: str = "raise",
    interval: str | None = None,
    level: float = 0.95,
    targets: tuple[Variable, ...] = (),
) -> Asked:
    check_flag("linear", linear)
    check_choice("unseen", unseen, UNSEEN)
    if unseen == "zero" and labels.by:
        raise InputError("unseen='zero' does not go with by: a new group has no fit. Use 'nan'.")
    if interval is not None:
        check_interval(labels, interval, level)
    if targets and len(targets) != (count := math.prod(labels.target_shape)):
        raise InputError(f"b has {len(targets)} target(s), and the fit has {count}.")
    has_classes = labels.family.has_classes
    if has_classes and offset is not None:
        raise InputError("offset does not go with the multinomial family. Leave it out.")
    features = labels.features
    labels, ids = ids_to_predict(labels, given_ids(labels, by, absorb), storage_options)
    offset, column = labels.offset if offset is None else offset, None
    if isinstance(offset, str):
        if not offset or labels.feature_names is None:
            raise InputError("Pass offset= an array, or 0 for predictions without one.")
        offset, column = None, offset
    if targets and offset is not None and not labels.family.is_gaussian and np.any(offset != 0):
        raise InputError(
            "For the residuals of a family, give offset and b both by name, or neither."
        )
    as_labels = label_columns(targets)
    for name in [*([] if column is None else [column]), *columns_in(targets)]:
        if name not in (labels.feature_names or ()):
            labels = labels.with_column(name, name in as_labels)
    labelled = labels.encoding.labelled if labels.encoding else ()
    read = labels.feature_names or (), labelled, features
    question = Question(unseen, interval, level, *read, column, targets, labels.family)
    question = replace(question, chances=has_classes and not linear)
    if interval is not None:
        shape, grid = (*labels.target_shape, len(BOUNDS)), None
        if labels.target_shape:
            grid = (labels.grid or Grid(labels.target_shape)).with_axis("bound", BOUNDS)
        names = None if labels.target_shape else BOUNDS
        labels = replace(labels, target_shape=shape, target_names=names, grid=grid)
    return Asked(labels, question, ids, offset, linear or bool(targets) or has_classes)
