"""The lasso and multinomial regression, beside scikit-learn, skglm, celer and Dask-ML.

    python benchmarks/lasso.py [paths] [text] [stored] [classes]

Needs Linux, the bench extra and 10 GB of memory. Rewrites tables in docs/performance.md.
"""

import tempfile
import warnings
from functools import partial

import dask.array as da
import numpy as np
import scipy.sparse as sp
import zarr
from harness import isolated, measured, publish, relative, run_chosen, take_turns
from sklearn import linear_model
from sklearn.model_selection import KFold

import mihs_dask as mihs

FOLDS = 5


def correlated_rows(n, d):
    """Neighbouring columns have a correlation of 0.9, and a tenth of them matter."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, d))
    for j in range(1, d):
        A[:, j] = 0.9 * A[:, j - 1] + 0.19**0.5 * A[:, j]
    signal = A @ (rng.standard_normal(d) * (rng.random(d) < 0.1))
    return A, signal + 3 * signal.std() * rng.standard_normal(n)


def on_its_face(A, b, lam, x):
    """The exact lasso solution, by solves on the columns in use. It checks that they are right."""
    used, mean = np.flatnonzero(x), np.ravel(A.mean(axis=0))
    some, exact = A[:, used], x.copy()

    def gradient():
        residual = b - A @ exact
        return A.T @ (residual - residual.mean())

    def times(v):
        return some.T @ (some @ v - mean[used] @ v)

    squares = np.ravel((some * some).sum(axis=0))
    for _ in range(2):
        hessian = sp.linalg.LinearOperator((len(used),) * 2, times, dtype=float)
        pull = gradient()[used] - lam * np.sign(x[used])
        exact[used] += sp.linalg.cg(hessian, pull, rtol=1e-6, M=sp.diags_array(1 / squares))[0]
    assert (np.sign(exact) == np.sign(x)).all() and np.abs(gradient()).max() < lam * (1 + 1e-9)
    return exact


def by_skglm_path(A, b, alphas):
    """Its solver on Gram matrices, with warm starts along each fold's path."""
    from skglm.penalties import L1
    from skglm.solvers import GramCD

    def path(rows, alphas):
        """On a square root of the Gram matrix, which it would form again for each value."""
        part, d = A[rows], A.shape[1]
        root = np.linalg.cholesky(part.T @ part * d / len(part)).T
        side, found = np.linalg.solve(root.T, b[rows] @ part * d / len(part)), [np.zeros(d)]
        solver = GramCD(tol=1e-9, max_iter=100_000, greedy_cd=False, fit_intercept=False)
        for alpha in alphas:
            found.append(solver.solve(root, side, None, L1(alpha), found[-1].copy())[0])
        return np.transpose(found[1:])

    A, b, errors = A - A.mean(axis=0), b - b.mean(), 0
    for train, test in KFold(FOLDS).split(A):
        errors += ((b[test, None] - A[test] @ path(train, alphas)) ** 2).sum(axis=0)
    alpha = alphas[errors.argmin()]
    return alpha, path(slice(None), [alpha])[:, 0]


def by_lasso_cv(A, b):
    model = linear_model.LassoCV(cv=FOLDS, tol=1e-10, max_iter=100_000, n_jobs=2).fit(A, b)
    return model.alpha_, model.coef_


def by_dask_ml(A, b, alpha):
    """It has no cross-validation, so it is given the value."""
    from dask_ml.linear_model import LinearRegression

    arrays = da.from_array(A, (50_000, -1), name=False), da.from_array(b, 50_000)
    model = LinearRegression(penalty="l1", C=1 / (2 * alpha * len(A)), solver="proximal_grad")
    return alpha, model.fit(*arrays).coef_


def paths():
    A, b = correlated_rows(n := 500_000, 500)
    folds = np.arange(n) * FOLDS // n
    ours = partial(mihs.solve, A, b, mihs.CV(), l1_ratio=1, intercept=True, folds=folds)
    fit = ours()
    by_skglm = partial(by_skglm_path, A, b, fit.lams / n)
    slow = {"scikit-learn's `LassoCV`": partial(by_lasso_cv, A, b)}
    slow["Dask-ML, for that value alone"] = partial(by_dask_ml, A, b, fit.lam / n)
    with warnings.catch_warnings(action="ignore"):
        by_skglm_path(A[:2000, :20], b[:2000], fit.lams[:3] / n)  # compiles it
        seconds, found = take_turns({"mihs-dask": ours, "skglm, on Gram matrices": by_skglm})
        once = take_turns(slow, rounds=1)
    seconds, found = seconds | once[0], found | once[1] | {"mihs-dask": (fit.lam / n, fit.x)}
    exact, base = on_its_face(A, b, fit.lam, fit.x), seconds["mihs-dask"]
    rows = []
    for name, (alpha, x) in found.items():
        times = f"{seconds[name]:.1f} s", f"{seconds[name] / base:.1f}×"
        rows.append([name, *times, f"{alpha:.5g}", f"{relative(x, exact):.0e}"])
    rows[0][0] += f", in {fit.passes} pass"
    publish("performance.md", "lasso paths", ["solver", "time", "ratio", "alpha", "error"], rows)


