"""The peak memory of each method and feature, in a process of its own, against the plan."""

import json
import subprocess
import sys

import peak_memory
import pytest

from mihs_dask import problems
from mihs_dask.solvers.methods import METHODS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
QUICK = ("CV", "two-way clusters", "many targets, robust errors")


def measured(*arguments):
    command = [sys.executable, "-W", "ignore", peak_memory.__file__, *arguments]
    return json.loads(subprocess.check_output(command))


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("memory")
    for name, shape in {"tall": (80_000, 400), "wide": (400, 80_000)}.items():
        problems.correlated(*shape, condition=10, noise=0, chunk=2500).to_zarr(folder / name)
    return folder


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.exhaustive
def test_the_peak_is_within_the_prediction(stores, method):
    found = measured(method, stores / ("wide" if method == "dual" else "tall"))
    assert found["planned"] / 8 < found["peak"] <= found["planned"]


@pytest.mark.parametrize(
    "feature",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.exhaustive)
        for name in peak_memory.FEATURES
    ],
)
@pytest.mark.exhaustive
def test_the_peak_of_a_feature_is_within_what_explain_predicts(feature):
    found = measured(feature)
    assert found["peak"] <= found["explained"] <= found["budget"]


MANY = """
import re, sys
from pathlib import Path
import dask.array as da, numpy as np
import mihs_dask as mihs

A = np.random.default_rng(0).standard_normal((2000, 20))
B = da.random.default_rng(0).standard_normal((2000, 60_000), chunks=(2000, 500))
mihs.solve(A, B, "gcv", memory="600MB")
print(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
"""


@pytest.mark.exhaustive
def test_targets_larger_than_the_budget_stay_within_it():
    assert 1024 * int(subprocess.check_output([sys.executable, "-c", MANY])) < 600e6
