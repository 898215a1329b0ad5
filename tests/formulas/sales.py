"""A table for formulas, sorted so that no partition looks like the whole."""

import numpy as np
import pandas as pd


def sales(seed=0, n=600):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": np.sort(rng.lognormal(size=n)), "z": rng.normal(size=n)})
    frame["town"] = np.sort(rng.choice(["Ayr", "Bath", "Cork", "Diss"], n))[::-1]
    frame["town"] = np.where(rng.random(n) < 0.3, rng.permutation(frame.town), frame.town)
    frame["size"], frame["open"] = rng.integers(1, 4, n), rng.random(n) < 0.6
    frame["shop"], frame["w"] = rng.integers(40, size=n), rng.uniform(0.3, 3, n)
    eta = np.log(frame.x) + frame.z * (frame.town == "Bath") + frame["size"] / 3
    frame["y"], frame["unit price"] = eta + rng.normal(size=n), rng.uniform(1, 9, n)
    frame["sold"], frame["cost"] = rng.poisson(np.exp(eta / 3)), rng.gamma(5, np.exp(eta / 4))
    return frame.assign(won=1.0 * (rng.logistic(size=n) < eta - 1))
