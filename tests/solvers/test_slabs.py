"""The sketch by slabs, of which only the triangle is kept."""

import contextlib
import shutil
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from distributed.diagnostics.plugin import SchedulerPlugin
from reference import conditioned, exact_solution, normal, relative, ridge, rule_by_svd
from sklearn.linear_model import PoissonRegressor
from small_slabs import by_slabs

import mihs_dask as mihs
from mihs_dask.linalg.matrices.base import Dense
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.matrices.sketches import draw
from mihs_dask.linalg.protocol import Request
from mihs_dask.passes.accumulators.first_pass import FirstPass, Spec

SAMPLES = Path(__file__).parents[1] / "samples"
A, b, _ = conditioned(12_000, 20, 1e8)


@pytest.fixture
def slabs():
    with by_slabs():
        yield


def uses_slabs(fit):
    return any("only the triangle" in reason for reason in fit.plan.reasons)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("step", [7, 250, 1000])
def test_the_triangle_is_that_of_a_block_diagonal_sketch(dtype, step):
    rng = np.random.default_rng(0)
    rows, weights = normal(rng, (1000, 7), dtype) + 50, rng.uniform(0.1, 2, (1000, 1))
    weights[:30] *= 1e-3  # the mean moves while the first slab is open
    request = Request("sparse", 160, 4, slab_rows=250, slab_size=40)
    folded = FirstPass(Spec(5, 2, np.dtype(dtype), intercept=True), request)
    for i in range(0, 1000, step):
        part = slice(i, i + step)
        folded.add(Block(Dense(rows[part, :5]), {"b": rows[part, 5:], "weights": weights[part]}, i))
    summary = folded.finish()[0]
    S = draw(Request("sparse", 40, 4)).as_csr(1000).toarray()
    S = sp.block_diag([S[:, i : i + 250] for i in range(0, 1000, 250)])
    sketch = S @ (np.sqrt(weights) * np.column_stack([np.ones(1000), rows]))
    expected = np.linalg.qr(sketch, mode="r")[1:, 1:]
    found = np.hstack([summary.matrix, summary.targets])
    assert relative(found.conj().T @ found, expected.conj().T @ expected) < 1e-12
    assert 155 <= summary.sketch_size <= 160


@pytest.mark.parametrize("sketch", ["sparse", "countsketch", "gaussian", "ros"])
@pytest.mark.exhaustive
def test_it_has_the_accuracy_of_qr(slabs, sketch):
    fit = mihs.solve(A, b, method=mihs.MIHS(sketch, 1280))
    error = relative(fit.x, exact_solution(A, b))
    assert uses_slabs(fit) and fit.passes <= 14
    assert error < max(1e-8, 5 * fit.error_estimate) and error < 1e-7


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.quick_cases(1)
def test_the_sketch_does_not_depend_on_the_chunks(slabs, tmp_path, scheduler, lazy):
    iterates = []
    for chunk in (310, 1700):
        stored = zarr.create_array(tmp_path / str(chunk), data=A, chunks=(chunk, 20))
        given = da.from_zarr(stored) * 1.0 if lazy else stored
        options = {"method": mihs.MIHS(sketch_size=640), "max_iter": 1, "scheduler": scheduler}
        with pytest.warns(mihs.ConvergenceWarning):
            fit = mihs.solve(given, b, 1e-4, memory="40MB" if chunk == 310 else None, **options)
        assert uses_slabs(fit) and fit.n_rows == len(A)
        iterates.append(fit.x)
    assert relative(*iterates) < 1e-9 < relative(iterates[0], ridge(A, b, 1e-4)[0])


def test_weights_an_intercept_gaps_and_targets(slabs, scheduler):
    rng = np.random.default_rng(1)
    X, Y = rng.normal(size=(9000, 12)), rng.normal(size=(9000, 3))
    X[:, 0] = 1.7e9 + np.arange(9000)
    w = rng.uniform(size=9000) * (np.arange(9000) > 2500)
    X[4000, 3] = np.nan
    lazy = da.from_array(X, (700, 12)).map_blocks(np.copy)
    options = {"weights": w, "intercept": True, "missing": "drop", "scheduler": scheduler}
    fit = mihs.solve(lazy, Y, 0.5, method="mihs", **options)
    kept = np.arange(9000) != 4000
    X[:, 0] -= 1.7e9
    assert uses_slabs(fit) and fit.n_dropped == 1
    assert relative(fit.x, ridge(X[kept], Y[kept], 0.5, w[kept], intercept=True)[0]) < 1e-7


def test_dependent_columns_give_the_shortest_solution(slabs):
    X = np.column_stack([A[:, :4] * 1e3, A[:, 0] - A[:, 1], np.zeros(len(A))])
    fit = mihs.solve(sp.csr_array(X), b, method="mihs")
    assert uses_slabs(fit) and fit.rank == 4 and relative(fit.x, ridge(X, b)[0]) < 1e-7


