"""scikit-learn estimators that also take Dask collections and Zarr arrays."""

from mihs_dask.errors import require

require("sklearn", "sklearn", "mihs_dask.estimators")

from mihs_dask.estimators.classifiers import LogisticRegression, RidgeClassifier  # noqa: E402
from mihs_dask.estimators.regressors import (  # noqa: E402
    LinearRegression,
    PoissonRegressor,
    Ridge,
    RidgeGCV,
)
from mihs_dask.estimators.ridge_cv import RidgeCV  # noqa: E402

__all__ = [
    "LinearRegression",
    "LogisticRegression",
    "PoissonRegressor",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "RidgeGCV",
]
