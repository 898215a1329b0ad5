"""A fit as a Zarr group: numbers in arrays, everything else in its attributes."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from mihs_dask.data.sources.categories import Encoding
from mihs_dask.errors import InputError, printable, quoted, require
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.families import FAMILIES
from mihs_dask.results import schema
from mihs_dask.results.labels import Labels
from mihs_dask.results.locations import Location
from mihs_dask.results.plan import Plan, Step
from mihs_dask.results.record import FitRecord, Iteration, PerTarget
from mihs_dask.results.storage import check_version, new_store, open_store
from mihs_dask.results.stored_arrays import read_arrays, write_arrays
from mihs_dask.results.stored_grid import load_grid, store_grid
from mihs_dask.solvers.solution import Status

if TYPE_CHECKING:
    import pyarrow as pa

Json = dict[str, Any]

FORMAT, VERSION = "mihs-dask fit", 2
_DAMAGE = (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError, MemoryError)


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
    encoding = fit._labels.encoding
    for j, levels in enumerate(encoding.levels if encoding else ()):
        arrays |= _level_arrays(j, levels)
    steps = [[step.name, step.passes, step.bytes, step.memory] for step in fit.plan.steps]
    attributes = schema.export(fit, schema.FIT_COUNTS) | {
        "grid": fit._labels.grid and store_grid(fit._labels.grid, arrays),
        "encoding": encoding and schema.export(encoding, schema.FIT_ENCODING),
        "format": FORMAT,
        "version": VERSION,
        "status": fit.status.name,
        "plan": schema.export(fit.plan, schema.FIT_PLAN) | {"steps": steps},
        "labels": schema.export(fit._labels, schema.FIT_LABELS) | {"family": family.name},
        "shapes": {name: array.shape for name, array in arrays.items()},
    }
    with new_store(target, overwrite, "pass overwrite=True", FORMAT) as draft:
        write_arrays(zarr.create_group(draft, zarr_format=3, attributes=attributes), arrays)


def read(location: Location) -> dict[str, Any]:
    """The fields of the fit."""
    group = open_store(location)
    if not isinstance(group, zarr.Group) or group.attrs.get("format") != FORMAT:
        raise InputError(f"{location} holds no saved fit. Give a path that fit.save wrote.")
    attributes: Json = dict(group.attrs)
    check_version(group, location.given, "fit", VERSION)
    with location.reporting("read"):
        try:
            return _fields(attributes, read_arrays(group, attributes["shapes"]))
        except _DAMAGE as error:
            cause = printable(error, 400) or type(error).__name__
            raise InputError(f"The fit at {location} is damaged: {cause}.") from None


def _fields(attributes: Json, arrays: dict[str, Array]) -> dict[str, Any]:
    values = dict.fromkeys(schema.FIT_OPTIONAL_ARRAYS) | attributes
    values |= {name: _plain(array) for name, array in arrays.items()}
    if not all(isinstance(values[name], int | None) for name in schema.FIT_COUNTS):
        raise ValueError("a count is no whole number")
    fields = schema.FIT_COUNTS | schema.FIT_ARRAYS | schema.FIT_OPTIONAL_ARRAYS
    return schema.arguments(fields, values) | {
        "status": Status[attributes["status"]],
        "plan": _plan(attributes["plan"]),
        "_labels": _labels(attributes, arrays),
        "history": _history(arrays, attributes["n_iter"]),
    }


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
    if labels["family"] not in FAMILIES:
        raise ValueError(f"its family is {quoted(labels['family'])}")
    labels["family"] = FAMILIES[labels["family"]]
    x = arrays["x"]
    encoding = _encoding(attributes.get("encoding"), arrays)
    features = len(encoding.names) if encoding else len(x)
    if (labels["features"], labels["target_shape"]) != (features, x.shape[1:]):
        raise ValueError(f"its labels do not fit the shape of x, {x.shape}")
    grid = load_grid(attributes.get("grid"), labels["target_shape"], arrays)
    return Labels(**labels, grid=grid, encoding=encoding)


def _level_arrays(j: int, levels: "pa.Array") -> dict[str, Array]:
    """Integers as they are; text as its bytes in UTF-8, with the end of each level."""
    if str(levels.type) == "int64":
        return {f"levels_{j}": levels.to_numpy()}
    texts = levels.cast("large_binary").to_pylist()
    joined = np.frombuffer(b"".join(texts) + b"\0", np.uint8)  # never empty
    return {f"levels_{j}": joined, f"ends_{j}": np.cumsum([*map(len, texts)])}


def _encoding(stored: Json | None, arrays: dict[str, Array]) -> Encoding | None:
    if stored is None:
        return None
    pa = require("pyarrow", "frames", "A fit with categories")
    levels = []
    for j in range(len(stored["labelled"])):
        values = arrays[f"levels_{j}"]
        if f"ends_{j}" in arrays:
            joined = values.tobytes()
            spans = itertools.pairwise([0, *arrays[f"ends_{j}"].tolist()])
            texts = [joined[low:high].decode() for low, high in spans]
            levels.append(pa.array(texts, pa.large_string()))
        else:
            levels.append(pa.array(values, pa.int64()))
    encoding = Encoding(**schema.arguments(schema.FIT_ENCODING, stored), levels=tuple(levels))
    if encoding.profile.width != len(arrays["x"]):  # the kernels do not check their indices
        raise ValueError("its levels do not match its coefficients")
    return encoding


def _plain(value: Array) -> PerTarget:
    return value.item() if not value.ndim else value
