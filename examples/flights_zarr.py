"""Arrival delays of 336,776 flights: one-hot columns in Zarr, solved on two worker processes."""

import tempfile

import numpy as np
import pandas as pd
import scipy.linalg
import zarr
from distributed import Client
from flights_data import table

import mihs_dask as mihs

LEVELS = ["carrier", "origin", "dest", "month", "day", "hour"]


def main():
    flights = table("flights")
    design = pd.get_dummies(flights[["dep_delay", "distance", *LEVELS]], columns=LEVELS)
    A, b = design.to_numpy(np.float32), flights["arr_delay"].to_numpy()

    with tempfile.TemporaryDirectory() as folder:
        group = zarr.create_group(f"{folder}/flights.zarr")
        group.create_array("A", data=A, chunks=(20_000, A.shape[1]))
        group.create_array("b", data=b)
        with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
            # Cancelled flights have no delay, and all levels are kept: the rank is deficient.
            fit = mihs.solve(
                f"{folder}/flights.zarr/A",
                f"{folder}/flights.zarr/b",
                intercept=True,
                missing="drop",
            )
    print(fit)

    complete = np.isfinite(b) & np.isfinite(A).all(axis=1)
    centred, b = A[complete].astype(float), b[complete]
    centred -= centred.mean(axis=0)
    expected, _, rank, _ = scipy.linalg.lstsq(centred, b - b.mean(), cond=1e-11, overwrite_a=True)
    difference = np.linalg.norm(fit.x - expected) / np.linalg.norm(expected)
    print(f"LAPACK in memory: rank {rank}, relative difference {difference:.1e}")
    print(f"A minute's delay at departure is {fit.x[0]:.3f} minutes on arrival.")
    assert difference < 1e-7 and fit.rank == rank


if __name__ == "__main__":
    main()
