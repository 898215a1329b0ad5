"""Solve on a SLURM cluster with dask-jobqueue. Run it from a node that may submit jobs:

    python deploy/slurm.py /shared/data.zarr --queue batch --interface ib0 --jobs 8 --out fit.zarr

The workers use this Python environment, so it must be on a shared file system, as must the store
and the current folder. If the run is cut short, the same command resumes it.
"""

import argparse
import shutil
import sys
import tempfile
import time
from pathlib import Path

import dask
from dask.utils import parse_timedelta
from dask_jobqueue import SLURMCluster
from distributed import Client

import mihs_dask as mihs

THREADS_A_PROCESS = 4
SECONDS_BETWEEN_NOTES = 30


def duration(text):
    try:
        return parse_timedelta(text)
    except KeyError:
        raise argparse.ArgumentTypeError("give a time such as 90s, 30m or 2h") from None


def parse(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("store", help="a Zarr group with the arrays A and b")
    add("--queue", required=True)
    add("--interface", required=True, help="of the cluster's internal network")
    add("--jobs", type=int, default=4)
    add("--cores", type=int, default=16, help="of each job [16]")
    add("--memory", default="64GB", help="of each job [64GB]")
    add("--walltime", default="04:00:00", help="of each job [04:00:00]")
    add("--wait", type=duration, default="1h", help="for the jobs to start [1h]")
    add("--out", type=Path, default=Path("fit.zarr"), help="where the fit is saved [fit.zarr]")
    add("--checkpoint", type=Path, default=Path("checkpoint"), help="a folder [checkpoint]")
    args = parser.parse_args(words)
    if min(args.jobs, args.cores) < 1:
        parser.error("--jobs and --cores must be at least 1.")
    if args.out.exists() or args.out.is_symlink():
        parser.error(f"{args.out} exists. Move it, or give another --out.")
    if not args.out.absolute().parent.is_dir():
        parser.error(f"The folder of {args.out} does not exist.")
    if args.out.resolve().is_relative_to(Path(args.store).resolve()):
        parser.error(f"{args.out} is inside the input. Give another --out.")
    return args


def job_options(queue, cores=16, memory="64GB", walltime="04:00:00"):
    return {
        "queue": queue,
        "cores": cores,
        "processes": max(1, cores // THREADS_A_PROCESS),
        "memory": memory,
        "walltime": walltime,
        "local_directory": "${TMPDIR:-/tmp}",  # on the node, for the block cache
        "job_script_prologue": ["export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"],
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    }


def wait_for_workers(client, wanted, args):
    """After --wait, the solve begins with the workers that there are."""
    deadline = time.monotonic() + args.wait
    while (present := len(client.nthreads())) < wanted and time.monotonic() < deadline:
        print(
            f"Waiting for {args.jobs} job(s) in the queue {args.queue}: {present} of {wanted} "
            f"workers have started. See squeue, and the files slurm-*.out.",
            file=sys.stderr,
            flush=True,
        )
        next_note = min(deadline, time.monotonic() + SECONDS_BETWEEN_NOTES)
        while len(client.nthreads()) < wanted and time.monotonic() < next_note:
            time.sleep(0.5)
    if not present:
        sys.exit(f"No worker started within {args.wait:g} s. Raise --wait, or ask for less.")


def solve(args, arrays):
    options = job_options(args.queue, args.cores, args.memory, args.walltime)
    with (
        tempfile.TemporaryDirectory(prefix="mihs-keys-", dir=".") as keys,
        SLURMCluster(
            **options,
            interface=args.interface,
            security=True,  # TLS with temporary keys: other users share the network
            shared_temp_directory=keys,
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
        dask.config.set({"mihs.timeout": f"{args.wait}s"}),
    ):
        cluster.scale(jobs=args.jobs)
        wait_for_workers(client, args.jobs * options["processes"], args)
        return mihs.solve(*arrays, "gcv", checkpoint=args.checkpoint)


def main():
    args = parse()
    arrays = f"{args.store}/A", f"{args.store}/b"
    if shutil.which("sbatch") is None:
        sys.exit("sbatch was not found. Run this on a node that may submit jobs.")
    try:
        mihs.delayed_solve(*arrays, "gcv")  # checks the input before any job is submitted
        fit = solve(args, arrays)
        print(fit)
        fit.save(args.out)
    except (mihs.InputError, mihs.MemoryBudgetError, mihs.ClusterError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
