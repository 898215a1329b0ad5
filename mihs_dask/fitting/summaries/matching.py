"""Whether two summaries are of the same columns, and in which order."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from mihs_dask.data.sources.labels import listed
from mihs_dask.errors import InputError, quoted
from mihs_dask.fitting.summaries.formulas import with_same_columns
from mihs_dask.passes.groups.parts import Parts
from mihs_dask.results.labels import Labels
from mihs_dask.results.summary_record import Details, SummaryRecord

Record = TypeVar("Record", bound=SummaryRecord)
Names = tuple[str, ...] | None


def _refusal(what: str, ours: object, theirs: object) -> InputError:
    return InputError(
        f"The summaries differ in their {what}, so they cannot be merged: one has {ours}, and the "
        f"other {theirs}. Summarize both with the same arguments."
    )


def _order(what: str, ours: Names, theirs: Names, counts: tuple[int, int]) -> list[int]:
    """The other's places for our names. Without names, they go by position."""
    if ours and theirs and sorted(ours) != sorted(theirs):
        only = [[n for n in a if n not in b] for a, b in ((ours, theirs), (theirs, ours))]
        raise _refusal(what, *(listed(names) or "no others" for names in only))
    if counts[0] != counts[1]:
        raise _refusal(f"number of {what}", *counts)
    if not ours or not theirs or ours == theirs:
        return list(range(counts[0]))
    if len(set(ours)) < len(ours):
        raise InputError(f"Some names of the {what} occur twice. Rename them.")
    return [theirs.index(name) for name in ours]


def _categories(summary: SummaryRecord) -> list[str]:
    levels = summary._parts.levels
    return [] if levels is None else sorted(levels.names[j] for j in levels.labelled)


def _check_grids(ours: Labels, theirs: Labels) -> None:
    if ours.target_shape != theirs.target_shape:
        raise _refusal("shape of targets", ours.target_shape, theirs.target_shape)
    if ours.grid and theirs.grid and len(ours.target_shape) > 1:
        shared = ours.grid.coords.keys() & theirs.grid.coords.keys()
        same = all(np.array_equal(ours.grid.coords[n][1], theirs.grid.coords[n][1]) for n in shared)
        if not same or ours.grid.dims != theirs.grid.dims:
            raise _refusal("targets", "one grid", "another")


def matched(first: SummaryRecord, other: SummaryRecord) -> tuple[Parts, Parts, Labels]:
    """The parts of each, with the same columns, and the labels for both."""
    ours, theirs, details = first._labels, other._labels, (first._details, other._details)
    own_parts, other_parts = first._parts, other._parts
    if ours.formula or theirs.formula:
        own_parts, other_parts, ours = with_same_columns(own_parts, other_parts, ours, theirs)
    columns = _order(
        "columns", ours.feature_names, theirs.feature_names, (ours.features, theirs.features)
    )
    counts = first._parts.triangles.targets, other._parts.triangles.targets
    targets = _order("targets", ours.target_names, theirs.target_names, counts)
    _check_grids(ours, theirs)
    titles = [each.target for each in details]
    if None not in titles and titles[0] != titles[1]:
        raise _refusal("targets", *map(quoted, titles))
    described: dict[str, list[object]] = {
        "categories": [listed(_categories(each)) or "none" for each in (first, other)],
        "groups": [f"by={listed(each.by) or None}" for each in (ours, theirs)],
        "offsets": ["none" if e.offset is None else quoted(e.offset) for e in (ours, theirs)],
        "rolling windows": [each.window for each in details],
    }
    for what, values in described.items():
        if values[0] != values[1]:
            raise _refusal(what, *values)
    labels = replace(
        ours,
        feature_names=ours.feature_names or theirs.feature_names,
        target_names=ours.target_names or theirs.target_names,
        is_complex=ours.is_complex or theirs.is_complex,
    )
    if not ours.formula:
        other_parts = other_parts.of_columns(columns, np.array(targets))
    return own_parts, other_parts, labels


def shaped_like(first: SummaryRecord, other: Record) -> Record:
    """One target may come as a vector in one batch, and as a column in the next."""
    shape = first._labels.target_shape
    if {shape, other._labels.target_shape} != {(), (1,)}:
        return other
    return replace(other, _labels=replace(other._labels, target_shape=shape, target_names=None))


def joint_details(first: SummaryRecord, other: SummaryRecord) -> Details:
    """What only one of them states holds for both, so the order of a merge has no effect."""
    ours, theirs = first._details, other._details
    stated = {ours.drop_first, theirs.drop_first} - {None}
    if len(stated) > 1:
        raise _refusal("values of drop_first", ours.drop_first, theirs.drop_first)
    target = theirs.target if ours.target is None else ours.target
    return Details(target, ours.window, stated.pop() if stated else None)
