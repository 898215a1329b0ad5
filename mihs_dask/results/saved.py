"""A fit as a Zarr group: numbers in arrays, everything else in its attributes."""

from typing import Any

import numpy as np
import zarr

from mihs_dask.data.sources.categories import Encoding
from mihs_dask.errors import InputError, printable, quoted
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.families import FAMILIES, Family, Tweedie
from mihs_dask.results import schema
from mihs_dask.results.labels import Labels
from mihs_dask.results.locations import Location
from mihs_dask.results.plan import Plan, Step
from mihs_dask.results.record import FitRecord, Iteration, PerTarget
from mihs_dask.results.storage import new_store, read_result
from mihs_dask.results.stored_arrays import write_arrays
from mihs_dask.results.stored_formula import load_formula, store_formula
from mihs_dask.results.stored_grid import load_grid, store_grid
from mihs_dask.results.stored_ids import (
    load_factors,
    load_groups,
    load_levels,
    store_factors,
    store_groups,
    store_levels,
)
from mihs_dask.solvers.marks import GroupMarks, Outcome
from mihs_dask.solvers.solution import Status

Json = dict[str, Any]

FORMAT, VERSION = "mihs-dask fit", 6


def _least_version(fit: FitRecord) -> int:
    """So that earlier releases can read what they have a use for."""
    if fit._labels.classes is not None or isinstance(fit._labels.family, Tweedie):
        return 6
    if fit._labels.formula is not None:
        return 5
    if fit._labels.factors is not None:
        return 4
    return 2 if fit._labels.groups is None else 3


def write(fit: FitRecord, target: Location, overwrite: bool) -> None:
    family = fit._labels.family
    if not family.is_built_in:
        raise InputError(
            f"A fit of the family {quoted(family.description)} cannot be saved, since a saved fit "
            f"holds no code. Keep its x and intercept instead."
        )
    arrays = schema.export(fit, schema.FIT_ARRAYS | schema.FIT_OPTIONAL_ARRAYS, keep_none=False)
    for entry in fit.history:
        for name, value in schema.export(entry, schema.FIT_HISTORY).items():
            arrays.setdefault(f"history_{name}", []).append(value)
    arrays = {name: np.asarray(value) for name, value in arrays.items()}
    formula, encoding = fit._labels.formula, fit._labels.encoding
    of_formula = {"formula": store_formula(formula, encoding, arrays)} if formula else {}
    encoding = None if formula else encoding
    for j, levels in enumerate(encoding.levels if encoding else ()):
        store_levels(j, levels, arrays)
    groups, factors = fit._labels.groups, fit._labels.factors
    if fit._marks is not None:
        arrays |= schema.export(fit._marks, schema.FIT_MARKS)
    steps = [[step.name, step.passes, step.bytes, step.memory] for step in fit.plan.steps]
    attributes = schema.export(fit, schema.FIT_COUNTS) | {
        "grid": fit._labels.grid and store_grid(fit._labels.grid, arrays),
        "encoding": encoding and schema.export(encoding, schema.FIT_ENCODING),
        "format": FORMAT,
        "version": _least_version(fit),
        **({"groups": store_groups(groups, arrays), "rank": None} if groups else {}),
        **({"factors": store_factors(factors, arrays), "dropped": fit._dropped} if factors else {}),
        **of_formula,
        **({"classes": fit._labels.classes} if fit._labels.classes else {}),
        **({"power": family.power} if isinstance(family, Tweedie) else {}),
        **({"l1_ratio": fit._labels.l1_ratio} if fit._labels.l1_ratio else {}),
        "description": schema.export(fit._labels, schema.FIT_DESCRIPTION),
        "status": fit.status.name,
        "plan": schema.export(fit.plan, schema.FIT_PLAN) | {"steps": steps},
        "labels": schema.export(fit._labels, schema.FIT_LABELS) | {"family": family.name},
        "shapes": {name: array.shape for name, array in arrays.items()},
    }
    with new_store(target, overwrite, "pass overwrite=True", FORMAT) as draft:
        write_arrays(zarr.create_group(draft, zarr_format=3, attributes=attributes), arrays)


def read(group: zarr.Group, location: Location) -> dict[str, Any]:
    """The fields of the fit."""
    return read_result(group, location, "fit", VERSION, _fields)


def _fields(attributes: Json, arrays: dict[str, Array]) -> dict[str, Any]:
    values = dict.fromkeys(schema.FIT_OPTIONAL_ARRAYS) | attributes
    values |= {name: _plain(array) for name, array in arrays.items()}
    if not all(isinstance(values[name], int | None) for name in schema.FIT_COUNTS):
        raise ValueError("a count is no whole number")
    fields = schema.FIT_COUNTS | schema.FIT_ARRAYS | schema.FIT_OPTIONAL_ARRAYS
    labels = _labels(attributes, arrays)
    marks = None if labels.groups is None else _marks(arrays, len(labels.groups))
    values["rank"] = values["rank"] if marks is None else marks.rank
    return schema.arguments(fields, values) | {
        "_marks": marks,
        "_dropped": _dropped(attributes) if labels.factors else (),
        "status": Status[attributes["status"]],
        "plan": _plan(attributes["plan"]),
        "_labels": labels,
        "history": _history(arrays, attributes["n_iter"]),
    }


