"""The variables of an xarray Dataset as the columns of a table."""

from collections.abc import Sequence
from typing import Any


def of_variables(dataset: Any, used: Sequence[str], _: Sequence[str]) -> Any:
    """A row for each point of the dimensions that the used variables have."""
    keys = {str(key): key for key in dataset.variables}
    chosen = dataset[[keys[name] for name in used]]
    if chosen.chunks:
        return chosen.to_dask_dataframe().rename(columns=str)[list(used)]
    frame = chosen.to_dataframe()
    rows = frame.index
    frame = frame.reset_index(drop=False, allow_duplicates=True).rename(columns=str)
    return frame.loc[:, ~frame.columns.duplicated()][list(used)].set_axis(rows)
