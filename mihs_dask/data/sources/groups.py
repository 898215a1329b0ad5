"""The groups that the ids of ``by`` name: numbered as they come, and sorted at the end."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mihs_dask.data.sources.arrow_types import is_text
from mihs_dask.data.sources.categories import LabelColumn
from mihs_dask.data.sources.group_ids import GroupIds, comparable
from mihs_dask.data.sources.labels import listed
from mihs_dask.data.sources.libraries import pa, pc, pd
from mihs_dask.data.sources.lookup import IntegerIndex, Lookup, distinct_integers, distinct_labels
from mihs_dask.errors import InputError, printable, require
from mihs_dask.linalg.protocol import Array

_HALF = 32  # of the bits of a key that pairs two numbers


def _row_places(way: LabelColumn, known: Lookup, first: int = 0) -> Array:
    """Counting from ``first``; −1 for an unknown or missing id."""
    places = np.append(known.places(way.labels), np.int32(-1))
    return np.where(places < 0, places, places + first)[way.indices]


def _keys(codes: Sequence[Array], sizes: Sequence[int]) -> Array:
    """They sort as the codes do. Where a code is negative, so is the key."""
    if math.prod(sizes) >= 2**63:
        raise InputError("Too many columns of many ids are combined. Join some into one column.")
    keys = codes[0].astype(np.int64)
    for way, size in zip(codes[1:], sizes[1:], strict=True):
        keys = np.where((keys < 0) | (way < 0), -1, keys * size + way)
    return keys


@dataclass(frozen=True, eq=False, repr=False)
class Groups:
    """Distinct and sorted."""

    names: tuple[str, ...]  # of the columns of ids
    levels: tuple[pa.Array, ...]  # the sorted ids in each of them
    codes: Array  # for each group, its place in the levels of each

    @classmethod
    def of(cls, names: tuple[str, ...], ids: GroupIds) -> tuple[Groups, Array]:
        """Also the place of each row's group, or −1 where an id is missing."""
        present = np.logical_and.reduce([way.indices < len(way.labels) for way in ids.ways])
        used = (way.labels.filter(way.used(present)) for way in ids.ways)
        levels = tuple(distinct_labels(labels, in_order=True) for labels in used)
        pairs, sizes = zip(ids.ways, levels, strict=True), [*map(len, levels)]
        keys = _keys([_row_places(way, Lookup(own, comparable)) for way, own in pairs], sizes)
        distinct = distinct_integers(keys[present])
        codes = np.column_stack(np.unravel_index(distinct, [max(1, size) for size in sizes]))
        return cls(names, levels, codes), IntegerIndex(distinct).places(keys).astype(np.int64)

    @classmethod
    def of_levels(cls, name: str, levels: pa.Array) -> Groups:
        """For one column, whose ids are distinct and sorted."""
        return cls((name,), (levels,), np.arange(len(levels))[:, None])

    def __reduce__(self) -> tuple[object, ...]:
        """Without the indexes, and without codes that only count."""
        if len(self.names) == 1 and len(self) == len(self.levels[0]):
            return Groups.of_levels, (self.names[0], self.levels[0])
        return Groups, (self.names, self.levels, self.codes)

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def ids(self) -> GroupIds:
        """With a row for each group."""
        return GroupIds([LabelColumn(*way) for way in zip(self.codes.T, self.levels, strict=True)])

    @cached_property
    def _lookups(self) -> list[Lookup]:
        return [Lookup(levels, comparable) for levels in self.levels]

    @cached_property
    def _combinations(self) -> IntegerIndex:
        return IntegerIndex(_keys(list(self.codes.T), [*map(len, self.levels)]))

    def take(self, places: Array) -> Groups:
        """``places`` must ascend."""
        return Groups.of(self.names, self.ids.rows(places))[0]

    def united(self, other: Groups) -> tuple[Groups, Array, Array]:
        """Also the places that ours have there, and the other's."""
        if np.array_equal(self.codes, other.codes) and all(
            ours.equals(theirs) for ours, theirs in zip(self.levels, other.levels, strict=True)
        ):
            return self, np.arange(len(self)), np.arange(len(self))
        both, places = Groups.of(self.names, GroupIds.stacked([self.ids, other.ids]))
        return both, places[: len(self)], places[len(self) :]

    def places(self, ids: GroupIds, first: int = 0) -> Array:
        """Of each row's group, counting from ``first``; −1 where it is unknown or missing."""
        if len(self.levels) == 1:
            return _row_places(ids.ways[0], self._lookups[0], first)
        codes = [_row_places(*pair) for pair in zip(ids.ways, self._lookups, strict=True)]
        places = self._combinations.places(_keys(codes, [*map(len, self.levels)]))
        return np.where(places < 0, places, places + first)

    def check_order(self, needed_by: str) -> None:
        """Text sorts as a sequence only in one pattern of digits, led by the year or the hour."""
        if not is_text(self.levels[-1].type) or len(self.levels[-1]) < 2:
            return
        ids = self.levels[-1].to_pylist()
        pattern, *others = {re.sub("[0-9]", "0", one) for one in ids}
        numbers = re.findall("0+", pattern)
        leads = len(numbers) == 1 or re.match(r"\D*(0000|00:)", pattern)
        if others or pattern.startswith("-") or not leads:
            raise InputError(
                f"{needed_by} needs ids in a known order, and these sort as text: "
                f"{listed(ids[:4])}. Use numbers, dates, or text such as 2024-01-31."
            )

    def axes(self) -> list[pd.Index]:
        require("pandas", "frames", "The ids of groups")
        pairs = zip(self.levels, self.names, strict=True)
        return [pd.Index(levels.to_pandas(), name=name) for levels, name in pairs]

    def index(self) -> pd.Index:
        axes = self.axes()
        return axes[0] if len(axes) == 1 else pd.MultiIndex(axes, self.codes.T, names=self.names)


