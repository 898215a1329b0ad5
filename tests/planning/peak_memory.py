"""Prints the memory that one solve adds to this process, beside its plan's prediction.

The arguments are the name of a feature, or the name of a method and the path of a stored problem.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

import mihs_dask as mihs
from mihs_dask.solvers.methods import METHODS

rng = np.random.default_rng(0)


def dense(n, d, k=1, **options):
    A = rng.standard_normal((n, d))
    b = A @ rng.normal(0, d**-0.5, (d, k)) + rng.standard_normal((n, k))
    return {"A": A, "b": b, "intercept": True} | options


def counts(n, d, k=1, **options):
    """Zeros and ones, which suit the binomial and the Poisson family."""
    given = dense(n, d, k, **options)
    return given | {"b": 1.0 * (given["b"] > 0)}


def classes(n, d, **options):
    given = dense(n, d, 5, family="multinomial", **options)
    return given | {"b": given["b"].argmax(axis=1)}


def gaps(n, d, k):
    given = dense(n, d, k, missing="per-target")
    given["b"][rng.random((n, k)) < 0.1] = np.nan
    return given


def sparse(n, d, **options):
    A = sp.random_array((n, d), density=10 / d, rng=rng, format="csr")
    return {"A": A, "b": rng.standard_normal(n)} | options


def table(n, levels, **options):
    frame = pd.DataFrame(rng.standard_normal((n, 21)), columns=["y", *"abcdefghijklmnopqrst"])
    frame["unit"], frame["region"] = np.arange(n) % levels, rng.integers(0, 500, n)
    named = {"b": "y", "categorical": ["unit"], "columns": list(frame.columns[1:21])}
    return {"A": frame, "intercept": True} | named | options


def panel(n, d, **options):
    """Workers who move only between neighbouring firms."""
    row = np.arange(n)
    ids = np.column_stack([row // 10, (row // 230 + row % 10 // 7) % (n // 230), row % 10])
    return counts(n, d, absorb=ids, clusters=ids[:, 0], **options)


def differences(d):
    return sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(d - 1, d))


LAMS = np.geomspace(0.1, 1000, 20)
# Each takes a function that gives a size: as it is, or far less for the solve that warms up.
FEATURES = {
    "CV": lambda s: dense(s(20_000), s(400), lam=mihs.CV()),
    "CV, 100 folds": lambda s: dense(s(20_000), s(300), lam=mihs.CV(100)),
    "CV, wide": lambda s: dense(s(1000), s(10_000), lam=mihs.CV()),
    "CV, by refitting": lambda s: dense(s(20_000), s(300), lam=mihs.CV(3, [1, 9]), method="mihs"),
    "LOO": lambda s: dense(s(20_000), s(400), lam=mihs.LOO(LAMS)),
    "LOO, wide": lambda s: dense(s(1000), s(10_000), lam=mihs.LOO(LAMS)),
    "classical errors": lambda s: dense(s(10_000), s(1000), stats=True),
    "robust errors": lambda s: dense(s(10_000), s(1000), cov="HC3"),
    "two-way clusters": lambda s: dense(
        s(40_000), s(300), clusters=rng.integers(0, 2000, (s(40_000), 2))
    ),
    "clusters beside levels": lambda s: table(s(200_000), s(20_000), clusters="region"),
    "absorbed effects": lambda s: panel(s(2_000_000), 4),
    "absorbed effects, in a budget": lambda s: panel(s(2_000_000), 4, memory="300MB"),
    "absorbed effects, Poisson": lambda s: panel(s(400_000), 4, family="poisson"),
    "formula": lambda s: {
        "A": table(s(2_000_000), 20)["A"],
        "b": "y ~ bs(a, df=9) + poly(b, 2):C(unit)",
    },
    "binomial": lambda s: counts(s(40_000), s(400), family="binomial"),
    "Poisson, robust errors": lambda s: counts(s(40_000), s(400), family="poisson", cov="HC0"),
    "binomial, CV": lambda s: counts(s(20_000), s(300), family="binomial", lam=mihs.CV(3, [1, 9])),
    "binomial, several targets": lambda s: counts(s(20_000), s(200), 12, family="binomial"),
    "binomial, bounds": lambda s: counts(s(20_000), s(400), family="binomial", bounds=(0, None)),
    "lasso": lambda s: dense(s(8000), s(800), lam=20, l1_ratio=1, method="direct"),
    "lasso, CV": lambda s: dense(s(20_000), s(400), lam=mihs.CV(), l1_ratio=0.5),
    "lasso, working set": lambda s: dense(s(1500), s(20_000), lam=30, l1_ratio=1, memory="400MB"),
    "lasso, sparse rows": lambda s: sparse(s(200_000), s(50_000), lam=3, l1_ratio=1),
    "lasso, binomial": lambda s: counts(s(20_000), s(400), family="binomial", lam=9, l1_ratio=1),
    "multinomial": lambda s: classes(s(40_000), s(200)),
    "multinomial, lasso": lambda s: classes(s(10_000), s(200), lam=20, l1_ratio=1),
    "bounds": lambda s: dense(s(8000), s(800), bounds=(0, None)),
    "penalty of weights": lambda s: dense(s(8000), s(1000), lam=1, penalty=np.arange(s(1000))),
    "penalty matrix, GCV": lambda s: dense(s(8000), s(800), lam="gcv", penalty=differences(s(800))),
    "penalty, sketched": lambda s: dense(
        s(20_000), s(600), lam=1, penalty=differences(s(600)), method="mihs"
    ),
    "penalty beside levels": lambda s: table(s(200_000), s(20_000), lam=1, penalty={"a": 0}),
    "penalty, sparse rows": lambda s: sparse(
        s(200_000), s(50_000), lam=1, penalty=differences(s(50_000)), memory="1GB"
    ),
    "many targets, GCV": lambda s: dense(s(2000), s(200), s(10_000), lam="gcv", memory="200MB"),
    "many targets, CV": lambda s: dense(s(2000), s(200), s(5000), lam=mihs.CV(), memory="200MB"),
    "many targets, LOO": lambda s: dense(s(2000), s(100), s(3000), lam=mihs.LOO(LAMS)),
    "many targets, wide": lambda s: dense(s(400), s(4000), s(3000), lam="gcv"),
    "many targets, errors": lambda s: dense(s(2000), s(100), s(2000), stats=True),
    "many targets, robust errors": lambda s: dense(
        s(700), s(300), s(400), cov="HC0", memory="200MB"
    ),
    "many targets, gaps": lambda s: gaps(s(1000), s(20), s(10_000)),
}


def resident(field):
    return 1024 * int(re.search(field + r":\s*(\d+)", Path("/proc/self/status").read_text())[1])


def of_method(method, store):
    lam = 0.1 * (method in ("primal-dual", "krylov"))
    options = {"lam": lam, "method": method, "max_iter": 3, "cache": "none"}
    small = rng.standard_normal((100, 4000) if method == "dual" else (4000, 100))
    return options | {"A": small, "b": small[:, 0]}, options | {
        "A": f"{store}/A",
        "b": f"{store}/b",
    }


def of_feature(name):
    return FEATURES[name](lambda size: size // 10), FEATURES[name](lambda size: size)


def measure(small, large):
    mihs.solve(**small)  # loads the kernels and starts BLAS
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    planned = mihs.solve(**large).plan
    peak = resident("VmHWM") - before
    explained = mihs.explain(**large).memory
    return {
        "peak": peak,
        "planned": planned.memory,
        "explained": explained,
        "budget": planned.budget,
    }


if __name__ == "__main__":
    solves = of_method(*sys.argv[1:]) if sys.argv[1] in METHODS else of_feature(sys.argv[1])
    print(json.dumps(measure(*solves)))
