"""The subcommands of ``mihs``, and their flags."""

import contextlib
import dataclasses
import json
import logging
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import click
import dask
import dask.array as da
import numpy as np
import zarr

from mihs_dask import api, problems
from mihs_dask.cli import inputs, outputs
from mihs_dask.convert import open_stream, store
from mihs_dask.errors import InputError
from mihs_dask.families import FAMILIES
from mihs_dask.planning.arguments import STANDARDIZED
from mihs_dask.planning.options import COVARIANCES, METHODS
from mihs_dask.results.coefficients import target_names
from mihs_dask.results.fit import load
from mihs_dask.results.saved import check_replaceable
from mihs_dask.results.storage import check_target, new_store
from mihs_dask.runtime.limits import cpu_count
from mihs_dask.runtime.loopback import local_client
from mihs_dask.sources.stores import is_matrix_file, load_matrix

_REPORTED = (
    "converged", "x", "intercept", "lam", "lam_at_limit", "error_estimate", "residual_norm", "rank",
    "dof", "n_iter", "passes", "n_rows", "n_dropped", "feature_names", "stderr", "intercept_stderr",
    "r2", "family", "deviance", "lams", "scores",
)  # fmt: skip
_CHUNK_ROWS = 2**20


def _names(_: Any, __: Any, values: Sequence[str]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",")]


def _json_object(_: Any, __: Any, text: str | None) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError):
        options = None if text is None else json.loads(text)
        if isinstance(options, dict | None):
            return options
    raise click.BadParameter('give a JSON object, such as {"anon": true}.')


def _lam(_: Any, __: Any, text: str) -> Any:
    if text.lower() in ("gcv", "cv", "loo"):
        return text.lower()
    values = _numbers(_, __, text)
    return values[0] if len(values) == 1 else values


