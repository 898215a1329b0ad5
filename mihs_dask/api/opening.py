"""From the arguments that have a value for each row to their sources."""

from typing import Any

from mihs_dask.data.sources.deferred import with_csv_options
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.system import open_system
from mihs_dask.data.sources.tables import ChosenColumns


def open_rows(
    given: dict[str, Any],
    selection: ChosenColumns,
    storage_options: StorageOptions,
    csv: object,
    may_be_empty: bool = False,
) -> dict[str, Source]:
    opened = with_csv_options(given, storage_options, csv)
    return open_system(
        **opened, storage_options=storage_options, selection=selection, may_be_empty=may_be_empty
    )
