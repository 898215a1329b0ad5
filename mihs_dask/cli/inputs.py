"""Turning the commands' arguments into arrays and a scheduler."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import zarr
from distributed import Client

from mihs_dask.convert import store
from mihs_dask.errors import ClusterError, InputError
from mihs_dask.results.storage import check_version
from mihs_dask.sources.door import open_source, take_columns
from mihs_dask.sources.labels import select_columns
from mihs_dask.sources.source import Source
from mihs_dask.sources.stores import is_matrix_file, open_node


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


def open_table(path: str, storage_options: dict[str, Any] | None) -> tuple[Source, Any]:
    """``A``, and the Zarr group that holds it if ``path`` is one, as a converted store is."""
    group = None if is_matrix_file(path) else open_node("A", path, storage_options)
    if not isinstance(group, zarr.Group) or "A" not in group:
        return open_source("A", path, storage_options), None
    if group.attrs.get("format") == store.FORMAT:
        check_version(group, path, "converted store", store.VERSION)
    return open_source("A", group["A"], storage_options), group


def solve_arguments(
    a: str, b: Any, target: list[str], columns: list[str], **options: Any
) -> dict[str, Any]:
    """The ``options`` with ``A`` and ``b``. Both ``b`` and the weights may be columns of ``A``."""
    table, group = open_table(a, options["storage_options"])
    if b is not None and target:
        raise InputError("Give b either as the second argument or with --target, not both.")
    if b is None and "b" in (group or ()) and target in ([], group.attrs.get("targets")):
        b, target = group["b"], []
    if b is None and not target:
        raise InputError("b is missing. Give it as the second argument, or name it with --target.")
    names, arguments = table.names_or_positions, options | {"A": table, "b": b}
    weights = [name for name in names if name == options["weights"]]
    if not (target or columns or weights):
        return arguments
    features, _ = select_columns(names, [*target, *weights], columns)
    table = replace(table, names=names)
    for name, wanted in {"b": target, "A": features, "weights": weights}.items():
        if positions := [names.index(column) for column in wanted]:
            is_vector = name != "A" and len(positions) == 1
            arguments[name] = take_columns(table, positions[0] if is_vector else positions, name)
    return arguments
