"""Solve on a SLURM cluster with dask-jobqueue. Run it from a node that may submit jobs:

    python deploy/slurm.py /shared/data.zarr --queue batch --interface ib0 --jobs 8

The workers use this Python environment, so it must be on a shared file system, as must the store.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import mihs_dask as mihs


def job_options(queue):
    return {
        "queue": queue,
        "cores": 16,
        "processes": 4,  # four threads in each
        "memory": "64GB",
        "walltime": "04:00:00",
        "local_directory": "${TMPDIR:-/tmp}",  # on the node, for the block cache
        "job_script_prologue": ["export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"],
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store", help="a Zarr group with the arrays A and b")
    parser.add_argument("--queue", required=True)
    parser.add_argument("--interface", required=True, help="of the cluster's internal network")
    parser.add_argument("--jobs", type=int, default=4)
    args = parser.parse_args()
    options = job_options(args.queue)
    with SLURMCluster(
        **options,
        interface=args.interface,
        security=True,  # TLS with temporary keys: other users share the network
        shared_temp_directory=".",
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        cluster.scale(jobs=args.jobs)
        with Client(cluster) as client:
            client.wait_for_workers(args.jobs * options["processes"])
            fit = mihs.solve(f"{args.store}/A", f"{args.store}/b", "gcv", checkpoint="checkpoint")
    print(fit)
    fit.save("fit.zarr")


if __name__ == "__main__":
    main()