def documents(n, d, seed=0, words=60, topics=50):
    """Hashed counts of words from Zipf's law. A third of them follow the document's topic."""
    fixed, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    hashes, effects = fixed.integers(d, size=4 * d), fixed.standard_normal(d)
    ranks = (4 * d) ** rng.random((n, words))
    of_topic = 997 * rng.integers(topics, size=(n, 1)) * (np.arange(words) < words // 3)
    columns = hashes[(ranks.astype(int) + of_topic) % len(hashes)].astype(np.int32)
    starts = np.arange(n + 1, dtype=np.int32) * words
    A = sp.csr_array((np.ones(n * words), columns.ravel(), starts), (n, d))
    A.sum_duplicates()
    A.data = np.log1p(A.data) / words**0.5
    return A, A @ (effects * (fixed.random(d) < 0.05)) + 0.2 * rng.standard_normal(n)


def largest_lam(A, b):
    return np.abs(A.T @ (b - b.mean())).max()


def text():
    import celer
    import skglm

    A, b = documents(n := 500_000, 200_000)
    by_columns, rows = partial(sp.csc_matrix, A), []
    for share in (1e-2, 1e-3):
        lam = share * largest_lam(A, b)
        peers = {
            "skglm": skglm.Lasso(lam / n, tol=1e-7 * lam / n),
            "celer": celer.Lasso(lam / n, tol=1e-10),
            "scikit-learn": linear_model.Lasso(lam / n, tol=1e-9, max_iter=10_000, copy_X=False),
        }
        solvers = {"ours": partial(mihs.solve, A, b, lam, l1_ratio=1, intercept=True)}
        solvers |= {name: lambda m=m: m.fit(by_columns(), b).coef_ for name, m in peers.items()}
        slow = {name: solvers.pop(name) for name in ("celer", "scikit-learn")}
        with warnings.catch_warnings(action="ignore"):
            peers["skglm"].fit(sp.csc_matrix(A[:1000]), b[:1000])  # compiles it
            seconds, found = take_turns(solvers)
            once = take_turns(slow if share == 1e-2 else {}, rounds=1)
        seconds, found = seconds | once[0], found | once[1]
        fit, base = found.pop("ours"), seconds["ours"]
        exact = on_its_face(A, b, lam, fit.x)
        rows.append([f"{share:g}", np.count_nonzero(fit.x), fit.passes])
        rows[-1] += [f"{base:.1f} s, {relative(fit.x, exact):.0e}"]
        rows[-1] += [
            f"{seconds[p] / base:.1f}×, {relative(found[p], exact):.0e}"
            if p in found
            else "not run"
            for p in peers
        ]
    header = ["`lam` over the largest", "nonzeros", "passes", "time, error", *peers]
    publish("performance.md", "lasso on text", header, rows)


def from_the_store(folder, lam, memory):
    A, b = documents(2000, 5000)
    for share in (0.1, 1e-3):  # loads the compiled kernels
        mihs.solve(A, b, share * largest_lam(A, b), l1_ratio=0.9, intercept=True, method="krylov")
    options = {"l1_ratio": 1, "intercept": True, "memory": memory}
    return measured(mihs.solve, f"{folder}/A", f"{folder}/b", lam, **options)


def stored():
    parts, rows = [documents(500_000, 200_000, seed) for seed in range(4)], []
    A, b = sp.vstack([A for A, _ in parts]), np.concatenate([b for _, b in parts])
    memory = (A.data.nbytes + A.indices.nbytes) / 3
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        layout = {"encoding-type": "csr_matrix", "shape": A.shape}
        group = zarr.create_group(f"{folder}/A", attributes=layout)
        for name in ("data", "indices", "indptr"):
            group.create_array(name, data=getattr(A, name), chunks=(2**19,))
        zarr.create_array(f"{folder}/b", data=b, chunks=(2**17,))
        for share in (1e-2, 1e-3):
            lam = share * largest_lam(A, b)
            fit, seconds, peak = isolated(from_the_store, folder, lam, memory)
            rows.append([f"{share:g}", np.count_nonzero(fit.x), fit.passes, fit.plan.cache])
            rows[-1] += [
                f"{seconds:.0f} s",
                f"{relative(fit.x, on_its_face(A, b, lam, fit.x)):.0e}",
            ]
            rows[-1] += [f"{peak / 1e6:.0f} of {memory / 1e6:.0f} MB"]
    header = ["`lam` over the largest", "nonzeros", "passes", "cache", "time", "error", "peak"]
    publish("performance.md", "stored lasso", header, rows)


def classes():
    rng, (n, d, count) = np.random.default_rng(0), (500_000, 200, 10)
    plain = rng.standard_normal((n, d))
    scores = plain @ rng.standard_normal((d, count)) * 2 / d**0.5
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    A = plain @ (np.geomspace(1, 1e-3, d)[:, None] * np.linalg.qr(rng.standard_normal((d, d)))[0])
    del plain

    # Its other solvers need far longer at this condition number.
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-8)
    ours = partial(mihs.solve, A, y, 1.0, family="multinomial", intercept=True)
    seconds, found = take_turns({"mihs-dask": ours})
    once = take_turns({"scikit-learn's `newton-cholesky`": lambda: peer.fit(A, y).coef_.T}, 1)
    seconds, found = seconds | once[0], found | once[1]
    fit, base, exact = found["mihs-dask"], seconds["mihs-dask"], ours(tol=1e-12).x
    rows = [
        [
            name,
            f"{seconds[name]:.1f} s",
            f"{seconds[name] / base:.1f}×",
            f"{relative(x, exact):.0e}",
        ]
        for name, x in (found | {"mihs-dask": fit.x}).items()
    ]
    rows[0][0] += f", in {fit.passes} passes"
    publish("performance.md", "many classes", ["solver", "time", "ratio", "error"], rows)


if __name__ == "__main__":
    run_chosen(paths, text, stored, classes)
