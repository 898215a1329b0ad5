"""Turning the commands' arguments into arrays and a scheduler."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import zarr
from distributed import Client

from mihs_dask.convert import store
from mihs_dask.convert.columns import select
from mihs_dask.errors import ClusterError, InputError
from mihs_dask.results.storage import check_version
from mihs_dask.sources.door import open_source, take_columns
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


def system(
    path: str,
    b: str | None,
    targets: list[str],
    columns: list[str],
    weights: str | None,
    storage_options: Any,
) -> tuple[Any, Any, Any]:
    """``A``, ``b`` and the weights, of which the last two may be columns of the first."""
    table, group = open_table(path, storage_options)
    if b is not None and targets:
        raise InputError("Give b either as the second argument or with --target, not both.")
    target: Any = b
    if b is None and "b" in (group or ()) and targets in ([], group.attrs.get("targets")):
        target, targets = group["b"], []
    if target is None and not targets:
        raise InputError("b is missing. Give it as the second argument, or name it with --target.")
    names = table.names_or_positions
    by_name = [name for name in names if name == weights]
    if not (targets or columns or by_name):
        return table, target, weights
    features, _ = select(names, [*targets, *by_name], columns)
    table = replace(table, names=names)

    def take(name: str, wanted: list[str]) -> Source:
        positions = [names.index(column) for column in wanted]
        return take_columns(table, positions if name == "A" or wanted[1:] else positions[0], name)

    target = take("b", targets) if targets else target
    return take("A", features), target, take("weights", by_name) if by_name else weights
