"""The optional libraries are imported when they are used, and no sooner."""

import pickle
import subprocess
import sys

import pyarrow
import pytest

from mihs_dask.data.sources.libraries import pa


@pytest.mark.exhaustive
def test_importing_the_package_imports_no_optional_library():
    code = "import sys, mihs_dask.api, mihs_dask.cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "mihs_dask.data.sources.libraries" in loaded
    assert loaded.isdisjoint({"pandas", "polars", "pyarrow", "xarray", "deltalake", "matplotlib"})


def test_a_library_can_travel_with_a_task():
    assert pickle.loads(pickle.dumps(pa)).Array is pyarrow.Array
