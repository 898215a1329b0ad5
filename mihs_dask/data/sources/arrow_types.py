"""What Arrow's types and pandas' metadata make of a column, whichever container holds it."""

import re
from collections.abc import Iterable

from mihs_dask.data.sources.labels import listed
from mihs_dask.data.sources.libraries import pa
from mihs_dask.errors import warn

UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def is_number(kind: "pa.DataType") -> bool:
    is_real = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return is_real or pa.types.is_boolean(kind) or pa.types.is_null(kind)


def is_text(kind: "pa.DataType") -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def is_category(kind: "pa.DataType") -> bool:
    return str(kind).startswith("dictionary")


def index_columns(schema: "pa.Schema") -> list[str]:
    """The stored columns that were the index of a frame. They are features only if named."""
    stated = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in schema.names if name in stated or UNNAMED_INDEX.fullmatch(name)]


def pandas_categories(schema: "pa.Schema") -> set[str]:
    """The columns that were categories in pandas. Parquet keeps that type for text alone."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {str(c.get("field_name")) for c in columns if c.get("pandas_type") == "categorical"}


def warn_of_lost_categories(names: Iterable[str]) -> None:
    if names := list(names):
        warn(
            f"pandas stored the column(s) {listed(names)} as a category, but they are read as "
            f"numbers, with one slope each. Name them in categorical= (--categorical) for a "
            f"coefficient for each level."
        )
