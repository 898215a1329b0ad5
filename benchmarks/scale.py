"""Large stores under a memory budget, many small chunks, and a large sparse problem.

    python benchmarks/scale.py

Needs Linux and 40 GB of free disk. Each store is deleted after its run. Rewrites one table in
docs/performance.md.
"""

import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.linalg
import scipy.sparse as sp
import zarr
from harness import isolated, measured, publish, relative, resident, warm_up
from scipy.sparse.linalg import lsqr

import mihs_dask as mihs
from mihs_dask import problems
from mihs_dask.data.runtime.loopback import local_client


def evict(store):
    """Out of the page cache, so that small and large stores are both read from the disk."""
    os.sync()
    for file in Path(store).rglob("*"):
        if file.is_file():
            with open(file, "rb") as opened:
                os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def within_budget(store, lam):
    warm_up()
    fit, seconds, added = measured(mihs.solve, f"{store}/A", f"{store}/b", lam, memory="2GB")
    memory = f"{added / 1e9:.2f} GB added of {fit.plan.memory / 1e9:.2f} predicted"
    text = f"{fit.plan.method}, {fit.passes} pass(es), {seconds:.1f} s; {memory}"
    return fit.x, seconds, f"{text}; whole process {resident('VmHWM') / 1e9:.2f} GB"


def read_files(store):
    """The seconds that two threads take to read the store's bytes and do nothing with them."""
    files = sorted(file for file in Path(store).rglob("*") if file.is_file())

    def read(share):
        buffer = bytearray(2**24)
        for file in share:
            with open(file, "rb", buffering=0) as opened:
                while opened.readinto(buffer):
                    pass

    with ThreadPoolExecutor(2) as pool:
        return measured(lambda: list(pool.map(read, [files[::2], files[1::2]])))[1]


def tall(folder):
    """The two sizes and their bare reads take turns, and the median of five runs counts."""
    made = {n: problems.correlated(n, 100, condition=1e2, noise=0) for n in (4_000_000, 40_000_000)}
    runs, reads, rows, times = {n: [] for n in made}, {n: [] for n in made}, [], []
    for n, problem in made.items():
        problem.to_zarr(folder / str(n), compress=False)
    for n in [*made] * 5:
        evict(folder)
        runs[n].append(isolated(within_budget, folder / str(n), 0.0))
        print(n, runs[n][-1][2], flush=True)
        if n == max(made):
            for size in made:
                evict(folder)
                reads[size].append(read_files(folder / str(size)))
                print(size, f"bare read, {reads[size][-1]:.1f} s", flush=True)
    for n, problem in made.items():
        x, seconds, text = sorted(runs[n], key=lambda run: run[1])[2]
        times.append([seconds, np.median(reads[n])])
        text += f"; a bare read takes {times[-1][1]:.1f} s"
        rows.append([f"{n:,} × 100 ({n * 800 / 1e9:g} GB) from disk", text, relative(x, problem.x)])
    ours, bare = np.divide(times[1], times[0])
    rows[1][1] += f"; {ours:.1f}× the time of a tenth of the rows (the bare read: {bare:.1f}×)"
    return rows


def factored(folder, n, d, sigma, lam, chunks):
    """A = U·diag(sigma)·Vᵀ with a known ridge solution; the rank is that of sigma."""
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((size, len(sigma))))[0] for size in (n, d))
    b = rng.standard_normal(n)
    group = zarr.create_group(folder / "factored")
    group.create_array("b", data=b)
    A = group.create_array("A", shape=(n, d), chunks=chunks, dtype=float, compressors=None)
    for i in range(0, n, chunks[0]):
        A[i : i + chunks[0]] = (U[i : i + chunks[0]] * sigma) @ V.T
    x, _, text = isolated(within_budget, folder / "factored", lam)
    shutil.rmtree(folder / "factored")
    title = f"{n:,} × {d:,}, statistical dimension {np.sum(sigma**2 / (sigma**2 + lam)):.0f}"
    return [title, text, relative(x, V @ (sigma / (sigma**2 + lam) * (U.T @ b)))]


def square(folder):
    return [factored(folder, 20_000, 20_000, np.geomspace(1, 1e-4, 1000), 1e-4, (250, 20_000))]