def title_of(ids: GroupIds, row: int) -> str:
    """What a message calls the group of that row."""
    return ", ".join(printable(way.labels[int(way.indices[row])].as_py()) for way in ids.ways)


class Numbering:
    """Gives each group the next number when it is first seen."""

    def __init__(self, ways: int) -> None:
        self._labels = [pa.array([], pa.int64())] * ways
        self._pairs = [pa.array([], pa.int64())] * (ways - 1)  # of a number so far, and the next

    def __len__(self) -> int:
        return len([*self._labels, *self._pairs][-1])

    @staticmethod
    def _numbered(known: pa.Array, column: LabelColumn) -> tuple[pa.Array, Array]:
        known, labels = comparable(known, column.labels)
        places = np.append(pc.index_in(labels, known).fill_null(-1).to_numpy(), -1)
        unknown = places[:-1] < 0
        if unknown.any() and (new := unknown & column.used()).any():
            fresh = labels.filter(new).dictionary_encode()
            places[:-1][new] = len(known) + fresh.indices.to_numpy()
            known = pa.concat_arrays([known, fresh.dictionary])
        return known, places.astype(np.int64)[column.indices]

    def numbers(self, ids: GroupIds) -> Array:
        """For each row; −1 where an id is missing."""
        self._labels[0], numbers = self._numbered(self._labels[0], ids.ways[0])
        for j, way in enumerate(ids.ways[1:]):
            self._labels[j + 1], own = self._numbered(self._labels[j + 1], way)
            keys = pa.array(numbers << _HALF | own, mask=(numbers < 0) | (own < 0))
            self._pairs[j], numbers = self._numbered(self._pairs[j], LabelColumn.of("by", keys))
        return numbers

    @property
    def ids(self) -> GroupIds:
        """With a row for each number."""
        numbers = np.arange(len(self))
        ways: list[LabelColumn] = []
        for labels, pairs in zip(self._labels[:0:-1], self._pairs[::-1], strict=True):
            numbers, own = np.divmod(pairs.to_numpy()[numbers], 1 << _HALF)
            ways.insert(0, LabelColumn(own, labels))
        return GroupIds([LabelColumn(numbers, self._labels[0]), *ways])
