"""Checkpoints of solves that have several stages: folds, a choice of lam, patterns of gaps."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import mihs_dask as mihs
from mihs_dask.data.runtime.dataset import Dataset

SAMPLES = Path(__file__).parents[1] / "samples"
rng = np.random.default_rng(0)
A = rng.normal(size=(400, 4))
B = A @ rng.normal(size=(4, 3)) + 3 * rng.normal(size=(400, 3))
GAPS = np.where(rng.random(B.shape) < 0.1, np.nan, B)
CASES = {
    "CV": (B, {"lam": mihs.CV(3)}),
    "CV by refitting": (B, {"lam": mihs.CV(3, [1, 30]), "method": "mihs"}),
    "CV with a family": (B[:, 0] > 0, {"lam": mihs.CV(3, [1, 30]), "family": "binomial"}),
    "LOO": (B, {"lam": mihs.LOO([1, 30]), "method": "mihs"}),
    "gaps": (GAPS, {"lam": "gcv", "missing": "per-target", "stats": True}),
    "bounds": (B, {"bounds": (0, None)}),
}


class Stop(BaseException):
    pass


@pytest.mark.parametrize("case", CASES)
@pytest.mark.quick_cases(1)
def test_a_solve_that_stops_before_its_last_pass_resumes(case, tmp_path, monkeypatch):
    b, options = CASES[case]
    options = options | {"intercept": True}
    plain = mihs.solve(A, b, **options)
    whole = mihs.solve(A, b, checkpoint=tmp_path / "whole", **options)
    fold = Dataset.fold

    def stopping(dataset, *arguments, **keywords):
        if dataset.passes >= whole.passes - 1:
            raise Stop
        return fold(dataset, *arguments, **keywords)

    with monkeypatch.context() as patch, pytest.raises(Stop):
        patch.setattr(Dataset, "fold", stopping)
        mihs.solve(A, b, checkpoint=tmp_path / "cut", **options)
    resumed = mihs.solve(A, b, checkpoint=tmp_path / "cut", **options)
    assert resumed.converged and resumed.passes < whole.passes
    assert (resumed.n_rows, resumed.n_dropped) == (plain.n_rows, plain.n_dropped)
    for name in ("x", "intercept", "lam", "scores", "stderr"):
        if getattr(plain, name) is not None:
            np.testing.assert_allclose(getattr(resumed, name), getattr(plain, name), 1e-6, 1e-9)
    with pytest.raises(mihs.InputError, match="other data"):
        mihs.solve(A[::-1], b, checkpoint=tmp_path / "cut", **options)
    with pytest.raises(mihs.InputError, match="another"):
        mihs.solve(A, b, checkpoint=tmp_path / "cut", seed=1, **options)


def test_other_bounds_are_another_problem(tmp_path):
    mihs.solve(A, B, bounds=(0, None), checkpoint=tmp_path)
    for bounds in ((0, 1), None):
        with pytest.raises(mihs.InputError, match="another bounds"):
            mihs.solve(A, B, bounds=bounds, checkpoint=tmp_path)


def test_stored_stages_open(tmp_path):
    table = np.loadtxt(SAMPLES / "data.csv", delimiter=",", skiprows=1)
    system = table[:, :2], table[:, 2], mihs.LOO([0.1, 1, 10])
    shutil.copytree(SAMPLES / "checkpoint-3-stages", tmp_path / "saved")
    resumed, fresh = mihs.solve(*system, checkpoint=tmp_path / "saved"), mihs.solve(*system)
    assert resumed.passes < fresh.passes and resumed.lam == fresh.lam
    np.testing.assert_allclose(resumed.scores, fresh.scores)
    np.testing.assert_allclose(resumed.x, fresh.x)
