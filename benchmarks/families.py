"""Logistic and Poisson regression, beside glum, scikit-learn and Dask-ML.

    python benchmarks/families.py [dense] [flights] [stored]

Needs Linux, the bench extra and 4 GB of disk. Rewrites tables in docs/performance.md.
"""

import tempfile
import time
import warnings
from functools import partial

import dask.array as da
import numpy as np
import psutil
import scipy.linalg
import zarr
from harness import publish, relative, run_chosen, take_turns
from scipy.special import expit
from sklearn import linear_model
from tables import FACTORS, NUMBERS, read_flights, write_flights

import mihs_dask as mihs
from mihs_dask.data.runtime.loopback import local_client

MEANS = {"binomial": expit, "poisson": np.exp}


def rows_of(n, d, family, seed=0):
    """With a condition number of 1e3, and a linear predictor of unit variance."""
    fixed, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    mixing = np.geomspace(1, 1e-3, d)[:, None] * np.linalg.qr(fixed.standard_normal((d, d)))[0]
    plain = rng.standard_normal((n, d))
    mean = MEANS[family](plain @ fixed.standard_normal(d) / d**0.5)
    return plain @ mixing, 1.0 * (
        rng.random(n) < mean if family == "binomial" else rng.poisson(mean)
    )


def polished(parts, family, x):
    """One exact Newton step, for ``x`` with the intercept last."""
    hessian = gradient = 0
    for A, b in parts:
        A = np.c_[A, np.ones(len(A))]
        mean = MEANS[family](A @ x)
        hessian += A.T * (mean * (1 - mean) if family == "binomial" else mean) @ A
        gradient += (b - mean) @ A
    return (x + scipy.linalg.solve(hessian, gradient, assume_a="pos"))[:-1]


def by_glum(X, y, family, lam=0.0):
    from glum import GeneralizedLinearRegressor

    options = {"alpha": lam / len(X), "l1_ratio": 0, "gradient_tol": 1e-8}
    return GeneralizedLinearRegressor(family=family, **options).fit(X, y).coef_


def by_dask_ml(A, b, family):
    from dask_ml import linear_model

    kind = (
        linear_model.LogisticRegression if family == "binomial" else linear_model.PoissonRegression
    )
    arrays = da.from_array(A, (50_000, -1), name=False), da.from_array(b, 50_000)
    return kind(C=1e12, solver="lbfgs").fit(*arrays).coef_


def dense():
    rows = []
    for family in MEANS:
        (A, b), options = rows_of(500_000, 300, family), {"solver": "newton-cholesky", "tol": 1e-8}
        peer = linear_model.PoissonRegressor(alpha=0, **options)
        peer = (
            linear_model.LogisticRegression(C=np.inf, **options) if family == "binomial" else peer
        )
        solvers = {
            "ours": partial(mihs.solve, A, b, family=family, intercept=True),
            "newton-cholesky": lambda peer=peer, A=A, b=b: peer.fit(A, b).coef_.ravel(),
            "glum": partial(by_glum, A, b, family),
        }
        with warnings.catch_warnings(action="ignore"):
            seconds, found = take_turns(solvers)
            once = take_turns({"Dask-ML": partial(by_dask_ml, A, b, family)}, rounds=1)
        seconds, found, fit = seconds | once[0], found | once[1], found["ours"]
        exact = polished([(A, b)], family, np.append(fit.x, fit.intercept))
        rows.append([family, fit.passes, f"{seconds['ours']:.1f} s, {relative(fit.x, exact):.0e}"])
        for name in list(seconds)[1:]:
            rows[-1].append(
                f"{seconds[name] / seconds['ours']:.1f}×, {relative(found[name], exact):.0e}"
            )
    publish(
        "performance.md", "families", ["family", "passes", "time, error", *list(seconds)[1:]], rows
    )


def flights():
    def glum(path):
        table = read_flights(path, "late")
        return by_glum(table[NUMBERS + FACTORS], table["late"], "binomial", 1.0)

    with tempfile.TemporaryDirectory() as folder:
        write_flights(path := f"{folder}/flights.parquet")
        options = {"columns": NUMBERS, "categorical": FACTORS, "intercept": True}
        ours = partial(mihs.solve, path, "late", 1.0, family="binomial", **options)
        seconds, found = take_turns({"ours": ours, "glum": partial(glum, path)})
    fit = found["ours"]
    row = [fit.passes, f"{seconds['ours']:.1f} s", f"{fit.error_estimate:.0e}"]
    row += [f"{seconds['glum'] / seconds['ours']:.1f}×", f"{relative(found['glum'], fit.x):.0e}"]
    header = ["passes", "time", "error estimate", "glum takes", "and differs by"]
    publish("performance.md", "late flights", header, [row])


def worker_peak():
    with open("/proc/self/status") as status:
        return 1024 * int(status.read().split("VmHWM:")[1].split()[0])


def stored():
    rows, count, chunk, d = [], 300, 5000, 200
    with tempfile.TemporaryDirectory() as folder:
        A = zarr.create_array(
            f"{folder}/A", shape=(count * chunk, d), chunks=(chunk, d), dtype="f8"
        )
        b = zarr.create_array(f"{folder}/b", shape=(count * chunk,), chunks=(chunk,), dtype="f8")
        for i in range(count):
            A.blocks[i], b.blocks[i] = rows_of(chunk, d, "binomial", i)
        for killed in (False, True):
            with local_client() as client:
                victim = psutil.Process(
                    next(iter(client.run(lambda: psutil.Process().pid).values()))
                )

                def kill(entry, victim=victim, killed=killed):
                    if killed and entry.iteration == 2:
                        victim.kill()

                options = {"memory": "800MB", "scheduler": client, "callback": kill}
                began = time.perf_counter()
                fit = mihs.solve(A, b, family="binomial", intercept=True, **options)
                seconds, peak = time.perf_counter() - began, max(client.run(worker_peak).values())
            parts = ((A.blocks[i], b.blocks[i]) for i in range(count))
            exact = polished(parts, "binomial", np.append(fit.x, fit.intercept))
            rows.append(["one is killed" if killed else "both live", fit.passes, fit.plan.cache])
            rows[-1] += [
                f"{seconds:.1f} s",
                f"{relative(fit.x, exact):.0e}",
                f"{peak / 1e9:.2f} GB",
            ]
    header = ["workers", "passes", "cache", "time", "error", "a worker's peak"]
    publish("performance.md", "stored family", header, rows)


if __name__ == "__main__":
    run_chosen(dense, flights, stored)
