"""Reading what a `Fit` or a `Summary` has saved."""

import os
from typing import Any

import zarr

from mihs_dask.api.summaries import Summary
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.errors import InputError
from mihs_dask.results import saved, saved_summary
from mihs_dask.results.fit import Fit
from mihs_dask.results.locations import Location
from mihs_dask.results.storage import open_store


def load(path: str | os.PathLike[str], *, storage_options: StorageOptions = None) -> Any:
    """Read the `Fit` or the `Summary` that ``save`` wrote, in this or any earlier release.

    Examples
    --------
    >>> import tempfile, mihs_dask as mihs
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mihs.solve([[2.0]], [6.0]).save(f"{folder}/fit.zarr")
    ...     mihs.load(f"{folder}/fit.zarr").x
    array([3.])
    """
    location = Location(path, storage_options)
    group = open_store(location)
    if isinstance(group, zarr.Group) and group.attrs.get("format") == saved.FORMAT:
        return Fit(**saved.read(group, location))
    if isinstance(group, zarr.Group) and group.attrs.get("format") == saved_summary.FORMAT:
        return Summary(*saved_summary.read(group, location))
    raise InputError(f"{location} holds no saved fit or summary. Give a path that save wrote.")
