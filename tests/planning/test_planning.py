"""The planner's choices, the memory budget, and the cache."""

import collections
import errno
import os
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import zarr
from reference import conditioned, lapack_qr, normal, relative, ridge

import mihs_dask as mihs
from mihs_dask import problems
from mihs_dask.data.runtime import cache as block_cache
from mihs_dask.data.sources.zarr.chunk_files import ChunkFiles
from mihs_dask.fitting.planning import probe


def imagined(n, d, chunks):
    """Arrays that could not be read: planning must do without."""
    A = da.zeros((n, d), chunks=chunks).map_blocks(lambda a: 1 / 0, meta=np.zeros((0, 0)))
    return A, da.zeros(n)


@pytest.mark.parametrize(
    ("shape", "chunks", "lam", "memory", "method", "form"),
    [
        ((10**7, 50), (10**5, 50), 0, "8GB", "direct", "primal"),
        ((300_000, 3000), (2000, 3000), 0, "30GB", "mihs", "primal"),
        ((50, 10**7), (50, 10**5), 0, "8GB", "direct", "dual"),
        ((5000, 10**6), (5000, 1000), 0, "60GB", "dual", "dual"),
        ((40_000, 40_000), (100, 40_000), 1, "2GB", "mihs", "primal"),
        ((10**7, 10**7), (10**4, 10**7), "gcv", "100TB", "primal-dual", "primal"),
    ],
)
def test_auto_follows_shape_and_budget(shape, chunks, lam, memory, method, form):
    with dask.config.set(num_workers=2):
        plan = mihs.explain(*imagined(*shape, chunks), lam, memory=memory)
    assert (plan.method, plan.form) == (method, form)
    assert plan.memory <= plan.budget and plan.reasons and method in repr(plan)


def test_ihs_is_charged_for_each_of_its_sketches():
    A, b = imagined(300_000, 2000, (2000, 2000))
    ihs, once = (
        mihs.explain(A, b, method=method(sketch_size=48_000), memory="30GB")
        for method in (mihs.IHS, mihs.DampedIHS)
    )
    assert ihs.seconds > ihs.passes / 8 * once.seconds > 4 * once.seconds


@pytest.mark.exhaustive
def test_one_pass_where_the_normal_equations_suffice():
    for noise in (0.0, 1e-5, 0.1):
        A, b, _ = conditioned(60_000, 30, 1e3, noise)
        for lam in (0.0, "gcv") if noise > 1e-3 else (0.0,):
            fit = mihs.solve(A, b + 3, lam, intercept=True)
            assert (fit.plan.summary, fit.passes) == ("gram", 1)
            assert relative(fit.x, ridge(A, b, fit.lam, intercept=True)[0]) < 1e-8
            assert fit.residual_norm == pytest.approx(
                np.linalg.norm(b + 3 - fit.predict(A)), 1e-5, 1e-10
            )


@pytest.mark.exhaustive
def test_refinement_and_handover():
    A, b, _ = conditioned(60_000, 30, 1e5)
    fit = mihs.solve(A, b, method=mihs.Direct("gram"))
    assert fit.plan.summary == "gram" and 2 <= fit.passes <= 3
    A, b, _ = conditioned(60_000, 30, 1e9, 1e-9)
    seen, unseen = mihs.solve(A, b), mihs.solve(da.from_array(A, 20_000), b)
    assert "more than a Gram matrix resolves" in repr(seen.plan) and "gave way" not in repr(
        seen.plan
    )
    assert "gave way" in repr(unseen.plan) and unseen.plan.summary != "gram"
    assert max(relative(fit.x, lapack_qr(A, b)) for fit in (seen, unseen)) < 1e-5


def test_the_plan_shrinks_to_the_budget_and_then_refuses():
    arrays = imagined(400_000, 3000, (500, 3000))
    with dask.config.set(num_workers=8):
        plans = [mihs.explain(*arrays, method="mihs", memory=m) for m in ("200GB", "8GB", "4GB")]
        assert plans[0].threads > plans[2].threads or plans[0].sketch_size > plans[2].sketch_size
        assert all(plan.memory <= plan.budget for plan in plans)
        with pytest.raises(mihs.MemoryBudgetError, match=r"needs .*iB .* budget is 47\.68 MiB"):
            mihs.solve(*arrays, memory="50MB")


def test_aab_stands_in_for_a_factor_that_does_not_fit(tmp_path):
    A = zarr.create_array(tmp_path / "A", shape=(400_000, 3000), chunks=(100, 3000), dtype=float)
    plan = mihs.explain(A, np.zeros(400_000), memory="400MB")
    assert plan.subsolver == "aab" and "does not fit" in repr(plan)


