"""Levels and the ids of groups as arrays of numbers, for the stored formats."""

import itertools
from typing import Any

import numpy as np

from mihs_dask.data.sources.categories import LabelColumn
from mihs_dask.data.sources.factors import Factors
from mihs_dask.data.sources.group_ids import GroupIds
from mihs_dask.data.sources.groups import Groups
from mihs_dask.data.sources.libraries import pa
from mihs_dask.errors import require
from mihs_dask.linalg.protocol import Array


def store_levels(suffix: object, levels: "pa.Array", arrays: dict[str, Array]) -> None:
    """Integers as they are; text as its bytes in UTF-8, with the end of each level."""
    if str(levels.type) == "int64":
        arrays[f"levels_{suffix}"] = levels.to_numpy()
        return
    texts = levels.cast("large_binary").to_pylist()
    arrays[f"levels_{suffix}"] = np.frombuffer(b"".join(texts) + b"\0", np.uint8)  # never empty
    arrays[f"ends_{suffix}"] = np.cumsum([*map(len, texts)], dtype=np.int64)


def load_levels(suffix: object, arrays: dict[str, Array]) -> "pa.Array":
    require("pyarrow", "frames", "A result with categories or groups")
    values = arrays[f"levels_{suffix}"]
    if f"ends_{suffix}" not in arrays:
        return pa.array(values, pa.int64())
    joined, spans = values.tobytes(), itertools.pairwise([0, *arrays[f"ends_{suffix}"].tolist()])
    return pa.array([joined[low:high].decode() for low, high in spans], pa.large_string())


def _described(kind: "pa.DataType") -> list[str | None]:
    if pa.types.is_timestamp(kind):
        return ["timestamp", kind.unit, kind.tz]
    if pa.types.is_duration(kind):
        return ["duration", kind.unit]
    names = {pa.float64(): "float", pa.bool_(): "bool", pa.date32(): "date", pa.int64(): "integer"}
    return [names.get(kind, "text")]


def _as_integers(levels: "pa.Array") -> "pa.Array":
    """Unless they are text."""
    if levels.type == pa.float64():
        return levels.view(pa.int64())
    levels = levels.cast(pa.int32()) if levels.type == pa.date32() else levels
    return levels if levels.type == pa.large_string() else levels.cast(pa.int64())


def _typed(levels: "pa.Array", name: str, *details: Any) -> "pa.Array":
    if name in ("integer", "text"):
        return levels
    if name == "float":
        return levels.view(pa.float64())
    if name == "date":
        return levels.cast(pa.int32()).cast(pa.date32())
    kinds = {"bool": pa.bool_, "timestamp": pa.timestamp, "duration": pa.duration}
    return levels.cast(kinds[name](*details))


def store_groups(groups: Groups, arrays: dict[str, Array], prefix: str = "") -> dict[str, object]:
    """Its attribute. What it holds in numbers is added to ``arrays``."""
    arrays[f"{prefix}group_codes"] = groups.codes
    for j, levels in enumerate(groups.levels):
        store_levels(f"{prefix}by_{j}", _as_integers(levels), arrays)
    return {"names": groups.names, "types": [_described(levels.type) for levels in groups.levels]}


def load_groups(stored: Any, arrays: dict[str, Array], prefix: str = "") -> Groups | None:
    if stored is None:
        return None
    codes, ways = arrays[f"{prefix}group_codes"], []
    for j, (_, kind, way) in enumerate(zip(stored["names"], stored["types"], codes.T, strict=True)):
        levels = _typed(load_levels(f"{prefix}by_{j}", arrays), *kind)
        if way.dtype.kind != "i" or not ((way >= 0) & (way < len(levels))).all():
            raise ValueError("a group has an id that is not stored")
        ways.append(LabelColumn(way, levels))
    groups, places = Groups.of(tuple(map(str, stored["names"])), GroupIds(ways))
    if not np.array_equal(places, np.arange(len(codes))):
        raise ValueError("its groups are not distinct and sorted")
    return groups


def store_factors(factors: Factors, arrays: dict[str, Array]) -> list[dict[str, object]]:
    return [store_groups(own, arrays, f"factor_{j}_") for j, own in enumerate(factors.levels)]


def load_factors(stored: Any, arrays: dict[str, Array]) -> Factors | None:
    if stored is None:
        return None
    found = (load_groups(dict(own), arrays, f"factor_{j}_") for j, own in enumerate(stored))
    levels = tuple(groups for groups in found if groups is not None)
    columns = list(dict.fromkeys(name for groups in levels for name in groups.names))
    return Factors(tuple(tuple(map(columns.index, groups.names)) for groups in levels), levels)
