"""The peak memory of families and bounds, in a process of its own, against the plan."""

import json
import subprocess
import sys

import pytest

SCRIPT = """
import json, re, sys
from pathlib import Path
import numpy as np
from scipy.sparse.linalg import aslinearoperator
import mihs_dask as mihs

def resident(field):
    return 1024 * int(re.search(field + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

n, d, k, options = json.loads(sys.argv[1])
given = aslinearoperator if options.pop("operator", False) else np.asarray
options = {"family": "poisson", "intercept": True, "missing": "drop"} | options
rng = np.random.default_rng(0)
A = rng.standard_normal((n, d))
B = 1.0 * rng.poisson(np.exp(A[:, :k] / 2))
B[::100, 0] = np.nan
mihs.solve(given(A[:2000, :50]), B[:2000], **options)  # loads the kernels and starts BLAS
Path("/proc/self/clear_refs").write_text("5")
before = resident("VmRSS")
fit = mihs.solve(given(A), B, **options)
print(json.dumps([resident("VmHWM") - before, fit.plan.memory, fit.converged]))
"""
CASES = {
    "two columns": (2_000_000, 2, 1, {"cov": "HC0"}),
    "two targets": (60_000, 200, 2, {"cov": "HC0"}),
    "many columns": (6000, 1500, 1, {"lam": 1.0}),
    "an operator": (2_000_000, 3, 1, {"operator": True}),
    "bounds": (3000, 600, 1, {"bounds": [0, None]}),
    "least squares within bounds": (3000, 900, 2, {"bounds": [0, None], "family": "gaussian"}),
}


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("case", CASES)
def test_the_peak_is_within_the_plan(case):
    command = [sys.executable, "-c", SCRIPT, json.dumps(CASES[case])]
    peak, planned, converged = json.loads(subprocess.check_output(command))
    assert converged and peak <= planned
