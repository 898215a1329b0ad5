"""The levels of a summary's categories, which grow as rows and other summaries are added."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mihs_dask.data.sources.categories import (
    Categories,
    Encoding,
    Unencoded,
    alike,
    composed,
    level_places,
)
from mihs_dask.data.sources.libraries import pa, pc
from mihs_dask.data.sources.lookup import Lookup
from mihs_dask.linalg.protocol import Array


@dataclass(frozen=True, eq=False, repr=False)
class SeenLevels(Encoding):
    """No level is dropped. They are in the order that one solve of all the rows gives them."""

    orders: tuple[pa.Array | None, ...] = ()  # of each dtype, while all parts agree; None sorts

    @classmethod
    def none(cls, given: Categories) -> SeenLevels:
        count = len(given.labelled)
        levels = (pa.array([], pa.int64()),) * count
        return cls(given.names, given.labelled, levels, (0,) * count, True, (None,) * count)

    def of_rows(self, given: Categories, table: Unencoded, counted: Array) -> SeenLevels:
        """Those of the ``counted`` rows alone."""
        levels = [composed(f.labels.filter(f.used(counted))).unique() for f in table.factors]
        orders = [
            composed(factor.labels).unique() if j in given.ordered else None
            for j, factor in zip(self.labelled, table.factors, strict=True)
        ]
        return replace(self, levels=tuple(levels), orders=tuple(orders))

    def united(self, other: SeenLevels) -> SeenLevels:
        levels, orders = [], []
        for j, (ours, theirs) in enumerate(zip(self.levels, other.levels, strict=True)):
            stated = [part.orders[j] for part in (self, other) if len(part.levels[j])]
            agree = stated and all(o is not None and o.equals(stated[0]) for o in stated)
            order, both = stated[0] if agree else None, pa.concat_arrays(alike(ours, theirs))
            if order is None:
                levels.append(both.unique().sort())
            else:
                levels.append(order.filter(pc.is_in(*alike(order, both))))
            orders.append(order)
        return replace(self, levels=tuple(levels), orders=tuple(orders))

    def columns_in(self, other: Encoding) -> Array:
        """For each of our columns its place among the other's, or −1 for a level that it lacks."""
        columns, theirs = [], other.spans()
        for j, name in enumerate(self.names):
            span = theirs[j if self.names == other.names else other.names.index(name)]
            places = np.zeros(1, int)
            if j in self.labelled:
                factor = self.labelled.index(j)
                known = other.levels[other.profile.factors.index(span)] if span else None
                ours = self.levels[factor][self.dropped[factor] :]
                places = np.full(len(ours), -1)
                if known is not None:
                    places = level_places(ours, Lookup(known, alike))
            columns.append(np.where(places < 0, -1, span.start + places))
        return np.concatenate(columns).astype(int)

    def for_a_fit(self) -> Encoding:
        return Encoding(self.names, self.labelled, self.levels, self.dropped)

    def of_columns(self, places: Sequence[int]) -> SeenLevels:
        """For these columns of the table."""
        factors = [self.labelled.index(j) for j in places if j in self.labelled]
        return replace(
            self,
            names=tuple(self.names[j] for j in places),
            labelled=tuple(i for i, j in enumerate(places) if j in self.labelled),
            levels=tuple(self.levels[f] for f in factors),
            dropped=(0,) * len(factors),
            orders=tuple(self.orders[f] for f in factors),
        )
