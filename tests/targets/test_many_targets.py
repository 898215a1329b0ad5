"""Many targets, targets on a grid, and gaps, against LAPACK and xarray."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from reference import conditioned, exact_solution, lapack_qr, normal, relative, ridge, rule_by_svd

import mihs_dask as mihs
from mihs_dask.fitting.targets import batches


@pytest.fixture(params=["one batch", "several"])
def split(request, monkeypatch):
    if request.param == "several":
        monkeypatch.setattr(batches, "_BLOCK_BYTES", 1)
        monkeypatch.setattr(batches, "_LEAST_WIDTH", 1)


def problem(n, d, k=150, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    A = normal(rng, (n, d), dtype) * np.geomspace(1, 0.05, d) + 3
    B = A @ normal(rng, (d, k), dtype) + np.geomspace(0.01, 3, k) * normal(rng, (n, k), dtype)
    return A, B + 100, rng.uniform(0.5, 2, n) * (np.arange(n) != 3)


def worst(found, expected):
    return (np.linalg.norm(found - expected, axis=0) / np.linalg.norm(expected, axis=0)).max()


@pytest.mark.parametrize("shape", [(900, 12), (20, 60)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("lam", [0.0, np.geomspace(1e-3, 1e3, 150)])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.quick_cases(13)
def test_given_lam(shape, dtype, lam, intercept, split):
    A, B, w = problem(*shape, dtype=dtype)
    fit = mihs.solve(A, B, lam, weights=w, intercept=intercept)
    x, level = ridge(A, B, lam, w, intercept)
    assert worst(fit.x, x) < 1e-8 and relative(fit.intercept, level) < 1e-8 and fit.converged
    rss = w @ np.abs(B - A @ x - level) ** 2
    np.testing.assert_allclose(fit.residual_norm, rss**0.5, rtol=1e-5, atol=1e-8)
    assert "factored once" in str(fit.plan)
    assert mihs.explain(A, B, lam, weights=w, intercept=intercept).form == fit.plan.form


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-3])
@pytest.mark.parametrize("kappa", [1e3, 1e6, 1e8])
def test_as_accurate_as_qr(kappa, noise):
    A, b, _ = conditioned(1000, 20, kappa, noise)
    fit, exact = mihs.solve(A, np.tile(b[:, None], 70)), exact_solution(A, b)
    error = relative(fit.x[:, 5], exact)
    assert error < max(1e-8, 10 * relative(lapack_qr(A, b), exact))
    assert error < 10 * max(fit.error_estimate, 1e-14)
    assert fit.residual_norm[5] == pytest.approx(np.linalg.norm(b - A @ exact), rel=1e-4, abs=1e-13)


@pytest.mark.parametrize("shape", [(300, 8), (6, 14)])
@pytest.mark.parametrize("lam", [0.0, 0.1, "gcv"])
def test_graded_and_dependent_columns(shape, lam):
    A, B, _ = problem(*shape, k=70)
    A = np.c_[A, A[:, 1], 1.7e15 + 1e13 * np.sin(np.arange(len(A)))]
    fit = mihs.solve(A, B, lam, intercept=True)
    alone = mihs.solve(A, B[:, -3:], fit.lam[-3:], intercept=True, method="direct")
    assert worst(fit.x[:, -3:], alone.x) < 1e-7
    assert relative(fit.predict(A)[:, -3:], alone.predict(A)) < 1e-8


@pytest.mark.parametrize("n, d, noise", [(400, 25, 1e-2), (400, 25, 1e-9), (30, 80, 1e-1)])
def test_gcv_for_each_target(n, d, noise, split):
    A, _, x = conditioned(n, d, 1e4 if n > d else 30, smooth=True)
    B = (A @ x)[:, None] + noise * np.random.default_rng(1).standard_normal((n, 130))
    fit, (U, s, _) = mihs.solve(A, B, "gcv"), np.linalg.svd(A, full_matrices=False)

    def score(b, lam):
        kept, outside = lam / (s**2 + lam), np.linalg.norm(b - U @ (U.T @ b)) ** 2 * (n > d)
        return (kept**2 @ (U.T @ b) ** 2 + outside) / (n - len(s) + kept.sum()) ** 2

    for b, lam in zip(B.T[::13], fit.lam[::13], strict=True):
        assert score(b, lam) < 1.0001 * score(b, rule_by_svd(A, b)[0])
    assert worst(fit.x, ridge(A, B, fit.lam)[0]) < 1e-7


@pytest.mark.parametrize(
    "options",
    [
        {"lam": mihs.GCV(per_target=False)},
        {"lam": mihs.UPRE(np.geomspace(0.01, 3, 150))},
        {"lam": mihs.Discrepancy(np.geomspace(0.015, 4, 150))},
        {"lam": "gcv", "penalty": np.diff(np.eye(12), axis=0)},
        {"lam": 2.0, "stats": True, "offset": np.arange(300.0)},
        {"stats": True, "missing": "drop"},
    ],
)
@pytest.mark.quick_cases(1)
def test_same_as_the_triangle_of_all_targets(options, split):
    A, B, w = problem(300, 12)
    if "missing" in options:
        A[7, 1] = B[20, 3] = B[200, 149] = np.nan
    options = options | {"weights": w, "intercept": True}
    fit, other = mihs.solve(A, B, **options), mihs.solve(A, B, method=mihs.Direct("qr"), **options)
    assert (fit.n_rows, fit.n_dropped, fit.rank) == (other.n_rows, other.n_dropped, other.rank)
    np.testing.assert_allclose(fit.dof, other.dof, atol=0.02)
    for name in ("stderr", "intercept_stderr", "r2", "covariance", "x") * ("stats" in options):
        assert relative(getattr(fit, name), getattr(other, name)) < 1e-8


@pytest.mark.parametrize("kind", ["zarr", "dask", "frames", "pandas", "sparse", "masked"])
@pytest.mark.quick_cases(4)
def test_containers(kind, scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(batches, "_LEAST_WIDTH", 1)
    A, B, _ = problem(300, 12)
    zarr.create_array(tmp_path / "b", data=B, chunks=(100, 20))
    table = dd.from_pandas(pd.DataFrame(np.c_[A, B]).add_prefix("c"), 3)
    given = {
        "zarr": (A, tmp_path / "b"),
        "dask": (da.from_array(A, 100), 1 * da.from_array(B, (70, 40))),
        "frames": (table, list(table.columns[12:])),
        "pandas": (pd.DataFrame(A), pd.DataFrame(B)),
        "sparse": (sp.csr_array(A), sp.csr_array(B)),
        "masked": (A, np.ma.array(B)),
    }[kind]
    fit = mihs.solve(*given, 0.5, intercept=True, scheduler=scheduler)
    assert worst(fit.x, ridge(A, B, 0.5, intercept=True)[0]) < 1e-8


def test_errors_name_the_row_and_the_memory(split):
    A, B, _ = problem(300, 12)
    B[123, 140] = np.nan
    with pytest.raises(mihs.InputError, match="b has a NaN or masked value in row 123"):
        mihs.solve(A, B)
    with pytest.raises(mihs.MemoryBudgetError):
        mihs.explain(da.ones((5000, 500)), da.ones((5000, 10**6)), memory="1GB")


def field(gaps=0.3):
    rng, years = np.random.default_rng(0), np.arange(1980.0, 2020.0)
    values = (
        288
        + rng.normal(0, 0.02, (9, 11)) * (years - 2000)[:, None, None]
        + rng.normal(size=(40, 9, 11))
    )
    values[rng.random(values.shape) < gaps] = np.nan
    values[:, 0, 0] = np.nan if gaps else 1
    coords = {
        "time": years,
        "lat": ("lat", np.arange(9.0), {"units": "deg"}),
        "lon": list("abcdefghijk"),
    }
    coords["surveyed"] = (
        ("lat", "lon"),
        np.arange(99).reshape(9, 11).astype("M8[D]").astype("M8[ns]"),
    )
    return xr.DataArray(values, coords, ("time", "lat", "lon"), name="warmth")


@pytest.mark.parametrize("kind", ["memory", "dask", "turned", "stored"])
@pytest.mark.quick_cases(2)
def test_trends_equal_polyfit(kind, tmp_path, split):
    data = field()
    data.to_zarr(
        tmp_path / "field.zarr",
        encoding={"warmth": {"chunks": (20, 2, 11)}},
        consolidated=False,
        zarr_format=2,
    )
    given = {
        "memory": data,
        "dask": data.chunk(time=15, lat=4, lon=5),
        "turned": data.transpose("lat", "time", "lon"),
        "stored": xr.open_zarr(tmp_path / "field.zarr", chunks=None, consolidated=False)["warmth"],
    }[kind]
    fit = mihs.solve(data.time, given, intercept=True, missing="per-target", stats=True)
    fit.save(tmp_path / "fit.zarr")
    peer = data.polyfit("time", 1).polyfit_coefficients
    for one in (fit, mihs.load(tmp_path / "fit.zarr")):
        found = one.to_xarray()
        xr.testing.assert_allclose(
            found.coefficient[0].reset_coords(drop=True), peer[0].reset_coords(drop=True), rtol=1e-8
        )
        np.testing.assert_allclose(found.intercept, peer[1], rtol=1e-8)
        assert found.lat.attrs == {"units": "deg"} and found.surveyed.equals(data.surveyed)
        predicted = one.predict(data.time)
        assert predicted.dims == data.dims and predicted.coords.equals(data.coords)
        np.testing.assert_allclose(predicted, xr.polyval(data.time, peer), rtol=1e-10)
    assert np.isnan(fit.x[0, 0, 0]) and fit.converged and "99 targets" in fit.summary()
    np.testing.assert_allclose(fit.score(data.time, data, missing="per-target"), fit.r2, atol=1e-9)


def test_a_stored_grid_by_path(tmp_path, scheduler, split):
    data = field(gaps=0)
    zarr.create_array(tmp_path / "b", data=data.values, chunks=(20, 2, 4))
    fit = mihs.solve(data.time.values, tmp_path / "b", np.ones((9, 11)), scheduler=scheduler)
    expected = ridge(data.time.values[:, None], data.values, 1.0)[0]
    assert relative(fit.x, expected) < 1e-9 and fit.predict(da.ones((4, 1))).shape == (4, 9, 11)


@pytest.mark.parametrize("d, method", [(3, "auto"), (3, "mihs"), (70, "auto")])
@pytest.mark.parametrize("lam", [0.0, np.geomspace(0.1, 10, 12)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.quick_cases(1)
def test_each_target_on_its_own_rows(d, method, lam, dtype, scheduler):
    A, B, w = problem(120, d, 12, dtype)
    A[5, 0], A[60:, -1] = np.nan, 3.0
    B[np.random.default_rng(0).random(B.shape) < 0.1] = np.nan
    B[:, 0] = B[2:, 1] = B[:60, 2] = np.nan  # no rows; too few; a constant column
    B[:, 3] = np.where(np.isnan(B[:, 4]), np.nan, A[:, 1] * 2 + 1)  # shared gaps, and no noise
    options = {"weights": w, "intercept": True, "method": method, "scheduler": scheduler}
    fit = mihs.solve(A, B, lam, missing="per-target", **options)
    assert np.isnan(fit.x[:, 0]).all() and np.isnan(fit.intercept[0])
    for j in range(1, 12):
        rows = ~np.isnan(B[:, j] + A[:, 0])
        x, level = ridge(A[rows], B[rows, j], np.resize(lam, 12)[j], w[rows], True)
        assert relative(np.r_[fit.x[:, j], fit.intercept[j]], np.r_[x, level]) < 1e-7
        norm = np.linalg.norm(w[rows] ** 0.5 * (B[rows, j] - A[rows] @ x - level))
        assert fit.residual_norm[j] == pytest.approx(norm, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    "options", [{"stats": True}, {"lam": 3.0, "stats": True}, {"lam": "gcv"}, {"cov": "HC1"}]
)
def test_gaps_with_errors_and_rules(options):
    A, B, w = problem(100, 4, 5)
    B[np.random.default_rng(0).random(B.shape) < 0.2] = np.nan
    options = options | {"weights": w, "intercept": True}
    fit = (
        mihs.solve(A, B, missing="per-target", **options)
        .to_frame()
        .drop(columns="note", errors="ignore")
    )
    for j in range(5):
        alone = mihs.solve(A, B[:, j], missing="drop", **options).to_frame()[fit.columns]
        np.testing.assert_allclose(fit.loc[j], alone, rtol=1e-6, atol=1e-200)


@pytest.mark.parametrize("options", [{}, {"missing": "per-target"}])
def test_free_columns_of_very_different_size_on_few_rows(options):
    A, B, _ = problem(3, 10, 64)
    A[:, :3], p = (1980.0 + np.arange(3))[:, None] ** [1, 2, 3], [0, 1, 0, 1, 1, 1, 0, 0, 0, 1]
    alone = mihs.solve(A, B[:, :2], 1.0, penalty=p)
    assert worst(mihs.solve(A, B, 1.0, penalty=p, **options).x[:, :2], alone.x) < 1e-7


def test_gaps_keep_the_scores_of_each_target():
    A, B, _ = problem(40, 2, 2)
    B[:9, 0], rule = np.nan, mihs.LOO([1, 20])
    fit = mihs.solve(A, B, rule, missing="per-target")
    assert relative(fit.scores[:, 0], mihs.solve(A[9:], B[9:, 0], rule).scores) < 1e-9


def test_a_table_of_unknown_length(tmp_path):
    A, B, _ = problem(40, 2, 2)
    B[3, 0] = np.nan
    pd.DataFrame(np.c_[A, B], columns=list("uvyz")).to_csv(path := tmp_path / "t.csv", index=False)
    fit = mihs.solve(path, ["y", "z"], missing="per-target", memory="1GB")
    assert relative(fit.x, mihs.solve(A, B, missing="per-target").x) < 1e-9
    fit = mihs.solve(path, "z", mihs.LOO([1, 2]), columns=["u", "v"])
    assert relative(fit.scores, mihs.solve(A, B[:, 1], mihs.LOO([1, 2])).scores) < 1e-9
    assert mihs.solve(path, "z", mihs.CV(), columns=["u", "v"]).passes <= 2


def test_labels_of_other_arguments_are_compared():
    data = field(gaps=0)
    fit = mihs.solve(data.time, data, intercept=True)
    for other in (data.isel(lat=slice(None, None, -1)), data.values.transpose(0, 2, 1)):
        with pytest.raises(mihs.InputError, match="targets"):
            fit.score(data.time, other)
    A, B, _ = problem(50, 3, 1)
    table, turned = (
        pd.DataFrame(A, columns=list("uvw")),
        xr.DataArray([0, 9, 9], {"f": list("wvu")}),
    )
    assert relative(*(mihs.solve(table, B, 1.0, penalty=p).x for p in (turned, [9, 9, 0]))) < 1e-12
    with pytest.raises(mihs.InputError, match="lacks"):
        mihs.solve(table, B, 1.0, penalty=pd.DataFrame(np.eye(3), columns=list("wvx")))


def test_the_targets_of_one_pattern_in_batches_of_a_dask_array():
    rng = np.random.default_rng(0)
    rows, targets = rng.normal(size=(300, 8)), rng.normal(size=(300, 2000))
    targets[:10, 700] = np.nan
    lazy, eager = (
        mihs.solve(rows, given, "gcv", missing="per-target", memory="24MB")
        for given in (da.from_array(targets, (110, 333)), targets)
    )
    assert relative(lazy.x, eager.x) < 1e-6


def test_a_target_whose_rows_are_in_one_fold():
    rng = np.random.default_rng(0)
    rows, targets = rng.normal(size=(40, 3)), rng.normal(size=(40, 3))
    targets[1:, 2] = np.nan
    with pytest.warns(UserWarning, match="first '2', have all their rows in one fold"):
        fit = mihs.solve(rows, targets, mihs.CV(), missing="per-target")
    assert np.isnan(fit.x[:, 2]).all()
    assert relative(fit.x[:, :2], mihs.solve(rows, targets[:, :2], mihs.CV()).x) < 1e-8
    with pytest.raises(mihs.InputError, match="two folds"):
        mihs.solve(rows, targets[:, [2, 2]], mihs.CV(), missing="per-target")


def test_gridded_targets_with_rows_of_unknown_number():
    rng = np.random.default_rng(0)
    rows, grid = rng.normal(size=(400, 3)), rng.normal(size=(400, 10, 10))
    lazy = da.from_array(rows, 100)
    kept = lazy[:, 0] > 0
    fit = mihs.solve(lazy[kept], da.from_array(grid, (100, 4, 5))[kept], memory="500MB")
    x = np.linalg.lstsq(rows[rows[:, 0] > 0], grid[rows[:, 0] > 0].reshape(-1, 100))[0]
    assert relative(fit.x, x.reshape(3, 10, 10)) < 1e-10
