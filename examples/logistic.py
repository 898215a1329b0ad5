"""Which flights arrive over 15 minutes late? Logistic regression, with a level for each plane."""

import numpy as np
from flights_data import table
from sklearn.metrics import roc_auc_score

import mihs_dask as mihs

FACTORS = ["carrier", "origin", "dest", "month", "hour", "tailnum"]


def main():
    flights = table("flights").dropna(subset="arr_delay")
    flights = flights.assign(late=flights["arr_delay"] > 15, miles=flights["distance"] / 1000)
    # Some planes were never late, so without a penalty their coefficients would not be finite.
    fit = mihs.solve(
        flights,
        "late",
        10.0,
        family="binomial",
        intercept=True,
        columns=["dep_delay", "miles"],
        categorical=FACTORS,
        clusters="tailnum",
    )
    print(fit, fit.to_frame().loc[["dep_delay", "miles", "carrier[UA]"]], sep="\n\n")
    chances = fit.predict(flights)
    area = roc_auc_score(flights["late"], chances)
    print(f"\narea under the ROC curve: {area:.3f}")
    assert fit.converged and area > 0.9 and np.isclose(chances.mean(), flights["late"].mean())


if __name__ == "__main__":
    main()
