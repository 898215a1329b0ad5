"""Turning the commands' arguments into arrays and a scheduler."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from distributed import Client

from mihs_dask.cli.convert import store
from mihs_dask.data.runtime.limits import total_memory
from mihs_dask.data.sources.csv.options import CsvOptions
from mihs_dask.data.sources.deferred import Deferred, of_location
from mihs_dask.data.sources.door import open_source
from mihs_dask.data.sources.formulas.opening import may_be_formula
from mihs_dask.data.sources.labels import find_columns, spelled
from mihs_dask.data.sources.listing import is_location
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.stores import (
    StorageOptions,
    is_matrix_file,
    is_url,
    load_matrix,
    open_node,
)
from mihs_dask.data.sources.tables import ColumnName
from mihs_dask.errors import ClusterError, InputError
from mihs_dask.passes.families import Tweedie
from mihs_dask.results.storage import ZARR_MARKS
from mihs_dask.solvers.regularization.rules import CV, GCV, LOO

_CSV_OPTIONS = ("encoding", "delimiter", "header", "decimal", "na_values")
_PER_ROW = ("weights", "clusters", "folds", "offset", "by")
_BYTES_PER_NAME = 100


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Client | str | None]:
    if address in (None, "threads", "synchronous", "processes"):
        yield address
        return
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(f"Cannot reach a scheduler at {address}: {error}") from None
    with client:
        yield client


def one_or_list(locations: Sequence[str]) -> str | list[str]:
    return locations[0] if len(locations) == 1 else list(locations)


def pop_csv(options: dict[str, object]) -> dict[str, object]:
    """Take the CSV flags out of ``options``, and return those that were given."""
    csv = {name: options.pop(name) for name in _CSV_OPTIONS}
    return {name: value for name, value in csv.items() if value not in (None, [])}


def per_row(
    value: object, names: Sequence[str], storage_options: StorageOptions, csv: dict[str, object]
) -> object:
    """A further CSV file shares the missing values of A. Its layout is detected."""
    if "na_values" not in csv or not is_location(value) or _is_column(value, names):
        return value
    options = CsvOptions.of({"na_values": csv["na_values"]})
    return of_location(value, storage_options, options) or value


def _is_column(value: object, names: Sequence[str]) -> bool:
    """As in `solve`, a stored array of the same name is data, and a plain folder is not."""
    if not isinstance(value, str) or spelled([value], names)[0] not in names:
        return False
    is_file = "." in value and os.path.exists(value)
    return not (is_file or any(os.path.exists(os.path.join(value, mark)) for mark in ZARR_MARKS))


def not_columns(values: Sequence[object], names: Sequence[str]) -> list[object]:
    """Those of the arguments that may be locations."""
    return [value for value in values if not _is_column(value, names)]


def open_table(
    path: str | list[str], storage_options: StorageOptions, csv: dict[str, object]
) -> tuple[Deferred | Source, zarr.Group | None]:
    """``A``, and the Zarr group that holds it if ``path`` is one, as a converted store is."""
    if (table := of_location(path, storage_options, CsvOptions.of(csv))) is not None:
        return table, None
    if isinstance(path, list):
        return open_source("A", path, storage_options), None
    group = None if is_matrix_file(path) else open_node("A", path, storage_options)
    if not isinstance(group, zarr.Group) or "A" not in group:
        return open_source("A", path, storage_options), None
    if group.attrs.get("format") == store.FORMAT:
        store.check(group, path)
    return open_source("A", group["A"], storage_options), group


def column_names(table: Deferred | Source) -> tuple[str, ...]:
    """Its own, or else the positions."""
    if table.names or isinstance(table, Deferred):
        return tuple(table.names or ())
    most = int(total_memory() // _BYTES_PER_NAME)
    if table.width > most:
        raise InputError(
            f"A claims {table.width:,} columns; the limit on this machine is {most:,}."
        )
    return table.names_or_positions


def _columns(names: list[str]) -> str | list[str] | None:
    return ColumnName(names[0]) if len(names) == 1 else names or None


def _rule(
    lam: str | float | list[float], lams: list[float] | None, n_folds: int, shared: bool
) -> object:
    if (lam == "loo" and not lams) or (lams and lam not in ("cv", "loo")):
        raise InputError("--lams lists the values for --lam cv, and --lam loo needs it.")
    if lam == "loo":
        return LOO(lams, not shared)
    if lam == "cv":
        return CV(n_folds, lams, not shared)
    return GCV(not shared) if lam == "gcv" else lam


def offset(text: str | None) -> float | Path | str | None:
    if text is None:
        return None
    with contextlib.suppress(ValueError):
        return float(text)
    return Path(text) if Path(text).exists() and "." in text else text


def _a_and_b(data: Sequence[str], target: list[str]) -> tuple[str | list[str], str | None]:
    """With --target, all arguments are the files of one table."""
    if not target and len(data) > 2:
        raise InputError("Several files make one table only with --target, which names b.")
    if not target:
        return data[0], data[1] if len(data) == 2 else None
    if len(data) > 1 and any(is_matrix_file(path) or ".zarr" in path for path in data):
        raise InputError("Give b either as the second argument or with --target, not both.")
    return one_or_list(data), None


def row_arguments(
    data: Sequence[str], target: list[str], **options: Any
) -> tuple[dict[str, Any], list[object]]:
    """With ``A``, ``b`` and the values for each row opened; and what will be read.

    Columns of arrays are named by position.
    """
    b: object
    formula = options.pop("formula")
    if formula is not None and (target or not may_be_formula(formula)):
        raise InputError("--formula takes text such as 'y ~ x + z', and does not go with --target.")
    a, b = _a_and_b(data, target or [formula] * bool(formula))
    csv = pop_csv(options)
    table, group = open_table(a, options["storage_options"], csv)
    if (
        b is None
        and formula is None
        and group is not None
        and "b" in group
        and target in ([], group.attrs.get("targets"))
    ):
        b, target = group["b"], []
    if b is None and not target and formula is None:
        raise InputError("b is missing. Give it as the second argument, or name it with --target.")
    names = column_names(table)
    find_columns(target, names)
    per_rows = [name for name in _PER_ROW if name in options]
    for name in {"clusters", "by"} & {*per_rows}:
        options[name] = one_or_list(options[name]) or None
    row_values = [v for name in per_rows for v in np.ravel(options[name]).tolist() if v]
    read = [*data, *not_columns(row_values, names)]
    if "absorb" in options:
        options["absorb"] = [_interaction(term, names) for term in options["absorb"]] or None
    may_have_none = options["categorical"] or options.get("intercept", True) or options["absorb"]
    options["columns"] = chosen_columns(options["columns"], bool(may_have_none))
    options["categorical"] = options["categorical"] or None
    by_name = (
        formula or target or options["columns"] is not None or any(v in names for v in row_values)
    )
    if (by_name or options.get("absorb")) and not table.names:
        table = replace(table, names=names)
    for name in per_rows:
        options[name] = per_row(options[name], names, options["storage_options"], csv)
    b = Path(b) if isinstance(b, str) and not is_url(b) else b
    b = formula or _columns(target) or per_row(b, names, options["storage_options"], csv)
    return options | {"A": table, "b": b}, read


def _interaction(term: str, names: Sequence[str]) -> tuple[str, ...]:
    parts = [term] if term in names else [part.strip() for part in term.split("^")]
    find_columns(parts, names)
    return tuple(parts)


def chosen_columns(columns: list[str], may_have_none: bool) -> list[str] | None:
    return [] if columns == [""] and may_have_none else columns or None


def fit_arguments(**options: Any) -> tuple[dict[str, Any], list[object]]:
    """With the flags for the rule, the penalty and the bounds as arguments; and what was read."""
    read: list[object] = []
    if isinstance(options["penalty"], str) and is_matrix_file(options["penalty"]):
        read.append(options["penalty"])
        options["penalty"] = load_matrix(options["penalty"])
    options["lam"] = _rule(*(options.pop(n) for n in ("lam", "lams", "n_folds", "shared_lam")))
    power = options.pop("power")
    if (power is None) == (options["family"] == Tweedie.name):
        raise InputError("--family tweedie and --power go together.")
    options["family"] = options["family"] if power is None else Tweedie(power)
    bounds = options.pop("lower"), options.pop("upper")
    return options | {"bounds": None if bounds == (None, None) else bounds}, read


def solve_arguments(**options: Any) -> tuple[dict[str, Any], list[object]]:
    """The arguments of `solve`, and what it will read."""
    options, rows = row_arguments(**options)
    options, others = fit_arguments(**options)
    return options, rows + others
