"""The coordinates of a saved fit's targets, which load with the types that they had."""

import contextlib
import importlib.util
from typing import Any

import numpy as np

from mihs_dask.data.sources.grids import Grid
from mihs_dask.data.sources.libraries import pd
from mihs_dask.errors import quoted, warn
from mihs_dask.linalg.protocol import Array

_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def store_grid(grid: Grid, arrays: dict[str, Array]) -> dict[str, object]:
    """Its attribute. What it holds in numbers is added to ``arrays``."""
    coords = []
    for j, (name, (dims, values, attrs)) in enumerate(grid.coords.items()):
        coord: dict[str, object] = {
            "name": name,
            "dims": dims,
            "attrs": attrs,
            "dtype": values.dtype.str,
        }
        numbers = None
        if values.dtype.kind in "Mm":
            numbers = values.view(np.int64)
        elif values.dtype.kind in "biufc":
            numbers = values
        else:
            # Every release reads the text. Those that know the other entries prefer them.
            coord["text"] = np.asarray(np.frompyfunc(str, 1, 1)(values)).tolist()
            kind, numbers = _typed(values)
            coord |= kind
        if numbers is not None:
            arrays[f"coordinate_{j}"] = numbers
        coords.append(coord)
    return {"dims": grid.dims, "coords": coords, "stacked": grid.stacked}


def _typed(values: Array) -> tuple[dict[str, object], Array | None]:
    """What restores a coordinate of objects or bytes: further entries, and perhaps an array."""
    flat = values.ravel()
    if all(isinstance(value, str) for value in flat):
        return {}, None
    if values.dtype.kind == "S":
        return {"bytes": True}, np.frombuffer(values.tobytes(), np.uint8).reshape(*values.shape, -1)
    if len(set(map(type, flat))) == 1 and type(flat[0]).__module__.startswith("cftime"):
        date = flat[0]
        kind = {"class": type(date).__name__, "calendar": date.calendar}
        fields = np.array([[getattr(one, field) for field in _DATE_FIELDS] for one in flat])
        kind["has_year_zero"] = date.has_year_zero
        return {"cftime": kind}, fields.reshape(*values.shape, -1)
    index = pd.Index(flat.tolist(), tupleize_cols=False)
    if isinstance(index, pd.IntervalIndex) and index.left.dtype.kind in "iuf":
        ends = np.stack([index.left, index.right], axis=-1)
        return {"closed": index.closed}, ends.reshape(*values.shape, 2)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.dtype.kind in "iuf":
        with contextlib.suppress(TypeError, ValueError):  # a time zone without a name
            if pd.Index(_parsed([*map(str, flat)], str(index.dtype))).equals(index):
                return {"pandas": str(index.dtype)}, None
    return {}, None


def _parsed(texts: list[str], dtype: str) -> "pd.api.extensions.ExtensionArray":
    return pd.array(texts, dtype=dtype)


def load_grid(stored: Any, shape: tuple[int, ...], arrays: dict[str, Array]) -> Grid | None:
    if stored is None:
        return None
    dims, coords = stored["dims"] and tuple(stored["dims"]), {}
    for j, coord in enumerate(stored["coords"]):
        values = _coordinate(coord, arrays.get(f"coordinate_{j}"))
        if values.shape != tuple(shape[dims.index(dim)] for dim in coord["dims"]):
            raise ValueError(f"its coordinate {quoted(coord['name'])} does not fit its targets")
        coords[coord["name"]] = tuple(coord["dims"]), values, coord["attrs"]
    return Grid(shape, dims, coords, stored.get("stacked", {}))


def _coordinate(coord: dict[str, Any], numbers: Any) -> Array:
    if "text" not in coord:
        return np.asarray(numbers.view(coord["dtype"]) if coord["dtype"][1] in "Mm" else numbers)
    text = np.array(coord["text"])
    if "bytes" in coord:
        return np.frombuffer(numbers.tobytes(), f"S{numbers.shape[-1]}").reshape(text.shape)
    if not coord.keys() & {"cftime", "closed", "pandas"}:
        return text
    module = "cftime" if "cftime" in coord else "pandas"
    if importlib.util.find_spec(module) is None:
        warn(f"The coordinate {quoted(coord['name'])} loads as text. Install {module} to avoid it.")
        return text
    if "cftime" in coord:
        objects = _dates(coord["cftime"], numbers.reshape(text.size, len(_DATE_FIELDS)))
    elif "closed" in coord:
        left, right = numbers.reshape(text.size, 2).T
        objects = pd.IntervalIndex.from_arrays(left, right, coord["closed"])
    else:
        objects = _parsed(text.ravel().tolist(), coord["pandas"])
    return np.array(objects, object).reshape(text.shape)


def _dates(kind: dict[str, Any], fields: Array) -> list[object]:
    import cftime

    date_class = getattr(cftime, kind["class"], None)
    if not (isinstance(date_class, type) and issubclass(date_class, cftime.datetime)):
        raise ValueError(f"cftime has no dates of the class {quoted(kind['class'])}")
    calendar = {"calendar": kind["calendar"], "has_year_zero": kind["has_year_zero"]}
    return [date_class(*row, **calendar) for row in fields.tolist()]
