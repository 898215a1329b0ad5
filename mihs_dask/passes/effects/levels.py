"""The pass that finds the levels of the absorbed factors. Its blocks hold only their ids."""

import numpy as np

from mihs_dask.data.sources.factors import Factors, Terms, factor_name
from mihs_dask.data.sources.group_ids import GroupIds, comparable
from mihs_dask.data.sources.groups import Groups
from mihs_dask.data.sources.lookup import UsedLabels
from mihs_dask.errors import MemoryBudgetError, quoted
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block

_BYTES_PER_LEVEL = 60
_MOST_LEVELS = 2**31 - 1  # of all factors, since the codes have 32 bits


class _Levels:
    """Of one column."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names, self._labels = names, UsedLabels(comparable)

    def __len__(self) -> int:
        return len(self._labels)

    def bytes_each(self) -> float:
        return _BYTES_PER_LEVEL + self._labels.bytes_per_text()

    def add(self, ids: GroupIds) -> None:
        self._labels.add(ids.ways[0].labels, ids.ways[0].used())

    def merge(self, other: "_Levels") -> None:
        self._labels.merge(other._labels)

    def distinct(self) -> Groups:
        return Groups.of_levels(self.names[0], self._labels.compact(in_order=True))


class _Combinations:
    """Of the ids in several columns."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self._parts: list[Groups] = []

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def bytes_each(self) -> float:
        return _BYTES_PER_LEVEL * len(self.names)

    def add(self, ids: GroupIds) -> None:
        self._extend([Groups.of(self.names, ids)[0]])

    def merge(self, other: "_Combinations") -> None:
        self._extend(other._parts)

    def _extend(self, parts: list[Groups]) -> None:
        self._parts += parts
        if self._parts and len(self) > 2 * len(self._parts[0]):
            self.distinct()

    def distinct(self) -> Groups:
        if len(self._parts) > 1:
            stacked = GroupIds.stacked([part.ids for part in self._parts])
            self._parts = [Groups.of(self.names, stacked)[0]]
        return self._parts[0]


class FactorLevels(Accumulator):
    def __init__(self, names: tuple[str, ...], terms: Terms, budget: float) -> None:
        self._terms, self._budget = terms, budget
        named = [tuple(names[j] for j in term) for term in terms]
        self._seen = [_Levels(own) if len(own) == 1 else _Combinations(own) for own in named]
        self.rows = 0

    def add(self, block: Block) -> None:
        ids = GroupIds.of(block.a)
        self.rows += block.rows
        for term, seen in zip(self._terms, self._seen, strict=True):
            seen.add(GroupIds([ids.ways[j] for j in term]))
        self._check_budget()

    def merge(self, other: "FactorLevels") -> None:
        self.rows += other.rows
        for ours, theirs in zip(self._seen, other._seen, strict=True):
            ours.merge(theirs)  # type: ignore[arg-type]
        self._check_budget()

    def _check_budget(self) -> None:
        for seen in self._seen:
            most = np.minimum(self._budget / seen.bytes_each(), _MOST_LEVELS / len(self._seen))
            if len(seen) > most and len(seen.distinct()) > most:
                raise MemoryBudgetError(
                    f"The factor {quoted(factor_name(seen.names))} has over {most:.0f} levels, "
                    f"more than the memory budget holds. Raise memory."
                )

    def factors(self) -> Factors:
        return Factors(self._terms, tuple(seen.distinct() for seen in self._seen))
