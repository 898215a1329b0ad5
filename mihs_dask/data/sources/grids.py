"""Targets with axes of their own, such as latitude and longitude."""

from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from mihs_dask.data.sources.libraries import xr
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.protocol import Array

Coordinate = tuple[tuple[str, ...], Array, dict[str, str | int | float]]  # dims, values, attributes
Labelled = TypeVar("Labelled", "xr.DataArray", "xr.Dataset")


def _values(coord: "xr.DataArray") -> Array:
    """Times with a zone, periods and intervals stay pandas' objects, so that they align."""
    if isinstance(coord.dtype, np.dtype):
        return np.asarray(coord)
    return np.asarray(coord.to_index().astype(object))


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    dims: tuple[str, ...] | None = None
    coords: dict[str, Coordinate] = field(default_factory=dict)
    stacked: dict[str, list[str]] = field(default_factory=dict)  # the levels of each MultiIndex

    @property
    def names(self) -> tuple[str, ...]:
        if self.dims:
            return self.dims
        count = len(self.shape)
        return ("target",) if count == 1 else tuple(f"target_{i}" for i in range(count))

    @classmethod
    def of(cls, labelled: "xr.DataArray | xr.Variable") -> "Grid":
        """That of a DataArray whose first dimension holds the rows."""
        coords, indexes = {}, getattr(labelled, "indexes", {})
        stacked = {
            str(dim): [*map(str, indexes[dim].names)]
            for dim in labelled.dims[1:]
            if dim in indexes and indexes[dim].nlevels > 1
        }
        for name, coord in getattr(labelled, "coords", {}).items():
            if coord.ndim and labelled.dims[0] not in coord.dims and name not in stacked:
                attrs = {k: v for k, v in coord.attrs.items() if isinstance(v, str | int | float)}
                coords[str(name)] = tuple(map(str, coord.dims)), _values(coord), attrs
        return cls(labelled.shape[1:], tuple(map(str, labelled.dims[1:])), coords, stacked)

    def with_axis(self, name: str, labels: tuple[str, ...]) -> "Grid":
        axis: Coordinate = (name,), np.array(labels), {}
        coords = self.coords | {name: axis}
        return Grid((*self.shape, len(labels)), (*self.names, name), coords, self.stacked)

    def restacked(self, labelled: Labelled) -> Labelled:
        """With an index on the levels that ``coords`` holds as plain coordinates."""
        return labelled.set_index(self.stacked) if self.stacked else labelled

    def check_coordinates(self, name: str, labelled: "xr.DataArray") -> None:
        for dim in set(labelled.indexes) & set(self.coords):
            ours, theirs = self.coords[dim][1], _values(labelled[dim])
            if ours.dtype.kind == "U":
                theirs = np.array([*map(str, theirs)])
            if not np.array_equal(ours, theirs):
                raise InputError(
                    f"{name} has another coordinate {quoted(dim)} than the fit's targets."
                )
