"""``A·x + intercept``, in the kind of container that ``A`` came in."""

from __future__ import annotations

import itertools
import math
import numbers
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from mihs_dask.data.runtime.table import ReaderBounds
from mihs_dask.data.sources import frames
from mihs_dask.data.sources.categories import Decoder
from mihs_dask.data.sources.csv.reader import with_rows_counted
from mihs_dask.data.sources.door import is_data_array, open_source, take_columns
from mihs_dask.data.sources.grids import Grid
from mihs_dask.data.sources.group_ids import GroupIds
from mihs_dask.data.sources.labels import check_labels, match_columns
from mihs_dask.data.sources.partitions import partition_values
from mihs_dask.data.sources.readers import Reader, as_matrix, assemble
from mihs_dask.data.sources.shuffles import check_one_run
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.targets import flattened
from mihs_dask.data.sources.xarray.points import Points, is_dataset
from mihs_dask.data.sources.xarray.variables import argument_rows
from mihs_dask.data.unstable import shuffles_in
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.asking import Asked
from mihs_dask.results.group_rows import (
    all_ids,
    check_pairing,
)
from mihs_dask.results.labels import Labels
from mihs_dask.results.linear import Coefficients

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    import xarray as xr

_BLOCK_BYTES = 2**28

LateCoefficients: TypeAlias = Coefficients | Delayed
Rows: TypeAlias = Array | da.Array


def predict(A: Any, model: LateCoefficients, asked: Asked, storage_options: StorageOptions) -> Any:
    labels, ids = asked.labels, asked.ids
    if ids is not None and (is_dataset(A) or frames.is_dask_frame(A)):
        raise InputError(f"For a Dask frame or a Dataset, {ids.name}= must name its columns.")
    if is_dataset(A):
        return _predict_dataset(A, model, asked)
    A = labels.rows_first(A)
    source = labels.open(A, storage_options)
    if ids is not None:
        check_pairing(source, ids)
    values = _linear(A, source, model, labels, None if ids is None else all_ids(ids))
    return _finished(values, source, asked, asked.offset, asked.b)


def _finished(values: Any, source: Source, asked: Asked, offset: Any, b: Any) -> Any:
    """With the arguments that are no columns of the table."""
    if offset is not None:
        added = (
            offset
            if isinstance(offset, numbers.Real)
            else _paired("offset", offset, values, source)
        )
        values = values - added if asked.question.targets else values + added
    values = values if asked.linear else asked.labels.family.mean(values)
    if b is not None:
        values = -values + _paired("b", b, values, source, asked.labels)
    is_residual = b is not None or asked.question.targets
    return (
        values.rename("residual")
        if is_residual and getattr(values, "name", "") == "prediction"
        else values
    )


def _predict_dataset(
    dataset: xr.Dataset, model: LateCoefficients, asked: Asked
) -> xr.DataArray | xr.Dataset:
    labels, given = asked.labels, {"offset": asked.offset, "b": asked.b}
    per_row = {n: v for n, v in given.items() if not isinstance(v, numbers.Real | None)}
    source, points = labels.open_dataset(dataset, per_row)
    dtype = _result_dtype(source, labels)
    values: Rows
    if frames.is_dask_frame(source.data):
        sizes = points.tiling.row_chunks
        values = _predict_partitions(source.data, model, labels, dtype, source.decoder, sizes)
    else:
        values = _predict_array(source, model, np.zeros((0, *labels.target_shape), dtype))
    given |= {name: argument_rows(points, name, value) for name, value in per_row.items()}
    values = _finished(values, replace(source, shape=(points.count, source.width)), asked, **given)
    return _on_points(values, points, labels)


def _result_dtype(source: Source, labels: Labels) -> type:
    return complex if labels.is_complex or source.dtype.kind == "c" else float


def _paired(name: str, given: Any, values: Any, A: Source, targets: Labels | None = None) -> Any:
    """An argument with a row for each of ``values``: one number, or else the ``targets``."""
    source, rows = flattened(with_rows_counted(open_source(name, given)).numeric()), A.shape[0]
    if rows is None or source.shape[0] is None:
        raise InputError(
            f"predict cannot pair {name} with rows of unknown number. Make it a column of the "
            f"table, and give its name; or call compute_chunk_sizes() on Dask arrays."
        )
    tail = values.shape[1:] if targets else (1,) * (values.ndim - 1)
    if (source.shape[0], source.width) != (rows, math.prod(tail)):
        needs = f"{rows} numbers" + f" for each of {math.prod(tail)} target(s)" * bool(targets)
        raise InputError(f"{name} has shape {source.shape}; it needs {needs}, as A has rows.")
    if targets and source.width > 1:
        source = take_columns(source, match_columns(name, source.names, targets.target_names))
    both = {"A": A, name: source}
    check_labels({name: s.row_labels for name, s in both.items() if s.row_labels})
    lazy = {name: s.data for name, s in both.items() if s.reader is None}
    shuffles = set().union(*(shuffles_in(array.__dask_graph__()) for array in lazy.values()))
    check_one_run(list(both), lazy, shuffles)
    column = source.data.read_alone(0, rows).to_array() if source.reader else source.data
    column = column if dask.is_dask_collection(values) else np.asarray(column)
    return column.reshape(-1, *tail)


