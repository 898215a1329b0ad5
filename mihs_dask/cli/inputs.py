"""What the commands share: turning arguments into arrays and a scheduler."""

import contextlib
import json
import os
from collections.abc import Iterator, Sequence
from typing import Any

import click
import dask.array as da
import zarr
from distributed import Client

from mihs_dask.convert import binary, store
from mihs_dask.convert.columns import select
from mihs_dask.errors import ClusterError, InputError, require
from mihs_dask.sources.operands import NAMES_ATTRIBUTE
from mihs_dask.sources.stores import is_url, open_array, open_node, redact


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


def open_data(name: str, path: str, storage_options: dict[str, Any] | None) -> Any:
    """A Zarr group, a Dask DataFrame, a matrix, or the path itself for the solver to open."""
    if binary.is_matrix_file(path):
        return binary.load_matrix(path)
    if path.lower().removesuffix(".gz").endswith((".csv", ".tsv", ".txt")):
        raise InputError(f"{name}: turn {redact(path)} into a store with mihs convert first.")
    node = open_node(name, path, storage_options)
    if isinstance(node, zarr.Group) and "A" in node:
        store.check_version(node, redact(path))
        return node
    parquet = path.rstrip("/").lower().endswith((".parquet", ".parq", ".pq"))
    if node is None and not parquet and os.path.isdir(path):
        parquet = any(f.endswith((".parquet", ".parq")) for *_, fs in os.walk(path) for f in fs)
    if node is not None or not parquet:
        return path
    require("pyarrow", "frames", "Reading Parquet")
    frames = require("dask.dataframe", "frames", "Reading Parquet")
    try:
        frame = frames.read_parquet(path, storage_options=storage_options if is_url(path) else None)
        return frame.rename(columns=str) if set(map(type, frame.columns)) != {str} else frame
    except (ValueError, OSError) as error:
        raise InputError(f"{name}: {redact(path)} cannot be read as Parquet: {error}") from None


def stored_names(array: Any) -> list[str]:
    return list(array.attrs.get(NAMES_ATTRIBUTE) or map(str, range(array.shape[1])))


def system(
    path: str,
    b: str | None,
    targets: list[str],
    columns: list[str],
    weights: str | None,
    options: Any,
) -> tuple[Any, Any, Any, list[str] | None]:
    """``A``, ``b``, the weights, and the names of the columns of ``A`` if it has lost them."""
    data = open_data("A", path, options)
    if b is not None and targets:
        raise InputError("Give b either as the second argument or with --target, not both.")
    group = data if isinstance(data, zarr.Group) else None
    target: Any = None if b is None else open_data("b", b, options)
    if group is not None:
        data = group["A"]
        stored: Any = group.attrs.get("targets", [])
        if target is None and "b" in group and targets in ([], stored):
            target, targets = group["b"], []
    if target is None and not targets:
        raise InputError("b is missing. Give it as the second argument, or name it with --target.")
    is_frame = hasattr(data, "columns")
    names = list(data.columns) if is_frame else stored_names(data) if group is not None else []
    by_name = [name for name in names if name == weights]
    w = None if weights is None or by_name else open_data("weights", weights, options)
    if not (targets or columns or by_name):
        return data, target, w, None
    if not names:
        if isinstance(data, str):
            open_array("A", data, options)  # says what is wrong with the path, if anything
        raise InputError("--target and --columns need Parquet data or a store from mihs convert.")
    features, _ = select(names, [*targets, *by_name], columns)
    table = data if is_frame else da.from_zarr(data)

    def take(wanted: list[str], single: bool) -> Any:
        keys: Any = wanted if is_frame else [names.index(name) for name in wanted]
        keys = keys[0] if single else keys
        return table[keys] if is_frame else table[:, keys]

    target = take(targets, len(targets) == 1) if targets else target
    w = take(by_name, True) if by_name else w
    return take(features, False), target, w, None if is_frame else features
