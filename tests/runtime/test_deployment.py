"""The SLURM script, on a SLURM of this host alone, and the kernels of the Docker image."""

import contextlib
import getpass
import os
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import zarr
from clusters import eventually, free_port
from reference import conditioned, relative, ridge

import mihs_dask as mihs

DEPLOY = Path(__file__).parents[2] / "deploy"
CONFIGURATION = """
ClusterName=mihs
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
ReturnToService=2
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=batch Nodes=ALL Default=YES State=UP
"""


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.strip()


@contextlib.contextmanager
def running(*command):
    with subprocess.Popen(list(map(str, command))) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.fixture
def slurm(tmp_path_factory, monkeypatch):
    if not os.environ.get("MIHS_TEST_SLURM"):
        pytest.skip("MIHS_TEST_SLURM is not set; it needs root, slurmctld, slurmd and munge")
    folder, host = tmp_path_factory.mktemp("s"), socket.gethostname().split(".")[0]
    for name in ("state", "spool"):
        (folder / name).mkdir()
    key, ports = folder / "munge.key", (free_port(), free_port())
    key.touch(0o600)
    key.write_bytes(os.urandom(128))
    text = CONFIGURATION.format(host=host, ports=ports, user=getpass.getuser(), folder=folder)
    (folder / "slurm.conf").write_text(text)
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed", "log")]
    with contextlib.ExitStack() as stack:
        munged = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
        stack.enter_context(running(*munged))
        assert eventually((folder / "munge.socket").exists)
        daemons = [stack.enter_context(running(name, "-D")) for name in ("slurmctld", "slurmd")]
        stack.callback(eventually, lambda: not output_of("squeue", "--noheader"))
        stack.callback(output_of, "scancel", "--partition=batch")
        assert eventually(lambda: output_of("sinfo", "--noheader", "--format=%T") == "idle", 60)
        for daemon in daemons:
            assert {c.laddr.ip for c in psutil.Process(daemon.pid).net_connections()} == {
                "127.0.0.1"
            }
        yield


def run_script(folder, *words):
    common = ["data.zarr", "--queue", "batch", "--interface", "lo"]
    command = [sys.executable, DEPLOY / "slurm.py", *common, *words]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=400)


@pytest.mark.exhaustive
def test_a_solve_on_slurm(slurm, tmp_path):
    A, b, _ = conditioned(20_000, 30, 1e5, 0.05, smooth=True)
    group = zarr.create_group(tmp_path / "data.zarr")
    group.create_array("A", data=A, chunks=(2000, 30))
    group.create_array("b", data=b)
    sizes = ["--jobs", "2", "--cores", "1", "--memory", "2GB", "--walltime", "00:10:00"]
    done = run_script(tmp_path, *sizes, "--wait", "3m", "--out", "result.zarr")
    assert done.returncode == 0, done.stderr
    assert "Waiting for 2 job(s) in the queue batch" in done.stderr
    fit = mihs.load(tmp_path / "result.zarr")
    assert fit.plan.processes == 2 and relative(fit.x, ridge(A, b, fit.lam)[0]) < 1e-7
    assert not list(tmp_path.glob("mihs-keys-*"))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("out", "message"), [("kept", "exists"), ("data.zarr/f", "inside")])
def test_the_slurm_script_refuses_a_bad_output_first(tmp_path, out, message):
    (tmp_path / "kept").write_text("mine")
    (tmp_path / "data.zarr").mkdir()
    done = run_script(tmp_path, "--out", out)
    assert done.returncode == 2 and message in done.stderr
    assert (tmp_path / "kept").read_text() == "mine"


@pytest.mark.exhaustive
def test_the_image_holds_the_kernels_of_a_solve(tmp_path):
    cache = tmp_path / "kernels"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "NUMBA_CPU_NAME": "generic"}
    subprocess.run([sys.executable, DEPLOY / "compile_kernels.py"], env=environment, check=True)
    compiled = set(cache.rglob("*.nbc"))
    demo = [sys.executable, "-m", "mihs_dask.cli", "demo", "--rows", "6000", "--columns", "60"]
    subprocess.run([*demo, "--workers", "1"], env=environment, check=True)
    assert compiled and set(cache.rglob("*.nbc")) == compiled
