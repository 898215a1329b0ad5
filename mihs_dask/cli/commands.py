"""The subcommands of ``mihs`` and their flags. Showing their help imports no numerical library."""

import importlib
from types import ModuleType
from typing import Any

import click

from mihs_dask.cli import flags


def _actions() -> ModuleType:
    return importlib.import_module("mihs_dask.cli.actions")


@click.command()
@flags.problem_options
@click.option("--out", metavar="PATH", help="Save the fit; as .csv or .parquet, its coefficients.")
@click.option("--progress/--no-progress", default=None, help="By default, on a terminal.")
@flags.overwrite_option
def solve(**options: Any) -> None:
    """Minimise ‖Ax − b‖² + lam·‖x‖².

    A and B are Zarr arrays (paths or URLs), or .npy or Matrix Market files. Or A alone is a store
    from `mihs convert`, or with --target a table: Parquet or CSV files, a folder, a glob or a
    Delta table.
    """
    _actions().solve(**options)


@click.command()
@flags.problem_options
def explain(**options: Any) -> None:
    """Say what `mihs solve` would do with the same arguments, and why."""
    _actions().explain(**options)


@click.command()
@click.argument("fit")
@click.argument("data", nargs=-1, required=True, metavar="A...")
@click.option("--out", metavar="PATH", help="Write a .csv or .parquet file, or a Zarr array.")
@click.option("--offset", help="A number, a column's name, or the path of an array.")
@click.option("--linear", is_flag=True, help="The linear predictor in place of the mean.")
@flags.overwrite_option
@flags.scheduler_option
@flags.storage_option
@flags.csv_options
def predict(**options: Any) -> None:
    """Print the predictions of the saved FIT for the rows of A, a line for each."""
    _actions().predict(**options)


@click.command()
@click.argument("source", nargs=-1, required=True)
@click.argument("out")
@flags.target_option
@flags.columns_option
@click.option("--compress", is_flag=True, help="Use zstd: smaller, and slower to solve.")
@flags.overwrite_option
@flags.storage_option
@flags.csv_options
def convert(**options: Any) -> None:
    """Turn SOURCE (a table, .npy or Matrix Market) into the Zarr store OUT.

    For .npy and Matrix Market, columns are numbered from 0, and --target may be a second file.
    """
    _actions().convert(**options)


@click.command()
@click.option("--rows", default=80_000, show_default=True, type=click.IntRange(1))
@click.option("--columns", default=500, show_default=True, type=click.IntRange(1))
@click.option("--noise", default=0.01, show_default=True, help="Relative to the signal.")
@click.option("--workers", type=click.IntRange(1), help="Processes; by default up to 4.")
@click.option("--seed", default=0, show_default=True, type=click.IntRange(0))
def demo(**options: Any) -> None:
    """Solve an ill-posed problem from a temporary Zarr store, on a local cluster."""
    _actions().demo(**options)
