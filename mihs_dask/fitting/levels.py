"""The pass that finds the levels of a table's categories, so that its rows can be coded."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.arrow_types import is_text
from mihs_dask.data.sources.categories import Categories, Decoder, Encoding, alike, composed
from mihs_dask.data.sources.door import take_columns, with_decoder
from mihs_dask.data.sources.labels import listed
from mihs_dask.data.sources.libraries import pc
from mihs_dask.data.sources.lookup import UsedLabels
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, MemoryBudgetError, quoted, warn
from mihs_dask.fitting.arguments import Arguments
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.hessian.penalties import is_matrix
from mihs_dask.linalg.matrices.block import Block

_BYTES_PER_LEVEL = 250  # that the leanest solve needs
_ID_ADVICE = "If it is an id, leave it out with columns= (--columns)."


def _composed_alike(*parts: Any) -> list[Any]:
    return alike(*map(composed, parts))


class _SeenLabels(UsedLabels):
    """Of one factor, with the order that its dtype gives them."""

    def __init__(self) -> None:
        super().__init__(_composed_alike)
        self._orders: list[Any] = []  # the first two dictionaries that differ

    def note_orders(self, orders: list[Any]) -> None:
        self._orders += [new for new in orders if not any(map(new.equals, self._orders))]
        del self._orders[2:]

    def merge(self, other: Any) -> None:
        super().merge(other)
        self.note_orders(other._orders)

    def in_order(self) -> Any:
        if len(self._orders) != 1:
            return self.compact(in_order=True)
        order = composed(self._orders[0]).unique()
        return order.filter(pc.is_in(*alike(order, self.compact())))


class Levels(Accumulator):
    """Only rows that count: a level without any would get a coefficient from nothing."""

    def __init__(self, names: list[str], ordered: list[bool], drop: bool, budget: float) -> None:
        self._names, self._ordered, self._drop, self._budget = names, ordered, drop, budget
        self.labels, self.rows = [_SeenLabels() for _ in names], 0

    def add(self, block: Block) -> None:
        table: Any = block.a
        counts = block.weights != 0
        if self._drop:
            counts &= table.complete_rows()
            for values in block.columns.values():
                counts &= ~np.isnan(values).any(axis=1)
        self.rows += int(counts.sum())
        for j, (factor, found) in enumerate(zip(table.factors, self.labels, strict=True)):
            found.add(factor.labels, factor.used(None if counts.all() else counts))
            found.note_orders([factor.labels] if self._ordered[j] else [])
        self._check_budget()

    def _check_budget(self) -> None:
        for name, found in zip(self._names, self.labels, strict=True):
            most = self._budget / (_BYTES_PER_LEVEL + found.bytes_per_text())
            if len(found) > most and len(found.compact()) > most:
                raise MemoryBudgetError(
                    f"Column {quoted(name)} has over {most:.0f} levels, more than the memory "
                    f"budget holds. {_ID_ADVICE}"
                )

    def merge(self, other: "Levels") -> None:
        self.rows += other.rows
        for ours, theirs in zip(self.labels, other.labels, strict=True):
            ours.merge(theirs)
        self._check_budget()


def is_uncoded(source: Source) -> bool:
    return isinstance(source.decoder, Categories)


def encoded(whole: Dataset, arguments: Arguments) -> dict[str, Source]:
    """The same inputs, with the categories of ``A`` coded."""
    sources, objective = whole.sources, arguments.objective
    A, drop = sources["A"], objective.missing != "raise"
    given = A.decoder
    read = {n: s for n, s in sources.items() if n != "b" or objective.missing != "per-target"}
    names = [given.names[j] for j in given.labelled]
    if not drop:  # then no other column can rule a row out
        only = take_columns(replace(A, shape=(A.shape[0], len(given.names))), list(given.labelled))
        only = with_decoder(only, Decoder(tuple(names), tuple(range(len(names)))), len(names))
        read = {"A": only} | {name: s for name, s in sources.items() if name == "weights"}
    dataset = whole.view(read)
    budget = arguments.settings.memory or dataset.executor.resources.client_memory
    dataset.arrange(0, budget / 512)  # a label takes many times the 8 bytes that are counted
    ordered = [j in given.ordered for j in given.labelled]
    make = partial(Levels, names, ordered, drop, budget)
    found = dataset.fold(make, label="levels")
    levels = tuple(labels.in_order() for labels in found.labels)
    for name, labels in zip(names, levels, strict=True):
        check_levels(quoted(name), labels, found.rows)
    has_constant = objective.intercept or "absorb" in sources
    first = has_constant and objective.rule is None and not objective.lam.any()
    first = first if given.drop_first is None else given.drop_first
    dropped = (int(first),) * len(levels)
    skips_rows = drop or "weights" in sources
    encoding = Encoding(given.names, given.labelled, levels, dropped, skips_rows)
    if not encoding.profile.width:
        raise InputError("No column is left for A: each category has a single level.")
    profile = replace(encoding.profile, eliminates=may_eliminate(arguments))
    return sources | {"A": with_decoder(A, encoding, profile.width, profile)}


def may_eliminate(arguments: Arguments) -> bool:
    """Whether the block of a large factor stays diagonal, and all targets share a null space."""
    objective = arguments.objective
    if arguments.bounds is not None or objective.has_l1 or objective.family.has_classes:
        return False
    if arguments.penalty is None or not (objective.searching or objective.lam.any()):
        return True
    return objective.has_ridge and not is_matrix(arguments.penalty)


def check_levels(name: str, levels: Any, rows: int) -> None:
    if not len(levels):
        raise InputError(f"Nothing is left to fit: no complete row has a level in {name}.")
    if 2 < len(levels) <= 4 and {*levels.to_pylist()} <= {"0", "1", "False", "True"}:
        raise InputError(
            f"Column {name} holds booleans in some parts and 0 or 1 in others. Cast it to one type."
        )
    if len(levels) == rows > 3:
        raise InputError(
            f"Column {name} has another level in each of its {rows} rows, so it would fit every "
            f"row by itself. {_ID_ADVICE}"
        )
    if similar := _differing_in_case(levels):
        warn(
            f"Column {name} has the levels {listed(similar)}, which differ only in letter case. "
            f"Each gets a coefficient of its own; if they mean the same, spell them alike."
        )


def _differing_in_case(levels: Any) -> list[str]:
    """One such set of levels, or none."""
    if not is_text(levels.type):
        return []
    lower = pc.utf8_lower(levels)
    counts = lower.value_counts()
    repeated = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    return levels.filter(pc.equal(lower, repeated[0])).to_pylist() if len(repeated) else []
