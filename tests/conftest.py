import gc
import os
import zlib
from collections import defaultdict
from pathlib import Path

import pytest
from clusters import forget_unused_tasks
from threadpoolctl import threadpool_limits

from mihs_dask.data.runtime.loopback import local_client

# An S3 client that lost its options would otherwise ask the cloud's metadata address for keys.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("quick_cases") and not item.get_closest_marker("exhaustive"):
            cases[item.function].append(item)
    for same in cases.values():
        # A hash mixes the parameters, where every so many cases would always repeat the last one.
        same.sort(key=lambda item: zlib.crc32(item.name.encode()))
        for item in same[same[0].get_closest_marker("quick_cases").args[0] :]:
            item.add_marker(pytest.mark.exhaustive)


@pytest.fixture(scope="session")
def client():
    """Two worker processes. Not the default scheduler: pass it as scheduler=."""
    with local_client() as running:
        yield running


@pytest.fixture
def clean_start(request):
    """For tests of what a solve leaves on the shared cluster, which earlier tests have used."""
    if "client" in request.fixturenames:
        gc.collect()
        forget_unused_tasks(request.getfixturevalue("client"))


@pytest.fixture(params=["threads", "processes"])
def scheduler(request):
    return "threads" if request.param == "threads" else request.getfixturevalue("client")


@pytest.fixture
def serial_blas():
    """For heavy arithmetic: BLAS threads would wait for the core that the other tests hold."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture
def reference_data():
    folder = os.environ.get("MIHS_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("MIHS_REFERENCE_DATA does not name a folder with nist/ and matrix_market/")
    return Path(folder)


@pytest.fixture(scope="session")
def _s3_server():
    from s3_server import serve

    with serve() as running:
        yield running


@pytest.fixture(scope="session")
def s3(_s3_server):
    """The storage options of an S3 server of our own, which has the bucket "bucket"."""
    return _s3_server.options


@pytest.fixture
def s3_requests(_s3_server):
    """What that server has answered in this test: a list of method, path and bytes sent."""
    _s3_server.requests.clear()
    return _s3_server.requests