def _linear(
    A: Any, source: Source, model: LateCoefficients, labels: Labels, ids: GroupIds | None
) -> Any:
    dtype = _result_dtype(source, labels)
    flat = len(labels.target_shape) < 2  # a frame cannot hold further axes
    if frames.is_dask_frame(source.data):
        has_index = (frames.is_dask_frame(A) or isinstance(A, Source)) and flat
        each = _predict_frame if has_index else _predict_partitions
        return each(source.data, model, labels, dtype, source.decoder)
    if flat and frames.is_pandas(A) and dask.is_dask_collection(model) and ids is None:
        import dask.dataframe as dd

        frame = dd.from_pandas(source.data.data, npartitions=1, sort=False)
        return _predict_frame(frame, model, labels, dtype, source.decoder)
    values = _predict_array(source, model, np.zeros((0, *labels.target_shape), dtype), ids)
    if flat and frames.is_pandas(A) and isinstance(values, np.ndarray):
        return _labelled(values, A.index, labels)
    return _as_data_array(values, A, labels) if is_data_array(A) else values


def _apply_row(row: list[object], model: Coefficients) -> Array:
    return model.apply(assemble([row]))


def _apply_stored(reader: Reader, spans: list[Array], model: Coefficients) -> Array:
    return model.apply(reader.read_alone(*spans[0][0].tolist()))


def _apply_span(
    rows: Reader | list[object], span: tuple[int, int], model: Coefficients, ids: GroupIds
) -> Array:
    block = rows.read_alone(*span) if isinstance(rows, Reader) else assemble([rows])
    return model.apply(block, ids)


def _predict_with_ids(source: Source, model: LateCoefficients, meta: Array, ids: GroupIds) -> Rows:
    data = source.data
    if isinstance(data, da.Array):
        bounds, parts = np.cumsum([0, *data.chunks[0]]).tolist(), data.to_delayed().tolist()
    else:
        bounds = list(ReaderBounds(source, 0, _BLOCK_BYTES))
        parts = [data] * (len(bounds) - 1)
    spans = list(itertools.pairwise(bounds))
    calls = [(rows, span, ids.rows(slice(*span))) for rows, span in zip(parts, spans, strict=True)]
    if source.reader and not (data.is_store or isinstance(model, Delayed)):
        return np.concatenate([meta, *(_apply_span(r, span, model, i) for r, span, i in calls)])
    model = dask.delayed(model, traverse=False, pure=False)
    apply, blocks = dask.delayed(_apply_span, pure=False), []
    for rows, (low, high), own in calls:
        shape = high - low, *meta.shape[1:]
        blocks.append(da.from_delayed(apply(rows, (low, high), model, own), shape, meta.dtype))
    return da.concatenate(blocks)


def _predict_array(
    source: Source, model: LateCoefficients, meta: Array, ids: GroupIds | None = None
) -> Rows:
    data = source.data
    if ids is not None:
        return _predict_with_ids(source, model, meta, ids)
    if isinstance(data, da.Array):
        return _row_by_row(_apply_row, data, model, meta)
    if not source.shape[0]:
        return meta
    share = min(1.0, source.width / math.prod(meta.shape[1:]))  # the result may be the wider
    spans = list(itertools.pairwise(ReaderBounds(source, 0, _BLOCK_BYTES * share)))
    if not isinstance(model, Delayed) and not data.is_store:
        return np.concatenate([model.apply(data.read_alone(*span)) for span in spans])
    each = da.from_array(np.array(spans), (1, 2))
    sizes = tuple(high - low for low, high in spans)
    return _row_by_row(partial(_apply_stored, data), each, model, meta, sizes)


def _row_by_row(
    apply: Callable[..., Array],
    array: da.Array,
    model: LateCoefficients,
    meta: Array,
    rows: tuple[int, ...] = (),
) -> da.Array:
    """``apply`` takes a row of the blocks of ``array``, and the model."""
    if not dask.config.get("array.query-planning", False):
        model = dask.delayed(model, traverse=False, pure=False)  # one copy for all tasks
    elif dask.is_dask_collection(model):
        raise InputError("With array.query-planning, Dask needs the fit computed before predict.")
    axes = dict(zip("klmnopqr", meta.shape[1:], strict=False))
    return da.blockwise(
        apply, "".join(["i", *axes]), array, "ij", model, None,
        name=f"mihs-predict-{uuid.uuid4().hex}", new_axes=axes or None, meta=meta,
        concatenate=False, adjust_chunks={"i": rows} if rows else None,
    )  # fmt: skip


