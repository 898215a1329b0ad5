"""A quadratic with an L1 penalty, by a pass for each product: in memory for a few vectors.

Conjugate gradients step on the columns that are free or want to be, and the step is cut off at
zero and at the bounds (Moré and Toraldo, "On the Solution of Large Quadratic Programming Problems
with Bound Constraints").
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mihs_dask.linalg.elastic_net import ColumnTerms, reach_of
from mihs_dask.linalg.hessian.conjugate_gradients import Columns, ConjugateGradients
from mihs_dask.linalg.protocol import Array, ratio
from mihs_dask.solvers.l1.interface import TIE, Anchor, Minimum, Verdict

_MOST_PRODUCTS, _MOST_PROBE_PRODUCTS = 500, 1000  # in one call
_MOST_TRIALS = 30
_MOST_CUT = 0.2  # of a step, that may lie beyond the ends while conjugate gradients go on
_RECOVERED, _PROBED = 1e-3, 1e-10
_ACTIVE = np.ones(1, bool)


def _size(step: Array, x: Array, scale: Array) -> float:
    """Its norm, or more if it is a larger part of ``x`` for unit columns."""
    share = ratio(np.linalg.norm(scale * step), np.linalg.norm(scale * x)) if x.any() else 0.0
    return float(max(np.linalg.norm(step), share * np.linalg.norm(x)))


class ByProducts:
    def __init__(
        self, times: Callable[[Array], Array], scale: Array, forcing: float, tol: float = 0.0
    ) -> None:
        """``times`` multiplies by the Hessian, whose diagonal is about the square of ``scale``.

        A call ends once the gains have fallen to the share ``forcing``, or the error to ``tol``.
        """
        self._times, self._scale, self._forcing, self._tol = times, scale, forcing, tol
        self._weakest = 1.0  # the least eigenvalue met on the last faces, over the diagonal
        self._floor = 1.0  # the same, as a random probe has shown it
        self._products = self._most = 0  # of the present call
        self.has_arrived = False  # the last call, within its products

    def _multiplied(self, v: Array, terms: ColumnTerms) -> Array:
        self._products += 1
        return np.asarray(self._times(v) + terms.ridge * v)

    def minimise(
        self, anchor: Anchor, terms: ColumnTerms, start: Array, most: int = _MOST_PRODUCTS
    ) -> Minimum:
        self._most = most
        diagonal = self._scale**2 + terms.ridge
        inverse = ratio(1.0 * (diagonal > 0), diagonal)
        x, self._products = terms.feasible(np.where(self._scale > 0, start, 0.0)), 0
        slope = anchor.gradient - terms.ridge * anchor.x
        if (x != anchor.x).any():
            slope = slope - self._multiplied(x - anchor.x, terms)
        noise = anchor.total_noise * self._scale
        goal = None
        while True:
            gains, directions = terms.gains(x, slope)
            is_free = ((gains > noise) | terms.is_smooth_at(x)) & (inverse > 0)
            pull = np.where(is_free, gains * directions, 0.0)
            energy = float(pull @ (inverse * pull))
            plain = _size(inverse * pull, x, self._scale)
            shortfall = plain / min(self._weakest, self._floor)
            wanted = self._tol * np.linalg.norm(x) / 2
            goal = self._forcing**2 * energy if goal is None else goal
            is_noise = not (np.abs(pull) > noise).any()
            self.has_arrived = bool(energy <= goal or shortfall <= wanted or is_noise)
            if self.has_arrived or self._products >= most:
                break
            signs = np.where(x != 0, np.sign(x), directions)
            share = max((goal / energy) ** 0.5, wanted / shortfall) / 2
            after = self._step(x, pull, terms, terms.stretch(signs), inverse * is_free, share)
            if after is None:
                is_noise = not (np.abs(pull) > TIE * noise).any()
                break
            x, slope = after[0], slope - after[1]
        gradient = slope + terms.ridge * x
        rss = max(0.0, anchor.rss - float((x - anchor.x) @ (anchor.gradient + gradient)))
        margin = TIE * noise + 10 * np.sqrt(energy) * self._scale
        is_tied = (gains > -margin) | terms.is_smooth_at(x)
        judge = partial(self._verdict, x, terms, is_tied, inverse, plain)
        shortfall *= not is_noise  # the verdict tells what that noise causes
        return Minimum(x, rss, judge, shortfall, step_share=1e-6, is_partial=not is_noise)

    def _solver(
        self, side: Array, terms: ColumnTerms, inverse: Array, images: list[Array]
    ) -> ConjugateGradients:
        """On the columns where ``inverse`` is not zero. ``images`` receives each whole product."""

        def times(v: Array, _: Columns) -> Array:
            images.append(self._multiplied(v[:, 0], terms))
            return np.where(inverse > 0, images[-1], 0.0)[:, None]

        return ConjugateGradients(times, lambda v, _: inverse[:, None] * v, side[:, None])

    def _step(
        self,
        x: Array,
        pull: Array,
        terms: ColumnTerms,
        ends: tuple[Array, Array],
        inverse: Array,
        share: float,
    ) -> tuple[Array, Array] | None:
        """A lower point, and what the slope loses on the way there."""
        images: list[Array] = []
        cg, image = self._solver(pull, terms, inverse, images), np.zeros(len(x))
        while not cg.reduced_by(share)[0] and self._products < self._most:
            cg.step(_ACTIVE)
            image += cg.alphas[-1][0] * images.pop()
            step = cg.x[:, 0]
            cut = x + step - np.clip(x + step, *ends)
            if np.linalg.norm(self._scale * cut) > _MOST_CUT * np.linalg.norm(self._scale * step):
                break
        step = cg.x[:, 0]
        if not step.any():
            return None
        reach = reach_of(x, step, *ends)
        if reach.min() >= 1:
            # A few steps meet only the large eigenvalues, so earlier faces still count.
            self._weakest = max(min(cg.least_ritz_value(), 2 * self._weakest, 1.0), 1e-16)
            return np.clip(x + step, *ends), image
        met, length = np.where(step > 0, ends[1], ends[0]), 1.0
        for _ in range(_MOST_TRIALS):
            point = np.where(reach <= length, met, np.clip(x + length * step, *ends))
            image = self._multiplied(point - x, terms)
            if (point - x) @ (2 * pull - image) > 0:
                return point, image
            if not reach.all():  # those columns were let in, and would go the wrong way
                return self._step(x, pull * (reach > 0), terms, ends, inverse * (reach > 0), share)
            # On dependent columns a step may be huge, and only the first ends tell its right size.
            earlier = np.sort(reach[reach < length])
            length = earlier[len(earlier) // 4] if len(earlier) else length / 3
        return None

    def _verdict(
        self, x: Array, terms: ColumnTerms, is_tied: Array, inverse: Array, plain_step: float
    ) -> Verdict:
        """Recover a random vector from its product. What is not recovered is a null direction."""
        is_empty = (inverse == 0) & terms.is_undetermined
        inverse, roots = inverse * is_tied, np.sqrt(inverse)
        probe = np.sqrt(inverse) * np.random.default_rng(0).standard_normal(len(x))
        lost, images = np.zeros(len(x)), list[Array]()
        if probe.any():
            side = np.where(inverse > 0, self._multiplied(probe, terms), 0.0)
            cg = self._solver(side, terms, inverse, images)
            for _ in range(_MOST_PROBE_PRODUCTS):
                cg.step(_ACTIVE)
                images.clear()
                lost = ratio(np.abs(probe - cg.x[:, 0]), roots)
                if np.linalg.norm(lost) <= _RECOVERED or cg.reduced_by(_PROBED)[0]:
                    break
            self._floor = max(min(cg.least_ritz_value(), 1.0), 1e-16)
        ambiguous = np.flatnonzero(is_empty | (lost > 10 * _RECOVERED))
        is_plain = not (terms.ridge.any() or len(ambiguous))
        dof = np.count_nonzero(terms.is_smooth_at(x)) if is_plain else np.nan
        return Verdict(plain_step / self._floor, float(dof), ambiguous)
