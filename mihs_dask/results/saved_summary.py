"""A summary as a Zarr group: numbers in arrays, everything else in its attributes."""

import math
from typing import Any

import numpy as np
import zarr

from mihs_dask.linalg.protocol import Array
from mihs_dask.linalg.triangles import Triangles
from mihs_dask.passes.groups.levels import SeenLevels
from mihs_dask.passes.groups.parts import Parts
from mihs_dask.results import schema
from mihs_dask.results.labels import Labels
from mihs_dask.results.locations import Location
from mihs_dask.results.saved import Json
from mihs_dask.results.storage import new_store, read_result
from mihs_dask.results.stored_arrays import write_arrays
from mihs_dask.results.stored_formula import load_formula, store_formula
from mihs_dask.results.stored_grid import load_grid, store_grid
from mihs_dask.results.stored_ids import load_groups, load_levels, store_groups, store_levels
from mihs_dask.results.summary_record import Details, SummaryRecord

FORMAT, VERSION = "mihs-dask summary", 2


def write(summary: SummaryRecord, target: Location, overwrite: bool) -> None:
    parts, labels = summary._parts, summary._labels
    arrays = schema.export(parts.triangles, schema.SUMMARY_ARRAYS)
    attributes = schema.export(summary._details, schema.SUMMARY_DETAILS) | {
        "format": FORMAT,
        "version": VERSION if labels.formula else 1,
        **(
            {"formula": store_formula(labels.formula, labels.encoding, arrays)}
            if labels.formula
            else {}
        ),
        "unplaced": parts.unplaced,
        "labels": schema.export(labels, schema.SUMMARY_LABELS),
        "grid": labels.grid and store_grid(labels.grid, arrays),
        "factors": parts.levels and _store_factors(parts.levels, arrays),
        "groups": None if parts.groups is None else store_groups(parts.groups, arrays),
        "shapes": {name: array.shape for name, array in arrays.items()},
    }
    with new_store(target, overwrite, "pass overwrite=True", FORMAT) as draft:
        write_arrays(zarr.create_group(draft, zarr_format=3, attributes=attributes), arrays)


def _store_factors(levels: SeenLevels, arrays: dict[str, Array]) -> list[int]:
    for j, (own, order) in enumerate(zip(levels.levels, levels.orders, strict=True)):
        store_levels(j, own, arrays)
        if order is not None:
            store_levels(f"order_{j}", order, arrays)
    return list(levels.labelled)


def read(group: zarr.Group, location: Location) -> tuple[Parts, Labels, Details]:
    return read_result(group, location, "summary", VERSION, _fields)


def _fields(attributes: Json, arrays: dict[str, Array]) -> tuple[Parts, Labels, Details]:
    stored = schema.arguments(schema.SUMMARY_LABELS, attributes["labels"])
    groups = load_groups(attributes["groups"], arrays)
    grid = load_grid(attributes["grid"], stored["target_shape"], arrays)
    formula, design = load_formula(attributes.get("formula"), arrays)
    by = () if groups is None else groups.names
    labels = Labels(**stored, grid=grid, by=by, formula=formula, encoding=design)
    details = Details(**schema.arguments(schema.SUMMARY_DETAILS, attributes))
    levels = _levels(attributes["factors"], labels, arrays)
    names, k = labels.feature_names, math.prod(labels.target_shape)
    if len(names or range(labels.features)) != labels.features or details.window < 1:
        raise ValueError("its labels do not fit together")
    encoding = design or levels
    d = max(1, labels.features) if encoding is None else encoding.width
    count = 1 if groups is None else len(groups)
    # The kernels do not check their indices.
    expected = vars(Triangles.empty(0, d, k, complex if labels.is_complex else float))
    for name, like in expected.items():
        if (arrays[name].shape, arrays[name].dtype) != ((count, *like.shape[1:]), like.dtype):
            raise ValueError(f"its {name} does not fit its columns and groups")
        if not np.isfinite(arrays[name]).all():
            raise ValueError(f"its {name} is not finite")
    triangles = Triangles(**schema.arguments(schema.SUMMARY_ARRAYS, arrays))
    if (triangles.counts < 0).any() or (triangles.rest < 0).any():
        raise ValueError("a count or a sum of squares is negative")
    return Parts(triangles, groups, levels, int(attributes["unplaced"])), labels, details


def _levels(places: Any, labels: Labels, arrays: dict[str, Array]) -> SeenLevels | None:
    if places is None:
        return None
    names, count = labels.feature_names or (), len(places)
    if not count or places != [j for j in range(len(names)) if j in places]:
        raise ValueError("its categories are not among its columns")
    levels = tuple(load_levels(j, arrays) for j in range(count))
    orders = tuple(
        load_levels(f"order_{j}", arrays) if f"levels_order_{j}" in arrays else None
        for j in range(count)
    )
    return SeenLevels(names, tuple(places), levels, (0,) * count, True, orders)
