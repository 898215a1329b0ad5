"""Three workers in network namespaces of their own solve from an S3 server in a fourth.

    sudo python benchmarks/namespaces.py

Needs root, iproute2 and the "test" extra. The namespaces are joined only to each other, and are
removed at the end. Rewrites a table in docs/sizing.md.
"""

import contextlib
import os
import subprocess
import sys
import tempfile

import numpy as np
import s3fs
import zarr
from distributed import Client
from harness import publish, received_bytes, relative

import mihs_dask as mihs

HOSTS = ["hub", "client", "w1", "w2", "w3"]
HUB = "10.77.0.1"  # the scheduler and S3; these addresses exist only inside the namespaces
STORAGE = {"key": "test", "secret": "test", "endpoint_url": f"http://{HUB}:9000"}
STORAGE["client_kwargs"] = {"region_name": "eu-west-1"}


def as_client():
    rows = []
    with Client(f"tcp://{HUB}:8786", timeout=60) as client:
        client.wait_for_workers(3, timeout=60)
        s3fs.S3FileSystem(**STORAGE).mkdir("bucket")
        for n in (40_000, 400_000):
            rng, url, marks = np.random.default_rng(0), f"s3://bucket/{n}", []
            A, b = rng.standard_normal((n, 100)), rng.standard_normal(n)
            group = zarr.open_group(url, mode="w", storage_options=STORAGE)
            group.create_array("A", data=A, chunks=(2000, 100))
            group.create_array("b", data=b)
            fit = mihs.solve(
                f"{url}/A", f"{url}/b", method=mihs.MIHS(sketch_size=800), storage_options=STORAGE,
                callback=lambda _, marks=marks: marks.append(received_bytes("eth0")),
                memory="100MB",
            )  # fmt: skip
            error = relative(fit.x, np.linalg.lstsq(A, b)[0])
            rows.append(
                [f"{n:,}", fit.plan.blocks, f"{np.median(np.diff(marks)):,.0f}", f"{error:.0e}"]
            )
    header = ["rows", "blocks", "bytes into the client's interface, an iteration", "error"]
    publish("sizing.md", "namespaces", header, rows)


def main():
    names = {host: f"mihs-{os.getpid()}-{host}" for host in HOSTS}

    def ip(host, line):
        subprocess.run(["ip", "-n", names[host], *line.split()], check=True)

    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory())

        def start(host, *arguments, **options):
            command = ["ip", "netns", "exec", names[host], sys.executable, *arguments]
            direct = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
            process = stack.enter_context(subprocess.Popen(command, env=direct, **options))
            stack.callback(process.kill)
            return process

        for host, name in names.items():
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name])
            ip(host, "link set lo up")
        ip("hub", "link add bridge0 type bridge")
        ip("hub", f"address add {HUB}/24 dev bridge0")
        ip("hub", "link set bridge0 up")
        for number, host in enumerate(HOSTS[1:], 2):
            ip("hub", f"link add {host} type veth peer name eth0 netns {names[host]}")
            ip("hub", f"link set {host} master bridge0 up")
            ip(host, f"address add 10.77.0.{number}/24 dev eth0")
            ip(host, "link set eth0 up")
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        private = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        start("hub", "-m", "moto.server", "-H", HUB, "-p", "9000", **quiet)
        start("hub", "-m", "distributed.cli.dask_scheduler", "--host", HUB, *private, **quiet)
        for host in HOSTS[2:]:
            options = ["--interface", "eth0", "--nthreads", "1", "--no-nanny", *private]
            options += ["--local-directory", f"{scratch}/{host}"]
            start(host, "-m", "distributed.cli.dask_worker", f"tcp://{HUB}:8786", *options, **quiet)
        sys.exit(start("client", __file__, "--client").wait(timeout=300))


if __name__ == "__main__":
    as_client() if "--client" in sys.argv else main()
