"""A table as ``A``: which columns are features, which are categories, and which other arguments."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mihs_dask.data.sources import deferred, door, stores
from mihs_dask.data.sources.arrow_types import warn_of_lost_categories
from mihs_dask.data.sources.categories import Categories, Ids, as_arrow
from mihs_dask.data.sources.classes import as_labels, open_labels
from mihs_dask.data.sources.deferred import ID_ARGUMENTS
from mihs_dask.data.sources.formulas.formula import columns_in
from mihs_dask.data.sources.formulas.opening import BoundFormula, text_columns
from mihs_dask.data.sources.group_ids import GroupColumns
from mihs_dask.data.sources.labels import find_columns, select_columns, spelled
from mihs_dask.data.sources.libraries import pa
from mihs_dask.data.sources.row_groups import GroupedReader
from mihs_dask.data.sources.source import Source, unnamed
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.zeros import zero_column
from mihs_dask.errors import InputError, check_flag

NO_TARGET: object = object()  # as b, for what depends on A alone
_TYPED_IDS = ("by", "absorb")  # whose labels are kept, and not only told apart


class ColumnName(str):
    """Never taken for a path."""


@dataclass(frozen=True)
class ChosenColumns:
    """The arguments of `solve` of these names."""

    columns: object = None
    categorical: object = None
    drop_first: bool | None = None
    intercept: bool = False  # with one, there need be no feature
    formula: BoundFormula | None = None  # the columns and categories are then those that it reads
    targets: BoundFormula | None = None  # if the columns of b are those that its targets read
    # If b may hold labels: whether a CSV file's are read as "text", or only "if text" shows.
    labels: str | None = None

    def names(self, argument: str) -> list[str]:
        given = getattr(self, argument)
        try:
            return [] if given is None else [*map(str, [given] if np.isscalar(given) else given)]
        except TypeError:
            raise InputError(f"{argument} is {given!r}; give a list of column names.") from None


def formula_columns(bound: BoundFormula) -> tuple[object, ChosenColumns]:
    """``b``, and the columns of ``A``."""
    formula, plain = bound.formula, bound.plain_targets
    labels = bound.labels(formula.variables) | (set() if plain else bound.labels(formula.targets))
    targets = None if plain else bound
    chosen = ChosenColumns(
        columns_in(formula.variables), sorted(labels), None, True, bound, targets
    )
    if plain and len(plain) == 1:
        return ColumnName(plain[0]), chosen
    return plain or columns_in(formula.targets), chosen


def _is_text(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(part, str) for part in value)


def _named(value: object, names: Sequence[str] | None) -> list[str] | None:
    """The columns that an argument names, or None if it is data or a path."""
    if isinstance(value, list | tuple) and 0 < len(value) <= len(names or ()):
        several = spelled(value, names or ()) if _is_text(value) else []
        return several if set(several) & set(names or ()) else None
    if not isinstance(value, str) or names is None:
        return None
    (found,) = spelled([value], names)
    if isinstance(value, ColumnName):
        return [found]
    # A folder of plots may share its name with a column; a stored array is meant as data.
    stored = os.path.exists(value) and (stores.is_matrix_file(value) or "." in value)
    stored = stored or any(os.path.exists(f"{value}/{mark}") for mark in ("zarr.json", ".zarray"))
    looks_like_path = "/" in value or "*" in value or os.path.exists(value)
    return [found] if not stored and (found in names or not looks_like_path) else None


def split_table(
    A: object, rows: dict[str, object], selection: ChosenColumns, storage_options: StorageOptions
) -> tuple[Source, dict[str, object]]:
    """The features, and the per-row arguments with any column names replaced by the columns."""
    given = {key: value for key, value in rows.items() if value is not NO_TARGET}
    chosen, given = _split(A, given, selection, storage_options)
    return chosen, {key: given[key] if key in given else zero_column(key, chosen) for key in rows}


def _split(
    A: object, rows: dict[str, object], selection: ChosenColumns, storage_options: StorageOptions
) -> tuple[Source, dict[str, object]]:
    all_named = all(isinstance(value, str) or _is_text(value) for value in rows.values())
    late = deferred.as_deferred(A, storage_options, whole_table=all_named)
    table = None if late else door.with_two_axes(door.open_array("A", A, storage_options))
    names = late.names if late else table and table.names
    named = {key: found for key, value in rows.items() if (found := _named(value, names or None))}
    if table and not (named or selection.names("categorical")) and selection.columns is None:
        if not table.width and selection.intercept:
            return zero_column("A", table), rows
        return _with_categories(table, [], selection), rows
    names = names or (table.names_or_positions if table else ())
    named = {key: [names[j] for j in find_columns(found, names)] for key, found in named.items()}
    categorical = [names[j] for j in find_columns(selection.names("categorical"), names)]
    is_declared = bool(selection.labels and {*categorical} & {*named.get("b", ())})
    if is_declared and selection.formula is None:
        categorical = [name for name in categorical if name not in named["b"]]
    features = _features(names, named, categorical, late.coordinates if late else (), selection)
    has_labels = False  # in b; the cells of a CSV file show that, and not its types
    if late:
        ids = [name for key in ID_ARGUMENTS for name in named.get(key, ())]
        used = list(dict.fromkeys([*features, *(n for found in named.values() for n in found)]))
        text = list(dict.fromkeys([*categorical, *(name for name in ids if name not in features)]))
        if selection.labels and selection.targets is None and len(named.get("b", ())) == 1:
            has_labels = _holds_labels(
                late, named["b"], "text" if is_declared else selection.labels
            )
            text = list(dict.fromkeys([*text, *named["b"]])) if has_labels else text
        if not used:  # any column tells the rows
            used = text = late.default_names[:1]
        # Without its blank rows, a file would slip against the rows of another argument.
        late = late.reading(blank_rows=len(named) < len(rows))
        table = door.open_source("A", late.frame(used, text))
        names = table.names_or_positions
    assert table is not None
    table = replace(table, names=tuple(names))
    for key, found in named.items():
        places = find_columns(found, names)
        rows = rows | {
            key: door.take_columns(table, places[0] if isinstance(rows[key], str) else places, key)
        }
    if has_labels:
        rows = rows | {"b": as_labels(door.open_array("b", rows["b"]))}
    if selection.targets is not None:
        rows = rows | {"b": selection.targets.targets(door.open_array("b", rows["b"]))}
    if not features:
        return zero_column("A", table), rows
    chosen = door.take_columns(table, find_columns(features, names), "A")
    if isinstance(chosen.data, GroupedReader):
        warn_of_lost_categories(n for n in chosen.data.lost_categories() if n not in categorical)
    if selection.formula is not None:
        return selection.formula.features(chosen), rows
    return _with_categories(chosen, categorical, selection), rows


def _holds_labels(table: deferred.Deferred, names: list[str], reading: str) -> bool:
    return (table.is_csv and reading == "text") or bool(text_columns(table, names))


def open_target(
    value: Any, selection: ChosenColumns | None, storage_options: StorageOptions
) -> Source:
    if selection is None or selection.labels is None:
        return door.open_source("b", value, storage_options)
    table = deferred.as_deferred(value, storage_options)
    names = table.default_names if table else []
    if table and len(names) == 1 and _holds_labels(table, names, selection.labels):
        return as_labels(door.open_array("b", table.reading(blank_rows=True).frame(names, names)))
    return open_labels("b", table or value, storage_options)


def _features(
    names: Sequence[str],
    named: dict[str, list[str]],
    categorical: list[str],
    optional: Sequence[str],
    selection: ChosenColumns,
) -> list[str]:
    """``named`` holds the columns of each per-row argument."""
    if selection.formula is not None or selection.targets is not None:
        return [names[j] for j in find_columns(selection.names("columns"), names)]
    if set(categorical) & set(named.get("b", ())):
        raise InputError("The target is named in categorical; it must be a number.")
    columns = selection.names("columns")
    if selection.columns is not None and not columns:
        if not (categorical or selection.intercept):
            raise InputError("columns is empty; give at least one, or None for all.")
        return categorical
    others = [n for n in itertools.chain(optional, *named.values()) if n not in categorical]
    features, _ = select_columns(names, named.get("b", []), columns, others, selection.intercept)
    return features + [name for name in categorical if name not in features]


def _with_categories(
    source: Source, categorical: Sequence[str], selection: ChosenColumns
) -> Source:
    if selection.drop_first is not None:
        check_flag("drop_first", selection.drop_first)
    wanted, names = {*categorical, *source.categories}, source.names or ()
    if not wanted or source.decoder is not None:
        return source
    if not door.is_table(source):
        raise InputError("categorical needs a table, such as a DataFrame or Parquet, as A.")
    labelled = tuple(j for j, name in enumerate(names) if name in wanted)
    ordered = tuple(j for j in labelled if source.categories.get(names[j]))
    decoder = Categories(names, labelled, ordered, selection.drop_first)
    return door.with_decoder(source, decoder, len(names))


def open_ids(name: str, value: Any, storage_options: StorageOptions) -> Source:
    """Labels of any kind, as `Ids` makes them. An array that is no table keeps its numbers."""
    if isinstance(value, list | tuple) and 0 < len(value) < np.size(value[0]) > 2:
        raise InputError(
            f"{name} is a list of columns. Give their names, or one frame or array with a row for "
            f"each row of A."
        )
    if isinstance(value, np.ndarray | list | tuple):
        array = value if np.ma.isMaskedArray(value) else np.asarray(value)
        if array.dtype.kind == "U" and not isinstance(value, np.ndarray):
            array = np.array(value, dtype=object)  # NumPy would turn a NaN into text
        if array.dtype.kind in "iuOUSTMm" and array.ndim in (1, 2):
            columns = [as_arrow(name, column) for column in array.reshape(len(array), -1).T]
            titles = [f"{name} {j}" for j in range(len(columns))]
            value = pa.table(columns, list(unnamed(len(columns))) if name in _TYPED_IDS else titles)
    source = door.open_source(name, value, storage_options)
    if not door.is_table(source):
        return source
    if name in _TYPED_IDS:
        names = source.id_names
        return door.with_decoder(source, GroupColumns(names, tuple(range(len(names)))), len(names))
    names = source.titles or (name,)
    return door.with_decoder(source, Ids(names, tuple(range(len(names)))), 2 * len(names))
