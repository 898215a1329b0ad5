"""Many targets, cross-validation and small problems, beside scikit-learn, himalaya and xarray.

    python benchmarks/targets.py [speed] [stored]

Needs Linux, the bench extra and 10 GB of disk. Rewrites tables in docs/performance.md.
"""

import tempfile
import time
import warnings

import numpy as np
import xarray as xr
import zarr
from harness import isolated, publish, relative, resident, run_chosen, take_turns
from sklearn import linear_model
from sklearn.model_selection import KFold

import mihs_dask as mihs
from mihs_dask import estimators

LAMS = np.logspace(-1, 4, 10)


def features(n=6000, d=500):
    rng = np.random.default_rng(0)
    return (
        rng.standard_normal((n, d))
        * np.geomspace(1, 0.01, d)
        @ np.linalg.qr(rng.standard_normal((d, d)))[0]
    )


def responses(A, k, seed=1):
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((len(A), k))
    B += A @ (rng.standard_normal((A.shape[1], k)) * np.geomspace(0.02, 1, k))
    return B


def error(A, B, x, lams, intercept=False):
    """Of some targets, against the SVD at the same lam."""
    some, (U, s, Vh) = slice(None, None, 97), np.linalg.svd(A - intercept * A.mean(axis=0), False)
    return relative(
        x[:, some], Vh.T @ (U.T @ B[:, some] * s[:, None] / (s[:, None] ** 2 + lams[some]))
    )


def line(name, peer, seconds, errors):
    ratio = f"{seconds['peer'] / seconds['ours']:.2f}×"
    return [name, f"{seconds['ours']:.2g} s", f"{errors[0]:.0e}", peer, ratio, f"{errors[1]:.0e}"]


def gcv():
    A = features()
    B, peer = responses(A, 30_000), linear_model.RidgeCV(LAMS, alpha_per_target=True)
    seconds, found = take_turns(
        {"ours": lambda: mihs.solve(A, B, "gcv", intercept=True), "peer": lambda: peer.fit(A, B)}
    )
    fit = found["ours"]
    errors = error(A, B, fit.x, fit.lam, True), error(A, B, peer.coef_.T, peer.alpha_, True)
    return line("GCV, 30,000 targets", "`RidgeCV`, 10 values", seconds, errors)


def folds():
    from himalaya.ridge import RidgeCV

    A, ids = features(), np.arange(6000) // 1200
    B, peer = responses(A, 10_000), RidgeCV(LAMS, cv=KFold(5))
    seconds, found = take_turns(
        {
            "ours": lambda: mihs.solve(A, B, mihs.CV(lams=LAMS), folds=ids),
            "peer": lambda: peer.fit(A, B),
        }
    )
    fit = found["ours"]
    print("share of targets with himalaya's lam:", np.isclose(fit.lam, peer.best_alphas_).mean())
    errors = error(A, B, fit.x, fit.lam), error(A, B, peer.coef_, peer.best_alphas_)
    return line("5 folds, 10 values, 10,000 targets", "himalaya", seconds, errors)


def trends():
    rng, years = np.random.default_rng(0), 1980 + np.arange(480) / 12
    values = 288 + 0.02 * (years - 2000)[:, None, None] + rng.standard_normal((480, 180, 360))
    values[rng.random(values.shape) < 0.1] = np.nan
    field = xr.DataArray(values, {"time": years}, ("time", "lat", "lon"))
    seconds, found = take_turns(
        {
            "ours": lambda: mihs.solve(field.time, field, intercept=True, missing="per-target").x[
                0
            ],
            "peer": lambda: field.polyfit("time", 1).polyfit_coefficients.values[0],
        }
    )
    centred = np.where(np.isnan(values), np.nan, years[:, None, None])
    centred -= np.nanmean(centred, axis=0)
    exact = np.nansum(centred * (values - 288), axis=0) / np.nansum(centred**2, axis=0)
    errors = [relative(found[name], exact) for name in ("ours", "peer")]
    return line("trends, 480 × 180 × 360 with 10 % gaps", "xarray's `polyfit`", seconds, errors)


def small(name, solve):
    A = features(1000, 10)
    B, peer = responses(A, 1), linear_model.Ridge()
    seconds, found = take_turns(
        {
            "ours": lambda: [solve(A, B[:, 0]) for _ in range(1000)][-1],
            "peer": lambda: [peer.fit(A, B[:, 0]).coef_ for _ in range(1000)][-1],
        }
    )
    errors = [error(A, B, found[name][:, None], np.ones(1), True) for name in ("ours", "peer")]
    return line(f"1000 × 10, a thousand calls of {name}", "`Ridge`", seconds, errors)


def speed():
    with warnings.catch_warnings(action="ignore"):
        rows = [
            small("`solve`", lambda A, b: mihs.solve(A, b, 1.0, intercept=True).x),
            small("`Ridge`", lambda A, b: estimators.Ridge().fit(A, b).coef_),
            *(trial() for trial in (trends, folds, gcv)),
        ]
    publish(
        "performance.md",
        "targets",
        ["problem", "time", "error", "peer", "takes", "its error"],
        rows[::-1],
    )


def solve_stored(path):
    A, began = features(), time.perf_counter()
    fit = mihs.solve(A, path, "gcv", memory="3GB")
    seconds, peak = time.perf_counter() - began, resident("VmHWM")
    return (
        seconds,
        peak,
        error(A, zarr.open_array(path)[:, -1000:], fit.x[:, -1000:], fit.lam[-1000:]),
    )


def stored():
    A, rows = features(), []
    for k in (20_000, 200_000):
        with tempfile.TemporaryDirectory() as folder:
            B = zarr.create_array(folder, shape=(6000, k), chunks=(6000, 1000), dtype="f4")
            for low in range(0, k, 2000):
                B[:, low : low + 2000] = responses(A, 2000, low)
            seconds, peak, wrong = isolated(solve_stored, folder)
        sizes = (f"{size / 1e9:.2f} GB" for size in (peak, 8 * 500 * k))
        rows.append([f"{k:,}", f"{seconds:.1f} s", f"{wrong:.0e}", *sizes])
    publish(
        "performance.md",
        "stored targets",
        ["targets", "time", "error", "peak", "of which `x`"],
        rows,
    )


if __name__ == "__main__":
    run_chosen(speed, stored)
