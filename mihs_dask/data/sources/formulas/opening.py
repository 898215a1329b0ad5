"""A formula beside a table: whether ``b`` is one, and the decoders that apply it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mihs_dask.data.sources import deferred, door
from mihs_dask.data.sources.formulas.design import FormulaColumns, factors_of
from mihs_dask.data.sources.formulas.formula import Formula, Variable, columns_in, label_columns
from mihs_dask.data.sources.formulas.values import Targets
from mihs_dask.data.sources.labels import find_columns, spelled
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, quoted


def may_be_formula(b: object) -> bool:
    """Unless it names a column, which only the table can tell."""
    if type(b) is not str or "~" not in b or "://" in b or os.path.exists(b):
        return False
    return "~" in b[1:] or b.startswith("~ ")


def text_columns(table: deferred.Deferred | Source, names: Sequence[str]) -> set[str]:
    if isinstance(table, deferred.Deferred):
        if table.holds_text is not None:
            return {name for name in names if table.holds_text(name)}
        table = door.open_source("A", table.frame(names, ()))
    places = dict(zip(names, find_columns(names, table.names or ()), strict=True))
    return {name for name, j in places.items() if door.take_columns(table, [j]).refusal} | {
        name for name in names if name in table.categories
    }


@dataclass(frozen=True)
class BoundFormula:
    """With the columns of a table that hold labels by their type."""

    formula: Formula
    typed: frozenset[str]

    @classmethod
    def of(cls, formula: Formula, table: deferred.Deferred | Source) -> "BoundFormula":
        used, names = columns_in([*formula.targets, *formula.variables]), table.names or ()
        own = [names[j] for j in find_columns(used, names)]
        text = text_columns(table, list(dict.fromkeys(own)))
        return cls(formula, frozenset(a for a, b in zip(used, own, strict=True) if b in text))

    def labels(self, variables: Sequence[Variable]) -> set[str]:
        return label_columns(variables) | (self.typed & {*columns_in(variables)})

    def _columns(self, variables: Sequence[Variable]) -> tuple[tuple[str, ...], tuple[int, ...]]:
        names, labels = columns_in(variables), self.labels(variables)
        return tuple(names), tuple(j for j, name in enumerate(names) if name in labels)

    def features(self, source: Source) -> Source:
        """``source`` has the formula's columns, in their order."""
        formula, source = self.formula, door.as_table(source)
        _check_real(source)
        names, labelled = self._columns(formula.variables)
        own = spelled(names, source.names or ())
        ordered = tuple(j for j in labelled if source.categories.get(own[j]))
        factors = factors_of(formula, set(self.typed))
        decoder = FormulaColumns(names, labelled, ordered, formula=formula, factors=factors)
        return door.with_decoder(source, decoder, len(names))

    @property
    def plain_targets(self) -> list[str] | None:
        """Their columns, if they need no arithmetic."""
        targets = self.formula.targets
        return [one.text for one in targets] if all(one.is_column for one in targets) else None

    def targets(self, source: Source) -> Source:
        variables, source = self.formula.targets, door.as_table(source)
        _check_real(source)
        decoder = Targets(*self._columns(variables), variables)
        found = door.with_decoder(source, decoder, len(variables))
        if len(variables) > 1:
            return replace(found, names=tuple(one.text for one in variables))
        return replace(found, shape=found.shape[:1], names=None, title=variables[0].text)


def _check_real(source: Source) -> None:
    if source.dtype.kind == "c":
        raise InputError(
            f"A formula does not go with complex data, which {quoted(source.name)} has."
        )
