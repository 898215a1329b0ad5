"""Opening arrays by path or URL, without letting credentials into a message."""

import posixpath
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.io
import scipy.sparse as sp
import zarr
import zarr.errors
from zarr.storage import ZipStore

from mihs_dask.data.sources.s3_store import S3_PREFIXES, S3Store
from mihs_dask.errors import InputError, printable, redact, require
from mihs_dask.linalg.protocol import Array

StorageOptions = dict[str, Any] | None  # a user's, for fsspec


def is_url(location: str) -> bool:
    return "://" in location


def open_node(
    name: str,
    location: str,
    storage_options: StorageOptions = None,
    array_format: Literal[2, 3] | None = None,
) -> zarr.Array | zarr.Group | None:
    """The Zarr array or group at ``location``, or None.

    With ``array_format``, only an array of that format is looked for, which takes fewer requests.
    """
    opener: Any = zarr.open_array if array_format else zarr.open
    read = partial(opener, mode="r", zarr_format=array_format)
    if location.startswith(S3_PREFIXES):
        require("s3fs", "s3", "Reading from S3")
    try:
        if location.startswith(S3_PREFIXES):
            store = S3Store.from_url(location, storage_options, read_only=True)
            store.fs.invalidate_cache()  # the members of a group come from a listing
            return read(store)
        if is_url(location):
            return read(location, storage_options=storage_options)
        path = Path(location).expanduser().absolute()
        for archive in (path, *path.parents):
            if archive.suffix == ".zip" and archive.is_file():
                inner = "/".join(path.relative_to(archive).parts)
                return read(ZipStore(archive, mode="r"), path=inner)
        return read(path) if path.is_dir() else None
    except (FileNotFoundError, zarr.errors.NodeNotFoundError, zarr.errors.NodeTypeValidationError):
        return None
    except ImportError:
        raise
    except Exception as error:  # a store's backend may raise anything
        cause = redact(f"{type(error).__name__}: {error}")
        raise InputError(f"{name}: cannot open {redact(location)} as Zarr ({cause}).") from None


def no_array(
    name: str, location: str, node: zarr.Array | zarr.Group | None, storage_options: StorageOptions
) -> InputError:
    """The error for a location whose ``node`` is a group or None. It lists the arrays nearby."""
    shown, found = redact(location), "is a Zarr group, not an array"
    if node is None:
        found = "holds no Zarr array"
        location = posixpath.dirname(location) if is_url(location) else str(Path(location).parent)
        if location != "." and not location.endswith(":"):
            node = open_node(name, location, storage_options)
    advice = "Give the path of an array, such as data.zarr/A."
    if isinstance(node, zarr.Group):
        arrays = sorted(k for k, v in node.members(max_depth=None) if isinstance(v, zarr.Array))
        advice = (
            f"The arrays in {redact(location)} are: {', '.join(map(printable, arrays)) or 'none'}."
        )
    return InputError(f"{name}: {shown} {found}. {advice}")


def is_matrix_file(path: str) -> bool:
    return path.lower().endswith((".npy", ".mtx", ".mtx.gz", ".mtx.bz2"))


def load_matrix(path: str) -> Array | sp.coo_matrix:
    """A ``.npy`` file is mapped. Matrix Market entries come in any order, so all are read."""
    try:
        if path.lower().endswith(".npy"):
            return np.lib.format.open_memmap(path, mode="r")
        return scipy.io.mmread(path)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} cannot be read as an array of numbers: {error}") from None
    except (MemoryError, OverflowError):
        raise InputError(
            f"{path} states more entries than fit in memory, and a Matrix Market file is read "
            f"whole. Check its header, or store the matrix as Zarr."
        ) from None
