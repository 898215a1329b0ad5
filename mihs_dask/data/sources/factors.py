"""The factors of ``absorb``: from the argument to its columns, and from their ids to codes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mihs_dask.data.sources.categories import Decoder
from mihs_dask.data.sources.frames import Column
from mihs_dask.data.sources.group_ids import GroupIds, id_column
from mihs_dask.data.sources.groups import Groups
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.protocol import Array

Terms = tuple[tuple[int, ...], ...]  # for each factor, the columns of ids that it combines


def split_interactions(absorb: object) -> tuple[object, Terms]:
    """The argument without its tuples. No terms are returned where each column is a factor."""
    if isinstance(absorb, list | tuple) and not absorb:
        return None, ()
    parts = [absorb] if isinstance(absorb, tuple) else absorb
    if not isinstance(parts, list) or not any(isinstance(part, list | tuple) for part in parts):
        return absorb, ()
    named = [tuple(part) if isinstance(part, list | tuple) else (part,) for part in parts]
    if not all(names and all(isinstance(name, str) for name in names) for names in named):
        raise InputError(
            "absorb takes names of columns, with a tuple of names for an interaction; or one "
            "frame or array with a row for each row of A."
        )
    columns = list(dict.fromkeys(itertools.chain(*named)))
    return columns, tuple(tuple(map(columns.index, dict.fromkeys(names))) for names in named)


def factor_name(columns: Sequence[str]) -> str:
    return "^".join(columns)


def check_distinct(factors: Sequence[Sequence[str]]) -> None:
    """A factor that came twice would count twice in the degrees of freedom."""
    for first, second in itertools.combinations(factors, 2):
        if set(first) == set(second):
            raise InputError(f"absorb names {quoted(factor_name(first))} twice.")


@dataclass(frozen=True, eq=False, repr=False)
class Factors:
    """With their levels, whose codes run on from one factor to the next."""

    terms: Terms
    levels: tuple[Groups, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(factor_name(groups.names) for groups in self.levels)

    @cached_property
    def spans(self) -> tuple[range, ...]:
        edges = np.cumsum([0, *map(len, self.levels)]).tolist()
        return tuple(itertools.starmap(range, itertools.pairwise(edges)))

    def ids_of(self, factor: int, ids: GroupIds) -> GroupIds:
        return GroupIds([ids.ways[j] for j in self.terms[factor]])

    def codes(self, ids: GroupIds) -> Array:
        """(row, factor); −1 where an id is missing or unknown."""
        codes = np.empty((ids.shape[0], len(self.levels)), np.int32)
        for j, (groups, span) in enumerate(zip(self.levels, self.spans, strict=True)):
            codes[:, j] = groups.places(self.ids_of(j, ids), first=span.start)
        return codes

    def as_column(self, ids: GroupIds) -> Array:
        """The codes as a block holds them, where a missing value is NaN."""
        codes = self.codes(ids)
        return codes if codes.min(initial=0) >= 0 else np.where(codes < 0, np.nan, codes)


@dataclass(frozen=True, eq=False)
class FactorCodes(Decoder):
    factors: Factors
    is_worth_caching = True

    def __call__(self, columns: Sequence[Column]) -> Matrix:
        ids = GroupIds([id_column(*pair) for pair in zip(self.names, columns, strict=True)])
        return Dense(self.factors.as_column(ids))
