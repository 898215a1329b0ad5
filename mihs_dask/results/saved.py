"""A fit as a Zarr group: numbers in arrays, everything else in its attributes."""

import itertools
import os
from typing import Any

import numpy as np
import zarr

from mihs_dask.errors import InputError, require
from mihs_dask.families import FAMILIES
from mihs_dask.planning.plan import Plan
from mihs_dask.results import schema
from mihs_dask.results.labels import Labels
from mihs_dask.results.record import FitRecord, Iteration
from mihs_dask.results.storage import check_target, check_version, new_store
from mihs_dask.solvers.base import Status
from mihs_dask.sources.categories import Encoding
from mihs_dask.sources.grids import Grid
from mihs_dask.sources.readers import ReadLog
from mihs_dask.sources.stores import open_node, redact
from mihs_dask.sources.zarr_reader import ZarrReader

FORMAT, VERSION = "mihs-dask fit", 2


def check_replaceable(path: str | os.PathLike[str], overwrite: bool, how: str) -> None:
    node = open_node("path", str(check_target(path, overwrite, how)))
    if node is not None and node.attrs.get("format") != FORMAT:
        raise InputError(f"{path} is a Zarr store but no saved fit, so it is not replaced.")


def write(fit: FitRecord, path: str | os.PathLike[str], overwrite: bool) -> None:
    arrays = schema.export(fit, schema.FIT_ARRAYS | schema.FIT_OPTIONAL_ARRAYS, keep_none=False)
    for entry in fit.history:
        for name, value in schema.export(entry, schema.FIT_HISTORY).items():
            arrays.setdefault(f"history_{name}", []).append(value)
    arrays = {name: np.asarray(value) for name, value in arrays.items()}
    encoding = fit._labels.encoding
    for j, levels in enumerate(encoding.levels if encoding else ()):
        arrays |= _level_arrays(j, levels)
    attributes = schema.export(fit, schema.FIT_COUNTS) | {
        "grid": fit._labels.grid and _stored_grid(fit._labels.grid, arrays),
        "encoding": encoding and schema.export(encoding, schema.FIT_ENCODING),
        "format": FORMAT,
        "version": VERSION,
        "status": fit.status.name,
        "plan": schema.export(fit.plan, schema.FIT_PLAN),
        "labels": schema.export(fit._labels, schema.FIT_LABELS),
        "shapes": {name: array.shape for name, array in arrays.items()},
    }
    check_replaceable(path, overwrite, "pass overwrite=True")
    with new_store(path, overwrite, "pass overwrite=True") as draft:
        group = zarr.create_group(draft, attributes=attributes)
        for name, array in arrays.items():
            # Every chunk is written, so that a lost file cannot pass for zeros.
            flat = array.reshape(len(array), -1) if array.ndim > 2 else np.atleast_1d(array)
            group.create_array(name, data=flat, config={"write_empty_chunks": True})


def read(path: str, storage_options: dict[str, Any] | None) -> dict[str, Any]:
    """The fields of the fit."""
    group = open_node("path", path, storage_options)
    if not isinstance(group, zarr.Group) or group.attrs.get("format") != FORMAT:
        raise InputError(f"{redact(path)} holds no saved fit. Give a path that fit.save wrote.")
    attributes: dict[str, Any] = dict(group.attrs)
    check_version(group, path, "fit", VERSION)
    try:
        arrays = {name: _array(group, name, shape) for name, shape in attributes["shapes"].items()}
        values = dict.fromkeys(schema.FIT_OPTIONAL_ARRAYS) | attributes
        values |= {name: _plain(array) for name, array in arrays.items()}
        columns = [arrays.get(f"history_{name}", []) for name in schema.FIT_HISTORY]
        entries = (map(_plain, entry) for entry in zip(*columns, strict=True))
        history = [dict(zip(schema.FIT_HISTORY.values(), e, strict=True)) for e in entries]
        fields = schema.FIT_COUNTS | schema.FIT_ARRAYS | schema.FIT_OPTIONAL_ARRAYS
        later = (
            {"feature_dtype": None}
            if attributes["version"] > 1
            else dict.fromkeys(schema.FIT_LABELS) | {"family": "gaussian"}
        )
        labels = schema.arguments(schema.FIT_LABELS, later | attributes["labels"])
        labels["grid"] = _grid(attributes.get("grid"), labels["target_shape"], arrays)
        if labels["family"] not in FAMILIES:
            raise ValueError(f"its family is {labels['family']!r}")
        return schema.arguments(fields, values) | {
            "status": Status[attributes["status"]],
            "plan": Plan(**schema.arguments(schema.FIT_PLAN, attributes["plan"])),
            "_labels": Labels(**labels, encoding=_encoding(attributes.get("encoding"), arrays)),
            "history": tuple(Iteration(**entry) for entry in history),
        }
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"The fit at {redact(path)} is damaged: {error}") from None


