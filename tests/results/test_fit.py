"""A fit: predicting, printing, saving, and opening what earlier releases stored."""

import dataclasses
import json
import shutil
from pathlib import Path

import dask.array as da
import matplotlib
import numpy as np
import pandas as pd
import pytest
import zarr
from reference import conditioned, relative

import mihs_dask as mihs

SAMPLES = Path(__file__).parents[1] / "samples"
A, b, _ = conditioned(300, 4, 100, 0.05)


@pytest.mark.parametrize("target", [b, np.column_stack([b, -b, b])], ids=["one", "three"])
def test_predict_is_lazy_for_lazy_input(target):
    fit = mihs.solve(A, target, intercept=True)
    expected, lazy = A @ fit.x + fit.intercept, da.from_array(A, (70, 3))
    assert isinstance(fit.predict(A), np.ndarray) and relative(fit.predict(A), expected) < 1e-14
    assert fit.predict(A[:0]).shape == expected[:0].shape
    for given, rows in ((lazy, slice(None)), (lazy[lazy[:, 0] > 0], A[:, 0] > 0)):
        found = fit.predict(given)
        assert isinstance(found, da.Array) and relative(found.compute(), expected[rows]) < 1e-14
    with pytest.raises(mihs.InputError, match="needs 4 columns"):
        fit.predict(A[:, :3])


@pytest.mark.parametrize("target", [b, np.column_stack([b, 1j * b])], ids=["one", "complex"])
def test_a_saved_fit_comes_back_whole(tmp_path, target):
    frame = pd.DataFrame(A, columns=["größe", "b", "c", "d"])
    fit = mihs.solve(frame, target, "gcv", intercept=True, stats=True, method="mihs")
    fit.save(tmp_path / "fit.zarr")
    loaded = mihs.load(tmp_path / "fit.zarr")
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(fit))
    assert type(loaded.lam) is type(fit.lam) and loaded.summary() == fit.summary()


def test_saving_loses_nothing(tmp_path, monkeypatch):
    first, second, path = mihs.solve(A, b), mihs.solve(A, -b), tmp_path / "fit.zarr"
    first.save(path)
    with pytest.raises(mihs.InputError, match="overwrite=True"):
        second.save(path)
    with monkeypatch.context() as patch:
        patch.setattr(zarr.Group, "create_array", lambda *_, **__: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            second.save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and (mihs.load(path).x == first.x).all()
    second.save(path, overwrite=True)
    assert (mihs.load(path).x == second.x).all()
    zarr.create_group(tmp_path / "data.zarr")
    for other in (tmp_path, tmp_path / "data.zarr"):
        with pytest.raises(mihs.InputError, match="not replaced"):
            first.save(other, overwrite=True)


def test_what_cannot_be_loaded(tmp_path):
    with pytest.raises(mihs.InputError, match="no saved fit"):
        mihs.load(tmp_path)
    path = shutil.copytree(SAMPLES / "fit-1.zarr", tmp_path / "fit.zarr")
    shutil.rmtree(path / "x/c")
    with pytest.raises(mihs.InputError, match="damaged"):
        mihs.load(path)
    zarr.open_group(path).attrs["version"] = 99
    with pytest.raises(mihs.InputError, match="version 99"):
        mihs.load(path)


def test_a_fit_of_format_1_opens():
    fit = mihs.load(SAMPLES / "fit-1.zarr")
    expected = json.loads((SAMPLES / "fit-1.json").read_text())
    for name in ("x", "intercept", "lam", "stderr", "r2", "dof", "rank", "passes", "n_rows"):
        np.testing.assert_array_equal(getattr(fit, name), expected[name])
    assert fit.converged and fit.plan.method == "direct" and len(fit.history) == fit.n_iter
    assert fit.predict(pd.DataFrame({"v": [0], "u": [1]}))[0] == fit.x[0] + fit.intercept


def test_names_stay_text_in_html():
    frame = pd.DataFrame(A, columns=["<script>alert(1)</script>", "a&b", "c", "d"])
    fit = mihs.solve(frame, b, stats=True)
    page = fit.summary()._repr_html_()
    assert "<script>" not in page and "&lt;script&gt;" in page and "a&amp;b" in page
    assert f"{fit.stderr[1]:.6g}" in fit.summary() and "CONVERGED" in fit._repr_html_()


def test_plot_shows_the_history_and_the_minimum():
    matplotlib.use("Agg")
    fit = mihs.solve(A, b, "gcv", method="mihs")
    convergence, curve = fit.plot().axes
    assert list(convergence.lines[0].get_ydata()) == [e.error_estimate for e in fit.history]
    lams, scores = curve.lines[0].get_data()
    assert 0.5 < lams[scores.argmin()] / fit.lam < 2
    assert len(mihs.solve(A, b).plot().axes) == 1


def test_progress_goes_to_stderr_when_asked_for(capsys):
    mihs.solve(A, b, method="mihs")
    assert capsys.readouterr() == ("", "")
    mihs.solve(A, b, method="mihs", progress=True)
    out, err = capsys.readouterr()
    assert not out and "pass 1: sketch" in err and "pass 2: gradient" in err


def test_fits_of_format_2_open():
    expected = json.loads((SAMPLES / "fit-2.json").read_text())
    counts, grid = (mihs.load(SAMPLES / f"fit-2-{name}.zarr") for name in ("table", "grid"))
    table = pd.DataFrame({"u": [1.0], "kind": ["größe"], "day": [2], "exposure": [0.5]})
    assert counts.predict(table)[0] == pytest.approx(expected["prediction"], rel=1e-14)
    assert counts.family == "poisson" and list(counts.feature_names) == expected["names"]
    np.testing.assert_allclose(counts.to_frame().p, expected["p"], rtol=1e-10)
    np.testing.assert_array_equal(counts.covariance, expected["covariance"])
    found = grid.to_xarray()
    np.testing.assert_array_equal(found.coefficient, expected["grid"])
    np.testing.assert_array_equal(grid.scores, expected["scores"])
    assert found.site.values.tolist() == ["a", "b"] and found.site.attrs == {"kind": "name"}
    assert str(found.start.values[1])[:10] == "2020-01-02"
