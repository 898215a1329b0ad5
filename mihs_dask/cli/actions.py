"""What the subcommands do."""

import dataclasses
import json
import logging
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click
import dask
import numpy as np
from numpy.typing import ArrayLike

from mihs_dask import api, problems
from mihs_dask.cli import inputs, outputs, summaries
from mihs_dask.cli.convert import open_stream, store
from mihs_dask.data.runtime.limits import cpu_count
from mihs_dask.data.runtime.loopback import local_client
from mihs_dask.data.sources.stores import StorageOptions, is_matrix_file
from mihs_dask.errors import InputError, printable
from mihs_dask.results import saved
from mihs_dask.results.locations import Location, local_path
from mihs_dask.results.storage import check_outside, check_target, new_store

T = TypeVar("T")

_REPORTED = (
    "converged", "x", "intercept", "lam", "lam_at_limit", "error_estimate", "residual_norm", "rank",
    "dof", "n_iter", "passes", "n_rows", "n_dropped", "feature_names", "stderr", "intercept_stderr",
    "r2", "r2_within", "log_likelihood", "aic", "bic", "family", "deviance", "lams", "scores",
    "path", "classes",
)  # fmt: skip


def _run(
    action: Callable[..., T], scheduler: str | None, out: str | None = None, **options: Any
) -> T:
    arguments, read = inputs.solve_arguments(**options)
    checkpoint, storage_options = options["checkpoint"], options["storage_options"]
    if checkpoint is not None:
        check_outside(checkpoint, read, storage_options)
        read.append(local_path(checkpoint) or checkpoint)  # as a Path, it counts before it exists
    if out is not None:
        check_outside(out, read, storage_options)
    with inputs.connected(scheduler) as client:
        return action(**arguments, scheduler=client)


def _fitted(out: str | None, **options: Any) -> api.Fit:
    if not (options["target"] or options["formula"]) and summaries.is_summary(
        options["data"], options["storage_options"]
    ):
        return summaries.solve(**options)
    for name in summaries.SELECTING:
        if options.pop(name):
            raise InputError(f"--{name} is for a summary. See mihs summarize.")
    return _run(api.solve, out=out, **options)


def _jsonable(value: ArrayLike) -> object:
    """Complex numbers become [real, imaginary], and what is not finite becomes null."""
    array = np.asarray(value)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array.astype(object), None)  # type: ignore[call-overload]
    return array.tolist()


def solve(out: str | None, overwrite: bool, as_json: bool, **options: Any) -> None:
    target = None if out is None else Location(out, options["storage_options"])
    if target is not None:
        # The other inputs are checked once the table's columns can be told from paths.
        check_outside(target.given, options["data"], target.storage_options)
        outputs.check(target, overwrite, saved.FORMAT)
    fit = _fitted(out, **options)
    try:
        if target is not None and outputs.is_table_file(target):
            outputs.write_table([fit.to_frame().reset_index()], target, overwrite)
        elif target is not None:
            saved.write(fit, target, overwrite)
    finally:  # a result that cannot be saved is still shown
        report = {name: _jsonable(getattr(fit, name)) for name in _REPORTED if as_json}
        if as_json and fit.groups is not None and fit.group_rows is not None:
            report |= {"groups": fit.groups.tolist(), "group_rows": _jsonable(fit.group_rows)}
        report |= {"status": fit.status.name, "method": fit.plan.method}
        click.echo(json.dumps(report, default=str) if as_json else fit.summary())
    sys.exit(0 if fit.converged else 1)


def explain(as_json: bool, **options: Any) -> None:
    plan = _run(api.explain, **options)
    report = dataclasses.asdict(plan) | {"memory": plan.memory}
    click.echo(json.dumps(report) if as_json else plan)


def convert(
    source: Sequence[str],
    out: str,
    target: list[str],
    columns: list[str],
    compress: bool,
    overwrite: bool,
    storage_options: StorageOptions,
    **csv: object,
) -> None:
    location = Location(out, storage_options)
    check_outside(out, [*source, *filter(is_matrix_file, target)], storage_options)
    check_target(location, overwrite, outputs.HOW_TO_OVERWRITE)
    given = inputs.one_or_list(source)
    stream = open_stream(given, target, columns, storage_options, **inputs.pop_csv(csv))
    with new_store(location, overwrite, outputs.HOW_TO_OVERWRITE) as draft:
        rows, width = store.write(stream, draft, compress)
    of_b = f", b is {printable(', '.join(target), 400)}" if target else ""
    click.echo(f"{location}: A is {rows} × {width}{of_b}")


def demo(rows: int, columns: int, noise: float, workers: int | None, seed: int) -> None:
    workers = workers or min(cpu_count(), 4)
    problem = problems.correlated(rows, columns, condition=1e8, noise=noise, seed=seed)
    with (
        tempfile.TemporaryDirectory(prefix="mihs-demo-") as folder,
        dask.config.set({"temporary-directory": folder}),
    ):
        size = f"{rows} × {columns} ({8 * rows * columns / 1e6:.0f} MB)"
        click.echo(f"Writing a {size} problem with condition number 1e8 …", err=True)
        path = Path(folder, "data.zarr")
        problem.to_zarr(path)
        click.echo(f"Solving it by M-IHS with hybrid GCV on {workers} worker(s) …", err=True)
        with local_client(workers, log_level=logging.ERROR) as client:
            began = time.perf_counter()
            arrays = path / "A", path / "b"
            method = "mihs" if rows >= columns else "dual"
            fit = api.solve(*arrays, "gcv", method=method, seed=seed, scheduler=client)
            seconds = time.perf_counter() - began
    error = np.linalg.norm(fit.x - problem.x) / np.linalg.norm(problem.x)
    click.echo(f"lam     {fit.lam:.3g} ({fit.dof:.0f} effective parameters of {columns})")
    click.echo(f"passes  {fit.passes}")
    click.echo(f"time    {seconds:.1f} s")
    click.echo(f"error   {error:.2%} against the known solution, from data with {noise:.2%} noise")
    sys.exit(0 if fit.converged else 1)
