"""What the commands share: turning arguments into arrays and a scheduler."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import click
import zarr
from distributed import Client

from mihs_dask.convert import store
from mihs_dask.convert.columns import names_or_positions, select
from mihs_dask.errors import ClusterError, InputError
from mihs_dask.sources.door import open_source, take_columns
from mihs_dask.sources.files import is_matrix_file
from mihs_dask.sources.source import Source
from mihs_dask.sources.stores import open_node, redact


def _names(_: Any, __: Any, values: Sequence[str]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",")]


def _json_object(_: Any, __: Any, text: str | None) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError):
        options = None if text is None else json.loads(text)
        if isinstance(options, dict | None):
            return options
    raise click.BadParameter('give a JSON object, such as {"anon": true}.')


target_option = click.option(
    "--target", multiple=True, callback=_names, help="The column(s) for b, separated by commas."
)
columns_option = click.option(
    "--columns", multiple=True, callback=_names, help="The columns for A; by default all others."
)
storage_option = click.option(
    "--storage-options", callback=_json_object, metavar="JSON", help="For fsspec, with a URL."
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler; by default, threads."
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an existing output.")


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


def stored_group(path: str, storage_options: dict[str, Any] | None) -> Any:
    """The Zarr group at ``path`` if it has an array ``A``, as a converted store does."""
    node = None if is_matrix_file(path) else open_node("A", path, storage_options)
    if not isinstance(node, zarr.Group) or "A" not in node:
        return None
    store.check_version(node, redact(path))
    return node


def system(
    path: str,
    b: str | None,
    targets: list[str],
    columns: list[str],
    weights: str | None,
    storage_options: Any,
) -> tuple[Any, Any, Any]:
    """``A``, ``b`` and the weights, of which the last two may be columns of the first."""
    group = stored_group(path, storage_options)
    table = open_source("A", path if group is None else group["A"], storage_options)
    if b is not None and targets:
        raise InputError("Give b either as the second argument or with --target, not both.")
    target: Any = b
    if b is None and "b" in (group or ()) and targets in ([], group.attrs.get("targets")):
        target, targets = group["b"], []
    if target is None and not targets:
        raise InputError("b is missing. Give it as the second argument, or name it with --target.")
    names = names_or_positions(table)
    by_name = [name for name in names if name == weights]
    if not (targets or columns or by_name):
        return table, target, weights
    features, _ = select(names, [*targets, *by_name], columns)
    table = replace(table, names=tuple(names))

    def take(name: str, wanted: list[str]) -> Source:
        positions = [names.index(column) for column in wanted]
        return take_columns(table, positions if name == "A" or wanted[1:] else positions[0], name)

    target = take("b", targets) if targets else target
    return take("A", features), target, take("weights", by_name) if by_name else weights