def _stored_grid(grid: Grid, arrays: dict[str, Any]) -> dict[str, Any]:
    """Numbers and times are added to ``arrays``; any other coordinate is kept as text."""
    coords = []
    for j, (name, (dims, values, attrs)) in enumerate(grid.coords.items()):
        coords.append({"name": name, "dims": dims, "attrs": attrs, "dtype": values.dtype.str})
        if values.dtype.kind in "biufcMm":
            arrays[f"coordinate_{j}"] = (
                values.view(np.int64) if values.dtype.kind in "Mm" else values
            )
        else:
            coords[-1]["text"] = np.frompyfunc(str, 1, 1)(values).tolist()
    return {"dims": grid.dims, "coords": coords, "stacked": grid.stacked}


def _grid(stored: Any, shape: tuple[int, ...], arrays: dict[str, Any]) -> Grid | None:
    if stored is None:
        return None
    coords = {}
    for j, coord in enumerate(stored["coords"]):
        values = np.array(coord["text"]) if "text" in coord else arrays[f"coordinate_{j}"]
        values = values.view(coord["dtype"]) if coord["dtype"][1] in "Mm" else values
        coords[coord["name"]] = tuple(coord["dims"]), values, coord["attrs"]
    return Grid(shape, stored["dims"] and tuple(stored["dims"]), coords, stored.get("stacked", {}))


def _level_arrays(j: int, levels: Any) -> dict[str, Any]:
    """Integers as they are; text as its bytes in UTF-8, with the end of each level."""
    if str(levels.type) == "int64":
        return {f"levels_{j}": levels.to_numpy()}
    texts = levels.cast("large_binary").to_pylist()
    joined = np.frombuffer(b"".join(texts) + b"\0", np.uint8)  # never empty
    return {f"levels_{j}": joined, f"ends_{j}": np.cumsum([*map(len, texts)])}


def _encoding(stored: Any, arrays: dict[str, Any]) -> Encoding | None:
    if stored is None:
        return None
    pa, levels = require("pyarrow", "frames", "A fit with categories"), []
    for j in range(len(stored["labelled"])):
        values, kind = arrays[f"levels_{j}"], pa.int64()
        if f"ends_{j}" in arrays:
            joined, ends = values.tobytes(), itertools.pairwise([0, *arrays[f"ends_{j}"].tolist()])
            values, kind = [joined[low:high].decode() for low, high in ends], pa.large_string()
        levels.append(pa.array(values, kind))
    encoding = Encoding(**schema.arguments(schema.FIT_ENCODING, stored), levels=tuple(levels))
    if encoding.profile.width != len(arrays["x"]):  # the kernels do not check their indices
        raise ValueError("its levels do not match its coefficients")
    return encoding


def _array(group: Any, name: str, shape: list[int]) -> Any:
    reader, log = ZarrReader(name, group[name]), ReadLog()
    values = np.array(reader.read(0, reader.shape[0], 0, log))
    if log.absent:
        raise ValueError(f"a chunk of {name} is missing")
    return values.reshape(shape)


def _plain(value: Any) -> Any:
    return value.item() if not value.ndim else value
