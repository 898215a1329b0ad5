import pytest
import zarr
from reference import lapack_qr

from mihs_dask import problems


@pytest.fixture(scope="session")
def system(tmp_path_factory):
    """The paths of a compressed A and b, and LAPACK's solution."""
    path = tmp_path_factory.mktemp("system") / "data.zarr"
    problems.correlated(40_000, 150, condition=1e3, chunk=2500).to_zarr(path)
    return path / "A", path / "b", lapack_qr(zarr.load(path / "A"), zarr.load(path / "b"))
