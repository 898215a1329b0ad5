"""Hive's partition keys: folders named ``key=value``, and the types that the values show."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from urllib.parse import unquote

from mihs_dask.data.sources.libraries import pa

_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL")  # the second is DuckDB's
_INTEGER = re.compile(r"(0|-?[1-9]\d{0,18})(\.0+)?")
_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?")
_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?(?P<zone>Z|[-+]\d\d(:?\d\d)?)?")


@dataclass(frozen=True)
class PartitionKey:
    kind: "pa.DataType"  # an Arrow type
    values: "Mapping[str | None, pa.Scalar]"  # each text as an Arrow scalar
    spells_numbers: bool = False  # it is text such as 01 or 1.5, which can serve as a number


def is_key(folder: str) -> bool:
    return "=" in folder[1:]


def keys_in(folders: Iterable[str]) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in folders if is_key(folder))
    return {unquote(key): None if value in _NULLS else unquote(value) for key, value in pairs}


def typed_key(texts: Iterable[str | None]) -> PartitionKey:
    """``01`` stays text, since ``1`` may occur too."""
    given = [text for text in set(texts) if text is not None]
    values = _typed(given)
    scalars = {None: pa.scalar(None, values.type)} | dict(zip(given, values, strict=True))
    return PartitionKey(values.type, scalars, all(map(_NUMBER.fullmatch, given)))


def _typed(texts: list[str]) -> "pa.Array":
    try:
        if all(map(_INTEGER.fullmatch, texts)):
            return pa.array([int(text.partition(".")[0]) for text in texts], pa.int64())
        if {text.lower() for text in texts} <= {"true", "false"}:
            return pa.array([text.lower() == "true" for text in texts])
        times = [found for found in map(_TIME.fullmatch, texts) if found]
        if len(times) == len(texts):
            return pa.array(texts).cast(pa.timestamp("ns", "UTC" if times[0]["zone"] else None))
    except (OverflowError, pa.ArrowInvalid):
        pass  # beyond the range of its type, it stays text
    return pa.array(texts, pa.string())
