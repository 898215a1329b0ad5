"""Triangles with the groups and the levels that they are of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mihs_dask.data.sources.groups import Groups
from mihs_dask.linalg.protocol import Array
from mihs_dask.linalg.triangles import DROPPED, ROWS, Triangles
from mihs_dask.passes.groups.levels import SeenLevels


@dataclass(frozen=True, eq=False, repr=False)
class Parts:
    """No method changes it."""

    triangles: Triangles
    groups: Groups | None = None  # None has one triangle for all rows
    levels: SeenLevels | None = None
    unplaced: int = 0  # rows that were dropped for want of an id

    @property
    def n_rows(self) -> int:
        return int(self.triangles.counts[:, ROWS].sum())

    @property
    def n_dropped(self) -> int:
        return int(self.triangles.counts[:, DROPPED].sum()) + self.unplaced

    def with_levels(self, levels: SeenLevels) -> "Parts":
        """Levels that it lacks get columns of zeros."""
        assert self.levels is not None
        triangles = self.triangles.rearranged(levels.columns_in(self.levels))
        return replace(self, triangles=triangles, levels=levels)

    def __add__(self, other: "Parts") -> "Parts":
        ours, theirs = self, other
        if self.levels is not None and other.levels is not None:
            levels = self.levels.united(other.levels)
            ours, theirs = self.with_levels(levels), other.with_levels(levels)
        groups, count = None, 1
        own_slots = their_slots = np.zeros(1, int)
        if self.groups is not None and other.groups is not None:
            groups, own_slots, their_slots = self.groups.united(other.groups)
            count = len(groups)
        triangles = ours.triangles.regrouped(own_slots, count, theirs.triangles.factor.dtype)
        triangles.add(their_slots, theirs.triangles)
        return Parts(triangles, groups, ours.levels, self.unplaced + other.unplaced)

    def take(self, places: Array) -> "Parts":
        """The groups at these ascending places."""
        assert self.groups is not None
        return Parts(self.triangles.take(places), self.groups.take(places), self.levels)

    def pooled(self) -> "Parts":
        triangles = self.triangles.regrouped(np.zeros(len(self.triangles), int), 1)
        return replace(self, triangles=triangles, groups=None)

    def windows(self, length: int) -> "Parts":
        """Along the last column of ids, for each value of the others."""
        assert self.groups is not None
        others, numbers = self.groups.codes[:, :-1], np.arange(len(self.groups))
        is_first = np.diff(others, axis=0, prepend=-1).any(axis=1)
        places = numbers - np.maximum.accumulate(np.where(is_first, numbers, 0))
        groups = self.groups.take(np.flatnonzero(places >= length - 1))
        return Parts(self.triangles.windows(places, length), groups, self.levels)

    def of_columns(self, places: Sequence[int], targets: Array | None = None) -> "Parts":
        """For these columns of the table. Without any, a column of zeros stands in."""
        if self.levels is None:
            columns, levels = list(places), None
        else:
            spans, levels = self.levels.spans(), self.levels.of_columns(places)
            columns = [column for j in places for column in spans[j]]
            levels = levels if levels.labelled else None
        columns = columns if places else [-1]
        triangles = self.triangles.rearranged(np.array(columns, int), targets)
        return replace(self, triangles=triangles, levels=levels)

    def without_idle_levels(self, drop_first: bool) -> "Parts":
        """Without the levels that none of its rows has, and perhaps without each first one."""
        if self.levels is None:
            return self
        d, triangles = self.triangles.columns, self.triangles
        has_rows = np.asarray(triangles.shift[:, :d].any(axis=0))
        has_rows |= triangles.factor[:, :, 1 : 1 + d].any(axis=(0, 1))
        pairs = zip(self.levels.levels, self.levels.profile.factors, strict=True)
        levels = tuple(own.filter(has_rows[span.start : span.stop]) for own, span in pairs)
        dropped = (int(drop_first),) * len(levels)
        return self.with_levels(replace(self.levels, levels=levels, dropped=dropped))
