"""How well a fit predicts the targets of new data."""

import math
import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import xlogy

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.runtime.tasks import in_turn
from mihs_dask.data.sources import deferred, door
from mihs_dask.data.sources.categories import Encoding, Unencoded
from mihs_dask.data.sources.classes import Classes, has_text, number_places, with_classes
from mihs_dask.data.sources.door import is_data_array
from mihs_dask.data.sources.formulas.opening import BoundFormula
from mihs_dask.data.sources.group_ids import GroupIds
from mihs_dask.data.sources.labels import match_columns, spelled
from mihs_dask.data.sources.libraries import pa
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.system import open_system
from mihs_dask.data.sources.tables import ChosenColumns, formula_columns
from mihs_dask.data.sources.xarray.points import is_dataset
from mihs_dask.errors import InputError, check_choice
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.matrices.block import BadRow, Block
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.classes import ClassDeviance
from mihs_dask.passes.accumulators.likelihood import Deviance
from mihs_dask.passes.accumulators.residuals import Residuals
from mihs_dask.passes.families import Family
from mihs_dask.results.asking import named_targets
from mihs_dask.results.group_scores import scores_of_groups
from mihs_dask.results.linear import Coefficients, Question
from mihs_dask.results.null_deviance import FAR_LEVEL, MOST_STEPS, NO_DEVIANCE, explained_share
from mihs_dask.results.record import FitRecord


def score(
    fit: FitRecord,
    A: Any,
    b: Any,
    rows: dict[str, Any],
    missing: str,
    storage_options: StorageOptions,
) -> Array | float:
    check_choice("missing", missing, ("raise", "drop", "per-target"))
    labels = fit._labels
    A = labels.rows_first(A)
    offset = labels.offset if rows["offset"] is None else rows["offset"]
    if isinstance(offset, str) and not offset:
        raise InputError("The fit had an offset, so pass offset= here too.")
    added, offset = (offset, None) if isinstance(offset, numbers.Real) else (0.0, offset)
    if is_data_array(b) and labels.grid and set(labels.grid.names) < set(b.dims):
        b = b.transpose(..., *labels.grid.names)
        if len(labels.grid.shape) > 1:  # a single axis is matched by name
            labels.grid.check_coordinates("b", b)
    targets = named_targets(labels, b)
    if b is None and targets and labels.formula is None:
        are_many = labels.target_shape and not labels.family.has_classes
        b = [one.text for one in targets] if are_many else targets[0].text
    late = deferred.as_deferred(A, storage_options, whole_table=isinstance(b, str | list | None))
    has_names = labels.classes is not None and isinstance(labels.classes[0], str)
    levels = labels.levels_by(late.names) if late else {}
    if late and has_names and isinstance(name := labels.target if b is None else b, str):
        levels[spelled([name], late.names)[0]] = pa.array(labels.classes, pa.large_string())
    late = late and late.reading(levels=levels)
    table = late or door.open_array("A", A, storage_options)
    by_name = ChosenColumns(labels.feature_names, labels.categorical, intercept=not labels.features)
    selection = by_name if (table.names and labels.feature_names) or not labels.features else None
    if labels.formula is not None:
        bound = BoundFormula(labels.formula, frozenset(labels.categorical))
        own, selection = formula_columns(bound)
        is_own = targets == labels.formula.targets
        b, selection = (own, selection) if is_own else (b, replace(selection, targets=None))
    kind = None if labels.classes is None else "text" if has_names else "if text"
    sources = open_system(
        A if is_dataset(A) else table,
        b,
        rows["weights"],
        storage_options,
        selection=replace(selection or ChosenColumns(), labels=kind),
        offset=offset,
        by=rows["by"],
    )
    if labels.encoding is None:
        sources["A"] = replace(labels, by=()).features_of(sources["A"])
    elif selection is None:
        raise InputError("The fit has categories, so A must be a table with its columns.")
    x = fit.x if labels.features else np.zeros((1, *fit.x.shape[1:]))
    shape = labels.target_shape
    x = x.reshape(len(x), math.prod(shape), *x.shape[1 + len(shape) :])
    found, has_classes = sources["b"], labels.family.has_classes
    if found.width != (count := 1 if has_classes else x.shape[1]):
        raise InputError(f"b has {found.width} target(s), and the fit has {count}.")
    if has_classes and (added or offset is not None):
        raise InputError("offset does not go with the multinomial family. Leave it out.")
    if min(len(found.target_shape), len(shape)) > 1 and found.target_shape != shape:
        raise InputError(f"The targets have shape {found.target_shape}, and the fit's {shape}.")
    if found.width > 1:
        sources["b"] = door.take_columns(
            found, match_columns("b", found.names, labels.target_names)
        )
    intercept = np.reshape(fit.intercept, x.shape[1:]) + added
    encode = partial(_encoded, labels.encoding, missing)
    if labels.absorbed:
        encode = partial(_fitted, Coefficients.of(fit, Question()), missing)
        x = np.eye(x.shape[1])
    if labels.classes is not None:
        sources["b"] = with_classes(found, labels.classes)
        places = partial(_class_places, None if has_text(found) else labels.classes)
        encode = partial(in_turn, (places, encode))
    with Dataset(sources) as dataset, dataset.transformed(encode):
        dataset.arrange(0, dataset.block_limit * min(1, len(x) / x.shape[1]))
        if has_classes:
            return _explained_of_classes(dataset, x, intercept, missing)
        if labels.groups is not None:
            scores = scores_of_groups(dataset, labels.groups, labels.family, x, intercept, missing)
        elif labels.family.is_gaussian:
            scores = dataset.fold(
                partial(Residuals, x, intercept, missing), label="score"
            ).r_squared()
        else:
            scores = explained_deviance(dataset, labels.family, x, intercept, missing)
    return scores.reshape(fit.x.shape[1:]) if fit.x.ndim > 1 else float(scores[0])


