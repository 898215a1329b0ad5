"""A nightly job: add a day of flights to a stored summary, and refit the last 28 days.

The job never reads an earlier day again. It plays the last week of 2013 night by night, and writes
nightly.png: how much of a departure delay is left on arrival, over the year.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from flights_data import table

import mihs_dask as mihs

WINDOW = 28
ROWS = {"columns": ["dep_delay", "distance"], "categorical": ["carrier"], "missing": "drop"}


def nightly(arrived, store):
    """A night that is run twice replaces its own day."""
    history = mihs.load(store).update(mihs.summarize(arrived, "arr_delay", by="date", **ROWS))
    history.save(store, overwrite=True)
    return history.select(history.groups[-WINDOW:]).pooled().solve(intercept=True, stats=True)


def plot(history):
    terms = history.rolling(WINDOW).solve(intercept=True, stats=True).to_frame()
    slope = terms.xs("dep_delay", level="term")
    figure, axes = plt.subplots(figsize=(8, 3.2), layout="constrained")
    axes.fill_between(slope.index, slope.lower, slope.upper, alpha=0.3, label="95 % interval")
    axes.plot(slope.index, slope.estimate, label=f"the {WINDOW} days up to this one")
    axes.axhline(1, color="0.6", linewidth=0.8)
    axes.set(title="Minutes late on arrival, for each minute late on departure", xlabel="day")
    axes.legend()
    figure.savefig("nightly.png", dpi=90)
    return slope


def main():
    flights = table("flights")
    flights["date"] = pd.to_datetime(flights[["year", "month", "day"]])
    is_new = flights.date >= "2013-12-25"
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "flights.zarr")
        mihs.summarize(flights[~is_new], "arr_delay", by="date", **ROWS).save(store)
        for date, arrived in flights[is_new].groupby("date"):
            fit = nightly(arrived, store)
            print(f"{date:%d %B}: {fit.x[0]:.3f} ± {fit.stderr[0]:.3f}, from {fit.n_rows} flights")
        slope = plot(mihs.load(store))
    recent = flights[flights.date > flights.date.max() - pd.Timedelta(days=WINDOW)]
    refit = mihs.solve(recent, "arr_delay", intercept=True, **ROWS)
    assert np.allclose(fit.x, refit.x) and np.isclose(slope.estimate.iloc[-1], refit.x[0])


if __name__ == "__main__":
    main()
