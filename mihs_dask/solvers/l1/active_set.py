"""The exact minimum of a quadratic with an L1 penalty and bounds, from its Hessian.

Coordinate descent guesses which coefficients are free to move. An active set method corrects the
guess (Osborne, Presnell and Turlach, "A New Approach to Variable Selection in Least Squares
Problems"), and its solves on those columns give the last digits.
"""

import numpy as np

from mihs_dask.linalg.elastic_net import ColumnTerms, reach_of
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.kernels.active_set import descend
from mihs_dask.linalg.protocol import EPS, Array, HessianSummary, norms, probes, ratio
from mihs_dask.solvers.l1.face import Face, UnitHessian
from mihs_dask.solvers.l1.interface import SUM_ROUNDING, TIE, Anchor, Minimum, Verdict

_MOST_SWEEPS, _MOST_REFINEMENTS = 40, 8
_DESCENT_NOISE = 1e5  # times the gradient's: shorter steps are left to the solves
_EXCHANGE_NOISE = 100  # times the gradient's: the least gain that tells a column from a duplicate
_FEW = 8  # columns that are tried at once, where most depend on the free ones
_SETTLED = 1e-7
_PART_OF_A_MIXTURE = 1e-6


def _length(v: Array) -> float:
    return float(norms(v[:, None])[0])


class ActiveSet:
    """It keeps its factor from one call to the next, which makes a path cheap."""

    def __init__(self, summary: HessianSummary) -> None:
        self._hessian = UnitHessian(summary)
        self._face = Face(self._hessian, np.zeros(len(summary.scale)))

    def minimise(self, anchor: Anchor, terms: ColumnTerms, start: Array) -> Minimum:
        hessian = self._hessian
        scaled = terms.scaled(hessian.scale)
        if not np.array_equal(scaled.ridge, self._face.ridge):
            self._face = Face(hessian, scaled.ridge)
        start = terms.feasible(np.where(hessian.is_empty, 0.0, start))
        search = _Search(hessian, self._face, anchor, scaled, start * hessian.scale)
        search.run()
        return Minimum(search.x / hessian.scale + 0.0, search.rss(), search.verdict)  # no −0


