"""Opening the inputs of one problem, and checking that their rows belong together."""

from typing import Any

from mihs_dask.errors import InputError
from mihs_dask.sources.door import is_data_array, open_operand
from mihs_dask.sources.labels import check_labels
from mihs_dask.sources.operands import Operand, check_rows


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
    A: Any, b: Any, weights: Any, storage_options: dict[str, Any] | None, lenient: bool = False
) -> dict[str, Operand]:
    """``lenient`` is that of `check_labels`."""
    A, b, weights = rows_first(A, b, weights)
    given = {"A": A, "b": b} | ({} if weights is None else {"weights": weights})
    operands = {n: open_operand(n, value, storage_options).numeric() for n, value in given.items()}
    first = operands["A"]
    if len(first.shape) != 2:
        raise InputError("A has one axis and needs two. For a single column, use A[:, None].")
    for name, operand in operands.items():
        if 0 in operand.shape:
            raise InputError(f"{name} has shape {operand.shape}: there is nothing to fit.")
        if operand is not first and operand.is_operator:
            raise InputError(f"{name} is a LinearOperator; only A may be one.")
        ours, theirs = first.dims or (), operand.dims or ()
        if ours[:1] != theirs[:1] and set(ours) & set(theirs) & {*ours[:1], *theirs[:1]}:
            raise InputError(
                f"A has the dimensions {ours} and {name} has {theirs}; the one that they share "
                f"must come first in both. Open them with xarray, which lets them be transposed."
            )
        check_rows(first.shape[0], name, operand.shape[0])
    if weights is not None:
        found = operands["weights"]
        if found.width != 1 or found.dtype.kind == "c":
            raise InputError(
                f"weights has shape {found.shape} and dtype {found.dtype}; "
                f"give one real number for each row."
            )
    check_labels({n: op.row_labels for n, op in operands.items() if op.row_labels}, lenient)
    return operands
