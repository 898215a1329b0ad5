"""The subcommands of ``mihs`` and their flags. Showing their help imports no numerical library."""

import importlib
from types import ModuleType
from typing import Any

import click

from mihs_dask.cli import flags


def _actions(module: str = "actions") -> ModuleType:
    return importlib.import_module(f"mihs_dask.cli.{module}")


@click.command()
@flags.problem_options
@flags.summary_options
@click.option("--out", metavar="PATH", help="Save the fit; as .csv or .parquet, its coefficients.")
@click.option("--progress/--no-progress", default=None, help="By default, on a terminal.")
@flags.overwrite_option
def solve(**options: Any) -> None:
    """Minimise ‖Ax − b‖² + lam·‖x‖².

    A and B are Zarr arrays (paths or URLs), or .npy or Matrix Market files. Or A alone is a store
    from `mihs convert`, or with --target a table: Parquet or CSV files, a folder, a glob or a
    Delta table. Or it is a summary.
    """
    _actions().solve(**options)


@click.command()
@flags.problem_options
def explain(**options: Any) -> None:
    """Say what `mihs solve` would do with the same arguments, and why."""
    _actions().explain(**options)


@click.command()
@flags.row_options
@click.option("--out", metavar="PATH", required=True, help="Where the summary is saved.")
@click.option("--progress/--no-progress", default=None, help="By default, on a terminal.")
@flags.overwrite_option
def summarize(**options: Any) -> None:
    """Save all that least squares needs of some rows, for `mihs merge` and `mihs solve`."""
    _actions("summaries").summarize(**options)


@click.command()
@click.argument("summaries", nargs=-1, required=True)
@click.option("--out", metavar="PATH", required=True, help="With --update, it may be the first.")
@click.option("--update", is_flag=True, help="A later group replaces one with the same id.")
@click.option("--pooled", is_flag=True, help="Add up all groups.")
@flags.overwrite_option
@flags.storage_option
def merge(**options: Any) -> None:
    """Add up saved SUMMARIES."""
    _actions("summaries").merge(**options)


@click.command()
@click.argument("fit")
@click.argument("data", nargs=-1, required=True, metavar="A...")
@click.option("--out", metavar="PATH", help="Write a .csv or .parquet file, or a Zarr array.")
@click.option("--offset", help="A number, a column's name, or the path of an array.")
@click.option("--by", multiple=True, callback=flags.names, help="The ids of the groups.")
@click.option("--absorb", multiple=True, callback=flags.names, help="The ids of the effects.")
@click.option("--keep", multiple=True, callback=flags.names, help="Columns to carry to the output.")
@click.option("--unseen", type=click.Choice(["raise", "nan", "zero"]), default="raise")
@click.option("--interval", type=click.Choice(["confidence", "prediction"]))
@click.option("--level", default=0.95, help="Of the interval. [0.95]")
@click.option("--linear", is_flag=True, help="The linear predictor in place of the mean.")
@flags.overwrite_option
@flags.scheduler_option
@flags.storage_option
@flags.csv_options
def predict(**options: Any) -> None:
    """Print the predictions of the saved FIT for the rows of A, a line for each."""
    _actions("predicting").predict(**options)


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
