"""The pass that finds the groups and the levels, and a triangle for each group."""

from dataclasses import dataclass, replace

import numpy as np

from mihs_dask.data.sources.categories import Categories, Unencoded
from mihs_dask.data.sources.group_ids import GroupIds
from mihs_dask.data.sources.groups import Groups, Numbering
from mihs_dask.errors import MemoryBudgetError
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array
from mihs_dask.linalg.triangles import Triangles
from mihs_dask.passes.accumulators.first_pass import Spec, check_range
from mihs_dask.passes.groups.levels import SeenLevels
from mihs_dask.passes.groups.parts import Parts
from mihs_dask.passes.groups.tiles import GroupBatch, dense_tiles

BYTES_PER_ID = 100  # with the hash tables that find it
_GROWTH = 1.5


@dataclass(frozen=True)
class Grouping:
    """What the pass needs to know."""

    spec: Spec
    names: tuple[str, ...]  # of the columns of ids; none for one triangle of all rows
    categories: Categories | None  # if their levels are not known yet
    tile_entries: int
    most_bytes: float  # of an accumulator
    may_overflow: bool  # beyond that it goes on to find the groups alone, in place of raising


class GroupTriangles(Accumulator):
    """After `pack`, ``parts`` has the result; if it ``overflowed``, triangles of no column."""

    def __init__(self, grouping: Grouping) -> None:
        self._grouping, spec, categories = grouping, grouping.spec, grouping.categories
        self._numbering = Numbering(len(grouping.names)) if grouping.names else None
        levels = None if categories is None else SeenLevels.none(categories)
        d = spec.columns if levels is None else levels.profile.width
        triangles = Triangles.empty(0 if grouping.names else 1, d, spec.targets, spec.dtype)
        self.parts = Parts(triangles, None, levels)
        self.overflowed = False
        self._largest = np.zeros(d + spec.targets)  # entry of each column

    def _fits(self, groups: int, d: int) -> bool:
        grouping, spec = self._grouping, self._grouping.spec
        each = Triangles.bytes_of_one(d, spec.targets, spec.dtype)
        if groups * (each + BYTES_PER_ID * len(grouping.names)) <= grouping.most_bytes:
            return True
        if grouping.may_overflow:
            return False
        raise MemoryBudgetError(
            f"A summary of {groups} group(s) and {d} columns, with one for each level, does not "
            f"fit the memory budget. Raise memory, or use fewer groups, columns or levels."
        )

    def _overflow(self) -> None:
        none = Triangles.empty(0, 0, 0, float)
        self.parts, self.overflowed = replace(self.parts, triangles=none), True

    def _coded(self, block: Block) -> Block:
        table, levels, given = block.a, self.parts.levels, self._grouping.categories
        assert isinstance(table, Unencoded) and levels is not None and given is not None
        counted = table.complete_rows() & (block.weights != 0)
        for values in block.columns.values():
            counted &= ~np.isnan(values).any(axis=1)
        wider = levels.united(levels.of_rows(given, table, counted))
        self._fits(max(1, len(self._numbering or ())), wider.profile.width)
        columns = np.r_[
            wider.columns_in(levels), levels.profile.width + np.arange(block.b.shape[1])
        ]
        self._largest = np.append(self._largest, 0.0)[columns]
        self.parts = self.parts.with_levels(wider)
        return replace(block, a=wider.encode(table))

    def add(self, block: Block) -> None:
        if self._grouping.categories is not None:
            block = self._coded(block)
        slots = np.zeros(block.rows, np.int64)
        if self._numbering is not None:
            assert block.ids is not None
            slots = self._numbering.numbers(GroupIds.of(block.ids))
            unplaced = self.parts.unplaced + int(np.count_nonzero(slots < 0))
            self.parts = replace(self.parts, unplaced=unplaced)
            self._make_room(len(self._numbering))
        if self.overflowed:
            block.screened(self._grouping.spec.drop)  # it raises for a missing id
            return
        tiles = dense_tiles(block, self._grouping.spec.drop, self._grouping.tile_entries)
        for rows, a, tile, weights in tiles:
            with np.errstate(over="ignore", invalid="ignore"):  # `pack` reports these
                largest = self.parts.triangles.add_rows(slots[rows], a, tile.b, weights)
            self._largest = np.maximum(self._largest, largest)

    def _make_room(self, groups: int) -> None:
        triangles = self.parts.triangles
        if self.overflowed or groups <= len(triangles):
            return
        if not self._fits(groups, triangles.columns):
            return self._overflow()
        larger = triangles.placed(slice(len(triangles)), max(groups, int(_GROWTH * len(triangles))))
        self.parts = replace(self.parts, triangles=larger)

    def pack(self) -> None:
        _check_ranges(self._largest, self._grouping.spec.targets)
        if self._numbering is not None:
            groups, slots = Groups.of(self._grouping.names, self._numbering.ids)
            triangles = self.parts.triangles.take(slice(len(slots)))
            if not self.overflowed:
                triangles = triangles.regrouped(slots, len(groups))
            self.parts = replace(self.parts, triangles=triangles, groups=groups)
            self._numbering = None

    def merge(self, other: "GroupTriangles") -> None:
        ours, theirs = self.parts, other.parts
        if self.overflowed or other.overflowed:
            assert ours.groups is not None and theirs.groups is not None
            groups, unplaced = ours.groups.united(theirs.groups)[0], ours.unplaced + theirs.unplaced
            self.parts = replace(ours, groups=groups, unplaced=unplaced)
            return self._overflow()
        self.parts = ours + theirs
        if not self._fits(len(self.parts.triangles), self.parts.triangles.columns):
            self._overflow()


class BatchTriangles(Accumulator):
    """The same for some groups that are known."""

    def __init__(self, batch: GroupBatch, spec: Spec) -> None:
        self._batch: GroupBatch | None = batch
        self.triangles = Triangles.empty(len(batch), spec.columns, spec.targets, spec.dtype)
        self._largest = np.zeros(spec.columns + spec.targets)

    def add(self, block: Block) -> None:
        assert self._batch is not None
        slots = self._batch.slots(block)
        for rows, a, tile, w in dense_tiles(block, self._batch.drop, self._batch.tile_entries):
            with np.errstate(over="ignore", invalid="ignore"):  # `pack` reports these
                largest = self.triangles.add_rows(slots[rows], a, tile.b, w)
            self._largest = np.maximum(self._largest, largest)

    def pack(self) -> None:
        self._batch = None
        _check_ranges(self._largest, self.triangles.targets)

    def merge(self, other: "BatchTriangles") -> None:
        self.triangles.add(np.arange(len(self.triangles)), other.triangles)


def _check_ranges(largest: Array, targets: int) -> None:
    check_range("A", largest[:-targets])
    check_range("b", largest[-targets:])
