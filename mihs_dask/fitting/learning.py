"""The passes in which a formula learns its levels and constants, from all rows."""

import ast
import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.categories import Unencoded, alike, composed, level_places
from mihs_dask.data.sources.door import with_decoder
from mihs_dask.data.sources.formulas import bases, syntax
from mihs_dask.data.sources.formulas.design import Design, FormulaColumns
from mihs_dask.data.sources.formulas.formula import Variable
from mihs_dask.data.sources.formulas.parts import parts_of
from mihs_dask.data.sources.formulas.values import Constants, Values
from mihs_dask.data.sources.labels import listed
from mihs_dask.data.sources.libraries import pa
from mihs_dask.data.sources.lookup import Lookup
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, quoted
from mihs_dask.fitting.arguments import Arguments
from mihs_dask.fitting.levels import Levels, check_levels, may_eliminate
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.matrices.profiles import CodedProfile
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.accumulators.distributions import Moments, Ranks, recurrence

_BLOCK_SHARE = 1 / 512  # of the budget, as in the pass for the levels


class _Learner:
    """Of one call. ``counter`` is for its next pass, or None once it has ``constants``."""

    constants: Array

    def __init__(self, text: str, call: ast.Call) -> None:
        self._text, self._function, self.argument = text, syntax.function_of(call), call.args[0]
        self._options = options = syntax.options_of(call)
        self.counter: Moments | Ranks | None = None
        self._ranks: Array | None = None
        if self._function == "bs":
            bounds = options["lower_bound"], options["upper_bound"]
            if None in bounds or (options["df"] and bases.inner_knots(options)):
                self.counter = Ranks()
            else:
                self._set_knots(np.array(bounds, float))
        elif self._function == "poly":
            self.constants = np.zeros(0)
            self.counter = None if options["raw"] else Moments(options["degree"] + 1)
        elif options.get("center", True) is True or options.get("scale") is True:
            self.counter = Moments(2)
        else:
            self.constants = np.array([options["center"], options["scale"] or 1.0], float)

    def counted(self, x: Array) -> Array:
        """Knots at quantiles lie within the bounds that are given."""
        lower, upper = (self._options.get(side) for side in ("lower_bound", "upper_bound"))
        x = x[np.isfinite(x)]
        x = x if lower is None else x[x >= lower]
        return x if upper is None else x[x <= upper]

    def _refusal(self, why: str) -> InputError:
        return InputError(f"The formula's term {quoted(self._text)} cannot be learnt: {why}.")

    def take(self, found: Moments | Ranks) -> None:
        if not len(found.points if isinstance(found, Moments) else found.counts):
            raise self._refusal("no row has a value for it")
        self.counter = None
        if isinstance(found, Ranks):
            self._take_ranks(found)
        elif self._function == "poly":
            self._take_polynomials(found)
        else:
            self._take_scale(found)

    def _take_polynomials(self, found: Moments) -> None:
        degree = self._options["degree"]
        centres, norms = recurrence(found.points, found.weights, degree + 1)
        if len(norms) <= degree:
            raise self._refusal(f"it needs more than {degree} distinct values")
        self.constants = np.append(centres[:degree], norms)

    def _take_scale(self, found: Moments) -> None:
        centre, size = self._options.get("center", True), self._options.get("scale", False)
        if centre is True:
            centre = recurrence(found.points, found.weights, 1)[0][0]
        if size is True:
            rows = round(found.weights.sum()) - self._options["ddof"]
            size = np.sqrt(found.weights @ (found.points - centre) ** 2 / rows) if rows > 0 else 0
            if not size > 0:
                raise self._refusal("its values do not vary")
        self.constants = np.array([centre, size or 1.0], float)

    def _take_ranks(self, found: Ranks) -> None:
        """As NumPy's quantiles, which lie between the two nearest values."""
        if self._ranks is None:
            count = bases.inner_knots(self._options) if self._options["df"] else 0
            places = np.linspace(0, 1, count + 2) * (found.counts.sum() - 1)
            self._ranks = np.append(np.floor(places), np.ceil(places)).astype(np.int64)
            self._shares = places - np.floor(places)
        self.counter, self._ranks = found.narrowed(self._ranks)
        if self.counter is None:
            below, above = np.split(self._ranks, 2)
            self._set_knots(below + self._shares * (above - below))

    def _set_knots(self, quantiles: Array) -> None:
        options = self._options
        lower = quantiles[0] if options["lower_bound"] is None else options["lower_bound"]
        upper = quantiles[-1] if options["upper_bound"] is None else options["upper_bound"]
        inner = quantiles[1:-1] if options["df"] else sorted(options["knots"] or ())
        self.constants = np.array([lower, *inner, upper], float)
        if not lower < upper or (np.diff(self.constants) < 0).any():
            raise self._refusal(f"its knots must lie within a range, here {lower:g} to {upper:g}")


def _is_known(node: ast.expr, constants: Constants) -> bool:
    calls = (part for part in syntax.walk(node) if syntax.function_of(part) in syntax.LEARNING)
    return all(ast.unparse(call) in constants for call in calls)


def _known_parts(node: ast.expr, constants: Constants) -> list[ast.expr]:
    if _is_known(node, constants):
        return [node]
    return [part for own in syntax.operands(node) for part in _known_parts(own, constants)]