@pytest.mark.parametrize(
    ("shape", "chunks", "targets", "remedy"),
    [
        ((10**7, 100), (10**7, 100), 1, "smaller chunks"),
        ((10**7, 10**5), (10, 10**5), 1, "fewer than 100000 columns"),
        ((10**7, 1000), (1000, 1000), 10**6, "targets at a time"),
    ],
)
@pytest.mark.exhaustive
def test_limits_are_refused_from_metadata(tmp_path, shape, chunks, targets, remedy):
    A = zarr.create_array(tmp_path / "A", shape=shape, chunks=chunks, dtype=float)
    b = zarr.create_array(tmp_path / "b", shape=(shape[0], targets), chunks=(10, 1000), dtype=float)
    with pytest.raises(mihs.MemoryBudgetError, match=remedy):
        mihs.solve(A, b, memory="2GB")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("planning") / "data.zarr"
    problems.correlated(12_000, 200, condition=1e3, chunk=1000).to_zarr(path)
    return path / "A", path / "b"


@pytest.mark.parametrize("cache", ["auto", "memory", "disk", "none"])
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.quick_cases(1)
def test_chunks_are_decoded_once(store, monkeypatch, cache, lazy):
    loads, load = collections.Counter(), ChunkFiles.load

    def counted(self, key):
        loads[self.folder, key] += 1
        return load(self, key)

    monkeypatch.setattr(ChunkFiles, "load", counted)
    fit = mihs.solve(
        da.from_zarr(store[0]) if lazy else store[0], store[1], method="mihs", cache=cache
    )
    reads = {count for (folder, _), count in loads.items() if folder.endswith("A")}
    assert reads == {fit.passes if cache == "none" else 1} and fit.passes > 5
    assert fit.plan.cache == cache.replace("auto", "memory")


def logged(A, folder):
    """A lazy array that leaves a mark for each block it computes."""

    def mark(block, block_id=None):
        with open(folder / str(block_id[0]), "a") as log:
            log.write(".")
        return block

    return da.from_array(A, 500).map_blocks(mark, meta=A[:0])


def marks(folder):
    return [len(file.read_text()) for file in folder.iterdir()]


@pytest.mark.parametrize("cache", ["auto", "disk"])
@pytest.mark.exhaustive
def test_a_lazy_graph_runs_once(tmp_path, scheduler, cache):
    A, b, _ = conditioned(4000, 10, 100)
    table = logged(np.column_stack([A, b]), tmp_path)
    fit = mihs.solve(table[:, :-1], table[:, -1], method="mihs", cache=cache, scheduler=scheduler)
    assert marks(tmp_path) == [1] * 8 and relative(fit.x, lapack_qr(A, b)) < 1e-7


def _lose_some_entries():
    for cache in block_cache.live_caches():
        for key in list(cache._entries)[::3]:
            del cache._entries[key]


@pytest.mark.quick_cases(1)
def test_lost_entries_are_read_again(tmp_path, scheduler):
    A, b, _ = conditioned(4000, 10, 100)

    def lose(entry):
        if entry.iteration == 2:
            _lose_some_entries() if scheduler == "threads" else scheduler.run(_lose_some_entries)

    fit = mihs.solve(logged(A, tmp_path), b, method="mihs", callback=lose, scheduler=scheduler)
    assert max(marks(tmp_path)) == 2 and relative(fit.x, lapack_qr(A, b)) < 1e-7


@pytest.mark.exhaustive
def test_a_full_disk_means_no_cache(store, monkeypatch):
    expected, write, calls = mihs.solve(*store).x, os.pwrite, []

    def nearly_full(*arguments):
        calls.append(1)
        if len(calls) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(*arguments)

    monkeypatch.setattr(os, "pwrite", nearly_full)
    assert relative(mihs.solve(*store, method="mihs", cache="disk").x, expected) < 1e-7
    assert len(calls) > 2