class _Search:
    """In the variables of the unit columns."""

    def __init__(
        self, hessian: UnitHessian, face: Face, anchor: Anchor, terms: ColumnTerms, x: Array
    ) -> None:
        self._hessian, self._face, self._anchor, self._terms = hessian, face, anchor, terms
        self._origin, self._pull = anchor.x * hessian.scale, anchor.gradient / hessian.scale
        self.x, self._signs = x, np.sign(x)
        self._gains = np.zeros(len(x))  # of the columns that are not free

    def _gradient(self) -> Array:
        rows, side, step = self._hessian.rows, self._anchor.side, self.x - self._origin
        if rows is not None and side is not None:
            return np.asarray((side - rows @ step) @ rows)
        return np.asarray(self._pull - self._hessian.times(step))

    def rss(self) -> float:
        rows, side, step = self._hessian.rows, self._anchor.side, self.x - self._origin
        if rows is not None and side is not None:
            return _length(side - rows @ step) ** 2
        return max(0.0, self._anchor.rss - float(step @ (self._pull + self._gradient())))

    def _noise(self) -> float:
        """The error of an entry of the gradient, apart from what the free columns account for."""
        hessian, anchor, step = self._hessian, self._anchor, self.x - self._origin
        if anchor.side is not None:
            return SUM_ROUNDING * self.rss() ** 0.5
        given = anchor.noise + SUM_ROUNDING * max(anchor.rss**0.5, np.abs(self._pull).max())
        if hessian.rows is None:
            return float(given + hessian.rounding * _length(step))
        return float(given + SUM_ROUNDING * _length(hessian.rows @ step))

    def run(self) -> None:
        face, terms, x = self._face, self._terms, self.x
        stacked = np.array([terms.ridge, terms.l1, terms.lower, terms.upper])
        least = _DESCENT_NOISE * (self._noise() + EPS * _length(x))
        descend(self._hessian.gram, stacked, x, self._gradient(), least, _MOST_SWEEPS)
        self._signs, is_free = np.sign(x), terms.is_smooth_at(x) & ~self._hessian.is_empty
        face.keep(is_free[face.columns])
        is_free[face.columns] = False
        face.add(np.flatnonzero(is_free))
        seen, is_tied, most = set(), self._hessian.is_empty.copy(), len(x)
        for _ in range(50 * len(x) + 50):
            slope = self._minimise_on_face()
            self._gains, directions = terms.gains(x, slope)
            self._gains[face.columns] = -np.inf
            wanted = np.flatnonzero((self._gains > self._noise()) & ~is_tied)
            if not len(wanted):
                return
            # The objective falls from one face to the next, so only rounding can bring one back.
            state = hash((np.sort(face.columns).tobytes(), np.sign(x).tobytes(), is_tied.tobytes()))
            state = hash((state, (x == terms.lower).tobytes(), (x == terms.upper).tobytes()))
            if state in seen:
                return self._check_cycle(wanted)
            seen.add(state)
            wanted = wanted[np.argsort(-self._gains[wanted])]
            self._signs[wanted] = np.where(x[wanted] != 0, np.sign(x[wanted]), directions[wanted])
            count, tried = len(face.columns), wanted[:most]
            face.add(tried)
            if len(face.columns) > count:
                most = 2 * most if len(face.columns) == count + len(tried) else _FEW
            elif self._exchange(tried, directions, is_tied):
                is_tied, most = self._hessian.is_empty.copy(), _FEW
            else:
                most *= 2
            most = min(most, len(x))
        raise Unresolved("the active set does not settle")

    def _check_cycle(self, wanted: Array) -> None:
        if self._hessian.rows is None and self._gains[wanted].max() > TIE * self._noise():
            raise Unresolved("the Gram matrix cannot tell nearly dependent columns apart")

    def _minimise_on_face(self) -> Array:
        """Returns the slope at the exact minimum, which ``x`` has only to its last digit."""
        face, terms, x = self._face, self._terms, self.x
        last, refinements = np.inf, 0
        while True:
            slope, free = self._gradient() - terms.ridge * x, face.columns
            pull = slope[free] - terms.l1[free] * self._signs[free]
            step = np.zeros(len(x))
            step[free] = face.solve(pull)
            if self._advance(step[free], pull):
                last, refinements = np.inf, 0
                continue
            size, refinements = _length(step), refinements + 1
            if size <= _SETTLED * _length(x) or size > last / 2 or refinements > _MOST_REFINEMENTS:
                return np.asarray(slope - self._hessian.times(step))
            last = size

    def _advance(self, step: Array, pull: Array) -> bool:
        """Take the step, or a part that stays on the face. Returns whether any column left it."""
        face, free = self._face, self._face.columns
        lower, upper = self._terms.of_columns(free).stretch(self._signs[free])
        here = self.x[free]
        reach = reach_of(here, step, lower, upper)
        first = reach.min(initial=np.inf)
        if first > 1:
            self.x[free] = np.clip(here + step, lower, upper)
            return False

        def point(share: float) -> Array:
            ends = np.where(step > 0, upper, lower)
            return np.where(reach <= share, ends, np.clip(here + share * step, lower, upper))

        def fall(share: float) -> float:
            moved = point(share) - here
            return float(2 * pull @ moved - np.sum((face.triangle @ moved) ** 2))

        # A longer step, cut off at the ends, lets many columns leave at once.
        safe = first * (2 - first) * float(pull @ step)
        longer = (share for share in (1.0, 0.5, 0.25, 0.1) if share > first and fall(share) > safe)
        share = next(longer, first) if np.count_nonzero(reach <= 1) > 1 else first
        self.x[free] = point(share)
        face.keep(reach > share)
        return True

    def _exchange(self, dependent: Array, directions: Array, is_tied: Array) -> bool:
        """Trade free columns for one that they span, until a coefficient meets an end.

        Marks those in ``is_tied`` for which that would gain nothing, and returns whether it moved.
        """
        face, mixtures = self._face, self._face.spanning(dependent)[0]
        is_gain = self._gains[dependent] > _EXCHANGE_NOISE * self._noise() * (1 + norms(mixtures))
        is_tied[dependent[~is_gain]] = True
        for i in np.flatnonzero(is_gain):
            j = dependent[i]
            mixture = np.where(np.abs(mixtures[:, i]) > 1e-11, mixtures[:, i], 0.0)
            moving, step = np.append(face.columns, j), directions[j] * np.append(-mixture, 1.0)
            lower, upper = self._terms.of_columns(moving).stretch(self._signs[moving])
            reach = reach_of(self.x[moving], step, lower, upper)
            if np.isinf(reach.min()):
                if self._hessian.rows is None:
                    raise Unresolved("the Gram matrix cannot tell nearly dependent columns apart")
                is_tied[j] = True
                continue
            is_met = reach == reach.min()
            inside = np.clip(self.x[moving] + reach.min() * step, lower, upper)
            self.x[moving] = np.where(is_met, np.where(step > 0, upper, lower), inside)
            face.keep(~is_met[:-1])
            if not is_met[-1]:
                face.add(moving[-1:])
            return True
        return False

    def verdict(self) -> Verdict:
        face, scale, noise = self._face, self._hessian.scale, self._noise()
        free, sample = face.columns, probes(len(face.columns), 4)
        in_fit = 4 * EPS * (_length(self.x) + self._anchor.rss**0.5)
        moves = noise * face.solve(sample), in_fit * face.half_solve(sample)
        error = sum(_length((move / scale[free, None]).ravel()) for move in moves)
        is_empty, terms = self._hessian.is_empty, self._terms
        tied = np.flatnonzero((self._gains > -TIE * noise) & ~is_empty)
        is_ambiguous = is_empty & terms.is_undetermined
        if len(tied):
            mixtures, left = face.spanning(tied)
            is_ambiguous[tied[left == 0]] = True
            is_ambiguous[free] |= (np.abs(mixtures[:, left == 0]) > _PART_OF_A_MIXTURE).any(axis=1)
            # Within the noise, an independent column might have become free.
            doubt = np.maximum(self._gains[tied] + noise, 0.0) * (left > 0)
            sizes = np.hypot(norms(mixtures / scale[free, None]), 1 / scale[tied])
            error += _length(ratio(doubt, left**2) * sizes)
        return Verdict(error, self._dof(), np.flatnonzero(is_ambiguous))

    def _dof(self) -> float:
        """The rank of the free columns, less what the ridge takes."""
        face = self._face
        ridge = face.ridge[face.columns]
        if not ridge.any():
            return float(len(ridge))
        inverse = face.half_solve(np.eye(len(ridge)))
        return max(0.0, len(ridge) - float(ridge @ np.einsum("ij,ij->i", inverse, inverse)))
