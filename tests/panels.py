"""Seeded panels, and their fits by dense indicators."""

import numpy as np
import pandas as pd
import scipy.linalg

FEATURES = ["x1", "x2"]


def panel(seed, workers=150, firms=20, years=6, moving=0.2, islands=1, kept=0.8):
    """Unbalanced, with firms in industries, and with no move between the ``islands``."""
    rng = np.random.default_rng(seed)
    jumps = rng.integers(1, 4, (workers, years)) * (rng.random((workers, years)) < moving)
    local = (rng.integers(firms, size=(workers, 1)) + jumps.cumsum(axis=1)) % firms
    firm = (local + firms * rng.integers(islands, size=(workers, 1))).ravel()
    worker, year = np.divmod(np.arange(workers * years), years)
    frame = pd.DataFrame({"worker": worker, "firm": firm, "year": 2000 + year})
    frame["industry"], frame["region"] = firm // 4, rng.integers(9, size=len(frame))
    n, effect = len(frame), rng.normal(size=workers)[worker] + rng.normal(size=firm.max() + 1)[firm]
    frame["x1"] = effect + rng.normal(size=n)
    frame["x2"] = 0.5 * frame.x1 + 0.1 * year + rng.normal(size=n)
    eta = 0.5 * frame.x1 - 0.3 * frame.x2 + effect
    frame["y"] = eta + rng.normal(size=n) * (1 + (worker % 3 == 0))
    frame["count"] = rng.poisson(np.exp(0.4 * eta))
    frame["event"] = 1.0 * (rng.logistic(size=n) < 0.4 * eta)
    frame["cost"] = rng.gamma(4, np.exp(0.3 * eta) / 4)
    frame["w"] = rng.uniform(0.2, 5, n)
    shares = np.where(worker % 10 == 0, 0.2, kept)  # these leave singletons
    return frame[rng.random(n) < shares].sample(frac=1, random_state=seed).reset_index(drop=True)


def columns_of(factor):
    return list(factor) if isinstance(factor, tuple) else [factor]


def indicators(frame, absorb):
    codes = (frame.groupby(columns_of(factor)).ngroup().to_numpy() for factor in absorb)
    return np.hstack([np.eye(own.max() + 1)[own] for own in codes])


def without_singletons(frame, absorb):
    while True:
        sizes = [frame.groupby(columns_of(f))[frame.columns[0]].transform("size") for f in absorb]
        if (kept := np.min(sizes, axis=0) > 1).all():
            return frame
        frame = frame[kept]


def demeaned(frame, columns, absorb, weights=None):
    """Times the root of the weights."""
    root = np.sqrt(frame[[weights]].to_numpy()) if weights else 1.0
    basis = scipy.linalg.orth(root * indicators(frame, absorb), 1e-11)
    values = root * frame[columns].to_numpy(float)
    for _ in range(2):
        values = values - basis @ (basis.T @ values)
    return values


def dense_slopes(frame, absorb, weights=None, features=FEATURES, target="y"):
    values = demeaned(frame, [*features, target], absorb, weights)
    return np.linalg.lstsq(values[:, :-1], values[:, -1])[0]


def fixest_formula(target, absorb, features=FEATURES):
    effects = " + ".join("^".join(columns_of(factor)) for factor in absorb)
    return f"{target} ~ {' + '.join(features)} | {effects}"


def chain(firms, seed=0, links=2, bridge=1.0):
    """Firms in a row: only neighbours share workers. One link has the weight ``bridge``."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange((firms - 1) * links), 4)
    firm = worker // links + np.tile([0, 0, 1, 1], len(worker) // 4)
    trend = np.cumsum(rng.normal(size=firms))[firm] + firm / 10
    x1, x2 = trend + rng.normal(size=len(firm)), np.sqrt(firm) + rng.normal(size=len(firm))
    y = x1 - 2 * x2 + 3 * trend + rng.normal(size=len(firm))
    w = np.where(worker // links == firms // 2, bridge, 1.0)
    return pd.DataFrame({"worker": worker, "firm": firm, "x1": x1, "x2": x2, "y": y, "w": w})
