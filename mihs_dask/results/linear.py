"""What a task needs of a fit, and of a call of `predict`, to give the values for a block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mihs_dask.data.sources.categories import Encoding, Unencoded, unseen_error
from mihs_dask.data.sources.factors import Factors
from mihs_dask.data.sources.formulas.formula import Variable
from mihs_dask.data.sources.formulas.values import Values
from mihs_dask.data.sources.group_ids import GroupIds
from mihs_dask.data.sources.groups import Groups, title_of
from mihs_dask.errors import quoted
from mihs_dask.linalg.effects.model import largest
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.families import GAUSSIAN, Family
from mihs_dask.results.group_rows import features_and_ids, in_groups, places_of
from mihs_dask.results.intervals import Interval
from mihs_dask.results.record import FitRecord

UNSEEN = ("raise", "nan", "zero")


@dataclass(frozen=True)
class Question:
    """The block's columns are the fit's ``features``, and then those of the offset and targets."""

    unseen: str = "raise"
    interval: str | None = None
    level: float = 0.95
    names: tuple[str, ...] = ()
    labelled: tuple[int, ...] = ()
    features: int = 0
    offset: str | None = None
    targets: tuple[Variable, ...] = ()  # for their residuals
    family: Family = GAUSSIAN
    chances: bool = False  # of the classes, in place of their scores


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients:
    x: Array
    intercept: Any
    encoding: Encoding | None = None
    groups: Groups | None = None
    factors: Factors | None = None
    effects: Array | None = None
    question: Question = Question()
    interval: Interval | None = None

    @classmethod
    def of(cls, fit: FitRecord, question: Question) -> "Coefficients":
        labels, kind = fit._labels, question.interval
        interval = None if kind is None else Interval.of(fit, kind, question.level)
        known = labels.encoding, labels.groups, labels.factors, fit._effects
        return cls(fit.x, fit.intercept, *known, question, interval)

    @property
    def _id_columns(self) -> int:
        if self.factors is not None:
            return 1 + max(map(max, self.factors.terms))
        return 0 if self.groups is None else len(self.groups.names)

    def apply(
        self, block: Matrix, ids: GroupIds | None = None, counted: Array | None = None
    ) -> Array:
        """The linear predictor, with any interval; or else the residuals.

        An unseen id is an error in the ``counted`` rows, or in any.
        """
        if self._id_columns and ids is None:
            block, ids = features_and_ids(block, self._id_columns)
        question = self.question
        if question.offset is None and not question.targets:
            values = self._linear(block, ids, counted)
            return question.family.mean(values) if question.chances else values
        columns = Values(block, question.names, question.labelled, {})
        values = self._linear(
            _first_columns(block, question.features, question.labelled), ids, counted
        )
        if question.offset is not None:
            values += columns.column(question.offset).reshape(-1, *[1] * (values.ndim - 1))
        if not question.targets:
            return values
        targets = np.hstack([columns.columns(variable) for variable in question.targets])
        return np.asarray(targets.reshape(values.shape) - question.family.mean(values))

    def _linear(self, block: Matrix, ids: GroupIds | None, counted: Array | None) -> Array:
        # Where there is no column, one of zeros stands in.
        x = self.x if len(self.x) else np.zeros((1, *self.x.shape[1:]))
        if self.encoding is not None:
            assert isinstance(block, Unencoded)
            block = self.encoding.encode(block, unseen=self.question.unseen)
        if self.groups is not None and ids is not None:
            is_lenient = self.question.unseen == "nan"
            places = self.groups.places(ids) if is_lenient else places_of(self.groups, ids)
            return in_groups(block, x, self.intercept, places)
        values = block.times(x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]) + self.intercept
        if ids is not None:
            values += self._effects_of(ids, counted)
        return values if self.interval is None else self.interval.around(block, values)

    def _effects_of(self, ids: GroupIds, counted: Array | None) -> Array:
        factors, unseen = self.factors, self.question.unseen
        assert factors is not None and self.effects is not None
        total = np.zeros((ids.shape[0], *self.effects.shape[1:]))
        for j, (codes, span) in enumerate(zip(factors.codes(ids).T, factors.spans, strict=True)):
            own, effects = factors.ids_of(j, ids), self.effects[codes]
            effects[codes < 0] = np.nan
            has_id = ~np.isnan(own.to_array()).any(axis=1)
            is_new = (codes < 0) & has_id & (True if counted is None else counted)
            if unseen == "raise" and is_new.any():
                level = title_of(own, int(is_new.argmax()))
                raise unseen_error(
                    f"The factor {quoted(factors.names[j])} has the level {level}", is_new
                )
            if unseen == "zero":  # the largest factor carries the overall level
                usual = np.nanmean(self.effects[span.start : span.stop], axis=0)
                usual = usual * (j == largest(factors.spans))
                effects[has_id] = np.where(np.isnan(effects[has_id]), usual, effects[has_id])
            total += effects
        return total

    def without_encoding(self) -> "Coefficients":
        return replace(self, encoding=None)


def _first_columns(block: Matrix, count: int, labelled: Sequence[int]) -> Matrix:
    if not count:
        return Dense(np.zeros((block.shape[0], 1)))
    if not isinstance(block, Unencoded):
        return block.columns(slice(count))
    factors = sum(j < count for j in labelled)
    return Unencoded(block.numbers[:, : count - factors], block.factors[:factors])
