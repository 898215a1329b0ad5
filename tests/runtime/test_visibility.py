"""What the log and the dashboard show of a solve."""

import logging
import re

import dask.array as da
import numpy as np
import pytest
import zarr
from dask.utils import key_split
from distributed import get_task_stream
from reference import conditioned

import mihs_dask as mihs

A, b, _ = conditioned(4000, 10, 1e9)


def test_each_pass_and_each_change_of_plan_is_logged(caplog):
    with caplog.at_level(logging.DEBUG, "mihs_dask"):
        fit = mihs.solve(da.from_array(A, (500, 10)) * 1.0, b, method=mihs.Direct("gram"))
    infos = [record.message for record in caplog.records if record.levelno == logging.INFO]
    passes = [int(found[1]) for text in infos if (found := re.match(r"pass (\d+) ", text))]
    assert passes == list(range(1, fit.passes + 1))
    assert infos[0].startswith("plan:") and "Gram matrix" in infos[1]
    assert sum("the plan changes, since the Gram matrix is singular" in t for t in infos) == 1
    assert max(record.levelno for record in caplog.records) == logging.INFO
    assert sum(text.startswith("iteration") for text in caplog.messages) == fit.n_iter


@pytest.mark.parametrize("lazy", [False, True])
def test_a_task_is_named_after_its_pass(client, tmp_path, lazy):
    stored = zarr.create_array(tmp_path / "A", data=A, chunks=(500, 10))
    given = da.from_zarr(stored).map_blocks(np.copy) if lazy else stored
    with get_task_stream(client) as stream:
        fit = mihs.solve(given, b, 1e-3, method="mihs", cache="none", scheduler=client)
    names = {key_split(task["key"]) for task in stream.data}
    later = {f"mihs_pass_{number}-gradient-fold" for number in range(2, fit.passes + 1)}
    assert {"mihs_pass_1-sketch-fold", *later} <= names
    assert all(name.startswith("mihs_pass_") for name in names if re.search("fold|merge", name))