def wide(folder):
    scales = np.geomspace(1, 1e-3, 2000)[:, None]
    A = da.random.default_rng(0).uniform(-1, 1, (2000, 500_000), chunks=(2000, 2000)) * scales
    group = zarr.create_group(folder / "wide")
    stored = group.create_array(
        "A", shape=A.shape, chunks=A.chunksize, dtype=float, compressors=None
    )
    da.store(A, stored, lock=False)
    A = da.from_zarr(stored)
    shortest = (np.random.default_rng(1).standard_normal(2000) / scales[:, 0] @ A).compute()
    group.create_array("b", data=(A @ shortest).compute())
    x, _, text = isolated(within_budget, folder / "wide", 0.0)
    shutil.rmtree(folder / "wide")
    return [["2000 × 500,000 (8 GB), minimum norm", text, relative(x, shortest)]]


def time_in_tasks(client, store):
    def busy():
        workers = client.run(lambda dask_worker: dict(dask_worker.digests_total)).values()
        wanted = {"thread-cpu", "thread-noncpu"}
        return sum(
            v for w in workers for k, v in w.items() if k[0] == "execute" and k[-2] in wanted
        )

    warm_up()
    before = busy()
    fit, seconds, _ = measured(mihs.solve, f"{store}/A", f"{store}/b")
    return fit.x, seconds, 1 - (busy() - before) / 2 / seconds


def small_chunks(folder):
    rng, store = np.random.default_rng(0), folder / "small"
    A, truth = rng.standard_normal((1_000_000, 100)), rng.standard_normal(100)
    group = zarr.create_group(store)
    group.create_array("A", data=A, chunks=(100, 100))
    group.create_array("b", data=A @ truth, chunks=(100,))
    with local_client(default=True) as client:
        x, seconds, idle = time_in_tasks(client, store)
    text = f"{seconds:.1f} s on two workers, {idle:.0%} of it outside tasks"
    return [["1,000,000 × 100 in 10,000 zstd chunks", text, relative(x, truth)]]


def sparse(_):
    """Each row has five pairs of nearly equal entries, which no column scaling tells apart."""
    n, d, rng = 5_000_000, 2000, np.random.default_rng(0)
    pairs = rng.integers(0, d // 10, (n, 5)) + np.arange(5) * (d // 10)
    first = rng.standard_normal((n, 5))
    second = first + np.geomspace(1, 1e-6, d // 2)[pairs] * rng.standard_normal((n, 5))
    entries = (
        np.stack([first, second], -1).ravel(),
        np.stack([2 * pairs, 2 * pairs + 1], -1).ravel(),
    )
    A = sp.csr_array(
        (entries[0], entries[1].astype(np.int32), np.arange(n + 1, dtype=np.int32) * 10)
    )
    truth = rng.standard_normal(d)
    b = A @ truth
    gram = (A.T @ A).toarray()
    values = scipy.linalg.eigvalsh(gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal())))
    mihs.solve(A[:1000], b[:1000], 1.0, method=mihs.Direct("gram"))
    fit, seconds, _ = measured(mihs.solve, A, b)
    each = min(measured(lsqr, A, b, 0, 0, 0, 0, 40)[1] for _ in range(2)) / 41
    limit = int(22 * seconds / each)
    (theirs, *_), spent, _ = measured(lsqr, A, b, 0, 0, 0, 0, limit)
    text = f"{fit.plan.method}, {fit.passes} passes, {seconds:.1f} s; after {spent / seconds:.0f}× "
    text += f"as long, SciPy's LSQR has an error of {relative(theirs, truth):.0e}"
    title = f"sparse 5,000,000 × 2000, 10 a row, scaled κ {(values[-1] / values[0]) ** 0.5:.0e}"
    return [[title, text, relative(fit.x, truth)]]


def main():
    if shutil.disk_usage(tempfile.gettempdir()).free < 40e9:
        raise SystemExit("The temporary folder needs 40 GB free.")
    rows = []
    for part in (small_chunks, sparse, tall, square, wide):
        with tempfile.TemporaryDirectory() as folder:
            rows += [[title, text, f"{error:.0e}"] for title, text, error in part(Path(folder))]
        publish("performance.md", "scale", ["problem", "result", "error"], rows)


if __name__ == "__main__":
    main()
