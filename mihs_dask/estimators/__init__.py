"""scikit-learn estimators that also take Dask collections and Zarr arrays."""

from mihs_dask.errors import require

require("sklearn", "sklearn", "mihs_dask.estimators")

from mihs_dask.estimators.classifiers import RidgeClassifier  # noqa: E402
from mihs_dask.estimators.elastic_net import ElasticNet, Lasso  # noqa: E402
from mihs_dask.estimators.elastic_net_cv import ElasticNetCV, LassoCV  # noqa: E402
from mihs_dask.estimators.glm import (  # noqa: E402
    GammaRegressor,
    PoissonRegressor,
    TweedieRegressor,
)
from mihs_dask.estimators.logistic import LogisticRegression  # noqa: E402
from mihs_dask.estimators.regressors import LinearRegression, Ridge, RidgeGCV  # noqa: E402
from mihs_dask.estimators.ridge_cv import RidgeCV  # noqa: E402

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LogisticRegression",
    "PoissonRegressor",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "RidgeGCV",
    "TweedieRegressor",
]
