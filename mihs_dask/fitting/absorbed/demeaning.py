"""Taking the effects out of ``[A, b]``, and the triangle of what is left.

That gives ``x`` (Frisch, Waugh and Lovell). An error in the effects is orthogonal to the demeaned
columns, so it enters ``x`` only squared.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mihs_dask.data.runtime.tasks import Transform
from mihs_dask.errors import log
from mihs_dask.fitting.absorbed.budget import EffectsBudget
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.linalg.effects.model import FLOOR, CrossTabulation, EffectsModel, Goal, largest
from mihs_dask.linalg.protocol import EPS, Array, HessianSummary, norms
from mihs_dask.passes.accumulators.first_pass import RowCounts, check_range
from mihs_dask.passes.effects.crossing import Crossing, CrossingRequest, LevelProduct
from mihs_dask.passes.effects.rows import LevelValues
from mihs_dask.passes.effects.within import WithinTriangle
from mihs_dask.passes.families import Family

MOST_STEPS, _MOST_PASSES = 10_000, 500
_MOST_ROUNDS = 4
_CORRECTION = 1e-7  # the least reduction of the error that a later round asks for
_ROUNDING = 200 * EPS  # of a column's norm, that may be left where the effects explain it
_CLEAR = 1e5  # a singular value over the error, from which the square of that error is harmless


@dataclass(frozen=True)
class Within:
    """Each array of columns has those of ``A``, and then those of ``b``."""

    summary: HessianSummary  # without the combinations that the effects explain
    counts: RowCounts
    effects: LevelValues
    errors: Array  # the norm of what is left of the effects in each column
    sizes: Array  # of the columns as they were given
    spreads: Array  # their squares about the mean
    null: Array  # combinations of the columns of A that the effects explain
    nested: set[int]  # the factors that lie within clusters
    is_finished: bool


class Demeaner:
    def __init__(self, problem: Problem, budget: EffectsBudget) -> None:
        self._problem, self._budget = problem, budget
        self._spans = problem.dataset.sources["absorb"].factors.spans
        first = largest(self._spans)
        self.order = np.array([first, *(j for j in range(len(self._spans)) if j != first)])
        self._width = problem.A.width + problem.spec.targets
        self._fold = partial(problem.dataset.fold, result_bytes=budget.result_bytes)
        self._rung = 0
        self.is_by_passes = False
        self.model: EffectsModel | None = None

    def cross(
        self, rows: Transform | None, checking: Family | None = None, with_sums: bool = True
    ) -> Crossing:
        budget, self.model = self._budget, None
        request = CrossingRequest(
            levels=self._spans[-1].stop,
            columns=self._width * with_sums,
            most_bytes=budget.cell_bytes,
            most_task_bytes=budget.task_cell_bytes,
            may_overflow=budget.may_overflow,
            family=checking,
            drop=self._problem.spec.drop,
        )
        found: Crossing = self._fold(partial(Crossing, request), rows, label="cross-tabulation")
        d = self._problem.A.width
        check_range("A", np.sqrt(found.squares[:d]))
        check_range("b", np.sqrt(found.squares[d:]))
        return found

    def _model_of(self, crossing: Crossing, crossed: Transform) -> EffectsModel:
        weights, budget = crossing.weights[:, 0], self._budget
        self.is_by_passes = crossing.overflowed
        if crossing.overflowed:
            log.info("the plan changes: the cross-tabulation exceeds the budget")

            def times(v: Array) -> Array:
                make = partial(LevelProduct, LevelValues(np.ascontiguousarray(v), self.order))
                return np.asarray(self._fold(make, crossed, label="effects").total)

            return EffectsModel(self._spans, weights, times)
        threads, spare = budget.client_threads, budget.graph_bytes
        model = CrossTabulation(crossing.parts, self._spans, weights, threads, spare)
        model.climb_to(self._rung)
        return model

    def within(
        self,
        crossing: Crossing,
        crossed: Transform,
        rows: Transform,
        goal: Goal,
        null: Array | None = None,
    ) -> Within:
        """Of ``rows``. The rows that were ``crossed`` may have singletons too, which any effects
        fit exactly. ``null`` is that of the same rows with other weights.
        """
        model = self.model = self._model_of(crossing, crossed)
        if crossing.overflowed and not self._problem.settings.max_iter:
            goal.steps_left = min(goal.steps_left, _MOST_PASSES)
        first = slice(self._spans[0].stop)
        shift = crossing.sums[first].sum(axis=0) / crossing.weights[first].sum()
        sums, crossing.sums = crossing.sums, np.zeros((0, 0))
        effects, accuracy = None, goal.accuracy
        for _ in range(_MOST_ROUNDS):
            step = model.solve(sums, goal)
            effects = step if effects is None else np.add(effects, step, out=effects)
            del sums, step
            found, sums = self._triangle(LevelValues(effects, self.order), shift, rows)
            left = np.append(found.summary.scale, found.summary.target_scale)
            energy = np.sqrt(model.energy(sums))
            errors = np.minimum(energy / model.weakest**0.5, left)
            found = replace(found, errors=errors, is_finished=goal.steps_left > 0)
            is_rounding = energy <= _ROUNDING / 10 * found.sizes
            is_close = (is_rounding | (energy <= 10 * accuracy * left)).all()
            is_clear = null is not None or _is_clear(found, is_rounding)
            if not found.is_finished or (is_close and is_clear):
                break
            goal.squares, goal.accuracy = left**2, max(FLOOR / 100, _CORRECTION * goal.accuracy)
        self._rung = model.rung
        return _without_null(found if null is not None else _without_explained_targets(found), null)

    def _triangle(
        self, effects: LevelValues, shift: Array, rows: Transform
    ) -> tuple[Within, Array]:
        clusters = self._problem.dataset.sources.get("clusters")
        ways = 0 if clusters is None else clusters.ways
        make = partial(WithinTriangle, effects, self._problem.spec, shift, self._spans, ways)
        found: WithinTriangle = self._fold(make, rows, label="QR")
        summary, counts = found.rows.finish()
        mean = found.moments[0] / counts.weight
        spreads = np.maximum(found.moments[1] - counts.weight * mean**2, 0.0)
        within = Within(
            summary=summary,
            counts=counts,
            effects=effects,
            errors=np.zeros(len(shift)),
            sizes=np.sqrt(spreads + counts.weight * (shift + mean) ** 2),
            spreads=spreads,
            null=np.zeros((len(summary.scale), 0)),
            nested=found.nesting.factors,
            is_finished=True,
        )
        return within, found.sums


def _noise(within: Within) -> Array:
    d = len(within.summary.scale)
    errors = 3 * within.errors[:d] if within.is_finished else 0.0
    noise = _ROUNDING * within.sizes[:d] + errors
    return np.where(noise > 0, noise, 1.0)


def _is_clear(within: Within, is_rounding: Array) -> bool:
    """Whether more accurate effects could not change the rank, or the leading digits of ``x``."""
    d = len(within.summary.scale)
    if is_rounding[:d].all():
        return True
    noise = _noise(within)
    doubtful = ~is_rounding[:d] | (within.summary.scale > noise)
    values = np.linalg.svd(within.summary.matrix[:, doubtful] / noise[doubtful], compute_uv=False)
    return bool(values[-1] > _CLEAR)


def _without_explained_targets(within: Within) -> Within:
    summary, d = within.summary, len(within.summary.scale)
    noise = _ROUNDING * within.sizes[d:] + 3 * within.errors[d:] * within.is_finished
    assert summary.targets is not None
    targets = summary.targets * (summary.target_scale > noise)
    return replace(within, summary=replace(summary, targets=targets))


def _without_null(within: Within, null: Array | None) -> Within:
    """What the effects leave of such a combination is noise, which would look like data."""
    summary, noise = within.summary, _noise(within)
    if null is None:
        explained = summary.scale <= noise
        _, values, turn = np.linalg.svd(summary.matrix[:, ~explained] / noise[~explained])
        combinations = turn[np.count_nonzero(values > 1) :].T
        null = np.zeros((len(noise), explained.sum() + combinations.shape[1]))
        null[explained, np.arange(explained.sum())] = 1
        combinations[np.abs(combinations) < 1e-8] = 0
        null[~explained, explained.sum() :] = combinations / noise[~explained, None]
    if not null.size:
        return within
    explained = np.asarray(null[:, np.count_nonzero(null, axis=0) == 1].any(axis=1))
    basis = np.linalg.qr((null * noise[:, None])[~explained][:, ~null[explained].any(axis=0)])[0]
    scaled = summary.matrix[:, ~explained] / noise[~explained]
    matrix = np.zeros_like(summary.matrix)
    matrix[:, ~explained] = (scaled - scaled @ basis @ basis.T) * noise[~explained]
    assert summary.targets is not None
    both = np.linalg.qr(np.hstack([matrix, summary.targets]), mode="r")
    matrix, targets = np.hsplit(both, [len(noise)])
    summary = replace(summary, matrix=matrix, targets=targets, scale=norms(matrix))
    return replace(within, summary=summary, null=null)
