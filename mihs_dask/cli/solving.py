"""``mihs solve`` and ``mihs explain``."""

import dataclasses
import json
import sys
from collections.abc import Callable
from typing import Any

import click
import numpy as np

from mihs_dask import api
from mihs_dask.cli import inputs
from mihs_dask.planning.options import METHODS
from mihs_dask.results.fit import Fit
from mihs_dask.results.saved import check_replaceable

_REPORTED = (
    "converged", "x", "intercept", "lam", "lam_at_limit", "error_estimate", "residual_norm", "rank",
    "dof", "n_iter", "passes", "n_rows", "n_dropped", "feature_names", "stderr", "intercept_stderr",
    "r2",
)  # fmt: skip


def _lam(_: Any, __: Any, text: str) -> Any:
    if text.lower() == "gcv":
        return "gcv"
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter("give a number, one for each target, or gcv.") from None
    return values[0] if len(values) == 1 else values


_SHARED = (
    click.argument("a"),
    click.argument("b", required=False),
    inputs.target_option,
    inputs.columns_option,
    click.option("--lam", default="0", callback=_lam, help="The ridge penalty, or gcv. [0]"),
    click.option("--intercept", is_flag=True, help="Fit an intercept."),
    click.option("--weights", help="A column's name, or the path of an array."),
    click.option("--missing", type=click.Choice(["raise", "drop"]), default="raise"),
    click.option("--method", type=click.Choice(["auto", *METHODS]), default="auto"),
    click.option("--tol", default=1e-8, help="The target for the relative error. [1e-8]"),
    click.option("--max-iter", type=int),
    click.option("--seed", default=0),
    click.option("--precise", is_flag=True, help="Refine to the last digit."),
    click.option("--stats", is_flag=True, help="Also give standard errors and R²."),
    click.option("--memory", help="The budget of each process, such as 2GB."),
    click.option("--cache", type=click.Choice(["auto", "memory", "disk", "none"]), default="auto"),
    click.option("--checkpoint", metavar="FOLDER", help="Save progress there, and resume from it."),
    inputs.scheduler_option,
    inputs.storage_option,
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
)


def _problem_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_SHARED):
        command = option(command)
    return command


def _run(action: Callable[..., Any], a: str, b: str | None, **options: Any) -> Any:
    chosen = (options.pop(name) for name in ("target", "columns", "weights"))
    A, target, weights = inputs.system(a, b, *chosen, options["storage_options"])  # type: ignore[call-arg]
    with inputs.connected(options.pop("scheduler")) as scheduler:
        return action(A, target, weights=weights, scheduler=scheduler, **options)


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
@click.option("--out", metavar="FIT.zarr", help="Save the fit there.")
@click.option("--progress/--no-progress", default=None, help="By default, on a terminal.")
@inputs.overwrite_option
def solve(out: str | None, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Minimise ‖Ax − b‖² + lam·‖x‖².

    A and B are Zarr arrays (paths or URLs), or .npy or Matrix Market files. Or A alone is a store
    from `mihs convert`, or Parquet data with --target.
    """
    if out is not None:
        check_replaceable(out, overwrite, "pass --overwrite")
    fit: Fit = _run(api.solve, **options)
    try:
        if out is not None:
            fit.save(out, overwrite=overwrite)
    finally:  # a result that cannot be saved is still shown
        report = {name: _jsonable(getattr(fit, name)) for name in _REPORTED}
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
