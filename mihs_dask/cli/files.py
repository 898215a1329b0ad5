"""``mihs predict`` and ``mihs convert``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import dask.array as da
import numpy as np
import zarr

from mihs_dask.cli import inputs
from mihs_dask.convert.columns import names_or_positions
from mihs_dask.convert.csv_layout import CsvOptions
from mihs_dask.convert.run import convert as convert_file
from mihs_dask.errors import InputError
from mihs_dask.results.fit import load
from mihs_dask.results.storage import check_target, new_store
from mihs_dask.sources.door import open_source

_CHUNK_ROWS = 2**20


@click.command()
@click.argument("fit")
@click.argument("a")
@click.option("--out", metavar="OUT.zarr", help="Write a Zarr array, in place of printing.")
@inputs.overwrite_option
@inputs.scheduler_option
@inputs.storage_option
def predict(
    fit: str, a: str, out: str | None, overwrite: bool, scheduler: str | None, storage_options: Any
) -> None:
    """Print the predictions of the saved FIT for the rows of A, a line for each."""
    if out is not None:
        target = check_target(out, overwrite, "pass --overwrite")
        paths = [Path(path).resolve() for path in (fit, a)]
        if any(path.is_relative_to(target) for path in paths):
            raise InputError(f"{out} holds an input, which would be lost. Give another path.")
    model, group = (
        load(fit, storage_options=storage_options),
        inputs.stored_group(a, storage_options),
    )
    data = open_source("A", a if group is None else group["A"], storage_options)
    names = names_or_positions(data)
    if model.feature_names and set(model.feature_names) <= set(names):
        data = replace(data, names=tuple(names))  # the fit may have picked columns by position
    values = da.asarray(model.predict(data))
    with inputs.connected(scheduler) as client:
        blocks = (block.compute(scheduler=client) for block in values.to_delayed().ravel())
        if out is None:
            for block in blocks:
                lines = (",".join(map(repr, np.ravel(row).tolist())) for row in block)
                click.echo("".join(f"{line}\n" for line in lines), nl=False)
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
@inputs.target_option
@inputs.columns_option
@click.option("--compress", is_flag=True, help="Use zstd: smaller, and slower to solve.")
@inputs.overwrite_option
@click.option("--encoding", help="CSV: the code page, if it is neither UTF-8 nor UTF-16.")
@click.option("--delimiter", help="CSV: the separator, or 'tab'.")
@click.option("--decimal", type=click.Choice([".", ","]), help="CSV: the decimal mark.")
@click.option("--header", type=click.IntRange(0), help="CSV: the line of the names; 0 for none.")
def convert(
    source: Path,
    out: str,
    target: list[str],
    columns: list[str],
    compress: bool,
    overwrite: bool,
    **csv: Any,
) -> None:
    """Turn SOURCE (Parquet, CSV, .npy or Matrix Market) into the Zarr store OUT.

    For .npy and Matrix Market, columns are numbered from 0, and --target may be a second file.
    """
    rows, width = convert_file(source, out, target, columns, CsvOptions(**csv), compress, overwrite)
    click.echo(f"{out}: A is {rows} × {width}" + (f", b is {', '.join(target)}" if target else ""))
