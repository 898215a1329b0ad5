"""Real worker processes that die, join and retire; lost schedulers; interrupted clients."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import yaml
import zarr
from clusters import eventually, free_port, is_clean, separate_scheduler, two_workers
from distributed import Client, Security
from reference import relative

import mihs_dask as mihs
from mihs_dask._version import CODE_DIGEST
from mihs_dask.data.runtime import cache
from mihs_dask.data.runtime.loopback import local_client

ROOT = Path(__file__).parents[2]


pytestmark = [pytest.mark.timeout(240), pytest.mark.usefixtures("clean_start")]


@pytest.mark.exhaustive
def test_workers_that_die_join_and_retire(system, tmp_path):
    A, b, x = system

    def die_once(block, block_id=None):
        if block_id[0] == 9 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    with local_client() as client:

        def disturb(entry):
            if entry.iteration == 2:  # it holds cached blocks, and the next pass is about to start
                two_workers(client)
                victim = min(client.run(os.getpid).values())
                threading.Timer(0.02, os.kill, (victim, signal.SIGKILL)).start()
            elif entry.iteration == 5:
                two_workers(client)  # its replacement has joined
                client.retire_workers([min(client.nthreads())], close_workers=True)

        stored = da.from_zarr(A)
        lazy = stored.map_blocks(die_once, meta=stored._meta)
        fit = mihs.solve(
            lazy, b, method=mihs.MIHS(sketch_size=1200), callback=disturb, scheduler=client
        )
        assert (tmp_path / "died").exists() and fit.n_iter > 6 and relative(fit.x, x) < 1e-8
        assert eventually(lambda: is_clean(client))


@pytest.mark.exhaustive
def test_a_worker_that_dies_in_a_pass_over_cached_blocks(system):
    A, b, x = system

    def doom():
        cache.BlockCache.get = lambda *_: os.kill(os.getpid(), signal.SIGKILL)

    def disturb(entry):
        if entry.iteration == 5:
            client.run(doom, workers=[min(client.nthreads())])

    with local_client() as client:
        method = mihs.MIHS(sketch_size=1200)
        fit = mihs.solve(A, b, method=method, callback=disturb, scheduler=client)
    assert relative(fit.x, x) < 1e-8


@pytest.mark.exhaustive
def test_a_worker_that_dies_in_a_logistic_regression(system):
    A, b, _ = system
    classes = np.random.default_rng(0).random(zarr.open_array(b).shape) < 0.5

    def kill(entry):
        if entry.iteration == 1:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    with local_client() as client:
        fit = mihs.solve(A, classes, family="binomial", callback=kill, scheduler=client)
    assert relative(fit.x, mihs.solve(A, classes, family="binomial").x) < 1e-7


@pytest.mark.exhaustive
def test_no_workers_and_no_scheduler_are_errors_in_bounded_time(system):
    with separate_scheduler() as (client, scheduler):
        with (
            dask.config.set({"mihs.timeout": "1s"}),
            pytest.raises(mihs.ClusterError, match="no workers"),
        ):
            mihs.solve(*system[:2], scheduler=client)
        threading.Timer(0.3, scheduler.kill).start()
        with (
            dask.config.set({"mihs.timeout": "2s"}),
            pytest.raises(mihs.ClusterError, match="scheduler"),
        ):
            mihs.solve(*system[:2], scheduler=client)


@pytest.mark.exhaustive
def test_a_scheduler_without_the_package(system):
    with separate_scheduler(with_worker=True) as (client, _):
        client.run_on_scheduler(lambda: sys.modules.update(mihs_dask=None))
        with pytest.raises(mihs.ClusterError, match="the scheduler has no usable mihs_dask"):
            mihs.solve(*system[:2], scheduler=client)


def test_a_worker_with_other_code_of_the_same_version(system, client):
    def set_digest(digest):
        sys.modules["mihs_dask._version"].CODE_DIGEST = digest

    worker = min(client.nthreads())
    client.run(lambda: mihs.__version__ and set_digest("other"), workers=[worker])
    try:
        with pytest.raises(mihs.ClusterError, match=f"{worker} has version .*, code other"):
            mihs.solve(*system[:2], scheduler=client)
    finally:
        client.run(set_digest, CODE_DIGEST, workers=[worker])


@pytest.mark.exhaustive
def test_a_dead_client_leaves_no_cache(system, client):
    script = f"""
        import os, distributed, mihs_dask as mihs
        distributed.Client({client.scheduler.address!r})
        die = lambda entry: entry.iteration == 2 and os._exit(7)
        mihs.solve({str(system[0])!r}, {str(system[1])!r}, method="mihs", callback=die)
    """
    assert subprocess.run([sys.executable, "-c", textwrap.dedent(script)]).returncode == 7
    assert eventually(lambda: is_clean(client))


@pytest.mark.parametrize("cache_mode", ["memory", "disk"])
def test_a_failed_task_leaves_no_cache(system, client, cache_mode, tmp_path):
    A = shutil.copytree(system[0], tmp_path / "A")
    for chunk in ("7", "15"):
        (A / "c" / chunk / "0").write_bytes(b"damaged")

    def held():
        caches = [found for found in gc.get_objects() if type(found) is cache.BlockCache]
        return sum(len(found._entries) for found in caches)

    client.run(gc.disable)  # the error's traceback is in a cycle, which an idle worker keeps
    try:
        with pytest.raises(mihs.InputError, match="chunk"):
            mihs.solve(A, system[1], method="mihs", cache=cache_mode, scheduler=client)
        assert eventually(lambda: is_clean(client) and not any(client.run(held).values()))
    finally:
        client.run(gc.enable)


@pytest.mark.parametrize("fault", ["version 0.0.1", "no usable mihs_dask"])
def test_workers_without_this_version_are_reported(system, client, fault):
    def spoil():
        mihs.__version__ = "0.0.1"
        sys.modules["kept"] = mihs
        if "usable" in fault:
            sys.modules["mihs_dask"] = None

    def restore(version=mihs.__version__):
        sys.modules["mihs_dask"] = sys.modules.pop("kept")
        sys.modules["mihs_dask"].__version__ = version

    worker = min(client.nthreads())
    client.run(spoil, workers=[worker])
    try:
        with pytest.raises(mihs.ClusterError, match=f"{worker} has {fault}"):
            mihs.solve(*system[:2], scheduler=client)
    finally:
        client.run(restore, workers=[worker])


def test_ctrl_c_leaves_nothing_behind(system, client):
    stored = da.from_zarr(system[0])

    def interrupt_soon(block, block_id=None, pid=os.getpid()):  # noqa: B008
        if block_id[0] == 0:
            os.kill(pid, signal.SIGINT)
        time.sleep(0.2)
        return block

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            lazy = stored.map_blocks(interrupt_soon, meta=stored._meta)
            mihs.solve(lazy, system[1], cache="disk", scheduler=client)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert eventually(lambda: is_clean(client)) and caught.traceback


def test_two_solves_at_once(system, client):
    A, b, x = system
    with ThreadPoolExecutor(2) as pool:
        options = {"method": "mihs", "scheduler": client}
        jobs = [pool.submit(mihs.solve, given, b, **options) for given in (A, 2 * da.from_zarr(A))]
    assert relative(jobs[0].result().x, x) < 1e-8 and relative(jobs[1].result().x, x / 2) < 1e-8


def test_persisted_arrays(system, client):
    A, b = client.persist([da.from_zarr(path) + 0 for path in system[:2]])
    fit = mihs.solve(A, b, method="mihs", scheduler=client)
    assert fit.plan.cache == "none" and relative(fit.x, system[2]) < 1e-8


def test_a_solve_that_waited_does_not_keep_its_inputs_on_the_cluster(system, client):
    def slow(block):
        time.sleep(0.6)  # longer than the client waits before it looks at the cluster's health
        return block

    def solve():
        stored = da.from_zarr(system[0]).rechunk((20_000, -1))
        A = client.persist(stored + 0).map_blocks(slow, meta=stored._meta)
        return mihs.solve(A, system[1], method="direct", scheduler=client).x

    gc.disable()  # an idle client may not collect reference cycles for a long time
    try:
        assert relative(solve(), system[2]) < 1e-8
        assert eventually(lambda: is_clean(client))
    finally:
        gc.enable()


@pytest.mark.exhaustive
def test_solves_in_a_row_leave_the_cluster_as_it_was(system, client):
    counts = []
    for cache_mode in ("disk", "memory") * 3:
        mihs.solve(*system[:2], method="mihs", tol=0.01, cache=cache_mode, scheduler=client)
        assert eventually(lambda: is_clean(client))
        counts.append(sum(client.run(lambda: len(psutil.Process().open_files())).values()))
    assert len(set(counts)) == 1


@pytest.mark.exhaustive
def test_the_tls_script(system, tmp_path):
    port = free_port()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PORT": str(port), "PATH": path}
    command = ["bash", ROOT / "deploy/tls-cluster.sh", tmp_path]
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as script:
        try:
            script.stdout.readline()
            pem, key = str(tmp_path / "cluster.pem"), str(tmp_path / "cluster.key")
            security = Security(tls_ca_file=pem, tls_client_cert=pem, tls_client_key=key)
            address = f"tls://127.0.0.1:{port}"
            with Client(address, security=security, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=60)
                assert relative(mihs.solve(*system[:2], scheduler=client).x, system[2]) < 1e-8
                assert all(worker.startswith("tls://") for worker in client.nthreads())
            solve = [
                sys.executable,
                "-m",
                "mihs_dask.cli",
                "solve",
                *system[:2],
                "--scheduler",
                address,
            ]
            configured = os.environ | {"DASK_CONFIG": str(tmp_path / "dask.yaml")}
            assert "CONVERGED" in subprocess.check_output(solve, env=configured, text=True)
            children = psutil.Process(script.pid).children(recursive=True)
            listening = [
                c for child in children for c in child.net_connections() if c.status == "LISTEN"
            ]
            assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
            with pytest.raises(OSError):
                Client(f"tcp://127.0.0.1:{port}", timeout=1, set_as_default=False)
        finally:
            script.terminate()
    assert not psutil.wait_procs(children, timeout=20)[1]


def test_the_other_deployments_publish_nothing(monkeypatch):
    compose = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())
    assert not any("ports" in service for service in compose["services"].values())
    manifest, policy = yaml.safe_load_all((ROOT / "deploy/daskcluster.yaml").read_text())
    ours = {"matchLabels": {"dask.org/cluster-name": manifest["metadata"]["name"]}}
    assert policy["kind"] == "NetworkPolicy" and policy["spec"]["podSelector"] == ours
    peers = [peer for rule in policy["spec"]["ingress"] for peer in rule["from"]]
    assert {"podSelector": ours} in peers and all(p["podSelector"]["matchLabels"] for p in peers)
    assert manifest["spec"]["scheduler"]["service"]["type"] == "ClusterIP"
    monkeypatch.syspath_prepend(ROOT / "deploy")
    import slurm
    from dask_jobqueue.slurm import SLURMJob

    script = SLURMJob("tls://127.0.0.1:1", "name", **slurm.job_options("batch")).job_script()
    assert "--nthreads 4" in script and "--dashboard-address 127.0.0.1:0" in script
