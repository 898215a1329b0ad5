"""Parquet in, Parquet out: filter, join and encode the flights, fit by GCV, and predict."""

import tempfile

import dask
import dask.dataframe as dd
import pandas as pd
from distributed import Client
from flights_data import table

import mihs_dask as mihs

NUMBERS = ["dep_delay", "distance", "seats"]
LEVELS = ["carrier", "origin", "month", "hour"]


def pipeline(flights, planes, levels):
    """The features and the target, as lazy frames."""
    arrived = flights[flights["arr_delay"].notnull()]
    joined = arrived.merge(planes[["tailnum", "seats"]], on="tailnum")
    # With the levels given, Dask needs no pass to find them.
    typed = joined.astype({name: pd.CategoricalDtype(values) for name, values in levels.items()})
    return dd.get_dummies(typed[NUMBERS + LEVELS], columns=LEVELS), typed["arr_delay"]


def main():
    flights = table("flights")
    levels = {name: sorted(flights[name].unique()) for name in LEVELS}
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"),
    ):
        flights.to_parquet(f"{folder}/flights.parquet", row_group_size=50_000)
        table("planes").to_parquet(f"{folder}/planes.parquet")
        X, y = pipeline(
            dd.read_parquet(f"{folder}/flights.parquet", split_row_groups=True),
            dd.read_parquet(f"{folder}/planes.parquet"),
            levels,
        )
        fit = mihs.delayed_solve(X, y, "gcv", intercept=True, stats=True)
        written = fit.predict(X).to_frame().to_parquet(f"{folder}/predictions", compute=False)
        fit, _ = dask.compute(fit, written)
        predictions = pd.read_parquet(f"{folder}/predictions")
    print("\n".join(fit.summary().splitlines()[:14]), "…", sep="\n")
    print(f"{len(predictions)} predictions, {predictions['prediction'].mean():.2f} min on average")
    assert len(predictions) == fit.n_rows and fit.r2 > 0.8


if __name__ == "__main__":
    main()
