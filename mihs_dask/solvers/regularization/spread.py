"""How much the folds of a cross-validation disagree."""

import numpy as np

from mihs_dask.linalg.protocol import Array


class FoldSpread:
    """The standard error of each score, which the scorers note as they go."""

    def __init__(self, targets: int) -> None:
        self._targets = targets
        self._by_lam: dict[float, Array] = {}

    def note(self, lams: Array, targets: Array, errors: Array, weights: Array) -> None:
        """``errors`` are the sums of (fold, lam, target); ``weights`` those of the folds."""
        errors, weights = errors[weights > 0], weights[weights > 0]
        with np.errstate(all="ignore"):  # a fit that failed has infinite errors
            deviations = errors / weights[:, None, None] - errors.sum(axis=0) / weights.sum()
            variances = np.average(deviations**2, axis=0, weights=weights) / (len(weights) - 1)
        for lam, variance in zip(lams.tolist(), variances, strict=True):
            known = self._by_lam.setdefault(lam, np.full(self._targets, np.nan))
            known[targets] = np.sqrt(variance)

    def at(self, lams: Array) -> Array | None:
        """(lam, target), with NaN for what was not scored."""
        unknown = np.full(self._targets, np.nan)
        found = np.array([self._by_lam.get(lam, unknown) for lam in lams.tolist()])
        return None if np.isnan(found).all() else found
