"""What saved fits and checkpoints keep, tolerate beside them, and must not believe."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import conditioned, relative, ridge

import mihs_dask as mihs

SAMPLES = Path(__file__).parents[1] / "samples"
A, b, _ = conditioned(60, 2, 10, 0.05)
LITTER = (".DS_Store", "._summary.npz", "Thumbs.db", "desktop.ini")


def dates(calendar):
    return xr.date_range("2000-02-28 06:00", periods=3, calendar=calendar, use_cftime=True)


COORDINATES = {
    **{calendar: dates(calendar) for calendar in ("noleap", "360_day", "julian", "standard")},
    "year zero": [
        cftime.datetime(year, 1, 1, 0, 0, 0, 7, calendar="proleptic_gregorian", has_year_zero=True)
        for year in (-1, 0, 1)
    ],
    "period": pd.period_range("2020-01", periods=3, freq="M"),
    "interval": pd.interval_range(0.0, 1.5, 3),
    "bytes": np.array([b"a", b"\xff\xfe", b""]),
}


@pytest.mark.parametrize("kind", COORDINATES)
def test_coordinates_load_as_they_were(kind, tmp_path):
    field = xr.DataArray(np.outer(b, [1, 2, 3]), {"start": COORDINATES[kind]}, ("row", "start"))
    fit = mihs.solve(A, field)
    fit.save(tmp_path / "fit")
    loaded = mihs.load(tmp_path / "fit")
    xr.testing.assert_identical(loaded.to_xarray(), fit.to_xarray())
    start = loaded.to_xarray().start
    assert type(start.values[0]) is type(field.start.values[0])
    assert start.values.tolist() == list(field.start.values)
    np.testing.assert_allclose(loaded.score(A, field), fit.score(A, field))


def test_a_fit_with_typed_coordinates_from_an_object_store_opens():
    found = mihs.load(SAMPLES / "fit-2-calendar.zarr").to_xarray()
    assert found.start.values.tolist() == [cftime.Datetime360Day(2000, 2, day) for day in (29, 30)]
    assert found.month.values.tolist() == [pd.Period("2020-01"), pd.Period("2020-02")]
    assert found.band.values.tolist() == [pd.Interval(0, 1), pd.Interval(1, 2)]
    assert found.code.values.tolist() == [b"a", b"\xff"]
    np.testing.assert_allclose(found.coefficient, [[2, 3]])


def test_litter_is_no_obstacle(tmp_path):
    def litter(folder):
        folder.mkdir(exist_ok=True)
        for name in LITTER:
            (folder / name).write_bytes(b"\0")

    for _ in range(2):
        litter(tmp_path / "checkpoint")
        (tmp_path / "checkpoint/.gitignore").write_text("*")
        fit = mihs.solve(A, b, method="mihs", checkpoint=tmp_path / "checkpoint")
    assert fit.n_iter == 1 and relative(fit.x, ridge(A, b)[0]) < 1e-7
    for overwrite in (False, True):
        litter(tmp_path / "fit")
        fit.save(tmp_path / "fit", overwrite=overwrite)
    litter(tmp_path / "fit/x")
    assert (mihs.load(tmp_path / "fit").x == fit.x).all()
    (tmp_path / "hidden").mkdir()
    (tmp_path / "hidden/.env").write_text("mine")
    with pytest.raises(mihs.InputError, match="not replaced"):
        fit.save(tmp_path / "hidden", overwrite=True)


def change(file, keys, value):
    whole = inner = json.loads(file.read_text())
    for key in keys[:-1]:
        inner = inner[key]
    inner[keys[-1]] = value
    file.write_text(json.dumps(whole))


SHAPE, CLAIM = ("x", ["shape"]), (".", ["attributes", "shapes", "x"])
CHUNKS = "x", ["chunk_grid", "configuration", "chunk_shape"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([(SHAPE, [10**12])], "1,000,000,000,000 entries, and the limit"),
        ([(CLAIM, [10**12])], "the limit"),
        ([(SHAPE, [10**12]), (CLAIM, [10**12])], "the limit"),
        ([(SHAPE, [0]), (CLAIM, [10**12, 0])], "the limit"),
        ([(SHAPE, [10**7]), (CLAIM, [10**7])], "is missing"),
        ([(CHUNKS, [10**12])], "chunks above the limit"),
        ([((".", ["attributes", "labels", "features"]), 10**12)], "do not fit"),
        ([((".", ["attributes", "labels", "target_shape"]), [10**12])], "do not fit"),
        ([((".", ["attributes", "n_rows"]), "\x1b[2J")], "whole number"),
    ],
)
def test_a_fit_that_claims_too_much_is_refused(changes, message, tmp_path):
    path = shutil.copytree(SAMPLES / "fit-1.zarr", tmp_path / "fit")
    for (node, keys), value in changes:
        change(path / node / "zarr.json", keys, value)
    with pytest.raises(mihs.InputError, match=f"damaged.*{message}"):
        mihs.load(path)


def npy(array, shape=None):
    stream = io.BytesIO()
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape or array.shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + array.tobytes()


def with_size(size):
    def changed(array):
        header = json.loads(array.tobytes())
        header["design"]["request"]["size"] = size
        return npy(np.frombuffer(json.dumps(header).encode(), np.uint8))

    return changed


@pytest.mark.parametrize(
    ("file", "member", "changed", "message"),
    [
        ("summary", "matrix", lambda array: npy(array, (10**12,)), "the limit"),
        ("summary", "header", lambda array: npy(array, (10**12,)), "the limit"),
        ("state", "tally.trial", lambda array: npy(array, (10**12,)), "the limit"),
        ("summary", "header", with_size(10**12), "the limit"),
        ("summary", "header", with_size(2 * 10**9), "budget"),
        ("summary", "shift", lambda array: npy(array[:1]), "shift has shape"),
        ("state", "tally.trial", lambda array: npy(array[:1]), "trial has shape"),
    ],
)
def test_a_checkpoint_that_claims_too_much_is_refused(file, member, changed, message, tmp_path):
    options = {"method": "mihs", "checkpoint": tmp_path, "memory": "1GB"}
    mihs.solve(A, b, **options)
    with np.load(tmp_path / f"{file}.npz") as saved:
        arrays = dict(saved)
    with zipfile.ZipFile(tmp_path / f"{file}.npz", "w") as archive:
        for name, array in arrays.items():
            archive.writestr(f"{name}.npy", changed(array) if name == member else npy(array))
    with pytest.raises((mihs.InputError, mihs.MemoryBudgetError), match=message):
        mihs.solve(A, b, **options)
