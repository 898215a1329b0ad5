"""The solvers that `run.py` runs. Each takes a store and lam, and returns x and its passes."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.linalg
import zarr
from harness import measured, warm_up
from scipy.sparse.linalg import LinearOperator, lsqr
from threadpoolctl import threadpool_limits

import mihs_dask as mihs

THREADS = 2
ITERATION_SECONDS = 8  # the iterative peers get about this long


def over_chunks(store, work):
    """Each thread reads every other chunk through zarr, on one BLAS thread."""
    A = zarr.open_array(f"{store}/A", mode="r")
    rows = [slice(i, i + A.chunks[0]) for i in range(0, A.shape[0], A.chunks[0])]
    with threadpool_limits(1), ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(lambda t: work((r, A[r]) for r in rows[t::THREADS]), range(THREADS)))


def tuned_gram(store, lam):
    b = zarr.load(f"{store}/b")

    def accumulate(chunks):
        gram = side = 0
        for rows, a in chunks:
            gram += a.T @ a
            side += b[rows] @ a
        return gram, side

    gram, side = map(sum, zip(*over_chunks(store, accumulate), strict=True))
    gram[np.diag_indices(len(gram))] += lam
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), side), 1
    except np.linalg.LinAlgError:
        return np.linalg.solve(gram, side), 1


def lazy(store):
    return da.from_zarr(f"{store}/A"), da.from_zarr(f"{store}/b")


def dask_lstsq(store, lam):
    with threadpool_limits(1):  # faster than BLAS threads under Dask's
        return da.linalg.lstsq(*lazy(store))[0].compute(), 1


def scipy_lsqr(store, lam):
    (A, b), products = lazy(store), []

    def apply(expression):
        products.append(1)
        return expression.compute()

    operator = LinearOperator(A.shape, lambda v: apply(A @ v), lambda u: apply(u @ A), dtype=float)
    with threadpool_limits(1):
        began = time.perf_counter()
        operator @ np.ones(A.shape[1])
        limit = max(2, int(ITERATION_SECONDS / (time.perf_counter() - began) / 2))
        return lsqr(operator, b.compute(), lam**0.5, 0, 0, 0, limit)[0], len(products)


def dask_ml(store, lam):
    from dask_ml.linear_model import LinearRegression

    penalty = {"C": 1e300, "fit_intercept": False}
    with threadpool_limits(1):
        model = LinearRegression(solver="lbfgs", max_iter=10, tol=1e-12, **penalty)
        return model.fit(*lazy(store)).coef_, None


def numpy_lstsq(store, lam):
    return np.linalg.lstsq(zarr.load(f"{store}/A"), zarr.load(f"{store}/b"), rcond=1e-15)[0], 1


def ridge_cv(store, lam):
    from sklearn.linear_model import RidgeCV

    model = RidgeCV([1e-30], fit_intercept=False)
    return model.fit(zarr.load(f"{store}/A"), zarr.load(f"{store}/b")).coef_, 1


def ours(store, lam, b="b", **options):
    fit = mihs.solve(f"{store}/A", f"{store}/{b}", lam, progress=False, **options)
    return fit, fit.passes


def cluster(workers):
    # Imported here, since --against runs this file with a checkout that may have another layout.
    from mihs_dask.data.runtime.loopback import local_client

    return local_client(workers, default=True)


def run(function, store, lam, workers=0, **options):
    with cluster(workers) if workers else contextlib.nullcontext():
        warm_up()
        for file in Path(store).rglob("*"):  # into the page cache, which drops what lies idle
            if file.is_file():
                file.read_bytes()
        (found, passes), seconds, memory = measured(function, store, lam, **options)
    report = {"seconds": seconds, "memory": memory, "x": found, "passes": passes}
    if isinstance(found, mihs.Fit):
        report |= {"x": found.x, "lam": found.lam, "plan": found.plan}
    return report
