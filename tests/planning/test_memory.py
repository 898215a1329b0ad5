"""The peak memory of each method, in a process of its own, against its plan's prediction."""

import json
import subprocess
import sys

import pytest

from mihs_dask import problems
from mihs_dask.solvers.methods import METHODS

SCRIPT = """
import json, re, sys
from pathlib import Path
import numpy as np
import mihs_dask as mihs

def resident(field):
    return 1024 * int(re.search(field + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

store, method, lam = sys.argv[1], sys.argv[2], float(sys.argv[3])
options = {"method": method, "max_iter": 3, "cache": "none"}
small = np.random.default_rng(0).standard_normal((4000, 100))
small = small.T if method == "dual" else small
mihs.solve(small, small[:, 0], lam, **options)  # loads the kernels and starts BLAS
Path("/proc/self/clear_refs").write_text("5")
before = resident("VmRSS")
fit = mihs.solve(store + "/A", store + "/b", lam, **options)
print(json.dumps([resident("VmHWM") - before, fit.plan.memory]))
"""


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("memory")
    for name, shape in {"tall": (80_000, 400), "wide": (400, 80_000)}.items():
        problems.correlated(*shape, condition=10, noise=0, chunk=2500).to_zarr(folder / name)
    return folder


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("method", METHODS)
def test_the_peak_is_within_the_prediction(stores, method):
    store = stores / ("wide" if method == "dual" else "tall")
    lam = 0.1 * (method in ("primal-dual", "krylov"))
    command = [sys.executable, "-W", "ignore", "-c", SCRIPT, store, method, str(lam)]
    peak, predicted = json.loads(subprocess.check_output(command))
    assert predicted / 8 < peak <= predicted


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


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_targets_larger_than_the_budget_stay_within_it():
    assert 1024 * int(subprocess.check_output([sys.executable, "-c", MANY])) < 600e6
