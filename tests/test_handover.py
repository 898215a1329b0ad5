"""Large summaries on a cluster of one machine: mapped by the client, or else sent."""

import contextlib
import gc
import os
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr
from clusters import eventually
from distributed import Client
from reference import conditioned, relative, ridge

import mihs_dask as mihs
from mihs_dask import problems
from mihs_dask.folds.first_pass import FirstPass, Form
from mihs_dask.passes import handover
from mihs_dask.protocol import Request

pytestmark = pytest.mark.skipif(not handover.POSSIBLE, reason="needs Linux")
METHODS = [mihs.MIHS(sketch_size=3000), mihs.Direct("gram"), mihs.Direct("qr")]


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    path = tmp_path_factory.mktemp("handover") / "data.zarr"
    problems.correlated(12_000, 750, condition=1e2, chunk=3000).to_zarr(path)
    x, _ = ridge(zarr.load(path / "A"), zarr.load(path / "b"), intercept=True)
    return path / "A", path / "b", x


def files_in_memory(pids):
    links = []
    for entry in [entry for pid in pids for entry in Path(f"/proc/{pid}/fd").iterdir()]:
        with contextlib.suppress(FileNotFoundError):
            links.append(os.readlink(entry))
    return [link for link in links if "memfd:mihs" in link]


@pytest.mark.parametrize("method", METHODS)
def test_summaries_are_mapped_and_then_freed(client, system, method):
    (A, b, x), seen = system, []
    fit = mihs.solve(
        A, b, method=method, intercept=True, scheduler=client,
        callback=lambda _: seen.extend(files_in_memory(["self"])),
    )  # fmt: skip
    assert seen and relative(fit.x, x) < 1e-7
    gc.collect()
    pids = ["self", *client.run(os.getpid).values()]
    assert eventually(lambda: not files_in_memory(pids))


@pytest.mark.parametrize("method", METHODS)
def test_summaries_out_of_reach_are_sent(client, system, method, monkeypatch):
    (A, b, x), tried, real = system, [], handover.Address.open

    def elsewhere(address):  # as from another container, where the path names another file
        tried.append(address)
        return real(replace(address, path="/proc/self/fd/0"))

    monkeypatch.setattr(handover.Address, "open", elsewhere)
    fit = mihs.solve(A, b, method=method, intercept=True, scheduler=client)
    assert tried and relative(fit.x, x) < 1e-7


def test_the_plan_charges_only_for_summaries_that_are_sent(client, system):
    A, b, _ = system
    with Client(client.scheduler.address, set_as_default=False) as stranger:
        near, far = (mihs.explain(A, b, method=METHODS[0], scheduler=c) for c in (client, stranger))
    assert near.passes == far.passes and near.seconds < far.seconds


def test_a_wide_problem(client, tmp_path):
    A, b, _ = conditioned(200, 8000, 1e3)
    zarr.create_array(tmp_path, data=A, chunks=(200, 2000))
    seen = []
    fit = mihs.solve(
        tmp_path, b, method=mihs.DualMIHS(sketch_size=3000), scheduler=client,
        callback=lambda _: seen.extend(files_in_memory(["self"])),
    )  # fmt: skip
    assert seen and relative(fit.x, ridge(A, b)[0]) < 1e-7


def test_a_spilled_summary_is_whole_and_not_on_offer():
    folded = FirstPass(Form(3, 1, float), Request("gram"))
    handover.share(folded)
    folded.body.matrix += 7
    restored = pickle.loads(pickle.dumps(folded))
    del folded
    assert handover.offer(restored) is None
    assert np.array_equal(restored.body.matrix, np.full((3, 3), 7))
