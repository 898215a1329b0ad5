"""The Hessian ``ZᵀWZ`` of the indicators of some factors, plus a diagonal, and solves with it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mihs_dask.errors import log
from mihs_dask.linalg.effects.cells import Cells, SortedCells
from mihs_dask.linalg.effects.graphs import BYTES_PER_EDGE, GraphInverse, Graphs
from mihs_dask.linalg.hessian.conjugate_gradients import ConjugateGradients
from mihs_dask.linalg.kernels.threads import one_blas_thread
from mihs_dask.linalg.protocol import Array, dot, ratio

_FEW_LEVELS = 100  # each of which costs at most one more step, which is less than a graph does
_TRIAL_STEPS = (4, 60)  # on each rung, before its rate is judged
_WORTHWHILE_STEPS = (25, 200)  # still to go, from which the next rung is quicker
_NO_WEIGHT = 1e-13  # of a level's weight, that rounding may leave in the Schur complement
# An energy that rises this far above its least follows the rounding noise in a null space, if
# that least is so small a share of the column's squares.
_DIVERGING, _NOISY = 100.0, 1e-18
FLOOR = 1e-12  # of a column's norm, that the sums of its levels resolve


def largest(spans: Sequence[range]) -> int:
    return int(np.argmax([*map(len, spans)]))


def _inverse(diagonal: Array) -> Array:
    return (diagonal > 0) / np.where(diagonal > 0, diagonal, 1.0)


@dataclass
class Goal:
    """When a solve for the effects in some columns is done."""

    squares: Array  # of the columns
    accuracy: float  # relative to what the effects leave of each
    steps_left: int
    report: Callable[[Array, Array], None] | None = None  # takes errors, and the squares left


class EffectsModel:
    """Conjugate gradients with the diagonal. It has only products, such as passes give."""

    rung = 0
    weakest = 1.0  # the least eigenvalue of the preconditioned Hessian that the steps have met

    def __init__(
        self, spans: Sequence[range], weights: Array, times: Callable[[Array], Array]
    ) -> None:
        """``weights`` are those of the levels."""
        self._spans, self._weights, self._times = spans, weights, times
        self._scales = _inverse(weights)[:, None]

    def _reduced(self, g: Array) -> tuple[Array, Array]:
        """The right-hand side of the iteration, and the squares that need none."""
        return g, np.zeros(g.shape[1])

    def _extended(self, g: Array, solution: Array) -> Array:
        return solution

    def _precondition(self, g: Array) -> Array:
        return self._scales * g

    def _can_climb(self) -> bool:
        return False

    def climb(self) -> None:
        raise NotImplementedError

    def energy(self, g: Array) -> Array:
        """An estimate of ``gᵀ·H⁺·g``, which is at most `weakest` times too small."""
        reduced, known = self._reduced(g)
        return known + np.abs(dot(reduced, self._precondition(reduced)))

    def solve(self, g: Array, goal: Goal) -> Array:
        """The effects that fit columns whose sums by level are ``g``."""
        residual, known = self._reduced(g)
        left, solution = goal.squares - known, np.zeros_like(residual)
        with one_blas_thread():  # idle BLAS threads would spin beside the kernels
            while True:
                step, cg, is_slow = self._iterate(residual, left, goal)
                solution += step
                if not is_slow:
                    break
                left, residual = left - dot(step, residual), residual - self._times(step)
                self.climb()
        if cg.alphas:
            self.weakest = max(min(self.weakest, cg.least_ritz_value()), 1e-16)
        return self._extended(g, solution)

    def _iterate(self, g: Array, left: Array, goal: Goal) -> tuple[Array, ConjugateGradients, bool]:
        """The best iterate, and whether it is time for the next rung."""
        cg = ConjugateGradients(lambda v, _: self._times(v), lambda r, _: self._precondition(r), g)
        best, least, active = cg.x.copy(), cg.energy, np.ones(len(left), bool)
        history = [least]
        while True:
            within = np.maximum(left - cg.gain, 0.0)
            target = np.maximum(goal.accuracy**2 * within, FLOOR**2 * goal.squares)
            is_noise = (cg.energy > _DIVERGING * least) & (least < _NOISY * goal.squares)
            active &= (cg.energy > target) & ~is_noise
            if cg.alphas and goal.report:
                goal.report(np.sqrt(ratio(least, np.maximum(within, target))), within)
            if not active.any() or goal.steps_left <= 0:
                return best, cg, False
            if self._is_slow([energy[active] for energy in history], target[active]):
                return cg.x, cg, True
            cg.step(active)
            goal.steps_left -= 1
            better = active & ((cg.energy < least) | (least >= _NOISY * goal.squares))
            best[:, better] = cg.x[:, better]
            least = np.minimum(least, cg.energy)
            history = [*history[-_TRIAL_STEPS[-1] :], least]

    def _is_slow(self, energies: list[Array], target: Array) -> bool:
        if not self._can_climb() or len(energies) <= _TRIAL_STEPS[self.rung]:
            return False
        steps = _TRIAL_STEPS[self.rung] // 2
        progress = np.log(energies[-1 - steps] / energies[-1]) / steps
        to_go = np.log(energies[-1] / np.maximum(target, 1e-300))
        return bool((to_go > _WORTHWHILE_STEPS[self.rung] * progress).any())

    def normalised(self, effects: Array, rows: Array) -> Array:
        """Each factor but the largest has a mean of zero over the ``rows`` of its levels."""
        first = self._spans[largest(self._spans)]
        for span in self._spans:
            if span != first:
                own = slice(span.start, span.stop)
                mean = np.average(effects[own], axis=0, weights=rows[own])
                effects[own] -= mean
                effects[first.start : first.stop] += mean
        return effects


class CrossTabulation(EffectsModel):
    """The largest factor is eliminated. Graphs take over from the diagonal where it is slow."""

    def __init__(
        self,
        parts: list[Cells],
        spans: Sequence[range],
        weights: Array,
        threads: int,
        spare_bytes: float,
        ridge: Array | None = None,
    ) -> None:
        """It empties ``parts``. ``ridge`` is added to the diagonal."""
        factor = largest(spans)
        first, order = spans[factor], spans[-1].stop - len(spans[factor])
        self._first = slice(first.start, first.stop)
        self._rest = np.r_[: first.start, first.stop : spans[-1].stop]
        edges = np.cumsum([0, *(len(span) for span in spans if span != first)]).tolist()
        self._others = [*itertools.starmap(range, itertools.pairwise(edges))]
        self._cells = SortedCells(parts, factor, first, threads)
        self._is_singular = ridge is None
        ridge = np.broadcast_to(0.0, len(weights)) if ridge is None else ridge
        self._ridge_first, self._ridge = ridge[self._first], ridge[self._rest]
        self._inverse = _inverse(weights[self._first] + self._ridge_first)
        self._weights = weights[self._rest]
        diagonal = self._cells.complement_diagonal(self._inverse, order)
        diagonal = diagonal * (diagonal > _NO_WEIGHT * self._weights) + self._ridge
        self._scales = _inverse(diagonal)[:, None]
        self._is_live = (diagonal > 0)[:, None]
        self._sets = self._cells.connected_sets(order)
        self._graphs = Graphs(self._cells, self._others, threads, spare_bytes / BYTES_PER_EDGE)
        self._inverses: list[GraphInverse] = []
        self._large = [j for j, span in enumerate(self._others) if len(span) > _FEW_LEVELS]
        self._times = self._complement_times

    def _complement_times(self, v: Array) -> Array:
        return self._cells.complement_times(self._inverse, v) + self._ridge[:, None] * v

    def _set_means(self, totals: Array, weights: Array) -> Iterator[Array]:
        """For each column, the sum over each level's connected set, over the set's weight."""
        inverse = _inverse(np.bincount(self._sets, weights))
        for column in totals.T:
            yield (np.bincount(self._sets, column) * inverse)[self._sets]

    def _reduced(self, g: Array) -> tuple[Array, Array]:
        means = self._inverse[:, None] * g[self._first]
        reduced = g[self._rest] - self._cells.transposed_times(means, len(self._rest))
        if self._is_singular and len(reduced):  # only rounding gives a set a sum
            reduced -= self._weights[:, None] * np.column_stack(
                [*self._set_means(reduced, self._weights)]
            )
        return reduced * self._is_live, dot(means, g[self._first])

    def _extended(self, g: Array, solution: Array) -> Array:
        effects = np.empty(g.shape)
        if self._is_singular and len(solution):
            weighted = self._weights[:, None] * solution
            solution = solution - np.column_stack([*self._set_means(weighted, self._weights)])
        effects[self._rest] = solution
        np.subtract(g[self._first], self._cells.times(solution), out=effects[self._first])
        effects[self._first] *= self._inverse[:, None]
        return effects

    def normalised(self, effects: Array, rows: Array) -> Array:
        """As in the base class, within each connected set."""
        if len(self._rest):
            means = self._set_means(rows[self._rest, None] * effects[self._rest], rows[self._rest])
            for column, mean in zip(effects.T, means, strict=True):
                column[self._rest] -= mean
                column[self._first] += self._inverse * self._cells.times(mean[:, None])[:, 0]
        return effects

    def _precondition(self, g: Array) -> Array:
        out = self._scales * g
        for inverse in self._inverses:
            inverse.add_solution(g * self._is_live, out)
        return out * self._is_live

    def _can_climb(self) -> bool:
        return self.rung < min(2, len(self._large))

    def climb(self) -> None:
        """First a graph for each large factor with the eliminated one; then for their pairs."""
        for j in self._large if self.rung == 0 else ():
            found = self._graphs.with_eliminated(j, self._inverse, self._ridge_first, self._ridge)
            if found is not None:
                self._inverses.append(found)
                self._scales[found.places] = 0
        for pair in itertools.combinations(self._large, 2) if self.rung == 1 else ():
            self._inverses += filter(None, [self._graphs.of_pair(pair, self._ridge)])
        self.rung, self.weakest = self.rung + 1, 1.0
        log.info("the plan changes: %d graph(s) precondition the effects", len(self._inverses))

    def climb_to(self, rung: int) -> None:
        while self.rung < rung and self._can_climb():
            self.climb()

    def approximate_solve(self, g: Array) -> Array:
        """It is linear and symmetric, so that it can precondition another iteration."""
        return self._extended(g, self._precondition(self._reduced(g)[0]))
