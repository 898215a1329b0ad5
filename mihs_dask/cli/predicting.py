"""What `mihs predict` does."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click
import dask.array as da
import numpy as np

from mihs_dask import api
from mihs_dask.cli import inputs, outputs
from mihs_dask.cli.keeping import KeptColumns
from mihs_dask.data.sources.labels import listed
from mihs_dask.data.sources.libraries import pd
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.errors import InputError, redact
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.coefficients import target_names
from mihs_dask.results.intervals import BOUNDS
from mihs_dask.results.locations import Location
from mihs_dask.results.storage import check_outside


def _titles(model: api.Fit, has_interval: bool) -> list[str]:
    bounds = BOUNDS if has_interval else BOUNDS[:1]
    if not model._labels.target_shape:
        return list(bounds)
    suffixes = ["", *(f"_{bound}" for bound in bounds[1:])]
    return [f"{name}{suffix}" for name in target_names(model) for suffix in suffixes]


def _frames(
    blocks: Iterable[Array], titles: list[str], kept: KeptColumns | None
) -> "Iterator[pd.DataFrame]":
    if kept is not None and (both := [name for name in kept.names if name in titles]):
        raise InputError(f"--keep names {listed(both)}, which the predictions are called too.")
    for block in blocks:
        frame = pd.DataFrame(block.reshape(-1, len(titles)), columns=titles)
        yield frame if kept is None else pd.concat([kept.next(len(frame)), frame], axis=1)


def predict(
    fit: str,
    data: Sequence[str],
    out: str | None,
    offset: str | None,
    by: list[str],
    absorb: list[str],
    keep: list[str],
    linear: bool,
    unseen: str,
    interval: str | None,
    level: float,
    overwrite: bool,
    scheduler: str | None,
    storage_options: StorageOptions,
    **csv: object,
) -> None:
    target = None if out is None else Location(out, storage_options)
    if target is not None:
        check_outside(target.given, [fit, *data], storage_options)
    model = api.load(fit, storage_options=storage_options)
    if not isinstance(model, api.Fit):
        raise InputError(f"{redact(fit)} is a summary. Make a fit of it with mihs solve --out.")
    csv = inputs.pop_csv(csv)
    table, _ = inputs.open_table(inputs.one_or_list(data), storage_options, csv)
    names, added = inputs.column_names(table), inputs.offset(offset)
    if target is not None:
        check_outside(
            target.given, inputs.not_columns([added, *by, *absorb], names), storage_options
        )
        outputs.check(target, overwrite)
    if not table.names and (own := model._labels.feature_names) and set(own) <= set(names):
        table = dataclasses.replace(table, names=names)  # the fit may have picked them by position
    offsets = inputs.per_row(added, names, storage_options, csv)
    options: dict[str, Any] = {"offset": offsets, "linear": linear, "unseen": unseen}
    options |= {"interval": interval, "level": level}
    for name, ids in {"by": by, "absorb": absorb}.items():
        options[name] = Path(ids[0]) if len(ids) == 1 and ids[0] not in names else ids or None
    if keep and target is not None and not outputs.is_table_file(target):
        raise InputError("--keep needs a table as the output: a .csv or .parquet file, or stdout.")
    kept = KeptColumns(table, keep, names) if keep else None
    lazy = model.predict(table, **options, storage_options=storage_options)
    values = da.asarray(lazy)
    with inputs.connected(scheduler) as client:
        blocks = (block.compute(scheduler=client) for block in values.to_delayed().ravel())
        parts = _frames(blocks, _titles(model, interval is not None), kept)
        if target is None and kept is not None:
            outputs.print_table(parts)
        elif target is None:
            for block in blocks:
                lines = (",".join(map(repr, np.ravel(row).tolist())) for row in block)
                click.echo("".join(f"{line}\n" for line in lines), nl=False)
        elif outputs.is_table_file(target):
            outputs.write_table(parts, target, overwrite)
        else:
            outputs.write_array(blocks, values, target, overwrite)
