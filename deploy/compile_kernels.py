"""Compile the kernels that the usual inputs need, into NUMBA_CACHE_DIR, by small solves."""

import itertools

import numpy as np
import pandas as pd
import scipy.sparse as sp

import mihs_dask as mihs


def inputs(rng, n):
    A = rng.normal(size=(n, 6))
    yield from (A, A.astype(np.float32), sp.csr_array(A), sp.csr_array(A.astype(np.float32)))
    yield pd.DataFrame(A).add_prefix("x").assign(level=pd.Categorical(rng.integers(0, 4, n)))


def main():
    rng, n = np.random.default_rng(0), 600
    b, weights = rng.poisson(2.0, (n, 2)).astype(float), rng.uniform(1, 2, n)
    for A, method in itertools.product(inputs(rng, n), ("direct", "mihs", "krylov")):
        mihs.solve(A, b[:, 0], 1.0, method=method)
        mihs.solve(A, b, 1.0, method=method, intercept=True, weights=weights)
    for A in inputs(rng, n):
        mihs.solve(A, b[:, 0], mihs.CV(), precise=True)
        mihs.solve(A, b[:, 0], family="poisson", clusters=np.arange(n) % 9).predict(A)
        mihs.solve(A, b[:, 0], by=np.arange(n) % 9, intercept=True, cov="HC1")
    wide = rng.normal(size=(4000, 1000))  # its sketch is summed in float32
    mihs.solve(wide, wide[:, 0], 1e4, method="mihs", tol=0.1)


if __name__ == "__main__":
    main()
