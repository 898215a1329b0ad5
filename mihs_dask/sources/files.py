"""NumPy and Matrix Market files."""

from typing import Any

import numpy as np
import scipy.io

from mihs_dask.errors import InputError


def is_matrix_file(path: str) -> bool:
    return path.lower().endswith((".npy", ".mtx", ".mtx.gz", ".mtx.bz2"))


def load_matrix(path: str) -> Any:
    """A ``.npy`` file is mapped. Matrix Market entries come in any order, so all are read."""
    try:
        if path.lower().endswith(".npy"):
            return np.lib.format.open_memmap(path, mode="r")
        return scipy.io.mmread(path)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} cannot be read as an array of numbers: {error}") from None
