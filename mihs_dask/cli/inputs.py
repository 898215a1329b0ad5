"""Turning the commands' arguments into arrays and a scheduler."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import zarr
from distributed import Client

from mihs_dask.convert import store
from mihs_dask.errors import ClusterError, InputError
from mihs_dask.regularization.rules import CV, GCV, LOO
from mihs_dask.results.storage import check_version
from mihs_dask.sources.csv_files import CsvOptions
from mihs_dask.sources.deferred import of_location
from mihs_dask.sources.door import open_source
from mihs_dask.sources.labels import find_columns
from mihs_dask.sources.stores import is_matrix_file, is_url, open_node
from mihs_dask.sources.tables import ColumnName


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Any]:
    if address in (None, "threads", "synchronous", "processes"):
        yield address
        return
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(f"Cannot reach a scheduler at {address}: {error}") from None
    with client:
        yield client


def open_table(path: str, storage_options: Any, csv: dict[str, Any]) -> tuple[Any, Any]:
    """``A``, and the Zarr group that holds it if ``path`` is one, as a converted store is."""
    if (table := of_location(path, storage_options, CsvOptions(**csv))) is not None:
        return table, None
    group = None if is_matrix_file(path) else open_node("A", path, storage_options)
    if not isinstance(group, zarr.Group) or "A" not in group:
        return open_source("A", path, storage_options), None
    if group.attrs.get("format") == store.FORMAT:
        check_version(group, path, "converted store", store.VERSION)
    return open_source("A", group["A"], storage_options), group


def _columns(names: list[str]) -> Any:
    return ColumnName(names[0]) if len(names) == 1 else names or None


def _rule(lam: Any, lams: Any, n_folds: int, shared: bool) -> Any:
    if (lam == "loo" and not lams) or (lams and lam not in ("cv", "loo")):
        raise InputError("--lams lists the values for --lam cv, and --lam loo needs it.")
    if lam == "loo":
        return LOO(lams, not shared)
    return (
        CV(n_folds, lams, not shared) if lam == "cv" else GCV(not shared) if lam == "gcv" else lam
    )


def offset(text: str | None) -> Any:
    if text is None:
        return None
    with contextlib.suppress(ValueError):
        return float(text)
    return Path(text) if Path(text).exists() and "." in text else text


def solve_arguments(a: str, b: Any, target: list[str], **options: Any) -> dict[str, Any]:
    """The arguments of `solve`. The columns of an array are named by their positions."""
    csv = {name: options.pop(name) for name in ("encoding", "delimiter", "header", "decimal")}
    table, group = open_table(a, options["storage_options"], csv)
    if b is not None and target:
        raise InputError("Give b either as the second argument or with --target, not both.")
    if b is None and "b" in (group or ()) and target in ([], group.attrs.get("targets")):
        b, target = group["b"], []
    if b is None and not target:
        raise InputError("b is missing. Give it as the second argument, or name it with --target.")
    names = table.names or table.names_or_positions
    find_columns(target, names)
    options |= {name: options[name] or None for name in ("columns", "categorical")}
    clusters = options["clusters"]
    options["clusters"] = clusters[0] if len(clusters) == 1 else clusters or None
    options["lam"] = _rule(*(options.pop(n) for n in ("lam", "lams", "n_folds", "shared_lam")))
    bounds = options.pop("lower"), options.pop("upper")
    options["bounds"] = None if bounds == (None, None) else bounds
    per_row = [options[name] for name in ("weights", "clusters", "folds", "offset")]
    if not table.names and (target or options["columns"] or any(v in names for v in per_row)):
        table = replace(table, names=names)
    return options | {"A": table, "b": _columns(target) or (Path(b) if _is_path(b) else b)}


def _is_path(value: Any) -> bool:
    return isinstance(value, str) and not is_url(value)