@pytest.mark.parametrize("ending", [None, ZeroDivisionError, KeyboardInterrupt])
def test_scratch_is_released_however_the_solve_ends(store, tmp_path, ending):
    process, during, caught = psutil.Process(), [], None

    def target(link):
        try:
            return os.readlink(link)
        except FileNotFoundError:  # another thread has closed it since the listing
            return ""

    def scratch():
        with os.scandir("/proc/self/fd") as links:
            return [link for link in links if str(tmp_path) in target(link)]

    def watch(entry):
        during.append(len(scratch()))
        if ending:
            raise ending

    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("needs /proc")
    open_files = process.num_fds()
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        try:
            mihs.solve(*store, method="mihs", cache="disk", callback=watch)
        except (ZeroDivisionError, KeyboardInterrupt) as error:
            caught = error  # its traceback must not keep anything alive
    assert type(caught) is (ending or type(None)) and during[0] == 1
    assert not scratch() and not os.listdir(tmp_path) and process.num_fds() <= open_files + 3


@pytest.mark.exhaustive
def test_other_schedulers(store):
    expected = mihs.solve(*store, scheduler="synchronous").x
    assert relative(mihs.solve(*store, scheduler="processes").x, expected) < 1e-7


def test_rows_that_change_between_passes_are_an_error():
    A, b, _ = conditioned(2000, 5, 10)
    with pytest.raises(mihs.InputError, match="changed between two passes"):
        mihs.solve(A, b, method="mihs", intercept=True, callback=lambda _: b.__iadd__(1))


@pytest.mark.exhaustive
def test_the_main_job_needs_no_extra(store):
    script = f"""
import sys
for name in ("pandas", "pyarrow", "xarray", "sklearn", "matplotlib", "s3fs"):
    sys.modules[name] = None
import mihs_dask as mihs, mihs_dask.cli
fit = mihs.solve({str(store[0])!r}, {str(store[1])!r}, "gcv", stats=True)
print(fit.converged, fit.predict({str(store[0])!r}).compute().shape)
for feature in (fit.plot, lambda: __import__("mihs_dask.estimators"), lambda: mihs.load("s3://a/b")):
    try:
        feature()
    except ImportError as error:
        print(error)
"""
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert lines[0] == "True (12000,)"
    assert [line.split("'")[1] for line in lines[1:]] == ["plot", "sklearn", "s3"]


@pytest.mark.parametrize("lam", [0.0, 1.0])
def test_the_stated_need_is_enough(lam):
    arrays = imagined(500, 3000, (100, 250))
    with pytest.raises(mihs.MemoryBudgetError) as caught:
        mihs.explain(*arrays, lam, intercept=True, memory="5MB")
    need = " ".join(str(caught.value).split()[4:6])
    plan = mihs.explain(*arrays, lam, intercept=True, memory=need)
    assert plan.memory <= plan.budget


@pytest.mark.parametrize(("kind_a", "kind_b"), [(float, float), (float, complex), (complex, float)])
@pytest.mark.parametrize("searching", [False, True])
@pytest.mark.exhaustive
def test_the_first_rows_tell_a_small_statistical_dimension(kind_a, kind_b, searching):
    A, rng = conditioned(3000, 600, 1e30, dtype=kind_a)[0], np.random.default_rng(1)
    b = A @ normal(rng, (600, 2), kind_b) + 1e-4 * normal(rng, (3000, 2), kind_b)
    lam, squares = 1e-8, np.linalg.svd(A, compute_uv=False) ** 2  # the noise over the signal
    found = probe.statistical_dimension(
        probe.Sample(A[:150], b[:150], share=0.05), None if searching else lam
    )
    assert found == pytest.approx((squares / (squares + lam)).sum(), rel=0.1)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("lam", [1e-10, 1e-7, 1e-4])
@pytest.mark.quick_cases(1)
def test_the_first_rows_tell_the_conditioning_that_a_penalty_leaves(lam, kind):
    A = conditioned(4000, 100, 1e8, dtype=kind)[0]
    hessian = A.conj().T @ A + lam * np.eye(100)
    sizes = np.sqrt(np.diagonal(hessian).real)
    values = np.linalg.eigvalsh(hessian / np.outer(sizes, sizes))
    found = probe.conditioning(probe.Sample(A[:250], None, share=1 / 16), lam)
    assert 0.5 < found.weakest / values[0] < 2
    assert 0.5 < found.error_spread / np.linalg.norm(values[0] / values) < 2


@pytest.mark.exhaustive
def test_aab_solver_is_picked_for_a_large_sketch_of_a_small_dimension(serial_blas):
    rows = np.random.default_rng(0).standard_normal((9000, 8000), dtype="f4")
    rows *= np.geomspace(1, 1e-15, 8000).astype("f4")
    assert (
        mihs.explain(rows, rows[:, 0], 9.0, method=mihs.MIHS(sketch_size=8000)).subsolver == "aab"
    )