def _dropped(attributes: Json) -> tuple[int, ...]:
    gaps, singletons, constant = map(int, attributes["dropped"])
    return gaps, singletons, constant


def _marks(arrays: dict[str, Array], count: int) -> GroupMarks:
    marks = GroupMarks(**schema.arguments(schema.FIT_MARKS, arrays))
    fit = marks.rows.shape == marks.rank.shape == (count,)
    if not (fit and marks.outcome.shape == (arrays["lam"].size,)):
        raise ValueError("its groups do not match its coefficients")
    if marks.outcome.dtype.kind != "i" or not np.isin(marks.outcome, list(Outcome)).all():
        raise ValueError("a group has an unknown outcome")
    return marks


def _plan(stored: Json) -> Plan:
    """Its text is printed as it stands."""
    texts = {name: printable(value) for name, value in stored.items() if isinstance(value, str)}
    reasons = [printable(reason, 1000) for reason in stored["reasons"]]
    steps = [Step(printable(name), *map(int, sizes)) for name, *sizes in stored.get("steps", ())]
    fields = schema.arguments(schema.FIT_PLAN, stored | texts | {"reasons": reasons})
    return Plan(**fields, steps=tuple(steps))


def _history(arrays: dict[str, Array], iterations: int) -> tuple[Iteration, ...]:
    columns = [arrays.get(f"history_{name}", np.zeros(0)) for name in schema.FIT_HISTORY]
    if max(map(len, columns)) > iterations:
        raise ValueError(f"its history is longer than its {iterations} iteration(s)")
    return tuple(
        Iteration(**dict(zip(schema.FIT_HISTORY.values(), map(_plain, entry), strict=True)))
        for entry in zip(*columns, strict=True)
    )


def _labels(attributes: Json, arrays: dict[str, Array]) -> Labels:
    later = (
        {"feature_dtype": None}
        if attributes["version"] > 1
        else dict.fromkeys(schema.FIT_LABELS) | {"family": "gaussian"}
    )
    labels = schema.arguments(schema.FIT_LABELS, later | attributes["labels"])
    labels["family"] = _family(labels["family"], attributes)
    x = arrays["x"]
    if "path" in arrays and arrays["path"].shape != (
        len(x),
        arrays["curve"].shape[1],
        *x.shape[1:],
    ):
        raise ValueError("its path does not match its coefficients")
    encoding: Encoding | None
    formula, encoding = load_formula(attributes.get("formula"), arrays)
    encoding = encoding or _encoding(attributes.get("encoding"), arrays)
    if encoding and encoding.width != len(x):  # the kernels do not check their indices
        raise ValueError("its levels do not match its coefficients")
    if formula and len(labels["feature_names"]) != labels["features"]:
        raise ValueError("its formula does not match its columns")
    features = len(encoding.names) if encoding else len(x)
    groups = load_groups(attributes.get("groups"), arrays)
    shape = labels["target_shape"] + (() if groups is None else (len(groups),))
    if (labels["features"], shape) != (features, x.shape[1:]):
        raise ValueError(f"its labels do not fit the shape of x, {x.shape}")
    grid = load_grid(attributes.get("grid"), labels["target_shape"], arrays)
    factors = load_factors(attributes.get("factors"), arrays)
    if factors and arrays["effects"].shape != (factors.spans[-1].stop, *shape):
        raise ValueError("its effects do not match their levels")
    return Labels(
        **labels,
        grid=grid,
        encoding=encoding,
        by=groups.names if groups else (),
        groups=groups,
        absorbed=tuple(levels.names for levels in factors.levels) if factors else (),
        factors=factors,
        formula=formula,
        classes=_classes(attributes.get("classes"), labels["family"], x),
        l1_ratio=float(attributes.get("l1_ratio", 0.0)),
        **_description(attributes.get("description")),
    )


def _family(name: str, attributes: Json) -> Family:
    if name == Tweedie.name:
        return Tweedie(attributes["power"])
    if name not in FAMILIES:
        raise ValueError(f"its family is {quoted(name)}")
    return FAMILIES[name]


def _classes(stored: Any, family: Family, x: Array) -> tuple[Any, ...] | None:
    if stored is None and not family.has_classes:
        return None
    kinds = set(map(type, stored))
    is_plain = len(kinds) == 1 and kinds <= {bool, int, float, str}
    if not (is_plain and stored == sorted({*stored})):
        raise ValueError("its classes are not distinct and sorted")
    if x.shape[1:] != (len(stored),) if family.has_classes else len(stored) != 2:
        raise ValueError("its classes do not match its coefficients")
    return tuple(stored)


def _description(stored: Json | None) -> Json:
    if stored is None:
        return {}
    found = schema.arguments(schema.FIT_DESCRIPTION, stored)
    texts = {name: value and printable(value, 400) for name, value in found.items()}
    return texts | {
        "target": found["target"] and str(found["target"]),
        "clusters": tuple(map(str, found["clusters"])),
    }


def _encoding(stored: Json | None, arrays: dict[str, Array]) -> Encoding | None:
    if stored is None:
        return None
    levels = tuple(load_levels(j, arrays) for j in range(len(stored["labelled"])))
    return Encoding(**schema.arguments(schema.FIT_ENCODING, stored), levels=levels)


def _plain(value: Array) -> PerTarget:
    return value.item() if not value.ndim else value
