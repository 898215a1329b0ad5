"""The values of ``lam`` that are scored, where the user gives none."""

import numpy as np

from mihs_dask.linalg.protocol import Array, Penalty

POINTS_A_DECADE = 24  # where a score costs next to nothing
HIGHEST = 1e6  # times the largest eigenvalue: the solution is zero for all practical purposes
_CV_POINTS_A_DECADE, _MOST_CV_POINTS = 3, 40
_BELOW_COLUMNS, _ABOVE_TRACE = 1e-4, 1e2
_FAR_BELOW, _MOST_SMOOTHING = 1e-12, 1e6
# Below the usual range, for nearly dependent columns. Their eigenvalues show in no diagonal.
TAIL = 10.0 ** np.array([-18, -16, -14, -12, -10, -8, -6, -5, -4, -3, -2, -1])
PATH_POINTS, FAMILY_PATH_POINTS = 100, 31  # with an L1 penalty
_PATH_RANGE, _MOST_RANGES = 1e-3, 3
_PATH_MARGIN = 1e-10  # above the largest lam, so that rounding lets no coefficient in


def _spaced(low: float, high: float, per_decade: float) -> Array:
    return np.geomspace(low, high, round((np.log10(high) - np.log10(low)) * per_decade) + 1)


def rule_grid(lowest_lam: float, largest: float, per_decade: float = POINTS_A_DECADE) -> Array:
    """For a score that is minimised between the points too. ``largest`` is an eigenvalue."""
    return _spaced(lowest_lam, max(HIGHEST * largest, 10 * lowest_lam), per_decade)


def validation_grid(diagonal: Array, penalty: Penalty | None) -> Array:
    """From the diagonal of the Hessian alone, which is the same for every method."""
    sizes = np.ones(len(diagonal)) if penalty is None else penalty.diagonal
    both = (diagonal > 0) & (sizes > 0)
    ratios = np.sort(diagonal[both] / sizes[both]) if both.any() else np.ones(1)
    low, high = _BELOW_COLUMNS * ratios.min(), _ABOVE_TRACE * ratios.sum()
    if penalty is not None and not penalty.is_diagonal:
        # Differences of neighbours penalise a smooth x far less than their diagonal suggests.
        high *= min(len(diagonal) ** 3, _MOST_SMOOTHING)
    usual = _spaced(low, high, _CV_POINTS_A_DECADE)
    if len(usual) > _MOST_CV_POINTS:
        # Far from the scale of every column, lam changes nothing.
        below = np.searchsorted(ratios, usual / (2 * high / ratios.max()))
        usual = usual[below < np.searchsorted(_FAR_BELOW * ratios, usual)]
        places = np.linspace(0, len(usual) - 1, min(len(usual), _MOST_CV_POINTS))
        usual = usual[places.round().astype(int)]
    return np.concatenate([np.maximum(low * TAIL, np.finfo(float).tiny), usual])


def path_grid(largest: Array, points: int) -> Array:
    """Falling from where all coefficients are zero, with ``points`` for three decades."""
    largest = largest[largest > 0] if largest.any() else np.ones(1)
    ranges = 1 + np.log(largest.min() / largest.max()) / np.log(_PATH_RANGE)
    count = round((points - 1) * min(ranges, _MOST_RANGES)) + 1
    return (1 + _PATH_MARGIN) * np.geomspace(largest.max(), _PATH_RANGE * largest.min(), count)
