"""A dataset outlives a solve, and folds accumulators that the package does not know."""

import collections
from dataclasses import replace

import numpy as np
import pytest
import zarr
from reference import conditioned, relative, ridge

from mihs_dask.api.solving import _prepare
from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.system import open_system
from mihs_dask.data.sources.zarr.chunk_files import ChunkFiles
from mihs_dask.fitting import pipeline
from mihs_dask.linalg.accumulator import Accumulator

A, b, _ = conditioned(30_000, 80, 100)


@pytest.fixture
def store(tmp_path):
    zarr.create_array(tmp_path / "A", data=A, chunks=(3000, 80))
    zarr.create_array(tmp_path / "b", data=b, chunks=(3000,))
    return tmp_path / "A", tmp_path / "b"


@pytest.mark.parametrize("method", ["auto", "mihs"])
@pytest.mark.quick_cases(1)
def test_two_solves_decode_the_store_once(store, monkeypatch, method):
    loads, load = collections.Counter(), ChunkFiles.load

    def counted(self, key):
        loads[self.folder, key] += 1
        return load(self, key)

    monkeypatch.setattr(ChunkFiles, "load", counted)
    sources, options = _prepare(*store, 0.1, method=method)
    with Dataset(sources, reused=True) as dataset:
        first = pipeline.fit_dataset(dataset, options)[0]
        after_one = loads.copy()
        options = _prepare(*store, 0.01, method=method, intercept=True)[1]
        second = pipeline.fit_dataset(dataset, options)[0]
    assert loads == after_one and len(loads) == 20
    # The planner also looks at the first rows, before there is a cache.
    assert {count for (_, key), count in loads.items() if not key.startswith("c/0")} == {1}
    assert relative(first.x, ridge(A, b, 0.1)[0]) < 1e-7
    assert relative(second.x, ridge(A, b, 0.01, intercept=True)[0]) < 1e-7
    assert second.passes - first.passes == second.n_iter + (second.plan.method == "mihs")


def test_a_toy_accumulator_and_a_transform(store, scheduler):
    class Largest(Accumulator):
        value = 0.0

        def add(self, block):
            self.value = max(self.value, (block.a.row_norms() * block.b[:, 0]).max())

        def merge(self, other):
            self.value = max(self.value, other.value)

    def negated(block):
        return replace(block, columns={"b": -block.b})

    products = np.linalg.norm(A, axis=1) * b
    with Dataset(open_system(*store, None, None), scheduler) as dataset:
        assert dataset.fold(Largest).value == pytest.approx(products.max())
        assert dataset.fold(Largest, negated).value == pytest.approx(-products.min())
        assert dataset.passes == 2
