"""From scikit-learn's ``cv`` to the fold of each row."""

from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.folds import MOST_FOLDS

Split = tuple[Array, Array]  # the rows to train on, and those to test on


def count_of_rows(sources: dict[str, Source]) -> int | None:
    return sources["A"].shape[0] or sources["b"].shape[0]


def splits_of(cv: Any, n: int, y: Any, groups: Any) -> list[Split]:
    return list(check_cv(cv).split(np.zeros((n, 1)), y if np.ndim(y) else None, groups))


def consecutive_folds(count: int, n: int) -> Array:
    """Those of ``KFold``, in a byte a row, where its splits would take eight for each fold."""
    if count > n:
        raise InputError(f"cv asks for {count} folds, and X has only n_samples={n}.")
    sizes = n // count + (np.arange(count) < n % count)
    return np.repeat(np.arange(count, dtype=np.uint8), sizes)


def as_folds(splits: list[Split], n: int) -> Array | None:
    """Each row's fold, if the splits test on each row once and train on all the others."""
    folds, tested = np.zeros(n), np.zeros(n, int)
    for fold, (train, test) in enumerate(splits):
        np.add.at(tested, test, 1)
        folds[test] = fold
        if (
            not np.array_equal(np.sort(np.concatenate([train, test])), np.arange(n))
            or len(test) < 2
        ):
            return None
    return folds if 1 < len(splits) <= MOST_FOLDS and (tested == 1).all() else None
