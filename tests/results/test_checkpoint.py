"""Resuming from a checkpoint, and refusing one that belongs to something else."""

import os
import shutil
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from reference import conditioned, relative, ridge

import mihs_dask as mihs

SAMPLES = Path(__file__).parents[1] / "samples"
A, b, _ = conditioned(3000, 12, 1e3, 0.01, smooth=True)


class Stop(BaseException):
    pass


def stop_at(iteration):
    def callback(entry):
        if entry.iteration == iteration:
            raise Stop

    return callback


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize(
    ("method", "lam", "wide"),
    [
        ("mihs", 0.0, False),
        ("mihs", "gcv", False),
        (mihs.MIHS(sketch_size=300, momentum="fixed"), 1e-3, False),
        ("dual", "gcv", True),
        ("primal-dual", 1e-3, True),
    ],
)
def test_resuming_repeats_at_most_one_pass(tmp_path, method, lam, wide):
    system = (A.T, A[0] + 1e-4 * b[:12]) if wide else (A, b)
    options = {"lam": lam, "method": method, "intercept": True}
    whole = mihs.solve(*system, **options)
    with pytest.raises(Stop):
        mihs.solve(*system, **options, checkpoint=tmp_path, callback=stop_at(4))
    resumed = mihs.solve(*system, **options, checkpoint=tmp_path)
    assert relative(resumed.x, whole.x) < 1e-8 and resumed.lam == pytest.approx(whole.lam)
    assert resumed.passes <= whole.passes - 4
    again = mihs.solve(*system, **options, checkpoint=tmp_path)
    assert again.n_iter == 1 and relative(again.x, whole.x) < 1e-8


@pytest.mark.parametrize("method", [mihs.Direct("gram"), mihs.Direct("qr"), "mihs"])
@pytest.mark.parametrize("known", [True, False])
def test_a_long_first_pass_resumes_in_its_course(tmp_path, method, known):
    reads, fatal = [], [7]

    def read(block, block_id=None):
        if block_id[0] in fatal:
            raise Stop
        reads.append(block_id[0])
        return block

    lazy = da.from_array(np.column_stack([A + 5, b]), 300).map_blocks(read, meta=A[:0])
    lazy = lazy if known else lazy[lazy[:, 0] > 0]
    options = {"method": method, "intercept": True, "checkpoint": tmp_path, "cache": "none"}
    with dask.config.set({"mihs.checkpoint-interval": "0s", "scheduler": "synchronous"}):
        with pytest.raises(Stop):
            mihs.solve(lazy[:, :-1], lazy[:, -1], **options)
        reads[:], fatal[:] = [], []
        fit = mihs.solve(lazy[:, :-1], lazy[:, -1], **options)
    assert reads[3:6] == [7, 8, 9]  # after the three blocks of the fingerprint
    assert fit.n_rows == 3000 and relative(fit.x, ridge(A + 5, b, intercept=True)[0]) < 1e-7


def test_a_checkpoint_from_before_csv_rows_were_counted(tmp_path):
    table = np.genfromtxt(SAMPLES / "data.csv", delimiter=",", names=True)
    target, *columns = table.dtype.names[::-1]
    expected = np.linalg.lstsq(np.column_stack([table[c] for c in columns]), table[target])[0]
    options = {"columns": columns, "method": "mihs", "checkpoint": tmp_path / "saved"}
    fresh = mihs.solve(SAMPLES / "data.csv", target, **options | {"checkpoint": None})
    shutil.copytree(SAMPLES / "checkpoint-3-csv", tmp_path / "saved")
    for _ in range(2):
        resumed = mihs.solve(SAMPLES / "data.csv", target, **options)
        assert resumed.passes < fresh.passes and relative(resumed.x, expected) < 1e-7


def test_another_problem_is_refused_and_the_checkpoint_kept(tmp_path):
    given = {"A": A, "b": b, "lam": 0.1, "method": "mihs", "checkpoint": tmp_path}
    mihs.solve(**given)
    before = contents(tmp_path)
    for change, message in [
        ({"A": 2 * A}, "other data"),
        ({"b": b[::-1]}, "other data"),
        ({"A": A[:, 1:]}, "another A"),
        ({"weights": b**2}, "another weights"),
        ({"lam": "gcv"}, "another lam"),
        ({"method": mihs.MIHS("ros"), "seed": 1}, "another method, seed"),
    ]:
        with pytest.raises(mihs.InputError, match=message):
            mihs.solve(**given | change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("method", ["direct", "mihs"])
def test_a_change_that_the_fingerprint_misses_gives_no_stale_answer(tmp_path, method):
    mihs.solve(A, b, method=method, checkpoint=tmp_path)
    edited = b + (np.arange(3000) == 700)
    fit = mihs.solve(A, edited, method=method, checkpoint=tmp_path)
    assert relative(fit.x, ridge(A, edited)[0]) < 1e-7


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(mihs.InputError, match="not a checkpoint"):
            mihs.solve(A, b, checkpoint=path)
    mihs.solve(A, b, checkpoint=tmp_path / "saved")
    os.truncate(tmp_path / "saved/summary.npz", 500)
    with pytest.raises(mihs.InputError, match="damaged"):
        mihs.solve(A, b, checkpoint=tmp_path / "saved")
    np.savez(tmp_path / "saved/summary.npz", header=np.array([{}]))  # would need unpickling
    with pytest.raises(mihs.InputError, match="damaged"):
        mihs.solve(A, b, checkpoint=tmp_path / "saved")


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    table = pd.read_csv(SAMPLES / "data.csv").to_numpy()
    system, options = (table[:, :2], table[:, 2], "gcv"), {"method": "mihs", "intercept": True}
    path = shutil.copytree(SAMPLES / "checkpoint-1", tmp_path / "checkpoint")
    fit = mihs.solve(*system, **options, checkpoint=path)
    assert fit.passes == fit.n_iter  # no pass went into a sketch
    assert relative(fit.x, ridge(*system[:2], fit.lam, intercept=True)[0]) < 1e-7


def test_a_checkpoint_of_format_3_resumes(tmp_path):
    table = pd.read_csv(SAMPLES / "data.csv").to_numpy()
    system, options = (table[:, :2], np.abs(table[:, 2])), {"family": "poisson", "intercept": True}
    path = shutil.copytree(SAMPLES / "checkpoint-3", tmp_path / "checkpoint")
    fit, fresh = mihs.solve(*system, **options, checkpoint=path), mihs.solve(*system, **options)
    assert fit.n_iter < fresh.n_iter and relative(fit.x, fresh.x) < 1e-8
