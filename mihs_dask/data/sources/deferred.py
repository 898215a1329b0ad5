"""Tables that are opened only once it is known which columns are used, and as what."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mihs_dask.data.sources import arrow_tables
from mihs_dask.data.sources.arrow_types import UNNAMED_INDEX
from mihs_dask.data.sources.csv import files as csv_files
from mihs_dask.data.sources.frames import is_instance
from mihs_dask.data.sources.libraries import pa
from mihs_dask.data.sources.listing import Locations, is_location, list_table
from mihs_dask.data.sources.parquet import reader as parquet
from mihs_dask.data.sources.queries import holds_text, query_names, run_query
from mihs_dask.data.sources.row_groups import GroupedReader
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.xarray.variables import of_variables
from mihs_dask.errors import InputError

ID_ARGUMENTS = ("clusters", "folds", "by", "absorb")


@dataclass(frozen=True)
class Deferred:
    names: tuple[str, ...]
    frame: Callable[..., object]  # takes the names of the used columns, and of those that hold text
    coordinates: tuple[str, ...] = ()  # of the names, those that are used only if asked for
    is_csv: bool = False
    holds_text: Callable[[str], bool] | None = None  # where the frame would not tell, or is dear

    @property
    def default_names(self) -> list[str]:
        return [name for name in self.names if name not in self.coordinates]

    def reading(self, **csv_options: object) -> "Deferred":
        """With these arguments of `CsvFiles.frame`, which other tables do not need."""
        return replace(self, frame=partial(self.frame, **csv_options)) if self.is_csv else self


def of_location(
    location: Locations, storage_options: StorageOptions, options: csv_files.CsvOptions
) -> Deferred | None:
    """None if it holds no table."""
    listing = list_table(location, storage_options)
    if listing is None:
        return None
    if listing.kind == "parquet":
        return _of_reader(parquet.ParquetReader(listing))
    files = csv_files.CsvFiles(listing, options)
    outer = tuple(name for name in files.names if name in listing.outer_keys)
    return Deferred(files.names, files.frame, outer, is_csv=True, holds_text=files.holds_text)


def with_csv_options(
    values: dict[str, Any], storage_options: StorageOptions, csv: object
) -> dict[str, Any]:
    """The same arguments, with those that are CSV files opened as ``csv`` says."""
    if csv is None:
        return values
    options = csv_files.CsvOptions.of(csv)
    tables: dict[str, Deferred] = {}
    for name, value in values.items():
        if not is_location(value):
            continue
        is_list = isinstance(value, list | tuple)
        parts = value if isinstance(value, list | tuple) else [value]
        are_columns = "A" in tables and any(part in tables["A"].names for part in parts)
        if are_columns or (is_list and name in ID_ARGUMENTS):
            continue
        if table := of_location(value, storage_options, options):
            tables[name] = table
    if not any(table.is_csv for table in tables.values()):
        raise InputError("csv= is given, but no input is a CSV file.")
    return values | tables


def as_deferred(
    value: Any, storage_options: StorageOptions, whole_table: bool = False
) -> Deferred | None:
    """A lazy frame counts only as a ``whole_table``: two runs of a join may differ in order."""
    if isinstance(value, Deferred):
        return value
    if is_location(value):
        return of_location(value, storage_options, csv_files.CsvOptions())
    if is_instance(value, "polars", "LazyFrame") and whole_table:
        names = query_names(value)
        index = tuple(filter(UNNAMED_INDEX.fullmatch, names))
        return Deferred(names, partial(run_query, value), index, False, partial(holds_text, value))
    if is_instance(value, "pyarrow", "Table", "RecordBatch"):
        return _of_reader(arrow_tables.TableReader(pa.table(value)))
    if is_instance(value, "pyarrow.dataset", "Dataset"):
        return _of_reader(arrow_tables.dataset_reader(value))
    if is_instance(value, "xarray", "Dataset"):
        coordinates = tuple(map(str, value.coords))
        names = (*map(str, value.data_vars), *coordinates)
        return Deferred(names, partial(of_variables, value), coordinates)
    return None


def _of_reader(reader: GroupedReader) -> Deferred:
    return Deferred(reader.names, reader.select, reader.optional)
