"""Every kind of container that the door opens, each built from a list of pandas parts.

A missing entry is NaN in the parts. Each container holds it in its own way, and where that is a
mask or a fill value, the number underneath is -999.
"""

from collections.abc import Callable
from dataclasses import dataclass

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import scipy.sparse as sp
import sparse
import xarray as xr
import zarr


@dataclass(frozen=True)
class Container:
    build: Callable  # takes the parts and an unused path
    names: bool = False
    labels: bool = False
    is_path: bool = False


def joined(parts):
    return pd.concat([part.astype(float) for part in parts])


def numbers(parts):
    return joined(parts).to_numpy()


def masked(values):
    return np.ma.array(np.where(np.isnan(values), -999, values), mask=np.isnan(values))


def in_order(part, parts):
    return part[parts[0].columns] if part.ndim == 2 else part


def dask_array(parts, convert=np.asarray):
    """Each block has the dtype of its part, and the array declares that of the first."""
    blocks = [convert(np.array(in_order(part, parts).values.tolist())) for part in parts[:1]]
    blocks += [convert(in_order(part, parts).to_numpy(float)) for part in parts[1:]]
    lazy = [dask.delayed(block, pure=False) for block in blocks]
    meta = blocks[0][:0] if isinstance(blocks[0], np.ndarray) else None  # slicing would compile
    return da.concatenate(
        [
            da.from_delayed(v, block.shape, blocks[0].dtype, meta)
            for v, block in zip(lazy, blocks, strict=True)
        ]
    )


def dask_frame(parts):
    return dd.from_map(
        lambda i: parts[i], range(len(parts)), meta=parts[0][:0], enforce_metadata=False
    )


def polars(parts):
    whole = joined(parts)
    return pl.from_pandas(whole, nan_to_null=True)


def arrow(parts):
    whole = joined(parts)
    return pa.Table.from_pandas(whole) if whole.ndim == 2 else pa.array(whole)


def data_array(parts):
    whole = joined(parts)
    coords = {"row": whole.index} | ({"column": list(whole.columns)} if whole.ndim == 2 else {})
    return xr.DataArray(whole.to_numpy(), coords, list(coords), name="values")


def xarray_store(parts, path):
    encoding = {"values": {"_FillValue": -999.0}}
    data_array(parts).to_zarr(path, encoding=encoding, consolidated=False, zarr_format=2)
    return path


def opened(path, **options):
    return xr.open_zarr(path, consolidated=False, **options)["values"]


def zarr_array(parts, path):
    values = numbers(parts)
    return zarr.create_array(path, data=values, chunks=(7, 2)[: values.ndim])


def hdf5(parts, path):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=masked(numbers(parts)).data).attrs["_FillValue"] = -999.0
    return h5py.File(path)["v"]


def netcdf(parts, path):
    values = masked(numbers(parts))
    with netCDF4.Dataset(path, "w") as file:
        dims = [file.createDimension(f"d{i}", size).name for i, size in enumerate(values.shape)]
        file.createVariable("v", "f8", dims, fill_value=-999.0)[:] = values
    return netCDF4.Dataset(path)["v"]


def parquet(parts, path):
    path.mkdir()
    for i, part in enumerate(parts):
        pd.DataFrame(part).to_parquet(path / f"part.{i + 8}.parquet", row_group_size=6, index=True)
    return path


def npy(parts, path):
    np.save(path.with_suffix(".npy"), numbers(parts))
    return path.with_suffix(".npy")


def vector_or(convert, values):
    return convert(values) if values.ndim == 2 else values


LABELLED = {"names": True, "labels": True}
CONTAINERS = {
    "NumPy": Container(lambda parts, _: numbers(parts)),
    "list": Container(lambda parts, _: numbers(parts).tolist()),
    "masked": Container(lambda parts, _: masked(numbers(parts))),
    "list of masked rows": Container(lambda parts, _: vector_or(list, masked(numbers(parts)))),
    "SciPy": Container(lambda parts, _: vector_or(sp.csc_array, numbers(parts))),
    "COO": Container(lambda parts, _: sparse.COO(numbers(parts))),
    "COO, NaN fill": Container(lambda parts, _: sparse.COO(numbers(parts), fill_value=np.nan)),
    "Dask array": Container(lambda parts, _: dask_array(parts)),
    "Dask, masked": Container(lambda parts, _: dask_array(parts, masked)),
    "Dask, GCXS": Container(lambda parts, _: dask_array(parts, sparse.GCXS)),
    "pandas": Container(lambda parts, _: joined(parts), **LABELLED),
    "pandas, nullable": Container(lambda parts, _: joined(parts).astype("Float64"), **LABELLED),
    "Dask frame": Container(lambda parts, _: dask_frame(parts), **LABELLED),
    "Polars": Container(lambda parts, _: polars(parts), names=True),
    "Arrow": Container(lambda parts, _: arrow(parts), names=True),
    "DataArray": Container(lambda parts, _: data_array(parts), **LABELLED),
    "DataArray, Dask": Container(lambda *given: opened(xarray_store(*given)), **LABELLED),
    "DataArray, file": Container(lambda *v: opened(xarray_store(*v), chunks=None), **LABELLED),
    "xarray's store": Container(lambda *v: xarray_store(*v) / "values", **LABELLED, is_path=True),
    "xarray's array": Container(
        lambda *v: zarr.open_array(xarray_store(*v) / "values"), **LABELLED
    ),
    "Zarr array": Container(zarr_array),
    "Zarr path": Container(lambda parts, path: zarr_array(parts, path).store.root, is_path=True),
    "h5py": Container(hdf5),
    "netCDF4": Container(netcdf),
    "Parquet": Container(parquet, **LABELLED, is_path=True),
    ".npy": Container(npy, is_path=True),
}
