"""What the subcommands do with summaries."""

import functools
import operator
import os
from collections.abc import Sequence
from typing import Any

import click
import zarr

from mihs_dask import api
from mihs_dask.cli import inputs, outputs
from mihs_dask.data.sources.stores import StorageOptions, is_url
from mihs_dask.errors import InputError, redact
from mihs_dask.results import saved_summary
from mihs_dask.results.locations import Location
from mihs_dask.results.storage import check_outside, check_target, open_store

SELECTING = ("select", "last", "rolling", "pooled")
_SOLVED_WITH = ("lam", "intercept", "drop_first", "penalty", "bounds", "stats", "tol", "l1_ratio")
_WITHOUT_EFFECT = ("data", "storage_options", "progress", "seed", "memory", "cache", "scheduler")


def is_summary(data: Sequence[str], storage_options: StorageOptions) -> bool:
    if len(data) != 1 or "*" in data[0]:
        return False
    location = Location(data[0], storage_options)
    if not is_url(data[0]) and "zarr.json" not in location.names():
        return False
    group = open_store(location)
    return isinstance(group, zarr.Group) and group.attrs.get("format") == saved_summary.FORMAT


def _loaded(path: str, storage_options: StorageOptions) -> api.Summary:
    summary = api.load(path, storage_options=storage_options)
    if not isinstance(summary, api.Summary):
        raise InputError(f"{redact(path)} is a fit, and no summary. See mihs summarize.")
    return summary


def _checked_target(out: str, overwrite: bool, storage_options: StorageOptions) -> Location:
    target = Location(out, storage_options)
    if outputs.is_table_file(target):
        raise InputError("A summary is saved as a Zarr store. Give --out a name such as day.zarr.")
    check_target(target, overwrite, outputs.HOW_TO_OVERWRITE, saved_summary.FORMAT)
    return target


def _save(summary: api.Summary, target: Location, overwrite: bool) -> None:
    saved_summary.write(summary, target, overwrite)
    click.echo(f"{target}: {summary}")


def summarize(out: str, overwrite: bool, scheduler: str | None, **options: Any) -> None:
    arguments, read = inputs.row_arguments(**options)
    check_outside(out, read, options["storage_options"])
    target = _checked_target(out, overwrite, options["storage_options"])
    with inputs.connected(scheduler) as client:
        _save(api.summarize(**arguments, scheduler=client), target, overwrite)


def _plain(path: str) -> str:
    return path.rstrip("/") if is_url(path) else os.path.realpath(path)


def merge(
    summaries: Sequence[str],
    out: str,
    update: bool,
    pooled: bool,
    overwrite: bool,
    storage_options: StorageOptions,
) -> None:
    # With --update, a rerun counts nothing twice, and the first summary loses none of its groups.
    in_place = update and not pooled and _plain(out) == _plain(summaries[0])
    check_outside(out, summaries[in_place:], storage_options)
    target = _checked_target(out, overwrite, storage_options)
    each = (_loaded(path, storage_options) for path in summaries)
    total = functools.reduce(api.Summary.update if update else operator.add, each)
    _save(total.pooled() if pooled else total, target, overwrite)


def _selected(summary: api.Summary, select: list[str], last: int | None) -> api.Summary:
    if (select or last) and (summary.groups is None or summary.groups.nlevels > 1):
        raise InputError("--select and --last need a summary whose --by had one column.")
    summary = summary.select(select) if select else summary
    if last:
        summary._grouped("--last").check_order("--last")
    return (
        summary.select(summary.groups[-last:]) if last and summary.groups is not None else summary
    )


def solve(
    select: list[str], last: int | None, rolling: int | None, pooled: bool, **options: Any
) -> api.Fit:
    summary = _selected(_loaded(options["data"][0], options["storage_options"]), select, last)
    summary = summary.rolling(rolling) if rolling else summary
    options = inputs.fit_arguments(**options)[0]
    columns = inputs.chosen_columns(options.pop("columns"), options["intercept"])
    arguments = {name: options.pop(name) for name in _SOLVED_WITH}
    for flag in click.get_current_context().command.params:
        name = str(flag.name)
        source = click.get_current_context().get_parameter_source(name)
        if (
            name in options.keys() - _WITHOUT_EFFECT
            and source == click.core.ParameterSource.COMMANDLINE
        ):
            raise InputError(f"{flag.opts[0]} needs the rows, which a summary does not have.")
    return (summary.pooled() if pooled else summary).solve(**arguments, columns=columns)
