"""Collecting labels and finding them again, at a cost that follows the block and not the levels."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mihs_dask.data.sources.arrow_types import is_text
from mihs_dask.data.sources.libraries import pa, pc
from mihs_dask.linalg.kernels.keys import KeyTable
from mihs_dask.linalg.protocol import Array

_MOST_GAPS = 8  # the range of some integers over their number, up to which an array indexes them
_BYTES_PER_TEXT, _COPIES_OF_TEXT = 250, 12  # for hash tables, each task's labels and names

Unify = Callable[..., "list[pa.Array]"]  # gives labels of several parts one type


def _are_integers(labels: pa.Array) -> bool:
    return bool(len(labels) and labels.type == pa.int64() and not labels.null_count)


def _close_range(values: Array) -> range | None:
    low, high = int(values.min()), int(values.max())
    return range(low, high + 1) if high - low < _MOST_GAPS * len(values) else None


def distinct_integers(values: Array) -> Array:
    """Sorted."""
    span = _close_range(values) if len(values) else None
    if span is None:
        table = KeyTable()
        table.admit(values)
        return np.sort(table.keys.view(np.int64))
    seen = np.zeros(len(span), bool)
    seen[values - span.start] = True
    return np.flatnonzero(seen) + span.start


def distinct_labels(labels: pa.Array, in_order: bool = False) -> pa.Array:
    if _are_integers(labels):
        return pa.array(distinct_integers(labels.to_numpy()))
    return labels.unique().sort() if in_order else labels.unique()


class UsedLabels:
    """The labels that the blocks of a column have shown."""

    def __init__(self, unify: Unify) -> None:
        self._unify = unify
        self.parts: list[pa.Array] = []
        self._last: tuple[pa.Array, Array] | None = None  # a dictionary, and which of it occurs

    def __len__(self) -> int:
        """At least the number of distinct labels."""
        marked = 0 if self._last is None else int(np.count_nonzero(self._last[1]))
        return marked + sum(map(len, self.parts))

    def bytes_per_text(self) -> float:
        """What a level takes beyond an integer's share."""
        labels = max([*self.parts, *(self._last or ())[:1]], key=len, default=None)
        if not labels or not is_text(labels.type):
            return 0.0
        return float(_BYTES_PER_TEXT + _COPIES_OF_TEXT * labels.nbytes / len(labels))

    def add(self, labels: pa.Array, used: Array) -> None:
        """Blocks often share their dictionary, whose labels then need no hashing."""
        if self._last is not None and self._last[0].equals(labels):
            self._last = labels, used | self._last[1]
            return
        self._extend(self._marked())
        self._last = labels, used

    def _marked(self) -> list[pa.Array]:
        return [] if self._last is None else [self._last[0].filter(self._last[1])]

    def _extend(self, parts: list[pa.Array]) -> None:
        self._last, self.parts = None, self.parts + parts
        if sum(map(len, self.parts[1:])) > sum(map(len, self.parts[:1])):
            self.compact()

    def merge(self, other: UsedLabels) -> None:
        self._extend(self._marked() + other.parts + other._marked())

    def compact(self, in_order: bool = False) -> pa.Array:
        parts = self.parts + self._marked() or [pa.array([], pa.int64())]
        labels = distinct_labels(pa.concat_arrays(self._unify(*parts)), in_order)
        self._last, self.parts = None, [labels]
        if labels.nbytes > 2**20:  # Arrow's allocator would keep the freed hash table
            pa.default_memory_pool().release_unused()
        return labels


class IntegerIndex:
    """Of distinct integers."""

    def __init__(self, values: Array) -> None:
        self._span = _close_range(values) if len(values) else None
        if self._span is None:
            self._table = KeyTable(values)
            return
        self._places = np.full(len(self._span) + 1, -1, np.int32)
        self._places[values - self._span.start] = np.arange(len(values))

    def places(self, wanted: Array) -> Array:
        """−1 for an unknown one."""
        if self._span is None:
            return self._table.find(wanted)
        # As unsigned numbers, those below the range lie above it too.
        steps = np.minimum((wanted - self._span.start).view(np.uint64), len(self._span))
        return self._places[steps.view(np.int64)]


class Lookup:
    """The places of labels among distinct levels. Each process builds its own index."""

    def __init__(self, levels: pa.Array, unify: Unify) -> None:
        self._levels, self._unify = levels, unify
        self._last: tuple[pa.Array, Array] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Lookup, (self._levels, self._unify)

    @cached_property
    def _integers(self) -> IntegerIndex:
        return IntegerIndex(self._levels.to_numpy())

    def places(self, labels: pa.Array) -> Array:
        """−1 for an unknown label."""
        if _are_integers(self._levels) and _are_integers(labels):
            return self._integers.places(labels.to_numpy())
        last = self._last  # read once, since other threads replace it
        if last is None or not last[0].equals(labels):
            found = pc.index_in(*self._unify(labels, self._levels))
            last = self._last = labels, found.fill_null(-1).to_numpy()
        return last[1]