def _numbers(_: Any, __: Any, text: str | None) -> Any:
    try:
        return text and [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter("give a number, or several separated by commas.") from None


def _per_column(_: Any, __: Any, text: str | None) -> Any:
    """Numbers, or pairs such as price=0."""
    if text is None or "=" not in text:
        values = _numbers(_, __, text)
        return values[0] if values and len(values) == 1 else values
    pairs = [part.rpartition("=") for part in text.split(",")]
    return {name.strip(): _numbers(_, __, value or "?")[0] for name, _, value in pairs}


def _penalty(_: Any, __: Any, text: str | None) -> Any:
    if text is not None and is_matrix_file(text):
        return load_matrix(text)
    return text if text == STANDARDIZED else _per_column(_, __, text)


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
_CSV = (
    click.option("--encoding", help="CSV: the code page, if it is neither UTF-8 nor UTF-16."),
    click.option("--delimiter", help="CSV: the separator, or 'tab'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="CSV: the decimal mark."),
    click.option(
        "--header", type=click.IntRange(0), help="CSV: the line of the names; 0 for none."
    ),
)
_SHARED = (
    click.argument("a"),
    click.argument("b", required=False),
    target_option,
    columns_option,
    click.option("--categorical", multiple=True, callback=_names, help="Columns to encode."),
    click.option("--drop-first/--keep-first", default=None, help="Each category's first level."),
    click.option("--cov", type=click.Choice(COVARIANCES), default="classical"),
    click.option("--clusters", multiple=True, callback=_names, help="One or two columns of ids."),
    click.option("--lam", default="0", callback=_lam, help="A number, gcv, cv or loo. [0]"),
    click.option("--lams", callback=_numbers, help="The values that cv or loo compare."),
    click.option("--n-folds", default=5, help="For cv. [5]"),
    click.option("--folds", help="For cv: the column of each row's fold."),
    click.option("--shared-lam", is_flag=True, help="The rule chooses one lam for all targets."),
    click.option("--penalty", callback=_penalty, help="Weights, standardized, or a matrix file."),
    click.option("--lower", callback=_per_column, help="Bounds: numbers, or NAME=number."),
    click.option("--upper", callback=_per_column),
    click.option("--family", type=click.Choice(list(FAMILIES)), default="gaussian"),
    click.option("--offset", help="A column's name, or the path of an array."),
    click.option("--intercept", is_flag=True, help="Fit an intercept."),
    click.option("--weights", help="A column's name, or the path of an array."),
    click.option("--missing", type=click.Choice(["raise", "drop", "per-target"]), default="raise"),
    click.option("--method", type=click.Choice(["auto", *METHODS]), default="auto"),
    click.option("--tol", default=1e-8, help="The target for the relative error. [1e-8]"),
    click.option("--max-iter", type=int),
    click.option("--seed", default=0),
    click.option("--precise", is_flag=True, help="Refine to the last digit."),
    click.option("--stats", is_flag=True, help="Also give standard errors and R²."),
    click.option("--memory", help="The budget of each process, such as 2GB."),
    click.option("--cache", type=click.Choice(["auto", "memory", "disk", "none"]), default="auto"),
    click.option("--checkpoint", metavar="FOLDER", help="Save progress there, and resume from it."),
    scheduler_option,
    storage_option,
    *_CSV,
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
)


def _all_of(options: Sequence[Any]) -> Callable[[Any], Any]:
    return lambda command: reduce(lambda inner, option: option(inner), options[::-1], command)


_problem_options, _csv_options = _all_of(_SHARED), _all_of(_CSV)


def _run(action: Callable[..., Any], scheduler: str | None, **options: Any) -> Any:
    arguments = inputs.solve_arguments(**options)
    with inputs.connected(scheduler) as client:
        return action(**arguments, scheduler=client)


def _jsonable(value: Any) -> Any:
    """Complex numbers become [real, imaginary], and what is not finite becomes null."""
    array = np.asarray(value)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array.astype(object), None)  # type: ignore[call-overload]
    return array.tolist()


@click.command()
@_problem_options
@click.option("--out", metavar="PATH", help="Save the fit; as .csv or .parquet, its coefficients.")
@click.option("--progress/--no-progress", default=None, help="By default, on a terminal.")
@overwrite_option
def solve(out: str | None, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Minimise ‖Ax − b‖² + lam·‖x‖².

    A and B are Zarr arrays (paths or URLs), or .npy or Matrix Market files. Or A alone is a store
    from `mihs convert`, or Parquet or CSV data with --target.
    """
    as_table = out is not None and outputs.is_table_file(out)
    if out is not None and as_table:
        given = [options[name] for name in ("a", "b", "weights", "offset") if options[name]]
        _check_output(out, overwrite, *given)
    elif out is not None:
        check_replaceable(out, overwrite, "pass --overwrite")
    fit = _run(api.solve, **options)
    try:
        if out is not None and as_table:
            outputs.write_table([fit.to_frame().reset_index()], out, overwrite)
        elif out is not None:
            fit.save(out, overwrite=overwrite)
    finally:  # a result that cannot be saved is still shown
        report = {name: _jsonable(getattr(fit, name)) for name in _REPORTED if as_json}
        report |= {"status": fit.status.name, "method": fit.plan.method}
        click.echo(json.dumps(report) if as_json else fit.summary())
    sys.exit(0 if fit.converged else 1)


@click.command()
@_problem_options
def explain(as_json: bool, **options: Any) -> None:
    """Say what `mihs solve` would do with the same arguments, and why."""
    plan = _run(api.explain, **options)
    report = dataclasses.asdict(plan) | {"memory": plan.memory}
    click.echo(json.dumps(report) if as_json else plan)


def _check_output(out: str, overwrite: bool, *given: str | Path, tables: bool = True) -> None:
    if tables and outputs.is_table_file(out):
        target = outputs.check_table_file(out, overwrite)
    else:
        target = check_target(out, overwrite, "pass --overwrite")
    paths = [Path(path).expanduser().resolve() for path in given]
    read = target.is_file() and any(target.is_relative_to(p) or target.match(str(p)) for p in paths)
    if read or any(path.is_relative_to(target) for path in paths):
        which = "an" if len(given) > 1 else "the"
        raise InputError(f"{out} holds {which} input, which would be lost. Give another path.")


@click.command()
@click.argument("fit")
@click.argument("a")
@click.option("--out", metavar="PATH", help="Write a .csv or .parquet file, or a Zarr array.")
@click.option("--offset", help="A number, a column's name, or the path of an array.")
@click.option("--linear", is_flag=True, help="The linear predictor in place of the mean.")
@overwrite_option
@scheduler_option
@storage_option
@_csv_options
def predict(
    fit: str, a: str, out: Any, overwrite: bool, scheduler: Any, storage_options: Any, **csv: Any
) -> None:
    """Print the predictions of the saved FIT for the rows of A, a line for each."""
    if out is not None:
        _check_output(out, overwrite, fit, a)
    model = load(fit, storage_options=storage_options)
    asked = {"offset": inputs.offset(csv.pop("offset")), "linear": csv.pop("linear")}
    data, _ = inputs.open_table(a, storage_options, csv)
    names = data.names or data.names_or_positions
    if not data.names and model.feature_names and set(model.feature_names) <= set(names):
        data = dataclasses.replace(data, names=names)  # the fit may have picked columns by position
    values = da.asarray(model.predict(data, **asked))
    with inputs.connected(scheduler) as client:
        blocks = (block.compute(scheduler=client) for block in values.to_delayed().ravel())
        if out is None:
            for block in blocks:
                lines = (",".join(map(repr, np.ravel(row).tolist())) for row in block)
                click.echo("".join(f"{line}\n" for line in lines), nl=False)
            return
        if outputs.is_table_file(out):
            import pandas as pd

            titles = [*map(str, target_names(model))] if values.ndim > 1 else ["prediction"]
            parts = (pd.DataFrame(b.reshape(-1, len(titles)), columns=titles) for b in blocks)
            outputs.write_table(parts, out, overwrite)
            return
        # The client writes, in order: workers may not share its disk, or line up with its chunks.
        with new_store(out, overwrite, "pass --overwrite") as draft:
            tail = values.shape[1:]
            rows = int(np.nan_to_num(min(values.shape[0], _CHUNK_ROWS), nan=_CHUNK_ROWS)) or 1
            array = zarr.create_array(
                draft, shape=(0, *tail), chunks=(rows, *tail), dtype=values.dtype,
                config={"write_empty_chunks": True},
            )  # fmt: skip
            for block in blocks:
                array.append(block)


@click.command()
@click.argument("source", type=click.Path(path_type=Path))
@click.argument("out")
@target_option
@columns_option
@click.option("--compress", is_flag=True, help="Use zstd: smaller, and slower to solve.")
@overwrite_option
@_csv_options
def convert(source: Path, out: str, compress: bool, overwrite: bool, **reading: Any) -> None:
    """Turn SOURCE (Parquet, CSV, .npy or Matrix Market) into the Zarr store OUT.

    For .npy and Matrix Market, columns are numbered from 0, and --target may be a second file.
    """
    if not source.exists():
        raise InputError(f"{source} does not exist.")
    _check_output(out, overwrite, source, tables=False)
    stream, target = open_stream(source, **reading), reading["target"]
    with new_store(out, overwrite, "pass --overwrite") as draft:
        rows, width = store.write(stream, draft, compress)
    click.echo(f"{out}: A is {rows} × {width}" + (f", b is {', '.join(target)}" if target else ""))


@click.command()
@click.option("--rows", default=80_000, show_default=True, type=click.IntRange(1))
@click.option("--columns", default=500, show_default=True, type=click.IntRange(1))
@click.option("--noise", default=0.01, show_default=True, help="Relative to the signal.")
@click.option("--workers", default=min(cpu_count(), 4), type=click.IntRange(1), help="Processes.")
@click.option("--seed", default=0, show_default=True, type=click.IntRange(0))
def demo(rows: int, columns: int, noise: float, workers: int, seed: int) -> None:
    """Solve an ill-posed problem from a temporary Zarr store, on a local cluster."""
    problem = problems.correlated(rows, columns, condition=1e8, noise=noise, seed=seed)
    with (
        tempfile.TemporaryDirectory(prefix="mihs-demo-") as folder,
        dask.config.set({"temporary-directory": folder}),
    ):
        size = f"{rows} × {columns} ({8 * rows * columns / 1e6:.0f} MB)"
        click.echo(f"Writing a {size} problem with condition number 1e8 …", err=True)
        problem.to_zarr(f"{folder}/data.zarr")
        click.echo(f"Solving it by M-IHS with hybrid GCV on {workers} worker(s) …", err=True)
        with local_client(workers, log_level=logging.ERROR) as client:
            began = time.perf_counter()
            arrays = f"{folder}/data.zarr/A", f"{folder}/data.zarr/b"
            method = "mihs" if rows >= columns else "dual"
            fit = api.solve(*arrays, "gcv", method=method, seed=seed, scheduler=client)
            seconds = time.perf_counter() - began
    error = np.linalg.norm(fit.x - problem.x) / np.linalg.norm(problem.x)
    click.echo(f"lam     {fit.lam:.3g} ({fit.dof:.0f} effective parameters of {columns})")
    click.echo(f"passes  {fit.passes}")
    click.echo(f"time    {seconds:.1f} s")
    click.echo(f"error   {error:.2%} against the known solution, from data with {noise:.2%} noise")
    sys.exit(0 if fit.converged else 1)
