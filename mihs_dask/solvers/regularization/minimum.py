"""The ``lam`` with the least score. Scores have a row for each ``lam``, and a column a target."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from mihs_dask.linalg.protocol import EPS, Array, ratio
from mihs_dask.solvers.regularization.rules import Discrepancy, Rule, Validation

# Held-out errors this close are the same to an iterative method. The closer the fit, the more the
# error of its x weighs against the residual.
_SAME_ERROR, _SAME_IN_CLOSE_FITS, _ERROR_OF_X = 1e-6, 1e-3, 1e-7
_REACH = 3  # the points on either side through which a score is interpolated
_STENCIL = np.arange(-_REACH, _REACH + 1)
_TO_COEFFICIENTS = np.linalg.inv(polynomial.polyvander(_STENCIL, 2 * _REACH))


@dataclass
class Choice:
    lam: Array
    dof: Array  # NaN where the scorer does not find it
    at_limit: Array
    sketch_too_small: Array  # the limit is that of a sketch too small for a smaller lam
    curve: Array  # (lam or score, grid point, target)
    path: Array | None = None  # as in `Solution`

    def on_the_path(self) -> Array | None:
        """``x`` at the chosen values."""
        if self.path is None:
            return None
        places = (self.curve[0] == self.lam).argmax(axis=0)
        columns = np.arange(self.path.shape[2])
        return np.nan_to_num(self.path[:, np.resize(places, len(columns)), columns])

    def repeated(self, k: int) -> "Choice":
        """For ``k`` targets that share it."""
        shared = (self.lam, self.dof, self.at_limit, self.sketch_too_small)
        lam, dof, at_limit, too_small = (np.resize(values, k) for values in shared)
        return Choice(lam, dof, at_limit, too_small, self.curve, self.path)


def minimise(rule: Rule | Validation, lams: Array, scores: Array) -> Choice:
    """One ``lam`` for each column. A NaN column is a target without rows."""
    judged = _judged(rule, scores)
    if isinstance(rule, Rule):
        best = last_minimum(judged)
        best = np.where((best < len(lams) - 1) & is_flat_below(judged, best), 0, best)
        lam = np.exp(interpolated_minimum(rule, np.log(lams), judged, best))
        at_limit = (best == 0) | (best == len(lams) - 1)
    elif rule.lams is None:
        lowest = _end_of_plateau(judged)
        lam = lams[np.where(_rows(judged) >= lowest, judged, np.inf).argmin(axis=0)]
        at_limit = (lam == lams[lowest]) | (lam == lams[-1])
    else:
        lam = lams[judged.argmin(axis=0)]
        at_limit = ((lam == lams.min()) | (lam == lams.max())) & (lams.min() < lams.max())
    curve = np.stack([np.broadcast_to(lams[:, None], scores.shape), scores])
    choice = Choice(lam, np.full(1, np.nan), at_limit, np.zeros(1, bool), curve)
    return choice.repeated(scores.shape[1])


def trimmed(rule: Rule | Validation, curve: Array) -> Array:
    """Without the least values of cross-validation's own grid, where they tell nothing."""
    if isinstance(rule, Rule) or rule.lams is not None:
        return curve
    return curve[:, _end_of_plateau(_judged(rule, curve[1])).min() :]


def _judged(rule: Rule | Validation, scores: Array) -> Array:
    return scores if rule.per_target else np.nansum(scores, axis=1, keepdims=True)


def _rows(scores: Array) -> Array:
    return np.arange(len(scores))[:, None]


def _end_of_plateau(scores: Array) -> Array:
    """The last point that scores as the least ``lam`` does. Rounding would choose among those."""
    first = np.isfinite(scores).argmax(axis=0)
    level = scores[first, np.arange(scores.shape[1])]
    with np.errstate(invalid="ignore"):  # a score may be infinite
        blur = _ERROR_OF_X * np.sqrt(ratio(scores[-1], level))  # the last lam fits nothing
        margin = np.fmin(np.maximum(blur, _SAME_ERROR), _SAME_IN_CLOSE_FITS) * level
        same = (np.abs(scores - level) <= margin) | (_rows(scores) <= first)
    return np.logical_and.accumulate(same).sum(axis=0) - 1


def last_minimum(scores: Array) -> Array:
    """Of equal scores, the one that regularises most."""
    return len(scores) - 1 - scores[::-1].argmin(axis=0)


def is_flat_below(scores: Array, best: Array, rounding: float = 16 * EPS) -> Array:
    """A score that is flat down to the end has no minimum inside, only rounding noise."""
    ceiling = scores[best, np.arange(scores.shape[1])] * (1 + rounding)
    flat = scores[0] <= ceiling  # few targets are left for the full check
    above = (scores[:, flat] > ceiling[flat]) & (_rows(scores) <= best[flat])
    flat[flat] = ~above.any(axis=0)
    return flat


def interpolated_minimum(rule: Rule, logs: Array, scores: Array, best: Array) -> Array:
    """The ``log(lam)`` of the minimum near each ``best`` point of the even grid ``logs``.

    Scores are smooth in ``log(lam)``. A parabola finds the minimum to three digits, and a
    polynomial through more points to six, so that the answer does not depend on the grid.
    """
    places = best + _STENCIL[:, None]
    near = np.take_along_axis(scores, places.clip(0, len(logs) - 1), axis=0)
    near = np.where((places >= 0) & (places < len(logs)), near, np.nan)
    with np.errstate(all="ignore"):  # a missing or infinite neighbour gives NaN, and no move
        if isinstance(rule, Discrepancy):  # its square has no corner
            near = ratio(near, near[_REACH + 1]) ** 2
        rise = near - near[_REACH]
        left, right = rise[_REACH - 1], rise[_REACH + 1]
        rough = (left - right) / (left + right) / 2
        rough = np.where(np.abs(rough) <= 1, rough, 0.0)
        slope = polynomial.polyder(_TO_COEFFICIENTS @ rise)
        bend = polynomial.polyder(slope)
        move = rough
        for _ in range(2):
            at_move = [polynomial.polyval(move, c, tensor=False) for c in (slope, bend)]
            move = move - at_move[0] / at_move[1]
        move = np.where(np.abs(move - rough) < 0.25, move, rough)
    return logs[best] + (logs[1] - logs[0]) * move
