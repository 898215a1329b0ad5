"""From the arguments that have a value for each row to their sources."""

from dataclasses import replace
from typing import Any

from mihs_dask.data.sources.deferred import with_csv_options
from mihs_dask.data.sources.factors import check_distinct, split_interactions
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
    columns, terms = split_interactions(given.get("absorb"))
    if columns is not None:
        selection = replace(selection, intercept=True)
    opened = with_csv_options(given | {"absorb": columns}, storage_options, csv)
    sources = open_system(
        **opened, storage_options=storage_options, selection=selection, may_be_empty=may_be_empty
    )
    if ids := sources.get("absorb"):
        sources["absorb"] = replace(ids, terms=terms or tuple((j,) for j in range(ids.width)))
        check_distinct(sources["absorb"].factor_columns)
    return sources