def test_gcv_chooses_as_with_the_exact_spectrum(slabs):
    X, y, _ = conditioned(8000, 60, 1e6, 0.05, smooth=True)
    fit, (lam, x) = mihs.solve(X, y, "gcv", method="mihs"), rule_by_svd(X, y)
    assert uses_slabs(fit) and fit.lam == pytest.approx(lam, rel=0.2) and relative(fit.x, x) < 0.02


def test_a_family(slabs, scheduler):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(6000, 8))
    y = rng.poisson(np.exp(X @ rng.normal(0, 0.2, 8)))
    options = {"family": "poisson", "intercept": True, "method": "mihs", "scheduler": scheduler}
    fit = mihs.solve(da.from_array(X, (500, 8)).map_blocks(np.copy), y, **options)
    expected = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert uses_slabs(fit) and relative(fit.x, expected.coef_) < 1e-7


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("crowded", [20, 120])
@pytest.mark.quick_cases(1)
def test_the_estimate_holds_where_neighbouring_rows_hold_directions_alone(slabs, seed, crowded):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(30_000, 40))
    X[:, 20:] *= 1e-7
    X[5000 : 5000 + crowded, 20:] = rng.normal(size=(crowded, 20))
    X, y = X @ np.linalg.qr(rng.normal(size=(40, 40)))[0], rng.normal(size=30_000)
    fit = mihs.solve(X, y, method="mihs", seed=seed)
    assert uses_slabs(fit) and fit.passes <= 20
    assert relative(fit.x, np.linalg.lstsq(X, y)[0]) < 3 * fit.error_estimate <= 3e-8


class Stop(BaseException):
    pass


@pytest.mark.exhaustive
def test_a_first_pass_resumes_in_its_course(slabs, tmp_path):
    reads, fatal = [], [13]

    def read(block, block_id=None):
        if block_id[0] in fatal:
            raise Stop
        reads.append(block_id[0])
        return block

    lazy = da.from_array(A, (600, 20)).map_blocks(read, meta=A[:0])
    method = mihs.MIHS(sketch_size=1280)
    solve = partial(mihs.solve, lazy, b, method=method, checkpoint=tmp_path, cache="none")
    with dask.config.set({"mihs.checkpoint-interval": "0s", "scheduler": "synchronous"}):
        with pytest.raises(Stop):
            solve()
        reads[:], fatal[:] = [], []
        fit = solve()
    assert uses_slabs(fit) and reads.count(7) == fit.passes - 1
    assert relative(fit.x, exact_solution(A, b)) < 1e-7


def sample_system():
    rows = np.cos(np.arange(1, 401)[:, None] * np.sqrt(np.arange(1, 6)))
    return rows[:, :4], rows[:, 4] + rows[:, 0]


def test_the_stored_sample_of_version_4_resumes(tmp_path):
    path = shutil.copytree(SAMPLES / "checkpoint-4", tmp_path / "checkpoint")
    fit = mihs.solve(*sample_system(), method="mihs", intercept=True, checkpoint=path)
    assert uses_slabs(fit) and fit.history[0].passes == 1
    assert relative(fit.x, ridge(*sample_system(), intercept=True)[0]) < 1e-7


class Sizes(SchedulerPlugin):
    name, largest = "sizes", 0

    def transition(self, key, start, finish, *args, nbytes=0, **options):
        self.largest = max(self.largest, nbytes or 0)


@pytest.mark.parametrize("size", [None, 3000, 12_000])
@pytest.mark.exhaustive
def test_no_task_on_a_cluster_returns_more_than_a_triangle(client, tmp_path, size):
    rng, d = np.random.default_rng(0), 200
    X, y = rng.normal(size=(40_000, d)), rng.normal(size=40_000)
    stored = zarr.create_array(tmp_path / "A", data=X, chunks=(2500, d), compressors=None)
    with contextlib.ExitStack() as stack:
        client.register_plugin(Sizes())
        stack.callback(client.unregister_scheduler_plugin, "sizes")
        fit = mihs.solve(stored, y, method=mihs.MIHS(sketch_size=size), scheduler=client)
        largest = client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.plugins["sizes"].largest
        )
    assert relative(fit.x, np.linalg.lstsq(X, y)[0]) < 1e-7
    assert 8 * d * d < largest < (1.1 * 8 * (d + 2) ** 2 if size else 2**22)


def test_a_store_that_does_not_fit_is_planned_by_slabs(tmp_path):
    rows = conditioned(1000, 400, 1e8)[0]
    stored = zarr.create_array(
        tmp_path / "A", shape=(1_000_000, 400), chunks=(2000, 400), dtype="f8"
    )
    stored[:2000] = np.vstack([rows, rows])
    plan = mihs.explain(stored, np.ones(1_000_000), memory="250MB", cache="disk")
    assert plan.method == "mihs" and plan.passes <= 12
    assert 8 * 400 * plan.sketch_size > plan.memory / 2
