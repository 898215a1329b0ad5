"""Containers with quotas, read-only file systems, few descriptors and odd configurations."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr
from threadpoolctl import threadpool_limits

import mihs_dask as mihs
from mihs_dask.data.runtime import limits
from mihs_dask.linalg.kernels import lapack
from mihs_dask.linalg.kernels.threads import blas_threads

pytestmark = pytest.mark.timeout(240)

CGROUPS = {
    "version 2": (
        "0::/job/step",
        {
            "job/memory.max": "1000000000",
            "job/memory.stat": "anon 200000000\nfile 700000000\nshmem 0",
            "job/step/memory.max": "max",
            "job/cpu.max": "50000 100000",
            "job/step/cpu.max": "max 100000",
        },
    ),
    "version 1": (
        "4:memory:/job\n3:cpu,cpuacct:/job",
        {
            "memory/job/memory.limit_in_bytes": "1000000000",
            "memory/job/memory.stat": "total_rss 200000000\ntotal_cache 700000000",
            "memory/memory.limit_in_bytes": "9223372036854771712",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "50000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        },
    ),
}


def run(script, folder, **environment):
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("version", CGROUPS)
def test_defaults_follow_the_cgroup(version, tmp_path, monkeypatch):
    membership, files = CGROUPS[version]
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    assert (limits.total_memory(), limits.spare_memory(), limits.cpu_count()) == (1e9, 0.48e9, 1)
    A, threads = np.random.default_rng(0).standard_normal((5000, 20)), []
    with threadpool_limits(2, "blas"):
        fit = mihs.solve(
            A, A[:, 0], method="mihs", callback=lambda _: threads.append(blas_threads())
        )
        assert set(threads) == {1} and blas_threads() == 2
    assert fit.plan.memory < 0.48e9 and np.allclose(fit.x, np.eye(20)[0])


def test_defaults_follow_the_affinity():
    process = psutil.Process()
    allowed = process.cpu_affinity()
    process.cpu_affinity(allowed[:1])
    try:
        assert limits.cpu_count() == 1
    finally:
        process.cpu_affinity(allowed)


@pytest.mark.parametrize("rows", [2**15, 2**16])
@pytest.mark.exhaustive
def test_more_uncompressed_chunks_than_descriptors(rows, tmp_path):
    A = np.random.default_rng(0).standard_normal((220 * rows, 1), np.float32)
    for name, values in {"A": A, "b": 2.0 * A[:, 0].astype(float)}.items():
        chunks = (rows, 1)[: values.ndim]
        zarr.create_array(tmp_path / name, data=values, chunks=chunks, compressors=None)
    script = """
        import resource
        resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))
        import mihs_dask as mihs
        print(mihs.solve("A", "b").x[0], mihs.solve("A", "b", method="mihs").x[0])
    """
    assert np.allclose(np.array(run(script, tmp_path), float), 2, rtol=1e-8)


@pytest.mark.exhaustive
def test_where_nothing_is_writable(tmp_path):
    """Files stand where folders would be made, since permissions do not bind root."""
    package = tmp_path / "mihs_dask"
    shutil.copytree(
        Path(mihs.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for marker in package.rglob("__init__.py"):
        (marker.parent / "__pycache__").touch()
    (blocked := tmp_path / "file").touch()
    script = """
        import os, tempfile
        tempfile.tempdir = os.environ["HOME"]
        import dask.array as da, mihs_dask as mihs
        A = da.random.default_rng(0).normal(size=(2000, 3), chunks=(500, 3))
        print(mihs.__file__, *mihs.solve(A, A[:, 1], cache="disk").x)
    """
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "home"))
    file, *x = run(script, tmp_path, **homes)
    assert Path(file).parent == package and np.allclose(np.array(x, float), [0, 1, 0])


@pytest.mark.exhaustive
def test_processes_that_compile_at_once(tmp_path):
    kernel = "from mihs_dask.linalg.kernels.compiled import strict\n"
    (tmp_path / "kernel.py").write_text(f"{kernel}@strict\ndef second(a):\n    return a[1]\n")
    script = """
        import multiprocessing, numpy as np, kernel
        kinds, fork = "bhilfdFD", multiprocessing.get_context("fork")
        def call(kind, barrier=None):
            barrier and barrier.wait()
            return kernel.second(np.arange(4, dtype=kind))
        barrier = fork.Barrier(len(kinds))
        processes = [fork.Process(target=call, args=(kind, barrier)) for kind in kinds]
        [process.start() for process in processes], [process.join() for process in processes]
        print(sum(call(kind) == 1 for kind in kinds), len(kernel.second.stats.cache_hits))
    """
    assert run(script, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "compiled")) == ["8", "8"]


def test_the_integer_width_is_the_one_that_scipy_declares():
    from scipy.linalg import cython_lapack

    signature = repr(cython_lapack.__pyx_capi__["ilaver"])
    assert lapack.integer_type().itemsize == (8 if "64" in signature.split('"')[1] else 4)


@pytest.mark.exhaustive
def test_dask_arrays_with_query_planning(tmp_path):
    script = """
        import dask.array as da, numpy as np, zarr, mihs_dask as mihs
        A = np.random.default_rng(0).standard_normal((1000, 3))
        b, lazy = A @ [1.0, 2.0, 3.0], da.from_array(A, (300, 2))
        zarr.create_array("A", data=A, chunks=(300, 3))
        fit = mihs.solve(2 * lazy, 2 * da.from_array(b, 400), method="mihs")
        later = mihs.delayed_solve(lazy, b).compute()
        found = [A @ fit.x, A @ later.x, fit.predict(lazy).compute(), fit.predict("A").compute()]
        print(*(abs(values - b).max() for values in found))
    """
    errors = run(script, tmp_path, DASK_ARRAY__QUERY_PLANNING="True")
    assert len(errors) == 4 and max(map(float, errors)) < 1e-7


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.exhaustive
def test_a_huge_store_without_chunks(workers, tmp_path):
    zarr.create_array(tmp_path / "A", shape=(10**12, 10), chunks=(100_000, 10), dtype=float)
    zarr.create_array(tmp_path / "b", shape=(10**12,), chunks=(100_000,), dtype=float)
    script = f"""
        import contextlib, signal, mihs_dask as mihs
        from mihs_dask.data.runtime.loopback import local_client
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with local_client({workers}, default=True) if {workers} else contextlib.nullcontext():
            mihs.solve("A", "b")
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, cwd=tmp_path, text=True, stderr=subprocess.PIPE) as process:
        try:
            assert any("absent" in line for line in process.stderr)
            time.sleep(2)
            assert psutil.Process(process.pid).memory_info().rss < 7e8
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
