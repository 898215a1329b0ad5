"""Opening the inputs of one problem, and checking that their rows belong together."""

from typing import Any

from mihs_dask.errors import InputError
from mihs_dask.sources.door import is_data_array, open_source
from mihs_dask.sources.labels import check_labels
from mihs_dask.sources.source import Source, check_rows
from mihs_dask.sources.tables import ID_ARGUMENTS, Selection, open_ids, split_table
from mihs_dask.sources.targets import flattened


def rows_first(A: Any, *others: Any) -> list[Any]:
    """Transpose DataArrays, so that the dimension that ``A`` shares with another comes first."""
    labelled = [value for value in others if is_data_array(value)]
    dims = A.dims if is_data_array(A) else ()
    shared = next((dim for value in labelled for dim in dims if dim in value.dims), None)
    return [
        value.transpose(shared, ...) if is_data_array(value) and shared in value.dims else value
        for value in (A, *others)
    ]


def open_system(
    A: Any,
    b: Any,
    weights: Any,
    storage_options: dict[str, Any] | None,
    lenient: bool = False,
    selection: Selection | None = None,
    **others: Any,
) -> dict[str, Source]:
    """``lenient`` is that of `check_labels`. The ``others`` have a value for each row, too."""
    rows = {"b": b} | {n: v for n, v in ({"weights": weights} | others).items() if v is not None}
    A, *turned = rows_first(A, *rows.values())
    first, rows = split_table(
        A, dict(zip(rows, turned, strict=True)), selection or Selection(), storage_options
    )
    sources = {"A": first.numeric()}
    for name, value in rows.items():
        opener = open_ids if name in ID_ARGUMENTS else open_source
        sources[name] = flattened(opener(name, value, storage_options).numeric())
    for name, source in sources.items():
        if 0 in source.shape:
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
    check_labels({n: s.row_labels for n, s in sources.items() if s.row_labels}, lenient)
    return sources