def _labelled(values: Rows, index: pd.Index, labels: Labels) -> pd.Series | pd.DataFrame:
    import pandas as pd

    if values.ndim == 1:
        return pd.Series(values, index, name="prediction")
    return pd.DataFrame(values, index, labels.target_names)


def _apply_frame(
    frame: pd.DataFrame,
    model: Coefficients,
    labels: Labels,
    columns: tuple[str, ...] | None,
    decoder: Decoder | None,
) -> pd.Series | pd.DataFrame:
    block = as_matrix(partition_values(frame, "A", columns, decoder))
    return _labelled(model.apply(block), frame.index, labels)


def _predict_frame(
    frame: dd.DataFrame | dd.Series,
    model: LateCoefficients,
    labels: Labels,
    dtype: type,
    decoder: Decoder | None,
) -> dd.Series | dd.DataFrame:
    from dask.dataframe.utils import make_meta

    meta = _labelled(np.zeros((0, *labels.target_shape), dtype), make_meta(frame).index, labels)
    labels = replace(labels, encoding=None, groups=None, factors=None, formula=None)
    names = frames.column_names(frame)
    if frame.npartitions > 1:  # with one, Dask fails to fuse the Delayed in `to_dask_array`
        model = dask.delayed(model, traverse=False, pure=False)  # one copy for all tasks
    return frame.map_partitions(_apply_frame, model, labels, names, decoder, meta=meta)


def _apply_partition(
    frame: pd.DataFrame,
    model: Coefficients,
    columns: tuple[str, ...] | None,
    decoder: Decoder | None,
) -> Array:
    return model.apply(as_matrix(partition_values(frame, "A", columns, decoder)))


def _predict_partitions(
    frame: dd.DataFrame | dd.Series,
    model: LateCoefficients,
    labels: Labels,
    dtype: type,
    decoder: Decoder | None,
    sizes: Sequence[float] = (),
) -> da.Array:
    """An array, for a frame whose index means nothing. ``sizes`` are its partitions', if known."""
    apply = partial(_apply_partition, columns=frames.column_names(frame), decoder=decoder)
    model = dask.delayed(model, traverse=False, pure=False)
    parts = [dask.delayed(apply, pure=False)(part, model) for part in frame.to_delayed()]
    shapes = [(rows, *labels.target_shape) for rows in sizes or [np.nan] * len(parts)]
    pairs = zip(parts, shapes, strict=True)
    return da.concatenate([da.from_delayed(part, shape, dtype) for part, shape in pairs])


def _on_points(rows: Rows, points: Points, labels: Labels) -> xr.DataArray | xr.Dataset:
    """A DataArray; for one axis of targets, a Dataset with a variable for each."""
    import xarray as xr

    values, dims = points.on_dims(rows), points.dims
    coords = points.dataset.drop_dims(set(points.dataset.dims) - set(dims)).coords
    if not labels.target_shape:
        return xr.DataArray(values, coords, dims, name="prediction")
    if len(labels.target_shape) == 1:
        names = labels.target_names or range(labels.target_shape[0])
        targets = {name: (dims, values[..., j]) for j, name in enumerate(names)}
        return xr.Dataset(targets, coords.to_dataset().drop_vars(names, errors="ignore").coords)
    grid = labels.grid or Grid(labels.target_shape)
    if shared := set(dims) & set(grid.names):
        raise InputError(
            f"A has the dimension {quoted(shared.pop())}, which is one of the fit's targets. "
            f"Rename it, or select one point of it."
        )
    found = xr.DataArray(values, coords, (*dims, *grid.names), name="prediction")
    return grid.restacked(found.assign_coords(grid.coords))


def _as_data_array(values: Rows, A: xr.DataArray, labels: Labels) -> xr.DataArray:
    import xarray as xr

    coords = {name: c for name, c in A.coords.items() if set(c.dims) <= {A.dims[0]}}
    grid = labels.grid
    if grid is not None and values.ndim > 2:
        dims = A.dims[0], *grid.names
        return grid.restacked(xr.DataArray(values, coords | grid.coords, dims, name="prediction"))
    # A single axis of targets is always called "target"; its own coordinates lie along it.
    own = {name: ("target", *rest) for name, (_, *rest) in (grid.coords if grid else {}).items()}
    coords = own | coords
    if labels.target_names is not None:
        coords["target"] = list(labels.target_names)
    return xr.DataArray(values, coords, (A.dims[0], "target")[: values.ndim], name="prediction")
