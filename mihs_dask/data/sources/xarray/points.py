"""The rows of an xarray Dataset: one for each point of the dimensions that its variables have."""

from __future__ import annotations

import math
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeGuard, TypeVar

import dask.array as da
import numpy as np

from mihs_dask.data.sources.frames import is_instance, is_pandas
from mihs_dask.data.sources.labels import RowLabels, check_labels
from mihs_dask.data.sources.libraries import pd, xr
from mihs_dask.data.sources.xarray.tiles import Tiling
from mihs_dask.data.sources.zarr.read_only import WatchedSlices, watched_graph
from mihs_dask.data.unstable import is_in_memory
from mihs_dask.errors import InputError, printable, quoted, warn
from mihs_dask.linalg.protocol import Array

_TILE_BYTES = 2**24  # of all columns together

Rows = TypeVar("Rows", Array, da.Array)


def is_dataset(value: object) -> TypeGuard[xr.Dataset]:
    return is_instance(value, "xarray", "Dataset")


def is_lazy(variable: xr.Variable) -> bool:
    """Whether it is chunked, or still in its file."""
    return variable.chunks is not None or not is_in_memory(variable)


def _stored_chunks(variable: xr.Variable) -> dict[Hashable, tuple[int, ...]]:
    """Dask's chunks, or those of the file that it is still in."""
    if variable.chunks is not None or not is_lazy(variable):
        return dict(variable.chunksizes)
    preferred = variable.encoding.get("preferred_chunks", {})
    return {
        dim: da.core.normalize_chunks(preferred[dim], (size,))[0]
        for dim, size in variable.sizes.items()
        if isinstance(preferred.get(dim), int)
    }


def _variables_of(value: xr.Dataset | xr.DataArray) -> list[xr.Variable]:
    return [part.variable for part in (value.values() if is_dataset(value) else [value])]


def _dims_of(variables: Sequence[xr.Variable]) -> list[Hashable]:
    """In the order of the variable that has the most."""
    widest_first = sorted(variables, key=lambda variable: -variable.ndim)
    return list(dict.fromkeys(dim for variable in widest_first for dim in variable.dims))


def _is_on(dataset: xr.Dataset, value: Any) -> bool:
    """Whether an argument goes by the dimensions of the Dataset, and not by position."""
    if not is_instance(value, "xarray", "DataArray", "Dataset"):
        return False
    return not value.dims or not set(value.dims).isdisjoint(dataset.dims)


def _check_dims(dataset: xr.Dataset, dims: Sequence[Hashable], arguments: dict[str, Any]) -> None:
    for name, value in arguments.items():
        own = _dims_of(_variables_of(value))
        further = [dim for dim in own if dim not in dims]
        has_columns = name == "b" or (name in ("clusters", "by") and len(further) == 1)
        if further and (further == own or is_dataset(value) or not has_columns):
            raise InputError(
                f"{name} has the dimension {quoted(further[0])}, and the rows of A have only "
                f"{printable(tuple(dims))}. For a row at each point of both, make {name} and b "
                f"variables of the Dataset, and give their names."
            )
    for dim in dims:
        along = {name: v for name, v in ({"A": dataset} | arguments).items() if dim in v.dims}
        for name, value in along.items():
            if value.sizes[dim] != dataset.sizes[dim]:
                raise InputError(
                    f"A and {name} do not line up: along {quoted(dim)}, {dataset.sizes[dim]} rows "
                    f"meet {value.sizes[dim]} rows."
                )
        check_labels({n: RowLabels(v.indexes[dim]) for n, v in along.items() if dim in v.indexes})


def _row_order(
    dataset: xr.Dataset,
    variables: list[xr.Variable],
    used: Sequence[str],
    by_position: dict[str, Any],
) -> list[Hashable]:
    """That of a pandas index whose levels are the dimensions, or else that of the variables."""
    dims = _dims_of(variables)
    for value in by_position.values():
        if (
            is_pandas(value)
            and value.index.nlevels == len(dims)
            and {*value.index.names} == {*dims}
        ):
            return list(value.index.names)
    by_name = {str(key): variable for key, variable in dataset.variables.items()}
    as_listed = list(dict.fromkeys(dim for name in used for dim in by_name[name].dims))
    if by_position and as_listed == [dim for dim in dataset.dims if dim in dims]:
        dims = as_listed  # that of `to_dataframe`, of the Dataset and of these variables alike
    long = [dim for dim in dims if dataset.sizes[dim] > 1]
    listed = [tuple(dataset.dims), *(variable.dims for variable in variables)]
    orders = [[dim for dim in own if dim in long] for own in listed]
    if by_position and any(order != sorted(order, key=long.index) for order in orders):
        warn(
            f"The Dataset and its variables list their dimensions in different orders. "
            f"{' and '.join(by_position)} must have the rows in the order "
            f"{printable(tuple(dims))}, with the last changing fastest. A DataArray is matched by "
            f"its dimensions instead."
        )
    return dims


