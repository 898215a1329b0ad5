"""Opening the inputs of one problem, and checking that their rows belong together."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mihs_dask.data.sources.deferred import as_deferred
from mihs_dask.data.sources.door import is_data_array, open_source
from mihs_dask.data.sources.frames import is_dask_frame
from mihs_dask.data.sources.labels import check_labels, spelled
from mihs_dask.data.sources.libraries import xr
from mihs_dask.data.sources.source import Source, check_rows
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.tables import (
    ID_ARGUMENTS,
    NO_TARGET,
    ChosenColumns,
    open_ids,
    open_target,
    split_table,
)
from mihs_dask.data.sources.targets import flattened
from mihs_dask.data.sources.times import refuse_time_array
from mihs_dask.data.sources.xarray.cells import numbered_cells, with_named_dims
from mihs_dask.data.sources.xarray.points import Points, is_dataset
from mihs_dask.data.sources.xarray.variables import argument_rows, table_of
from mihs_dask.errors import InputError


def rows_first(A: Any, *others: Any) -> list[Any]:
    """Transpose DataArrays, so that the dimension that ``A`` shares with another comes first."""
    labelled = [value for value in others if is_data_array(value)]
    dims = A.dims if is_data_array(A) else ()
    shared = next((dim for value in labelled for dim in dims if dim in value.dims), None)
    return [
        value.transpose(shared, ...) if is_data_array(value) and shared in value.dims else value
        for value in (A, *others)
    ]


def _names_variables(value: object, names: Sequence[str]) -> bool:
    """Whether an argument is one name or several. A path is data, and so is a list of ids."""
    if isinstance(value, str) and os.path.exists(value):
        return False  # `split_table` may take it for either
    parts = value if isinstance(value, list | tuple) and len(value) <= len(names) else [value]
    return all(isinstance(part, str) and spelled([part], names)[0] in names for part in parts)


def _as_names(value: object) -> list[str]:
    names = [value] if isinstance(value, str) else value
    is_text = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return list(names) if isinstance(names, list | tuple) and is_text else []


def _split_dataset(
    dataset: "xr.Dataset",
    rows: dict[str, object],
    selection: ChosenColumns,
    storage_options: StorageOptions,
) -> tuple[Source, dict[str, object]]:
    """As `split_table`, with the other arguments broadcast over the dimensions of the variables."""
    cells = None
    if names := _as_names(rows.get("by")):
        dataset = with_named_dims(dataset, names)
        cells = numbered_cells(dataset, names)
    dataset = with_named_dims(dataset, _as_names(rows.get("absorb")))
    table = as_deferred(dataset, storage_options)
    assert table is not None
    if cells is not None:
        rows = rows | {"by": cells[0]}
        table = replace(table, coordinates=(*table.coordinates, *cells[1].names))
    given = {name: v for name, v in rows.items() if not _names_variables(v, table.names)}
    given = {name: value for name, value in given.items() if value is not NO_TARGET}
    points = None

    def frame(used: Sequence[str], text: Sequence[str]) -> object:
        nonlocal points  # they depend on the variables that `split_table` chooses
        points = Points.of(dataset, used, given)
        return table_of(points, dataset, used, text)

    first, rows = split_table(replace(table, frame=frame), rows, selection, storage_options)
    assert points is not None
    for name, value in rows.items():
        if name == "by" and cells is not None:
            places = open_source(name, argument_rows(points, name, value))
            rows[name] = replace(places, groups=cells[1])
        elif name in given:
            rows[name] = argument_rows(points, name, value, name in ID_ARGUMENTS)
    return replace(first, row_labels=points.labels), rows


def open_system(
    A: object,
    b: object,
    weights: object,
    storage_options: StorageOptions,
    lenient: bool = False,
    selection: ChosenColumns | None = None,
    may_be_empty: bool = False,
    **others: object,
) -> dict[str, Source]:
    """``lenient`` is that of `check_labels`. The ``others`` have a value for each row, too."""
    rows = {"b": b} | {n: v for n, v in ({"weights": weights} | others).items() if v is not None}
    if is_data_array(A):
        refuse_time_array("A", A)
    A, *turned = rows_first(A, *rows.values())
    split = _split_dataset if is_dataset(A) else split_table
    first, rows = split(
        A, dict(zip(rows, turned, strict=True)), selection or ChosenColumns(), storage_options
    )
    sources = {"A": first.numeric()}
    for name, value in rows.items():
        if name == "b":
            source = open_target(value, selection, storage_options)
        else:
            opener = open_ids if name in ID_ARGUMENTS else open_source
            source = opener(name, value, storage_options)
        sources[name] = flattened(source.numeric())
    for name, source in sources.items():
        if 0 in source.shape[may_be_empty:]:
            raise InputError(f"{name} has shape {source.shape}: there is nothing to fit.")
        if source is not first and not source.profile.has_rows:
            raise InputError(f"{name} is a LinearOperator; only A may be one.")
        ours, theirs = first.dims or (), source.dims or ()
        if ours[:1] != theirs[:1] and set(ours) & set(theirs) & {*ours[:1], *theirs[:1]}:
            raise InputError(
                f"A has the dimensions {ours} and {name} has {theirs}; the one that they share "
                f"must come first in both. Open them with xarray, which lets them be transposed."
            )
        check_rows(first.shape[0], name, source.shape[0])
    for name in ("weights", "offset", "folds"):
        if (found := sources.get(name)) and (found.ways != 1 or found.dtype.kind == "c"):
            raise InputError(
                f"{name} has shape {found.shape} and dtype {found.dtype}; "
                f"give one {'id' if name == 'folds' else 'real number'} for each row."
            )
    for name in sources.keys() & {"by", "absorb"}:
        if sources[name].dtype.kind == "c":
            raise InputError(
                f"{name} holds complex numbers; give ids such as integers, text or dates."
            )
    check_labels({n: s.row_labels for n, s in sources.items() if s.row_labels}, lenient)
    if is_dataset(A) and _has_numbered_frame(sources, turned):
        return {name: replace(source, row_labels=None) for name, source in sources.items()}
    return sources


def _has_numbered_frame(sources: dict[str, Source], given: list[object]) -> bool:
    """Whether a pass would compare labels with a Dask frame that only numbers a Dataset's rows."""
    if any(map(is_dask_frame, given)):
        return is_dask_frame(sources["A"].data)
    return any(is_dask_frame(source.data) for source in sources.values())