class _Round(Accumulator):
    def __init__(
        self,
        given: FormulaColumns,
        constants: Constants,
        learners: dict[str, _Learner],
        make_levels: Any,
        drop: bool,
    ) -> None:
        self._given, self._constants, self._learners, self._drop = given, constants, learners, drop
        self.counters: dict[str, Any] = {
            t: copy.deepcopy(own.counter) for t, own in learners.items()
        }
        self.levels: Levels | None = make_levels and make_levels()

    def add(self, block: Block) -> None:
        given = self._given
        values = Values(block.a, given.names, given.labelled, self._constants)
        has_weight = block.weights != 0
        for text, learner in self._learners.items():
            self.counters[text].add(learner.counted(values.numbers(learner.argument)[has_weight]))
        if self.levels is not None:
            numeric = [v.inner for v in given.formula.variables if v not in given.factors]
            parts = [
                p for node in numeric if self._drop for p in _known_parts(node, self._constants)
            ]
            numbers = np.reshape([*map(values.numbers, parts)], (len(parts), block.rows)).T
            table = Unencoded(numbers, [*map(values.labels, given.factors)])
            self.levels.add(replace(block, a=table))

    def merge(self, other: "_Round") -> None:
        for text, counter in self.counters.items():
            counter.merge(other.counters[text])
        if self.levels is not None and other.levels is not None:
            self.levels.merge(other.levels)


def _as_levels(values: list[Any]) -> "pa.Array":
    if all(type(value) is int for value in values):
        return pa.array(values, pa.int64())
    return composed(pa.array([*map(str, values)], pa.large_string()))


def _levels_of(variable: Variable, seen: "pa.Array", may_lack: bool) -> tuple["pa.Array", int]:
    """Also the place of the reference level. With ``may_lack``, no row need have that."""
    stated, reference = variable.options.get("levels"), variable.options.get("contrasts")
    levels = seen if stated is None else _as_levels(stated)
    if len(others := seen.filter(level_places(seen, Lookup(levels, alike)) < 0)):
        raise InputError(
            f"{quoted(variable.text)} has other levels too: {listed(others[:6].to_pylist(), 5)}."
        )
    if reference is None:
        return levels, 0
    wanted = _as_levels([reference])
    place = int(level_places(wanted, Lookup(levels, alike))[0])
    if place < 0 and may_lack and stated is None:
        return pa.concat_arrays(alike(wanted, levels)), 0
    if place < 0:
        raise InputError(
            f"The reference level {quoted(reference)} of {quoted(variable.text)} is not among its "
            f"levels: {listed(levels[:11].to_pylist(), 10)}."
        )
    return levels, place


def _learn(
    whole: Dataset, arguments: Arguments, given: FormulaColumns
) -> tuple[dict[str, Array], Levels | None, int]:
    """Also returns the number of passes."""
    sources, missing = whole.sources, arguments.objective.missing
    drop = missing != "raise" and bool(given.factors)
    names = sources.keys() - ({"b"} if missing == "per-target" else set()) if drop else {"weights"}
    dataset = whole.view({n: s for n, s in sources.items() if n == "A" or n in names})
    budget = arguments.settings.memory or dataset.executor.resources.client_memory
    dataset.arrange(0, _BLOCK_SHARE * budget)
    in_order = {given.names[j] for j in given.ordered}
    ordered = [syntax.column_of(variable.inner) in in_order for variable in given.factors]
    texts = [variable.text for variable in given.factors]
    make_levels = partial(Levels, texts, ordered, drop, budget) if texts else None
    learners = {text: _Learner(text, call) for text, call in given.formula.learners.items()}
    levels, passes = None, 0
    while True:
        constants = {text: own.constants for text, own in learners.items() if own.counter is None}
        waiting = {text: own for text, own in learners.items() if text not in constants}
        ready = {text: own for text, own in waiting.items() if _is_known(own.argument, constants)}
        if not (ready or make_levels):
            return constants, levels, passes
        if sources["A"].shape[0] == 0:
            raise InputError("The table has no rows, from which the formula's terms could learn.")
        make = partial(_Round, given, constants, ready, make_levels, drop)
        found: _Round = dataset.fold(make, label="formula")
        for text, learner in ready.items():
            learner.take(found.counters[text])
        levels, make_levels, passes = levels or found.levels, None, passes + 1


def learnt(whole: Dataset, arguments: Arguments, is_part: bool = False) -> tuple[Source, int]:
    """``A`` with its `Design`, and the passes that took. A part of the rows may lack levels."""
    sources, objective = whole.sources, arguments.objective
    A = sources["A"]
    given: FormulaColumns = A.decoder
    constants, found, passes = _learn(whole, arguments, given)
    levels, references = [], []
    for variable, labels in zip(given.factors, found.labels if found else (), strict=True):
        seen = labels.in_order()
        if not (is_part and len(seen)):
            check_levels(quoted(variable.text), seen, found.rows if found else 0)
        own, reference = _levels_of(variable, seen, is_part)
        levels.append(own)
        references.append(reference)
    design = Design(
        given.names,
        given.labelled,
        tuple(levels),
        skips_rows=objective.missing != "raise" or "weights" in sources,
        formula=given.formula,
        factors=given.factors,
        references=tuple(references),
        parts=parts_of(
            given.formula, given.factors, given.formula.intercept or "absorb" in sources
        ),
        constants=constants,
    )
    if not design.width:
        raise InputError("No column is left for A: each factor has a single level.")
    profile = design.profile
    if isinstance(profile, CodedProfile):
        profile = replace(profile, eliminates=may_eliminate(arguments))
    return with_decoder(A, design, design.width, profile), passes