def _tiling(sizes: dict[Hashable, int], variables: list[xr.Variable], in_c_order: bool) -> Tiling:
    """It follows the chunks of the largest variables."""
    stored: dict[Hashable, tuple[int, ...]] = {dim: (size,) for dim, size in sizes.items()}
    width = 0
    largest_first = sorted(variables, key=lambda variable: -variable.size)
    for variable in reversed(largest_first):
        chunks = _stored_chunks(variable)
        stored |= {dim: chunks[dim] for dim in sizes if dim in chunks}
        further = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        width += math.prod(max(chunks.get(dim, [size])) for dim, size in further.items())
    most_rows = max(1, _TILE_BYTES // (8 * max(1, width)))
    return Tiling.of(tuple(stored.values()), most_rows, in_c_order)


@dataclass(frozen=True, eq=False)
class Points:
    dataset: xr.Dataset
    dims: tuple[Hashable, ...]
    tiling: Tiling
    lazy: bool  # some variable that is used is not in memory
    leader: (
        xr.Variable | None
    )  # a lazy variable with all the dimensions, whose tiles others wait for; or None

    @classmethod
    def of(
        cls,
        dataset: xr.Dataset,
        used: Sequence[str],
        arguments: dict[str, Any],
        in_c_order: bool = False,
    ) -> Points:
        """The rows of the ``used`` variables. The per-row ``arguments`` must fit them."""
        keys = [key for key in (*dataset.data_vars, *dataset.coords) if str(key) in used]
        variables = [dataset.variables[key] for key in keys]
        lazy = any(map(is_lazy, variables))
        labelled = {name: value for name, value in arguments.items() if _is_on(dataset, value)}
        by_position = {name: value for name, value in arguments.items() if name not in labelled}
        dims = _row_order(dataset, variables, used, by_position)
        beside = [variable for value in labelled.values() for variable in _variables_of(value)]
        if "b" not in arguments and "offset" in labelled:
            dims += [dim for dim in labelled["offset"].dims if dim in {*dataset.dims} - {*dims}]
        if not dims:
            raise InputError("The variables that are used have no dimension, so there are no rows.")
        _check_dims(dataset, dims, labelled)
        in_c_order |= not lazy or not all(isinstance(v, np.ndarray) for v in by_position.values())
        tiled = variables if len(dims) == 1 else variables + beside
        tiling = _tiling({dim: dataset.sizes[dim] for dim in dims}, tiled, in_c_order)
        leader = next((v for v in tiled if is_lazy(v) and {*v.dims} == {*dims}), None)
        return cls(dataset, tuple(dims), tiling, lazy, leader)

    @property
    def count(self) -> int:
        return math.prod(self.tiling.shape)

    def has(self, argument: object) -> bool:
        """Whether it is broadcast over these points."""
        return _is_on(self.dataset, argument)

    def index(self) -> pd.Index:
        """The labels of the rows in C order, as pandas holds them."""
        indexes = [self.dataset.get_index(dim) for dim in self.dims]
        if len(indexes) == 1:
            return indexes[0]
        return pd.MultiIndex.from_product([i.to_flat_index() for i in indexes], names=self.dims)

    @cached_property
    def labels(self) -> RowLabels:
        return RowLabels(self.index, origin=uuid.uuid4().hex, coordinates=True)

    def rows(self, name: str, variable: xr.Variable, lazy: bool) -> Array | da.Array:
        """A variable's value at each point, as a NumPy or Dask array. Its other axes follow."""
        if not lazy:
            values = self._aligned(_in_numpy(variable), variable.dims)
            shape = values.shape[len(self.dims) :]
            return np.broadcast_to(values, self.tiling.shape + shape).reshape(self.count, *shape)
        if variable is self.leader:
            return self._leader_rows
        is_read = is_lazy(variable) and {*self.dims} <= {*variable.dims}
        after = None if is_read or self.leader is None else self._leader_rows
        chunked = self._aligned(self._chunked(name, variable), variable.dims)
        return self.tiling.flattened(chunked, after)

    @cached_property
    def _leader_rows(self) -> da.Array:
        assert self.leader is not None
        values = self._chunked("The Dataset", self.leader)
        return self.tiling.flattened(self._aligned(values, self.leader.dims))

    def _aligned(self, values: Rows, dims: tuple[Hashable, ...]) -> Rows:
        """With the axes of the points first, and of length 1 where ``dims`` lacks them."""
        further: list[Hashable] = [dim for dim in dims if dim not in self.dims]
        order = [dims.index(dim) for dim in (*self.dims, *further) if dim in dims]
        new_axes = tuple(slice(None) if dim in dims else None for dim in self.dims)
        return values.transpose(order)[new_axes]

    def _chunked(self, name: str, variable: xr.Variable) -> da.Array:
        if variable.chunks is not None:
            return watched_graph(name, variable.data)
        chunks = dict(zip(self.dims, self.tiling.chunks, strict=True))
        for dim, stored in _stored_chunks(variable).items():
            # A chunk of the file that several tiles share is decoded once.
            if max(stored) > max(chunks.get(dim, [0])):
                chunks[dim] = stored
        values = WatchedSlices(name, variable) if is_lazy(variable) else _in_numpy(variable)
        sizes = tuple(chunks.get(dim, -1) for dim in variable.dims)
        meta = np.zeros((0,) * variable.ndim, values.dtype)
        return da.from_array(values, sizes, name=False, meta=meta)

    def on_dims(self, rows: Array | da.Array) -> Array | da.Array:
        """The inverse of `rows`."""
        if isinstance(rows, da.Array):
            return self.tiling.unflattened(rows)
        return rows.reshape(self.tiling.shape + rows.shape[1:])


def _in_numpy(variable: xr.Variable) -> Array:
    """pandas' own types, such as categories, become objects."""
    if isinstance(variable.dtype, np.dtype):
        return variable.to_numpy()
    return variable.to_index().astype(object).to_numpy()
