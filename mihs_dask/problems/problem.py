"""A test problem, and how it is written to disk."""

import os
from dataclasses import dataclass
from typing import Any

import dask.array as da
import zarr

from mihs_dask.errors import InputError
from mihs_dask.protocol import Array
from mihs_dask.results.storage import new_store


@dataclass(frozen=True, eq=False)
class TestProblem:
    """``b = A·x + noise``, with Gaussian noise of standard deviation ``noise_std``."""

    __test__ = False  # for pytest, which collects classes by this name

    A: Any
    b: Any
    x: Array
    noise_std: float

    def to_zarr(
        self, path: str | os.PathLike[str], *, compress: bool = True, overwrite: bool = False
    ) -> None:
        """Write a group with the arrays ``A``, ``b`` and ``x``, for a problem from `correlated`."""
        if not isinstance(self.A, da.Array):
            raise InputError("Only a problem with a dense A can be written to Zarr.")
        with new_store(path, overwrite, "pass overwrite=True") as draft:
            group = zarr.create_group(draft)
            group.create_array("x", data=self.x)
            compressors: Any = "auto" if compress else None
            # Each block is one whole chunk, so parallel writes cannot collide.
            arrays: dict[str, Any] = {"A": self.A, "b": self.b}
            targets: Any = [
                group.create_array(
                    name, shape=v.shape, chunks=v.chunksize, dtype=v.dtype, compressors=compressors
                )
                for name, v in arrays.items()
            ]
            da.store([self.A, self.b], targets, lock=False)
