"""From the arguments that have a value for each row to their sources."""

from dataclasses import replace
from typing import Any

from mihs_dask.data.sources.deferred import as_deferred, with_csv_options
from mihs_dask.data.sources.door import open_array
from mihs_dask.data.sources.factors import check_distinct, split_interactions
from mihs_dask.data.sources.formulas.formula import MOST_TERMS, Formula, parse
from mihs_dask.data.sources.formulas.opening import BoundFormula, may_be_formula
from mihs_dask.data.sources.listing import is_location
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.system import open_system
from mihs_dask.data.sources.tables import ChosenColumns, formula_columns
from mihs_dask.errors import InputError, quoted


def _names_in(given: dict[str, Any]) -> set[str]:
    """The columns that the other arguments may name."""
    parts = (value if isinstance(value, list | tuple) else [value] for value in given.values())
    return {part for own in parts for part in own[:MOST_TERMS] if isinstance(part, str)}


def check_beside_formula(formula: Formula, intercept: bool, **others: object) -> None:
    for name, value in others.items():
        if value is not None:
            raise InputError(f"{name} does not go with a formula, whose terms say that.")
    if intercept and not formula.intercept:
        raise InputError("intercept=True does not go with a formula that takes the intercept away.")


def _with_formula(
    given: dict[str, Any], selection: ChosenColumns, storage_options: StorageOptions
) -> tuple[dict[str, Any], ChosenColumns, Formula | None]:
    """The arguments that the formula in ``b`` stands for, if it is one."""
    A, text = given["A"], given["b"]
    if not may_be_formula(text):
        return given, selection, None
    late = as_deferred(A, storage_options, whole_table=True)
    table = late or open_array("A", A, storage_options)
    if text in (table.names or ()):
        return given, selection, None
    if not table.names:
        raise InputError(
            f"b is the formula {quoted(text)}, so A must be a table with named columns."
        )
    taken = _names_in(given) | {*(late.coordinates if late else ())}
    formula = parse(text, [name for name in table.names if name not in taken])
    if formula.absorbed and given.get("absorb") is not None:
        raise InputError("absorb does not go with a formula that has a |. Give only one of them.")
    chosen = {name: getattr(selection, name) for name in ("columns", "categorical", "drop_first")}
    check_beside_formula(formula, selection.intercept, **chosen)
    if not (formula.terms or formula.intercept or formula.absorbed):
        raise InputError("The formula leaves nothing to fit.")
    bound = BoundFormula.of(formula, table)
    b, columns = formula_columns(bound)
    selection = replace(columns, labels=selection.labels)
    given = given | {"A": table if is_location(A) else A, "b": b}
    return given | ({"absorb": [*formula.absorbed]} if formula.absorbed else {}), selection, formula


def open_rows(
    given: dict[str, Any],
    selection: ChosenColumns,
    storage_options: StorageOptions,
    csv: object,
    may_be_empty: bool = False,
) -> dict[str, Source]:
    given, selection, formula = _with_formula(
        with_csv_options(given, storage_options, csv), selection, storage_options
    )
    columns, terms = split_interactions(given.get("absorb"))
    if columns is not None or may_be_empty:
        selection = replace(selection, intercept=True)
    opened: dict[str, Any] = given | {"absorb": columns}
    sources = open_system(
        **opened, storage_options=storage_options, selection=selection, may_be_empty=may_be_empty
    )
    if ids := sources.get("absorb"):
        sources["absorb"] = replace(ids, terms=terms or tuple((j,) for j in range(ids.width)))
        check_distinct(sources["absorb"].factor_columns)
    return sources | {"b": replace(sources["b"], formula=formula)}
