"""A formula with what it has learnt: from the columns of a table to the rows of ``A``."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mihs_dask.data.sources.categories import Categories, Encoding, Unencoded
from mihs_dask.data.sources.formulas import bases, syntax
from mihs_dask.data.sources.formulas.formula import Formula, Variable
from mihs_dask.data.sources.formulas.parts import Part
from mihs_dask.data.sources.formulas.values import Constants, Values
from mihs_dask.data.sources.libraries import pa
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.coded import MISSING, NO_ENTRY, Coded
from mihs_dask.linalg.matrices.profiles import CodedProfile, DerivedProfile
from mihs_dask.linalg.protocol import Array

MOST_COLUMNS, MOST_ROW_ENTRIES = 10**8, 5000


def factors_of(formula: Formula, labels: set[str]) -> tuple[Variable, ...]:
    """Its variables with levels, if these columns hold labels by their type."""
    return tuple(
        variable
        for variable in formula.variables
        if variable.function == "C" or syntax.column_of(variable.node) in labels
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class FormulaColumns(Categories):
    """Before the formula has learnt its levels and constants."""

    formula: Formula
    factors: tuple[Variable, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Encoding):
    """``levels`` are those of the ``factors``. In a product, the first variable changes fastest."""

    formula: Formula
    factors: tuple[Variable, ...]
    references: tuple[int, ...]  # the place of each factor's reference level
    parts: tuple[Part, ...]
    constants: Constants = field(default_factory=dict)
    is_worth_caching = True

    def __post_init__(self) -> None:
        if sum(map(self._width, self.parts)) > MOST_COLUMNS:
            name = self._name(max(self.parts, key=self._width))
            raise InputError(
                f"The formula has over {MOST_COLUMNS:,} columns, most of them from {quoted(name)}. "
                f"Absorb it, after a |."
            )
        if sum(map(self._entries, self.parts)) > MOST_ROW_ENTRIES:
            raise InputError(f"The formula gives each row over {MOST_ROW_ENTRIES} numbers.")

    def _size(self, variable: Variable, reduced: bool) -> int:
        if variable in self.factors:
            return len(self.levels[self.factors.index(variable)]) - reduced
        return len(bases.column_fields(variable.function, variable.options) or "1") - reduced

    def _width(self, part: Part) -> int:
        return math.prod(itertools.starmap(self._size, part))

    def _entries(self, part: Part) -> int:
        return math.prod(self._size(*own) for own in part if own[0] not in self.factors)

    def _factor_count(self, part: Part) -> int:
        return sum(variable in self.factors for variable, _ in part)

    @staticmethod
    def _name(part: Part) -> str:
        return ":".join(variable.text for variable, _ in part)

    @cached_property
    def _placed(self) -> list[tuple[Part, range]]:
        """Those that have columns: numbers first, then indicators, then their products."""
        ends = itertools.pairwise(itertools.accumulate(map(self._width, self.parts), initial=0))
        placed = [(part, range(*span)) for part, span in zip(self.parts, ends, strict=True)]
        return sorted((pair for pair in placed if pair[1]), key=lambda pair: self._kind(pair[0]))

    def _kind(self, part: Part) -> int:
        count = self._factor_count(part)
        return 0 if not count else 1 if count == len(part) else 2

    def _spans(self, kind: int) -> list[range]:
        return [span for part, span in self._placed if self._kind(part) == kind]

    @cached_property
    def width(self) -> int:
        return sum(len(span) for _, span in self._placed)

    @cached_property
    def profile(self) -> CodedProfile | DerivedProfile:  # type: ignore[override]
        numeric = tuple(itertools.chain(*self._spans(0)))
        if len(numeric) == self.width:
            return DerivedProfile()
        mixed = ((part, span) for part, span in self._placed if self._kind(part) == 2)
        slopes = tuple(span for part, span in mixed for _ in range(self._entries(part)))
        density = (len(numeric) + len(self._spans(1)) + len(slopes)) / self.width
        return CodedProfile(density, numeric, tuple(self._spans(1)), slopes=slopes)

    def _fields(self, variable: Variable, reduced: bool) -> list[str]:
        if variable not in self.factors:
            fields = bases.column_fields(variable.function, variable.options)
            return (
                [variable.text]
                if not fields
                else [f"{variable.text}[{j}]" for j in fields[reduced:]]
            )
        j = self.factors.index(variable)
        levels = self.levels[j].to_pylist()
        if reduced:
            del levels[self.references[j]]
        return [f"{variable.text}[{'T.' * reduced}{level}]" for level in levels]

    def feature_names(self) -> tuple[str, ...]:
        names: list[str] = []
        for part in self.parts:
            slowest_first = [self._fields(*own) for own in reversed(part)]
            names += (":".join(reversed(fields)) for fields in itertools.product(*slowest_first))
        return tuple(names)

    def factor_columns(self) -> dict[str, range]:
        """Of each term that has several."""
        return {self._name(part): span for part, span in self._placed if len(span) > 1}

    def columns_of(self, part: Part) -> range | None:
        return next((span for own, span in self._placed if own == part), None)

    def indicators(self) -> list[tuple[range, bool]]:
        pure = ((part, span) for part, span in self._placed if self._kind(part) == 1)
        return [(span, any(reduced for _, reduced in part)) for part, span in pure]

    def reference_levels(self) -> Iterator[tuple[str, range | None]]:
        for variable, levels, place in zip(self.factors, self.levels, self.references, strict=True):
            if any((variable, True) in part for part in self.parts):
                alone = self.columns_of(((variable, True),))
                yield f"{variable.text}[{levels[place].as_py()}]", alone

    def column_levels(self) -> dict[str, pa.Array]:
        names = (syntax.column_of(variable.inner) for variable in self.factors)
        return {name: own for name, own in zip(names, self.levels, strict=True) if name is not None}

    @property
    def titles(self) -> tuple[str, ...]:
        """In the order of `Matrix.bad_columns`."""
        in_place = sorted(self._placed, key=lambda pair: pair[1].start)
        return tuple(self._name(part) for part, _ in in_place for _ in range(self._entries(part)))

    def encode(
        self, block: Unencoded, ignored: Array | None = None, unseen: str = "raise"
    ) -> Matrix:
        values = Values(block, self.names, self.labelled, self.constants)
        found = {v: values.columns(v) for v in self.formula.variables if v not in self.factors}
        for j, variable in enumerate(self.factors):
            labels = values.labels(variable)
            found[variable] = self._places(j, variable.text, labels, ignored, unseen)[
                labels.indices
            ]
        numbers = np.empty((block.shape[0], sum(map(len, self._spans(0)))))
        done, codes, slopes = 0, [], []
        for part, span in self._placed:
            steps, product = self._product(part, found)
            if self._kind(part) == 0:
                numbers[:, done : done + len(span)], done = product, done + len(span)
                continue
            first = self._codes(part, span.start, found)
            codes += [np.where(first < 0, first, first + step) for step in steps]
            slopes += [*product.T] if self._kind(part) == 2 else []
        if not isinstance(self.profile, CodedProfile):
            return Dense(numbers)
        entries = np.array(slopes).reshape(len(slopes), len(numbers))
        return Coded(self.profile, numbers, np.array(codes, np.int32), None, entries)

    def _strides(self, part: Part) -> list[int]:
        sizes = itertools.starmap(self._size, part)
        return list(itertools.accumulate(sizes, int.__mul__, initial=1))[:-1]

    def _product(self, part: Part, found: dict[Variable, Array]) -> tuple[Sequence[int], Array]:
        """Of its numbers: how far each column lies from the first, and the columns."""
        steps, product = [0], np.ones((1, 1))
        for (variable, reduced), stride in zip(part, self._strides(part), strict=True):
            if variable not in self.factors:
                own = found[variable][:, reduced:]
                steps = [step + stride * j for j in range(own.shape[1]) for step in steps]
                with np.errstate(all="ignore"):  # the pass reports what is not finite
                    product = (own[:, :, None] * product[:, None]).reshape(len(own), len(steps))
        return steps, product

    def _codes(self, part: Part, start: int, found: dict[Variable, Array]) -> Array:
        """The column of each row's levels."""
        codes, lacking = np.full(1, start, np.int32), np.zeros(1, np.int32)
        for (variable, reduced), stride in zip(part, self._strides(part), strict=True):
            if variable in self.factors:
                places = found[variable]
                lacking = np.minimum(lacking, places)
                if reduced:
                    reference = self.references[self.factors.index(variable)]
                    lacking = np.minimum(lacking, np.int32(NO_ENTRY) * (places == reference))
                    places = places - (places > reference)
                codes = codes + stride * places
        return np.where(lacking < 0, np.maximum(lacking, MISSING), codes)
