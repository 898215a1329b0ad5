"""``mihs demo``."""

import logging
import sys
import tempfile
import time

import click
import dask
import numpy as np
from dask.system import CPU_COUNT

from mihs_dask import api, problems
from mihs_dask.runtime.loopback import local_client


@click.command()
@click.option("--rows", default=80_000, show_default=True, type=click.IntRange(1))
@click.option("--columns", default=500, show_default=True, type=click.IntRange(1))
@click.option("--noise", default=0.01, show_default=True, help="Relative to the signal.")
@click.option("--workers", default=min(CPU_COUNT, 4), type=click.IntRange(1), help="Processes.")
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
