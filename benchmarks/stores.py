"""The stores that `run.py` solves, and their reference solutions."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import zarr
from harness import isolated

from mihs_dask import problems


@dataclass(frozen=True)
class Case:
    n: int
    d: int
    condition: float
    compressed: bool
    lam: float = 0.0
    memory: str | None = None

    @property
    def title(self):
        words = [f"{self.n:,} × {self.d}", f"κ 1e{np.log10(self.condition):.0f}"]
        words += ["ridge"] * bool(self.lam) + ["zstd" if self.compressed else "uncompressed"]
        return ", ".join(words + [f"in {self.memory}"] * bool(self.memory))


CASES = [
    Case(2_000_000, 100, 1e3, True),
    Case(400_000, 500, 1e8, False),
    Case(400_000, 500, 1e8, True),
    Case(128_000, 2000, 1e3, False),
    Case(128_000, 2000, 1e3, True),
    Case(65_536, 4000, 1e8, False, lam=0.017),  # a statistical dimension near 440
    Case(128_000, 2000, 1e8, True, memory="680 MB"),  # a third of the store
    Case(500_000, 1000, 1e8, True, memory="500 MB"),  # an eighth
]


def reference(store, case):
    """LAPACK's factor, and refinement with residuals in long double where κ calls for it."""
    A, b, hard = (
        zarr.load(store / "A"),
        zarr.load(store / "b"),
        case.condition > 1e6 and not case.lam,
    )
    gram = None if hard else A.T @ A + case.lam * np.eye(case.d)
    R = np.linalg.qr(A, mode="r") if hard else scipy.linalg.cholesky(gram)
    x, wide = np.zeros(case.d), np.longdouble if hard else float
    for _ in range(4 if hard else 2):
        gradient = -case.lam * x.astype(wide)
        for i in range(0, len(A), 500):
            rows = A[i : i + 500].astype(wide)
            gradient += (b[i : i + 500] - rows @ x) @ rows
        x = x + scipy.linalg.cho_solve((R, False), gradient.astype(float))
    return x


def prepare(folder, case, shrink):
    name = f"{case.n // shrink}x{case.d}-{case.condition:.0e}"
    store = folder / f"{name}-{'zstd' if case.compressed else 'raw'}.zarr"
    if not store.exists():
        size = case.n // shrink, case.d
        problem = problems.correlated(*size, condition=case.condition, noise=1e-3)
        problem.to_zarr(store, compress=case.compressed)
    group, answer = zarr.open_group(store), folder / f"{name}.npy"
    if "b32" not in group:
        b, rows = group["b"][:][:, None], group["A"].chunks[0]
        noise = np.random.default_rng(1).standard_normal((len(b), 32)) * b.std() * 1e-3
        group.create_array("b32", data=b + noise, chunks=(rows, 32), compressors=None)
    if not answer.exists():
        np.save(answer, isolated(reference, store, case))
    return store, np.load(answer)
