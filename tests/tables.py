"""A seeded table with numbers, categories and ids, and its columns expanded by pandas."""

import numpy as np
import pandas as pd

FEATURES, FACTORS = ["size", "shop", "age", "day"], ["shop", "day"]


def sales(n=600, shops=7, seed=0):
    rng = np.random.default_rng(seed)
    shop, day = rng.permutation(n) % shops, rng.integers(1, 6, n)
    table = pd.DataFrame(
        {
            "size": rng.normal(3, 1, n) + shop % 3,
            "shop": [f"s{j:04}" for j in shop],
            "age": 1e4 + rng.normal(0, 2, n),
            "day": day,
            "w": rng.uniform(0.5, 2, n),
            "firm": [f"f{j}" for j in rng.integers(0, 30, n)],
            "year": rng.integers(2000, 2012, n),
        }
    )
    noise = rng.normal(0, 1, n) * (1 + shop % 2)
    return table.assign(y=2 * table["size"] + rng.normal(0, 1, shops)[shop] + day % 2 + noise)


def expanded(table, drop_first, features=FEATURES, factors=FACTORS):
    parts = [
        pd.get_dummies(table[name], drop_first=drop_first).rename(columns=f"{name}[{{}}]".format)
        if name in factors
        else table[[name]]
        for name in features
    ]
    return pd.concat(parts, axis=1).astype(float)
