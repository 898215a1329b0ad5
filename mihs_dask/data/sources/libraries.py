"""The optional libraries under their usual names, each imported when it is first used.

An annotation that names one must not be evaluated. Call `errors.require` where one may be missing.
"""

import importlib
from typing import TYPE_CHECKING

__all__ = ["dd", "ds", "pa", "pc", "pd", "pl", "pq", "xr"]


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        if attribute.startswith("_"):  # pickle and inspect ask for these, and must import nothing
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    import polars as pl
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.dataset as ds
    import pyarrow.parquet as pq
    import xarray as xr
else:
    dd = _LazyModule("dask.dataframe")
    pd = _LazyModule("pandas")
    pl = _LazyModule("polars")
    pa = _LazyModule("pyarrow")
    pc = _LazyModule("pyarrow.compute")
    ds = _LazyModule("pyarrow.dataset")
    pq = _LazyModule("pyarrow.parquet")
    xr = _LazyModule("xarray")
