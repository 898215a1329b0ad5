"""Times are no regressors: a slope needs a unit. The errors show the line that gives them one."""

from collections.abc import Hashable, Sequence

from mihs_dask.data.sources.libraries import xr
from mihs_dask.errors import InputError, quoted


def time_advice(columns: Sequence[tuple[Hashable, object]]) -> str:
    """For the first time among a table's columns, which are names and types of any library."""
    for name, dtype in columns:
        kind = str(dtype).lower()
        is_duration = kind.startswith(("timedelta", "duration"))
        if not (is_duration or kind.startswith(("date", "timestamp"))):
            continue
        unit = "days" if is_duration else "days since 1970"
        if hasattr(dtype, "kind"):  # a type of NumPy or pandas
            line = _pandas_line(quoted(name), is_duration, has_zone="," in kind)
            return f" A time needs a unit. This line gives {unit}:\n    {line}"
        return (
            f" A time needs a unit. This line gives {unit} in a Polars or Arrow table (open "
            f"Parquet files with polars.scan_parquet first):\n"
            f"    {_narwhals_line(quoted(name), is_duration)}"
        )
    return ""


def _pandas_line(name: str, is_duration: bool, has_zone: bool) -> str:
    start = "pd.Timestamp(0, tz='UTC')" if has_zone else "pd.Timestamp(0)"
    elapsed = f"table[{name}]" if is_duration else f"(table[{name}] - {start})"
    return f"table[{name}] = {elapsed} / pd.Timedelta(days=1)"


def _narwhals_line(name: str, is_duration: bool) -> str:
    milliseconds = "total_milliseconds()" if is_duration else "timestamp('ms')"
    return (
        f"import narwhals as nw; table = nw.from_native(table).with_columns("
        f"nw.col({name}).dt.{milliseconds} / 86_400_000).to_native()"
    )


def _conversion(labelled: "xr.DataArray") -> tuple[str, str] | None:
    """A unit for xarray's times, and the code that follows the array to give it."""
    if labelled.dtype.kind == "m":
        return "days", ".dt.total_seconds() / 86400"
    # xarray offers `dt` for objects only if they are cftime's dates.
    if labelled.dtype.kind == "M" or (labelled.dtype == object and hasattr(labelled, "dt")):
        return "years", ".dt.decimal_year"
    return None


def refuse_time_array(name: str, labelled: "xr.DataArray") -> None:
    if found := _conversion(labelled):
        unit, code = found
        raise InputError(
            f"{name} holds times, which need a unit. This line gives {unit}:\n"
            f"    {name} = {name}{code}"
        )


def refuse_time_variable(name: str, labelled: "xr.DataArray") -> None:
    """The line adds a variable, since a changed coordinate would line up with nothing."""
    if found := _conversion(labelled):
        unit, code = found
        added = quoted(f"{name}_{unit}")
        raise InputError(
            f"The Dataset's {quoted(name)} holds times, which need a unit. Use {added} in its "
            f"place, after this line:\n    ds[{added}] = ds[{quoted(name)}]{code}"
        )