def explained_deviance(
    dataset: Dataset, family: Family, x: Array, intercept: Array, missing: str = "raise"
) -> Array:
    """Against an intercept and the offset alone. It takes two passes; a few more with an offset."""

    def sums(x: Array, intercept: Array) -> Deviance:
        drop, gaps = missing != "raise", missing == "per-target"
        found: Deviance = dataset.fold(
            partial(Deviance, family, x, intercept, drop, gaps), label="score"
        )
        return found

    known = np.isfinite(x[0]) & np.isfinite(intercept)  # a target that had no rows is not
    fitted = sums(np.where(known, x, 0.0), np.where(known, intercept, 0.0))
    if not fitted.weight:
        raise InputError("Nothing is left to score: there is no row of positive weight.")
    with np.errstate(divide="ignore", invalid="ignore"):
        level = family.link(fitted.targets / fitted.weights)
    level = np.nan_to_num(level, posinf=FAR_LEVEL, neginf=-FAR_LEVEL)
    for _ in range(MOST_STEPS):
        null = sums(np.zeros_like(x), level)
        step = np.clip(null.score / np.maximum(null.curvature, 1e-300), -3, 3)
        if ((np.abs(step) < 1e-7) | (null.total < NO_DEVIANCE)).all():
            break
        level = level + step
    return np.where(known & (fitted.weights > 0), explained_share(fitted.total, null.total), np.nan)


def _explained_of_classes(dataset: Dataset, x: Array, intercept: Array, missing: str) -> float:
    make = partial(ClassDeviance, x.shape[1], x, intercept, missing != "raise")
    found: ClassDeviance = dataset.fold(make, label="score")
    if not found.weight:
        raise InputError("Nothing is left to score: there is no row of positive weight.")
    null = -2 * xlogy(found.weights, found.weights / found.weight).sum()
    return float(explained_share(found.total[0], null))


def _class_places(numbers: Classes | None, block: Block) -> Block:
    block = block if numbers is None else number_places(numbers, block)
    if (is_new := (block.b[:, 0] == -1) & (block.weights > 0)).any():
        raise BadRow(block.start + int(is_new.argmax()), "b", "a class that the fit has not seen")
    return block


def _fitted(model: Coefficients, missing: str, block: Block) -> Block:
    """With the linear predictors as its columns. A row at a dropped level gets no weight."""
    ids, block = GroupIds.of(block.ids or block.a), _encoded(model.encoding, missing, block)
    if missing == "raise":
        block.screened(drop=False)
    counted = (block.weights != 0) & ~np.isnan(block.b).all(axis=1)
    fitted = model.without_encoding().apply(block.a, ids, counted).reshape(block.rows, -1)
    is_known = ~np.isnan(fitted).any(axis=1, keepdims=True)
    block = block.with_columns(weights=block.weights[:, None] * is_known)
    return replace(block, a=Dense(np.where(is_known, fitted, 0.0)))


def _encoded(encoding: Encoding | None, missing: str, block: Block) -> Block:
    """A row that does not count may have a level that the fit has not seen."""
    if encoding is None:
        return block
    table = block.a
    assert isinstance(table, Unencoded)
    ignored = block.weights == 0
    if missing != "raise":
        ignored |= ~table.complete_rows()
        for name, values in block.columns.items():
            for_all = name == "b" and missing == "per-target"
            ignored |= (np.all if for_all else np.any)(np.isnan(values), axis=1)
    return replace(block, a=encoding.encode(table, ignored))
